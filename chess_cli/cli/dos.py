"""`chess dos`: the density of states."""

from typing import Any

import click

from chess_cli.cli import options, tables
from chess_cli.cli.projections import projection_options, projections_of
from chess_cli.cli.solver_job import SolverJob
from chess_cli.cli.summary import UNIT_SYMBOLS
from chess_cli.cli.systems import read_system


@click.command(short_help="Compute the total and projected density of states.")
@options.system
@options.electrons
@click.option(
    "--mu", type=options.NUMBER, metavar="E", help="The Fermi level, instead of the electron count."
)
@options.kmesh
@click.option(
    "--width",
    type=options.POSITIVE,
    metavar="W",
    help="The broadening, in the units of H. A narrower one is sharper and slower.",
)
@click.option("--points", type=click.IntRange(min=2), metavar="N", help="How many energies.")
@options.range_option("--interval", "The range of energies.  [default: the whole spectrum]")
@projection_options
@options.file_option(
    "-o", "--output", default="dos.csv", show_default=True, help="Where to write the table, as CSV."
)
@options.plot("the density of states")
@options.solver("The largest error, relative to the highest peak.  [default: 1e-2]")
@SolverJob.command
def dos(
    job: SolverJob,
    hamiltonian: tuple[str, ...],
    overlap: str | None,
    metadata: str | None,
    electrons: float | None,
    project: tuple[str, ...],
    fragments: str | None,
    output: str,
    plot: str | None,
    **others: Any,
) -> None:
    """Compute the density of states of H c = e S c, in total and projected (Mulliken).

    With an electron count, the plot is centred on the Fermi level and shows the gap.

    \b
    Examples:
      chess dos --overlap S.h5 --hamiltonian H.h5 --plot dos.png
      chess dos --overlap S.txt --hamiltonian H.txt --metadata atoms.dat --project elements
      chess dos --hamiltonian hamiltonian.h5 --kmesh 24 24 1 --width 0.1 --interval -5 5
    """
    options.refuse_together(electrons=electrons, mu=others["mu"])
    job.outputs.add("output", output, "csv")
    job.outputs.add_plot(plot)
    job.check_files(*hamiltonian, overlap, metadata, fragments)
    system = read_system(job, hamiltonian, overlap, metadata, others["kmesh"])
    projections = projections_of(job, project, fragments)
    # Finding the Fermi level takes time in a large cell, so the file's count is only for a plot.
    if plot is not None and electrons is None and others["mu"] is None:
        electrons = system.electrons

    def save(result: Any) -> None:
        job.outputs.table("output", tables.density_of_states(result))
        unit = UNIT_SYMBOLS[result.report["units"]]
        whole = others["interval"] is not None
        job.outputs.plot(lambda figures: figures.dos_figure(result, unit, whole))

    from chess_cli import density_of_states

    job.solve(
        "dos",
        density_of_states,
        save,
        hamiltonian=system.hamiltonian,
        overlap=system.overlap,
        electrons=electrons,
        projections=projections,
        **others,
    )
