"""The density kernel K = sum f(e) c c^T of H c = e S c, with Tr(K S) = N.

`choose.solve` picks one of the methods below, and runs it until its measured error is small enough.
"""

from .. import choose, forecast
from ..choose import Method
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.filling import Request, checked_atoms
from ..problem.inputs import Inputs
from ..problem.patterns import Patterns
from ..problem.space import engine_is_fixed
from ..runtime.run import Run
from . import cost, diagonalise, nested, series
from .job import Job
from .records import Extras, Solution

METHODS: dict[str, Method[Job, Solution]] = {
    "nested": Method(cost.of_nested, nested.solve),
    "series": Method(cost.of_series, series.solve),
    "lapack": Method(diagonalise.cost, diagonalise.solve, is_chebyshev=False),
}


def checked(
    run: Run, request: Request, extras: Extras, n: int, spins: int
) -> tuple[Request, Extras]:
    """The user's arguments, once the size of the basis is known."""
    atoms = None if extras.atoms is None else checked_atoms(extras.atoms, n)
    extras = Extras(atoms, extras.spectrum, extras.question.checked(atoms))
    return request.checked(n, spins, run.options.units), extras


def solve(job: Job, warm: WarmStart) -> tuple[str, Solution | None]:
    """Collective. The method, and its solution unless this is a dry run."""
    method, solution = choose.solve(job.space.run, METHODS, job, job.accuracy, job.space.stages)
    if solution:
        warm.found["foe"] = job.state_after(solution)
    return method, solution


def prepare(run: Run, inputs: Inputs, request: Request, extras: Extras, warm: WarmStart) -> Job:
    """Start on the engine that suits the inputs, and change it if the forecast says so."""

    def start(screens: bool) -> Job:
        has_pattern = inputs.pattern is not None or inputs.buffer_pattern is not None
        pencil, basis = open_pencil(run, inputs, screens, [request, has_pattern], warm)
        is_fixed = engine_is_fixed(inputs) or pencil.space.stages.resumes_version_1
        patterns, kept = Patterns(pencil.space, inputs), warm.found.get("foe")
        return Job(pencil, basis, patterns, request, extras, inputs.entries, is_fixed, kept)

    choose.require_method(run, METHODS)
    forecast.refuse_too_large_for_lapack(run, inputs)
    was_dense = warm.found.get("foe") and warm.engine and not warm.engine.screens
    job = start(forecast.should_screen(run, inputs) and not was_dense)
    if job.has_fixed_engine or not job.space.engine.screens:
        return job
    if not choose.restarts_dense(job.space.stages, METHODS, job, job.priced_as_dense()):
        return job
    del job
    warm.forget()
    return start(screens=False)
