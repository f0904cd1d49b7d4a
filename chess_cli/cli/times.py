"""--times, which `power` and `apply` share: f(M) V in the place of f(M)."""

from typing import Any

import click

import chess_cli
from chess_cli.cli import options
from chess_cli.cli.solver_job import SolverJob
from chess_cli.formats import names

times_option = options.file_option(
    "--times",
    help="Multiply the columns of this .npy, .npz, .h5 or .mtx file by the result, which is then "
    "never formed. The tolerance is relative to each column's largest element. The output is "
    "by default power_times or apply_times, with this file's extension.",
)


def multiply(
    job: SolverJob, solver: str, matrix: str, times: str, output: str | None, **problem: Any
) -> None:
    """Run the command in hand by the Python function that is named `solver`."""
    context = click.get_current_context()
    command, given = str(context.command.name), context.params
    for name in ("pattern", "buffer_pattern", "checkpoint", "plot", "output_format"):
        options.refuse_together(times=times, **{name: given[name]})
    if output is None:
        end = names.extension(names.split_group(times)[0])
        output = f"{command}_times{end if end in names.VECTOR_EXTENSIONS else '.npy'}"
    job.outputs.add("output", output, names.vector_format(output).lstrip("."))
    job.check_files(matrix, times)
    vectors = job.inputs.vectors(times)
    shares = job.inputs.matrix(matrix, overlap=given.get("overlap") is not None)

    def save(result: Any) -> None:
        job.outputs.product(result, len(vectors))

    job.solve(command, getattr(chess_cli, solver), save, matrix=shares, times=vectors, **problem)
