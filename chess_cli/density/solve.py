"""The density kernel K = sum f(e) c c^T of H c = e S c, with Tr(K S) = N.

`choose.solve` picks one of the methods below, and runs it until its measured error is small enough.
"""

from functools import partial

from .. import choose, forecast
from ..chebyshev.series import Interval
from ..choose import Cost, Method
from ..engine.table import ENGINES
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.filling import Request
from ..problem.inputs import Inputs
from ..problem.patterns import Patterns
from ..problem.space import engine_is_fixed
from ..results import DensityResult
from ..runtime.run import Run
from . import cost, diagonalise, nested, series
from .job import Job
from .records import Extras, Solution
from .result import density_result

METHODS: dict[str, Method[Job, Solution]] = {
    "nested": Method(cost.of_nested, nested.solve),
    "series": Method(cost.of_series, series.solve),
    "lapack": Method(diagonalise.cost, diagonalise.solve, is_chebyshev=False),
}


def solve(
    run: Run, held: list[Inputs], request: Request, extras: Extras, warm: WarmStart
) -> DensityResult:
    """`held` has the inputs, and is emptied so that they need not outlast their use."""
    job = prepare(run, held.pop(), request, extras, warm)
    name, solution = choose.solve(run, METHODS, job, job.accuracy, job.space.stages)
    if solution is None:
        facts = {"method": name, "precision": cost.precision(job, METHODS[name].is_chebyshev).name}
        return DensityResult(run.report(job.space.stages.describe(), job.basis.describe(), facts))
    starts = [each.start for each in solution.filled if each.start]
    warm.found["foe"] = None
    if len(starts) == len(solution.filled):
        lows, highs = zip(*(each.claim.bounds for each in solution.filled), strict=True)
        bounds = Interval(min(lows), max(highs))
        warm.found["foe"] = job.state(bounds, starts, solution.target, solution.excess)
    return density_result(job, name, solution)


def prepare(run: Run, inputs: Inputs, request: Request, extras: Extras, warm: WarmStart) -> Job:
    """Start on the engine that suits the inputs, and change it if the forecast says so."""
    choose.require_method(run, METHODS)
    fixed = inputs.pattern is not None or inputs.buffer_pattern is not None
    screens = forecast.should_screen(run, inputs)
    if warm.found.get("foe") and warm.engine and not warm.engine.screens:
        screens = False
    forecast.refuse_too_large_for_lapack(run, inputs)
    while True:
        pencil, basis = open_pencil(run, inputs, screens, [request, fixed], warm)
        patterns, stages = Patterns(pencil.space, inputs), pencil.space.stages
        is_fixed = engine_is_fixed(inputs) or stages.resumes_version_1
        kept = warm.found.get("foe")
        job = Job(pencil, basis, patterns, request, extras, inputs.entries, is_fixed, kept)
        if is_fixed or not pencil.space.engine.screens:
            return job
        if stages.remember("Method", partial(_better_engine, job)) != ENGINES[False].name:
            return job
        screens = False
        warm.forget()
        del job, pencil, basis, patterns


def _better_engine(job: Job) -> str:
    """The name of the engine to go on with. The dense one is faster on full matrices."""
    run, methods = job.space.run, list(choose.allowed(job.space.run, METHODS).values())
    polynomial = [each for each in methods if each.is_chebyshev]
    sparse = _cheapest(polynomial, job)
    dense_job = job.priced_as_dense()
    fastest, dense = _cheapest(methods, dense_job), _cheapest(polynomial, dense_job)
    is_faster = forecast.is_worth_moving(sparse.seconds, fastest.seconds)
    moves = is_faster and choose.fits(run, dense.memory)
    return ENGINES[not moves].name


def _cheapest(methods: list[Method[Job, Solution]], job: Job) -> Cost:
    return min(filter(None, (each.cost(job) for each in methods)), key=lambda each: each.seconds)
