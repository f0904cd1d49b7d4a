"""X = f(scale M) for each spin of a Hermitian matrix M.

`choose.solve` picks one of the methods below, and runs it until its measured error is small enough.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from .. import choose, forecast
from ..choose import Method
from ..errors import InputError
from ..problem.inputs import Inputs
from ..problem.patterns import Patterns
from ..problem.space import engine_is_fixed, open_space
from ..results import MatrixResult
from ..runtime.options import Options
from ..runtime.run import Run
from . import cost, diagonalise, direct, nested, series
from .attempt import attempt
from .job import Job, Solution, Spin
from .operand import Operand
from .result import dry_run_result, matrix_result
from .scalar import ScalarFunction

METHODS: dict[str, Method[Job, Solution]] = {
    "nested": Method(cost.of_nested, partial(attempt, nested.power)),
    "series": Method(cost.of_series, partial(attempt, series.summed)),
    "direct": Method(cost.of_direct, direct.solve, is_chebyshev=False),
    "lapack": Method(cost.of_lapack, diagonalise.solve, is_chebyshev=False),
}
_REMEDY = "Use more nodes or a larger memory request, a looser --tolerance, or a --buffer-pattern."


def solve(
    run: Run, held: list[Inputs], function: ScalarFunction, scale: float, facts: dict[str, Any]
) -> MatrixResult:
    """`held` has the inputs, and is emptied so that they need not outlast their use."""
    _refuse_unsuitable(run.options, function)
    job = prepare(run, held.pop(), function, scale)
    methods = dict(METHODS)
    if not function.is_power_of_root:  # So that it is not advised.
        del methods["nested"]
    name, solution = choose.solve(run, methods, job, job.accuracy, job.space.stages, remedy=_REMEDY)
    facts = {**facts, "method": name}
    return dry_run_result(job, facts) if solution is None else matrix_result(job, solution, facts)


def prepare(run: Run, inputs: Inputs, function: ScalarFunction, scale: float) -> Job:
    """Start on the engine that suits the input, and change it if the forecast says so."""
    asked = METHODS.get(run.options.method)
    screens = (asked is None or asked.is_chebyshev) and forecast.should_screen(run, inputs)
    job = _open(run, inputs, function, scale, screens)
    if job.keeps_to_polynomials or not job.screens:
        return job
    dense = replace(job, screens=False)
    if not choose.restarts_dense(job.space.stages, METHODS, job, dense):
        return job
    if run.options.dry_run:
        return dense
    del job, dense
    return _open(run, inputs, function, scale, screens=False)


def _open(run: Run, inputs: Inputs, function: ScalarFunction, scale: float, screens: bool) -> Job:
    settings = [function.name, function.exponent, scale, inputs.pattern is not None]
    space = open_space(run, inputs, screens, settings)
    parts = ["Spin 1: ", "Spin 2: "] if len(inputs.channels) > 1 else [""]
    spins = [
        Spin(partial(Operand.of, space, share, function, scale, part))
        for share, part in zip(inputs.channels, parts, strict=True)
    ]
    screens = space.engine.screens
    is_fixed = (screens and engine_is_fixed(inputs)) or space.stages.resumes_version_1
    return Job(function, spins, Patterns(space, inputs), max(inputs.entries), is_fixed, screens)


def _refuse_unsuitable(options: Options, function: ScalarFunction) -> None:
    if function.domain == "unknown" and options.checkpoint is not None:
        raise InputError("A checkpoint cannot tell one Python function from another. Leave it out.")
    asked = METHODS.get(options.method)
    if asked is METHODS["direct"] and not function.is_root_or_inverse:
        raise InputError("--method direct is for the powers -1, -1/2 and 1/2. Use --method auto.")
    if asked is METHODS["nested"] and not function.is_power_of_root:
        raise InputError(
            "--method nested is for roots and negative powers of a positive definite matrix. "
            "Use --method auto or --method series."
        )
