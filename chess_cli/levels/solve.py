"""Selected eigenvalues of H c = e S c: choose a way, find the levels by their numbers, report."""

from collections.abc import Sequence
from typing import Any

from .. import choose, forecast
from ..chebyshev.series import MAX_DEGREE
from ..chebyshev.smearing import ERF
from ..errors import ToleranceError
from ..linalg.basis import Basis
from ..linalg.reduction import Reduction
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.inputs import Inputs, accept
from ..problem.pencil import Pencil
from ..results import EigenvalueResult
from ..runtime.run import Run
from .cost import Look, least_seconds
from .diagonalise import Diagonalised
from .direct import Factorised
from .eigs import Found, eigenvalue_result, verified
from .filter import Filtered
from .finder import Finder, hull
from .half_occupation import COUNT_ERROR
from .moments import HalfOccupation
from .plan import Leave, Plan
from .selection import DEFAULT_TOLERANCE, REFINED, Question, Request

__all__ = ["DEFAULT_TOLERANCE", "Question", "solve"]


def solve(
    run: Run, hamiltonian: Any, overlap: Any, question: Question, warm: WarmStart
) -> EigenvalueResult:
    inputs = accept(run, hamiltonian, overlap)
    request = Request(question, run, inputs)
    plan, method, facts = Plan(run, inputs, request, warm), run.options.method, {}
    if method in ("direct", "lapack"):
        prediction = plan.direct() if method == "direct" else plan.lapack
    else:
        try:
            return _by_chebyshev(run, inputs, request, plan, warm)
        except Leave as leave:
            prediction = leave.prediction
        if prediction.method == "lapack":
            plan.first_rank.forget()
        warm.engine = warm.basis = None
    plan.announce(prediction)
    if run.options.dry_run:
        return eigenvalue_result(run, inputs, request, None, {"method": prediction.method})

    spins, finders = range(len(inputs.channels)), list[Finder]()
    if prediction.method == "direct":
        finders += [Factorised(plan.first_rank, spin, request.vectors) for spin in spins]
    else:
        pencil, basis = _dense_pencil(run, inputs, request, warm)
        finders += [Diagonalised(pencil, basis, spin) for spin in spins]
    found = Found.of(run, request, finders)
    if run.options.verify:
        facts = verified(
            run, found, plan.lapack, lambda: _dense_pencil(run, inputs, request, WarmStart())
        )
    return eigenvalue_result(run, inputs, request, found, facts)


def _dense_pencil(
    run: Run, inputs: Inputs, request: Request, warm: WarmStart
) -> tuple[Pencil, Basis]:
    return open_pencil(run, inputs, False, request.settings, warm)


def _by_chebyshev(
    run: Run, inputs: Inputs, request: Request, plan: Plan, warm: WarmStart
) -> EigenvalueResult:
    plan.review(least_seconds(run, inputs, request))
    screens = forecast.should_screen(run, inputs)
    pencil, basis = open_pencil(run, inputs, screens, request.settings, warm)
    plan.review(least_seconds(run, inputs, request, basis))
    with run.timed("forecast", "Looking at the spectrum"):
        look = Look(pencil, basis, request)
    prediction, plan.indices = look.prediction(inputs), look.indices
    plan.review(prediction.seconds)
    plan.announce(prediction)
    reduction, found = Reduction(pencil, basis, choose.Budget(run, prediction.seconds)), None
    if run.options.dry_run:
        return eigenvalue_result(
            run, inputs, request, None, reduction.describe() | {"method": "series"}
        )

    if request.by_moments:
        found = _by_half_occupation(run, request, reduction, look.width)
        if not found.converged and run.options.method != "series":
            error = f"{found.estimate:.3g} {run.options.units}"
            run.note(
                f"Half occupation may be off by {error}, since levels lie close together. Refining."
            )
            found = None
    if found is None:
        # The last digits of a small problem cost next to nothing.
        tolerance = min(run.tolerance, REFINED) if pencil.space.exact else run.tolerance
        spins = range(len(inputs.channels))
        try:
            finders = [Filtered(reduction, spin, tolerance, request.vectors) for spin in spins]
            found = Found.of(run, request, finders)
        except ToleranceError:  # A filter that cannot finish is slower than any other way.
            plan.review(10 * max(prediction.seconds, choose.SHORT_SECONDS, plan.lapack.seconds))
            raise
    facts = verified(run, found, plan.lapack, lambda: (pencil, basis)) if run.options.verify else {}
    return eigenvalue_result(run, inputs, request, found, facts)


def _by_half_occupation(run: Run, request: Request, reduction: Reduction, width: float) -> Found:
    """The paper's way. Under --method series, the width narrows to meet a tolerance."""
    while True:
        spins = range(len(reduction.pencil.hamiltonians))
        finders: Sequence[Finder] = [HalfOccupation(reduction, spin, width) for spin in spins]
        found, bounds = Found.of(run, request, finders), hull(each.bounds for each in finders)
        narrowest = ERF.degree(bounds, 1, COUNT_ERROR / finders[0].n) / MAX_DEGREE
        fixed = request.width or run.options.method != "series"
        if found.converged or fixed or width <= narrowest:
            return found
        width = max(width / min(max(1.2 * found.estimate / found.allowed, 2), 6), narrowest)
