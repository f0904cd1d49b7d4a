"""`chess bands`: numbered bands along a path of k-points."""

from typing import Any

import click

from chess_cli.cli import options, tables
from chess_cli.cli.projections import projection_options, projections_of
from chess_cli.cli.solver_job import SolverJob
from chess_cli.cli.summary import UNIT_SYMBOLS
from chess_cli.cli.systems import read_cells


@click.command(short_help="Find numbered bands along a path of k-points.")
@options.system
@click.option(
    "--kpath",
    required=True,
    metavar="FILE",
    help="A path file of DeepH, Wannier90, VASP, ABACUS, Quantum ESPRESSO or WannierTools, a table "
    "with the columns kx, ky and kz, or lines of a k-point and a label. "
    "Or type the corners: 'G 0 0 0, M 1/2 0 0, K 1/3 1/3 0'.",
)
@click.option(
    "--points",
    type=click.IntRange(min=2),
    metavar="N",
    help="The k-points on each leg, with both its ends.  [default: the file's, else 31]",
)
@click.option(
    "--indices",
    metavar="LIST",
    help="Which bands, counted from 1 upwards: 7, 151-156 or homo-2:lumo+2.  "
    "[default: homo-9:lumo+9]",
)
@options.electrons
@click.option(
    "--mu", type=options.NUMBER, metavar="E", help="The Fermi level to draw, if it is known."
)
@options.mesh_option("Find the Fermi level on this mesh.  [default: on the path's k-points]")
@options.occupation
@projection_options
@options.file_option(
    "-o",
    "--output",
    default="bands.csv",
    show_default=True,
    help="Where to write the table, as CSV.",
)
@options.plot("the bands, with a panel of fat bands for each projection")
@options.solver("The largest error, relative to the spectral width.  [default: 1e-8]", kpoint=False)
@SolverJob.command
def bands(
    job: SolverJob,
    hamiltonian: tuple[str, ...],
    overlap: str | None,
    metadata: str | None,
    kpath: str,
    points: int | None,
    electrons: float | None,
    project: tuple[str, ...],
    fragments: str | None,
    output: str,
    plot: str | None,
    **others: Any,
) -> None:
    """Find the bands of a crystal along a path. Band n is level n at every k.

    \b
    Examples:
      chess bands --hamiltonian hamiltonian.h5 --kpath K_PATH --plot bands.png
      chess bands --hamiltonian si_hr.dat --kpath 'L 1/2 1/2 1/2, G 0 0 0' --indices 1-8
      chess bands --hamiltonian hamiltonian.h5 --kpath K_PATH --project Mo:d --plot fat.png
    """
    from chess_cli.formats.kpath import is_inline, read_kpath

    options.refuse_together(width=others["width"], temperature=others["temperature"])
    job.outputs.add("output", output, "csv")
    job.outputs.add_plot(plot)
    job.check_files(*hamiltonian, overlap, metadata, fragments, None if is_inline(kpath) else kpath)
    with job.comm.together():
        path = job.comm.broadcast(read_kpath(kpath, points) if job.comm.rank == 0 else None)
    system = read_cells(job, hamiltonian, overlap, metadata, "bands")
    if not is_inline(kpath):
        job.inputs.read["kpath"] = {"path": kpath, "format": "k-path"}

    def save(result: Any) -> None:
        job.outputs.table("output", tables.bands(result))
        unit = UNIT_SYMBOLS[result.report["units"]]
        job.outputs.plot(lambda figures: figures.bands_figure(result, unit))

    from chess_cli import bands as find_bands

    job.solve(
        "bands",
        find_bands,
        save,
        hamiltonian=system.hamiltonian,
        overlap=system.overlap,
        kpath=path,
        electrons=system.electrons if electrons is None else electrons,
        projections=projections_of(job, project, fragments),
        **others,
    )
