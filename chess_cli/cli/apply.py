"""`chess apply`: a named function of a matrix."""

from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.solver_job import SolverJob
from chess_cli.cli.times import multiply, times_option


@click.command(short_help="Apply exp, log, sign or sqrt to a matrix.")
@click.argument("matrix")
@click.option(
    "--function",
    type=click.Choice(["exp", "log", "sign", "sqrt"], case_sensitive=False),
    required=True,
    help="The function f.",
)
@click.option(
    "--scale",
    type=options.NUMBER,
    default=1.0,
    show_default=True,
    metavar="C",
    help="The factor C in f(C MATRIX).",
)
@times_option
@options.matrix_output("apply")
@options.plot("the result's magnitudes")
@options.patterns
@options.solver(options.element_tolerance("1e-8"))
@SolverJob.command
def apply(
    job: SolverJob,
    matrix: str,
    function: str,
    scale: float,
    times: str | None,
    output: str | None,
    output_format: str | None,
    plot: str | None,
    pattern: str | None,
    buffer_pattern: str | None,
) -> None:
    """Compute f(C MATRIX) for a Hermitian MATRIX.

    \b
    Examples:
      chess apply H.h5 --function exp --scale -2.0 -o boltzmann.h5
      chess apply laplacian.npz --function exp --scale -100 --times start.npy
    """
    if times is not None:
        return multiply(
            job, "matrix_function", matrix, times, output, function=function, scale=scale
        )
    job.outputs.add_matrix("output", output, output_format, stem="apply")
    job.outputs.add_plot(plot)
    job.check_files(matrix, pattern, buffer_pattern)
    shares = job.inputs.matrix(matrix)
    job.outputs.molecule = job.inputs.molecule
    job.outputs.check_room_for(shares)

    def save(result: Any) -> None:
        job.outputs.matrix("output", result.matrix)
        factor = "" if scale == 1 else f"{scale:g} x "
        job.outputs.heat_map(result.matrix, f"{function}({factor}{matrix})")

    from chess_cli import matrix_function

    job.solve(
        "apply",
        matrix_function,
        save,
        matrix=shares,
        function=function,
        scale=scale,
        **job.inputs.patterns(pattern, buffer_pattern),
    )
