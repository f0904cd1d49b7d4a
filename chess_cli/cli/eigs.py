"""`chess eigs`: selected eigenvalues."""

from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.projections import projection_options, projections_of
from chess_cli.cli.solver_job import SolverJob
from chess_cli.errors import InputError


@click.command(short_help="Find selected eigenvalues of H c = e S c.")
@options.system
@click.option(
    "--indices",
    metavar="LIST",
    help="Which ones, counted from 1 upwards: 7, 151-156, 1,5,9-12 or homo-2:lumo+2.",
)
@options.range_option("--interval", "Find all those in this range of energies instead.")
@options.electrons
@click.option(
    "--width",
    type=options.POSITIVE,
    metavar="W",
    help="Find each value by half occupation, with this smearing (in the units of H).",
)
@click.option("--refine", is_flag=True, help="Converge the values to 1e-8 of the spectral width.")
@options.file_option(
    "--vectors", help="Refine, and write the eigenvectors as .h5, .npy, .npz or .mtx."
)
@projection_options
@options.solver("The largest error, relative to the spectral width.  [default: 5e-5]")
@SolverJob.command
def eigs(
    job: SolverJob,
    hamiltonian: tuple[str, ...],
    overlap: str | None,
    metadata: str | None,
    indices: str | None,
    interval: tuple[float, float] | None,
    electrons: float | None,
    refine: bool,
    vectors: str | None,
    project: tuple[str, ...],
    fragments: str | None,
    **others: Any,
) -> None:
    """Find selected eigenvalues of H c = e S c, without finding the rest.

    \b
    Examples:
      chess eigs --overlap S.h5 --hamiltonian H.h5 --indices 151-156
      chess eigs --overlap S.h5 --hamiltonian H.h5 --indices homo-2:lumo+2 --refine
      chess eigs --hamiltonian hamiltonian.h5 --indices homo:lumo --project elements
    """
    options.refuse_together(indices=indices, interval=interval)
    if indices is None and interval is None:
        raise InputError("Say which eigenvalues to find, with --indices or --interval LO HI.")
    job.outputs.add_vectors(vectors)
    job.check_files(*hamiltonian, overlap, metadata, fragments)
    system = job.inputs.system(hamiltonian, overlap, metadata)

    from chess_cli import eigenvalues

    job.solve(
        "eigs",
        eigenvalues,
        lambda result: job.outputs.vectors(result, job.inputs.n),
        hamiltonian=system.hamiltonian,
        overlap=system.overlap,
        indices=indices,
        interval=interval,
        electrons=system.electrons if electrons is None else electrons,
        refine=refine or vectors is not None,
        vectors=vectors is not None,
        projections=projections_of(job, project, fragments),
        atoms=system.structure.atoms,
        **others,
    )
