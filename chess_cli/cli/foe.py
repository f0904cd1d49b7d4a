"""`chess foe`: the density kernel."""

from typing import Any

import click

from chess_cli.cli import options, tables
from chess_cli.cli.options import NUMBER, POSITIVE
from chess_cli.cli.solver_job import SolverJob
from chess_cli.cli.summary import UNIT_SYMBOLS
from chess_cli.errors import InputError


@click.command(short_help="Compute the density kernel K from H and S.")
@options.system
@options.electrons
@click.option("--mu", type=NUMBER, metavar="E", help="Fix the chemical potential instead.")
@click.option(
    "--moment",
    type=NUMBER,
    metavar="M",
    help="With two spins, fix the electrons up minus those down.  [default: one mu for both]",
)
@click.option(
    "--smearing",
    type=click.Choice(["erf", "fermi", "mp1", "cold"], case_sensitive=False),
    help="The occupation: erfc((e - mu)/W)/2, Fermi's with W = kT, Methfessel and Paxton's of "
    "first order, or Marzari and Vanderbilt's.",
)
@click.option(
    "--width",
    type=POSITIVE,
    metavar="W",
    help="The smearing's width, in the units of H.  [default: the zero-temperature result]",
)
@click.option("--temperature", type=NUMBER, metavar="K", help="Fermi smearing, in kelvin.")
@options.matrix_output("K")
@options.file_option("--energy-kernel", help="Also write W = sum f e c c^H, for forces.")
@options.file_option(
    "--populations",
    help="Write Mulliken populations as CSV, by basis function and, with --metadata, by atom.",
)
@options.plot("K's magnitudes, and the occupation over the density of states")
@options.patterns
@options.solver(options.element_tolerance("1e-5"))
@SolverJob.command
def foe(
    job: SolverJob,
    hamiltonian: tuple[str, ...],
    overlap: str | None,
    metadata: str | None,
    electrons: float | None,
    mu: float | None,
    output: str | None,
    output_format: str | None,
    energy_kernel: str | None,
    populations: str | None,
    plot: str | None,
    pattern: str | None,
    buffer_pattern: str | None,
    **occupation: Any,
) -> None:
    """Compute the density kernel K, with Tr(KS) = N, by Fermi operator expansion.

    \b
    Examples:
      chess foe --overlap S.h5 --hamiltonian H.h5
      chess foe --overlap S.mtx --hamiltonian H.mtx --electrons 64 --temperature 300 -o K.mtx
    """
    options.refuse_together(electrons=electrons, mu=mu)
    options.refuse_together(width=occupation["width"], temperature=occupation["temperature"])
    job.outputs.add_matrix("output", output, output_format, stem="K")
    job.outputs.add_matrix("energy_kernel", energy_kernel, output_format)
    job.outputs.add("populations", populations, "csv")
    job.outputs.add_plot(plot)
    job.check_files(*hamiltonian, overlap, metadata, pattern, buffer_pattern)

    system = job.inputs.system(hamiltonian, overlap, metadata)
    job.outputs.check_room_for(system.hamiltonian, system.overlap)
    if electrons is None and mu is None:
        electrons = system.electrons
        if electrons is None:
            raise InputError(
                f"There is no single electron count in {' and '.join(hamiltonian)}. Give "
                "--electrons N (both spins together), BigDFT's --metadata FILE, or --mu."
            )

    def save(result: Any) -> None:
        units = result.report["units"]
        job.outputs.matrix("output", result.matrix)
        job.outputs.matrix("energy_kernel", result.energy_kernel, units=units)
        if populations is not None and result.populations is not None:
            job.outputs.table("populations", tables.populations(result, system.metadata))
        if plot is not None and result.spectrum is not None:
            grid, n, unit = job.outputs.magnitudes(result.matrix), job.inputs.n, UNIT_SYMBOLS[units]
            spectrum, mu = result.spectrum, result.mu
            job.outputs.plot(lambda figures: figures.kernel_figure(grid, n, spectrum, mu, unit))

    from chess_cli import density_matrix

    job.solve(
        "foe",
        density_matrix,
        save,
        hamiltonian=system.hamiltonian,
        overlap=system.overlap,
        electrons=electrons,
        mu=mu,
        energy_kernel=energy_kernel is not None,
        atoms=system.metadata.atoms if system.metadata else None,
        spectrum=plot is not None,
        **job.inputs.patterns(pattern, buffer_pattern),
        **occupation,
    )
