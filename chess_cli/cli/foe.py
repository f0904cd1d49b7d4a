"""`chess foe`: the density kernel."""

from typing import Any

import click

from chess_cli.cli import options, tables
from chess_cli.cli.options import NUMBER
from chess_cli.cli.solver_job import SolverJob
from chess_cli.cli.summary import UNIT_SYMBOLS
from chess_cli.cli.systems import electron_count, read_system
from chess_cli.errors import InputError


@click.command(short_help="Compute the density kernel K from H and S.")
@options.system
@options.electrons
@click.option("--mu", type=NUMBER, metavar="E", help="Fix the chemical potential instead.")
@options.kmesh
@options.occupation
@options.matrix_output("K")
@options.file_option("--energy-kernel", help="Also write W = sum f e c c^H, for forces.")
@options.file_option(
    "--populations",
    help="Write Mulliken populations as CSV, by basis function and, if they are known, by atom.",
)
@options.file_option("--bond-orders", help="Write Mayer's bond orders above 0.01 as CSV.")
@click.option(
    "--fragments",
    metavar="FILE|molecules",
    help="Report the population, charge and purity of groups of atoms, and the bond orders between "
    "them. FILE has a label for each atom, or is a PDB file; molecules are what bonds connect.",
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
    bond_orders: str | None,
    fragments: str | None,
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
      chess foe --hamiltonian hamiltonian.h5 --kmesh 6 6 1
      chess foe --overlap S.h5 --hamiltonian H.h5 --atoms atoms.txt --fragments molecules
    """
    options.refuse_together(electrons=electrons, mu=mu)
    options.refuse_together(width=occupation["width"], temperature=occupation["temperature"])
    job.outputs.add_matrix("output", output, output_format, stem="K")
    job.outputs.add_matrix("energy_kernel", energy_kernel, output_format)
    job.outputs.add("populations", populations, "csv")
    job.outputs.add("bond_orders", bond_orders, "csv")
    job.outputs.add_plot(plot)
    job.check_files(*hamiltonian, overlap, metadata, pattern, buffer_pattern, fragments)

    # K(R) of a molecule, or of a large cell at Gamma, is that of a mesh of one point.
    at_gamma = (
        job.outputs.need_cells and not occupation["kmesh"] and not any(job.inputs.kpoint or ())
    )
    if at_gamma:
        system = _cells_at_gamma(job, hamiltonian, overlap, metadata)
        occupation["kmesh"] = (1, 1, 1) if system.periodic else None
        if system.periodic and (bond_orders is not None or fragments is not None):
            raise InputError(
                "--bond-orders and --fragments need all of K, but this output format keeps K(R) "
                "only where H or S has an entry. Write K in another format, such as -o K.h5."
            )
    else:
        system = read_system(job, hamiltonian, overlap, metadata, occupation["kmesh"])
    job.outputs.check_room_for(system.hamiltonian, system.overlap)
    if mu is None:
        electrons = electron_count(system, electrons, hamiltonian, ", or --mu.")

    def save(result: Any) -> None:
        units = result.report["units"]
        # A layout by atoms has to know of spinors.
        is_spinors = system.spin_degeneracy == 1 and not isinstance(system.hamiltonian, tuple)
        spin: dict[str, Any] = {"spin_degeneracy": 1} if system.periodic and is_spinors else {}
        job.outputs.matrix("output", result.matrix, **spin)
        job.outputs.matrix("energy_kernel", result.energy_kernel, units=units, **spin)
        if populations is not None and result.populations is not None:
            job.outputs.table("populations", tables.populations(result, system.metadata))
        if result.bond_orders is not None:
            job.outputs.table("bond_orders", tables.bond_orders(result))
        if plot is not None and result.spectrum is not None:
            shown = _own_cell(result.matrix) if system.periodic else result.matrix
            grid, n, unit = job.outputs.magnitudes(shown), job.inputs.n, UNIT_SYMBOLS[units]
            spectrum, mu = result.spectrum, result.mu
            job.outputs.plot(lambda figures: figures.kernel_figure(grid, n, spectrum, mu, unit))

    from chess_cli import density_matrix
    from chess_cli.system.fragments import fragment_labels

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
        bond_orders=bond_orders is not None,
        fragments=fragment_labels(job.inputs, fragments, system.structure),
        valences=system.structure.valences,
        spectrum=plot is not None,
        **job.inputs.patterns(pattern, buffer_pattern),
        **occupation,
    )


def _cells_at_gamma(
    job: SolverJob, hamiltonian: tuple[str, ...], overlap: str | None, metadata: str | None
) -> Any:
    from chess_cli.formats.cells import AT_GAMMA

    is_chosen, job.inputs.kpoint = job.inputs.kpoint is not None, None
    system = job.inputs.system(hamiltonian, overlap, metadata, cells=True)
    first = system.hamiltonian[0] if isinstance(system.hamiltonian, tuple) else system.hamiltonian
    if system.periodic and len(first.cells) > 1 and not is_chosen:
        job.inputs.warn(AT_GAMMA.format(hamiltonian[0]))
    return system


def _own_cell(kernel: Any) -> list[Any]:
    """K(R = 0) of each spin."""
    return [each.in_cell((0, 0, 0)) for each in (kernel if isinstance(kernel, tuple) else [kernel])]
