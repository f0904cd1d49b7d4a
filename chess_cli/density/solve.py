"""The density kernel K = sum f(e) c c^T of H c = e S c, with Tr(K S) = N.

`choose.solve` picks one of the methods below, and runs it until its measured error is small enough.
"""

from dataclasses import replace
from typing import Any

from .. import choose, forecast
from ..choose import Method, missed_tolerance
from ..errors import OverlapError
from ..kpoints import Mesh
from ..linalg.overlap_faults import refusal
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.crystal import accept_crystal, is_periodic, no_cells
from ..problem.filling import Request
from ..problem.inputs import Inputs, accept, own_columns
from ..problem.patterns import Patterns
from ..problem.space import engine_is_fixed
from ..results import DensityResult
from ..runtime.run import Run
from . import cost, diagonalise, nested, series
from .job import Extras, Job, Solution
from .result import cause_of_a_miss, density_result

METHODS: dict[str, Method[Job, Solution]] = {
    "nested": Method(cost.of_nested, nested.solve),
    "series": Method(cost.of_series, series.solve),
    "lapack": Method(diagonalise.cost, diagonalise.solve, is_chebyshev=False),
}


def at_one_point(
    run: Run,
    hamiltonian: Any,
    overlap: Any,
    patterns: tuple[Any, Any],
    kpoint: Any,
    request: Request,
    extras: Extras,
    warm: WarmStart,
) -> DensityResult:
    """Collective. The arguments are the user's, and `patterns` are the pattern and its buffer."""
    crystal, point, h, s = None, Mesh.single(kpoint).points[0], hamiltonian, overlap
    if is_periodic(hamiltonian) or is_periodic(overlap):
        crystal = accept_crystal(run, hamiltonian, overlap)
        h, s = crystal.at(crystal.mesh(run, kpoint, None).points[0])
        if run.options.distributed:  # M(R) is whole on every rank, even so.
            h = [own_columns(each, run.comm) for each in h]
            s = None if s is None else own_columns(s, run.comm)
    elif (point % 1).any():
        raise no_cells("--kpoint")
    inputs = accept(run, h, s, *patterns, known=warm.found.get("patterns", {}))
    request, extras = checked(run, request, extras, inputs.n, len(inputs.channels))
    try:
        job = prepare(run, inputs, request, extras, warm)
        del inputs  # The engine has its own copy.
        warm.found["patterns"] = job.patterns.take_over(warm.found.get("patterns", {}))
        method, solution = solve(job, warm)
    except OverlapError as error:  # The refusal counts the directions in which S fails.
        crystal = crystal or accept_crystal(run, hamiltonian, overlap)
        raise refusal(run, crystal, point, error) from None

    if solution is None:
        precision = cost.precision(job, METHODS[method].is_chebyshev)
        facts = {"method": method, "precision": precision.name}
        result = DensityResult(run.report(job.space.stages.describe(), job.basis.describe(), facts))
    else:
        result = density_result(job, method, solution)
    if crystal:
        result.report["kpoint"] = point.tolist()
    if solution and solution.excess > 1:
        what, cause = solution.errors.text(run.tolerance), cause_of_a_miss(job, solution)
        raise missed_tolerance(run, solution.errors.estimate, what, cause, result)
    return result


def checked(
    run: Run, request: Request, extras: Extras, n: int, spins: int
) -> tuple[Request, Extras]:
    """The user's arguments, once the size of the basis is known."""
    extras = replace(extras, question=extras.question.checked(extras.atoms))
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
        has_pattern = inputs.pattern is not None
        pencil, basis = open_pencil(run, inputs, screens, [request, has_pattern], warm)
        is_fixed = engine_is_fixed(inputs) or pencil.space.stages.resumes_version_1
        patterns, kept = Patterns(pencil.space, inputs), warm.found.get("foe")
        return Job(pencil, basis, patterns, request, extras, inputs.entries, is_fixed, kept)

    choose.require_method(run, METHODS)
    forecast.refuse_too_large_for_lapack(run, inputs)
    was_dense = "foe" in warm.found and warm.engine and not warm.engine.screens
    job = start(forecast.should_screen(run, inputs) and not was_dense)
    if job.has_fixed_engine or not job.space.engine.screens:
        return job
    if not choose.restarts_dense(job.space.stages, METHODS, job, job.priced_as_dense()):
        return job
    del job
    warm.forget()
    return start(screens=False)
