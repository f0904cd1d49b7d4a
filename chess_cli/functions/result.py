"""From a solution to what the user gets: the matrix, its report, and the measures of --verify."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..chebyshev.series import DegreeTooHigh, Interval, fit, power_degree
from ..check import verify
from ..choose import missed_tolerance
from ..engine.interface import DOUBLE, Rows
from ..engine.table import ENGINES
from ..linalg.expansion import expand
from ..problem.accuracy import ratio
from ..problem.patterns import Patterns
from ..results import MatrixResult
from .diagonalise import diagonalised
from .job import Job, Solution, SpinSolution
from .operand import Operand


def matrix_result(job: Job, solution: Solution, facts: dict[str, Any]) -> MatrixResult:
    """Collective. Raises ToleranceError, which carries the result, if that is not accurate."""
    space, run, patterns, solutions = job.space, job.space.run, job.patterns, solution.spins
    operands = [spin.operand for spin in job.spins]
    on_pattern = max(each.estimate for each in solutions)
    converged = patterns.masked or on_pattern <= run.tolerance
    if patterns.fixed:
        solutions = [_cut(patterns, *each) for each in enumerate(solutions)]
    estimate = max(each.estimate for each in solutions)
    errors = {"estimate": estimate, "polynomial": max(each.polynomial_error for each in solutions)}
    if patterns.fixed:
        errors["on_pattern"] = on_pattern
        patterns.warn_of(on_pattern, estimate)
    pairs = list(zip(operands, solutions, strict=True))
    rounding = max(each.support.rounding(operand.f()) for operand, each in pairs)
    if converged and rounding > run.tolerance >= estimate:
        run.warn(
            "The result is within the tolerance for the matrix as it is given, but that is so "
            f"ill-conditioned that its last digit changes the result by up to {rounding:.0e}."
        )
    if run.options.verify:
        with run.timed("verify", "Verifying"):
            errors |= _verified(job, pairs)
    with run.timed("assembly"):
        shares = [patterns.share(each.rows, spin) for spin, each in enumerate(solutions)]
    bounds = _users_bounds(job, [each.support.bounds for each in solutions])
    found = {
        "converged": converged,
        "npl": max(each.degree for each in solutions),
        "bounds": bounds,
        "errors": errors,
        "nnz": run.comm.sum(shares[0].nnz),
        "precision": solutions[-1].dtype.name,
    }
    result = MatrixResult(run.report(space.stages.describe(), facts, found), space.deliver(shares))
    if not converged:
        cause = "Rounding sets the limit, the more so the steeper the function is on the spectrum."
        low, high = max(solutions, key=lambda each: each.estimate).support.bounds
        if 0 < 100 * low < high and job.function.domain != "anywhere":
            cause = f"The matrix's condition number, {high / low:.1e}, amplifies rounding."
        raise missed_tolerance(run, estimate, f"the error is {estimate:.1e}", cause, result)
    return result


def dry_run_result(job: Job, facts: dict[str, Any]) -> MatrixResult:
    """Collective. It has bounds if the forecast needed them."""
    found: dict[str, Any] = {"engine": ENGINES[job.screens].name}
    if all(spin.is_distributed for spin in job.spins):
        found["bounds"] = _users_bounds(job, [spin.support().bounds for spin in job.spins])
    return MatrixResult(job.space.run.report(job.space.stages.describe(), facts, found))


def _users_bounds(job: Job, bounds: list[Interval]) -> list[float]:
    """Those of all spins together, in the user's terms."""
    ends = [spin.operand.users_bounds(each) for spin, each in zip(job.spins, bounds, strict=True)]
    return [np.min(ends), np.max(ends)]


def _cut(patterns: Patterns, spin: int, solution: SpinSolution) -> SpinSolution:
    inside, outside = solution.rows.cut(patterns.of(spin).rows)
    lost = ratio(outside, solution.rows.largest())
    return replace(solution, rows=inside, estimate=solution.estimate + lost)


def _verified(job: Job, pairs: list[tuple[Operand, SpinSolution]]) -> dict[str, Any]:
    results = [solution.rows for _, solution in pairs]
    errors = verify.not_measured("lapack") | verify.not_measured("round_trip")
    if verify.can_diagonalise(job.space):
        exact = [diagonalised(operand).rows for operand, _ in pairs]
        errors |= verify.compare("lapack", results, exact)
    trips = [back for operand, each in pairs if (back := _round_trip(job, operand, each))]
    if len(trips) == len(pairs):
        originals = [_over_d(operand, operand.rows, operand.unit) for operand, _ in pairs]
        errors |= verify.compare("round_trip", trips, originals, results)
    return errors


def _round_trip(job: Job, operand: Operand, solution: SpinSolution) -> Rows | None:
    """f^-1 of the result, by a series and within the same buffer; None if f has no inverse."""
    engine, undo, support = job.space.engine, job.function.inverse, solution.support
    is_monotonic = support.is_positive or job.function.exponent in (None, 1)
    if undo is None or support.hole or not is_monotonic:
        return None
    size, threshold = max(map(abs, support.image(operand.f()))), job.accuracy.threshold / 10
    image = support.image(operand.f(size))
    hint = power_degree(image, threshold) / 4 if image.low > 0 else 0
    try:
        series = fit(lambda y: undo(size * y) / operand.unit, image, threshold, hint)
    except DegreeTooHigh:
        job.space.run.warn("The round trip was left out, since the inverse function is too steep.")
        return None
    x = engine.load(_over_d(operand, solution.rows, 1 / size), 0, DOUBLE)
    back = expand(engine, x, image, job.patterns.mask(DOUBLE)).evaluate(series, threshold)
    return _over_d(operand, engine.unload(back, 0), operand.unit)


def _over_d(operand: Operand, rows: Rows, factor: float) -> Rows:
    """factor D^-1 rows D^-1, for the operand's equilibration D."""
    scaled = rows.times(factor)
    if operand.equilibration is not None:
        scaled.rescale(1, 1 / operand.equilibration)
    return scaled
