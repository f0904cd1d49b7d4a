"""`chess power`: a real power of a matrix."""

import logging
from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.solver_job import SolverJob
from chess_cli.cli.times import multiply, times_option
from chess_cli.errors import InputError

DEFAULT_MATRIX = "S.h5"


@click.command(short_help="Raise a matrix to a real power.")
@click.argument("matrix", required=False)
@click.option(
    "-a",
    "--exponent",
    type=options.NUMBER,
    required=True,
    metavar="A",
    help="The exponent, such as -0.5 or -1/3.",
)
@options.file_option("--overlap", help="Another way to name MATRIX.")
@times_option
@options.matrix_output("power")
@options.plot("the result's magnitudes")
@options.patterns
@options.solver(options.element_tolerance("1e-8"))
@SolverJob.command
def power(
    job: SolverJob,
    matrix: str | None,
    exponent: float,
    overlap: str | None,
    times: str | None,
    output: str | None,
    output_format: str | None,
    plot: str | None,
    pattern: str | None,
    buffer_pattern: str | None,
) -> None:
    """Raise the Hermitian MATRIX (S.h5 if none is named) to a real power.

    \b
    Examples:
      chess power -a -0.5
      chess power overlap.mtx -a -1 -o inverse.mtx
      chess power laplacian.npz -a -0.5 --times noise.npy -o samples.npy
    """
    path = _matrix_path(job, matrix, overlap)
    if times is not None:
        return multiply(job, "matrix_power", path, times, output, exponent=exponent)
    job.outputs.add_matrix("output", output, output_format, stem="power")
    job.outputs.add_plot(plot)
    job.check_files(path, pattern, buffer_pattern)
    shares = job.inputs.matrix(path, overlap=overlap is not None)
    job.outputs.molecule = job.inputs.molecule
    job.outputs.check_room_for(shares)

    def save(result: Any) -> None:
        job.outputs.matrix("output", result.matrix)
        job.outputs.heat_map(result.matrix, f"{path} to the power {exponent:g}")

    from chess_cli import matrix_power

    job.solve(
        "power",
        matrix_power,
        save,
        matrix=shares,
        exponent=exponent,
        **job.inputs.patterns(pattern, buffer_pattern),
    )


def _matrix_path(job: SolverJob, matrix: str | None, overlap: str | None) -> str:
    named = [path for path in (matrix, overlap) if path is not None]
    if len(named) == 2:
        raise InputError(f"Two matrices are named, {matrix} and --overlap {overlap}. Give one.")
    if named:
        return named[0]
    if not job.inputs.exists(DEFAULT_MATRIX):
        raise InputError(
            f"No matrix is named, and this folder has no {DEFAULT_MATRIX}. "
            "Name one: chess power FILE -a -0.5"
        )
    logging.getLogger("chess_cli").info(f"No matrix is named: using {DEFAULT_MATRIX}")
    return DEFAULT_MATRIX
