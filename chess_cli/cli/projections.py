"""The options --project and --fragments of `eigs`, `bands` and `dos`."""

from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.solver_job import SolverJob

projection_options = options.combine(
    click.option(
        "--project",
        multiple=True,
        metavar="WHAT",
        help="Add the Mulliken weight on Mo, Mo:d, atom:3, 'z>5', '2<z<5' (in angstrom) or the "
        "basis functions 1-4,9; or on each of the atoms, elements, shells, fragments, or a "
        "spinor's spin. LABEL=WHAT names it. May be repeated.",
    ),
    options.file_option(
        "--fragments",
        help="Groups of atoms to project on: a label for each atom, or a PDB file's residues.",
    ),
)


def projections_of(job: SolverJob, project: tuple[str, ...], fragments: str | None) -> Any:
    """The solvers' argument, once H has been read."""
    from chess_cli.system.projections import named_projections

    assert job.inputs.joined is not None
    return named_projections(
        job.inputs, job.inputs.joined, job.inputs.n, project or None, fragments
    )
