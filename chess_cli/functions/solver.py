"""X = f(scale M) for each spin: bound the spectrum, choose a method, expand, and check."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import forecast
from ..chebyshev.series import DegreeTooHigh, Interval, fit, power_degree
from ..check import verify
from ..choose import missed_tolerance
from ..engine.interface import DOUBLE, Rows
from ..errors import InputError
from ..linalg.expansion import expand
from ..problem.accuracy import Accuracy, ratio
from ..problem.inputs import Inputs
from ..problem.patterns import Patterns
from ..problem.space import open_space
from ..results import MatrixResult
from ..retry import until_accurate
from ..runtime.run import Run
from .check import FIRST_ORDER, error_of_eigenvectors, measured_error
from .methods import METHODS
from .operand import Operand, Support
from .plan import DIRECT_EXPONENTS, Look, Plan, lapack_prediction, make_plan, refuse_if_too_large
from .scalar import ScalarFunction

# Once rounding is beyond the tolerance, an error this near it is as good as any attempt will get.
_NEAR_ROUNDING = 4


@dataclass(frozen=True)
class Solution:
    """One spin's."""

    rows: Rows
    support: Support
    estimate: float
    #: The error over what another attempt could reach.
    excess: float
    polynomial_error: float = 0.0
    dtype: np.dtype = DOUBLE


def solve(
    run: Run, held: list[Inputs], function: ScalarFunction, scale: float, facts: dict[str, Any]
) -> MatrixResult:
    """`held` has the inputs, and is emptied so that they need not outlast their use."""
    operands, looks, patterns, plan = _prepared(run, held.pop(), function, scale)
    stages, method = patterns.space.stages, plan.prediction.method
    forecast.announce(run, plan.prediction)
    facts = {**facts, "method": method}
    if run.options.dry_run:
        bounds = _bounds(operands, [look.support for look in looks]) if looks else None
        return MatrixResult(run.report(stages.describe(), facts, {"bounds": bounds}))
    if method == "lapack":
        run.attempts, solutions = 1, [_diagonalised(operand) for operand in operands]
    else:
        solutions = []
        for look in looks:
            attempt = partial(_attempt, look, method, patterns)
            solutions.append(until_accurate(stages, Accuracy(run.tolerance), attempt))
    return _result(operands, patterns, solutions, facts)


def _prepared(
    run: Run, inputs: Inputs, function: ScalarFunction, scale: float
) -> tuple[list[Operand], list[Look], Patterns, Plan]:
    """Start on the engine that suits the input, and change it if a first look says so."""
    if function.domain == "unknown" and run.options.checkpoint is not None:
        raise InputError("A checkpoint cannot tell one Python function from another. Leave it out.")
    if function.exponent not in DIRECT_EXPONENTS:
        run.options.refuse_method("direct", "is for the powers -1, -1/2 and 1/2")
    fixed = inputs.pattern is not None or inputs.buffer_pattern is not None
    screens = run.options.method != "direct" and forecast.should_screen(run, inputs)
    parts = ["Spin 1: ", "Spin 2: "] if len(inputs.channels) > 1 else [""]
    while True:
        space = open_space(run, inputs, screens, [function.name, function.exponent, scale, fixed])
        refuse_if_too_large(space, len(parts))
        pairs = zip(inputs.channels, parts, strict=True)
        operands = [Operand.of(space, share, function, scale, part) for share, part in pairs]
        looks = [] if run.options.method == "lapack" else [Look.at(each) for each in operands]
        plan = make_plan(looks, inputs) if looks else Plan(lapack_prediction(space, len(parts)))
        if not plan.prefers_dense:
            return operands, looks, Patterns(space, inputs), plan
        screens = False
        del operands, looks


def _attempt(look: Look, method: str, patterns: Patterns, accuracy: Accuracy) -> Solution:
    operand, space = look.operand, look.operand.space
    run, engine, tolerance = space.run, space.engine, space.run.tolerance
    if accuracy.lanczos_factor > 1:
        look = replace(look, support=operand.support(accuracy.lanczos_factor))
    if method == "direct":
        look = replace(look, size=float(operand.f()(np.ones(1))[0]))
    with run.timed("expansion"), space.stages.part(operand.part):
        matrix, polynomial_error = METHODS[method](look, accuracy, patterns)
    with run.timed("assembly"):
        dtype, diagonal = matrix.dtype, np.abs(engine.diagonal(matrix))
        largest = run.comm.max(float(diagonal.max(initial=0)))
        cut = accuracy.output_threshold(engine.screens) * largest
        if method == "direct":  # Its other errors are relative to each eigenvalue.
            least = operand.f(look.size)(np.array(look.support.bounds)).min()
            cut = min(cut, FIRST_ORDER * least)
        rows = engine.unload(matrix, 0 if patterns.fixed else cut)
        del matrix
    with run.timed("check", "Measuring the error"):
        seen = math.inf if patterns.masked else cut
        estimate, rounding = measured_error(operand, look.support, rows, look.size, seen)
    rows.rescale(look.size)
    allowed = tolerance if rounding < tolerance else _NEAR_ROUNDING * rounding
    # With a buffer pattern the truncation is the user's choice, and the error only measured.
    excess = 0 if patterns.masked else estimate / allowed
    return Solution(rows, look.support, estimate, excess, polynomial_error * look.size, dtype)


def _diagonalised(operand: Operand) -> Solution:
    """f(M) = sum f(e) c c^T"""
    with operand.space.run.timed("lapack", "Diagonalising"):
        basis = operand.space.engine.eigh(operand.rows)
        support, values = operand.support_of(basis.energies), operand.f()(basis.energies)
        rows = basis.matrix(values)
    with operand.space.run.timed("check", "Measuring the error"):
        estimate = error_of_eigenvectors(operand, basis, rows)
    return Solution(rows, support, max(estimate, support.rounding(operand.f())), 0)


def _bounds(operands: Sequence[Operand], supports: Sequence[Support]) -> list[float]:
    ends = [each.users_bounds(s.bounds) for each, s in zip(operands, supports, strict=True)]
    return [np.min(ends), np.max(ends)]


def _result(
    operands: list[Operand], patterns: Patterns, solutions: list[Solution], facts: dict[str, Any]
) -> MatrixResult:
    space, run = patterns.space, patterns.space.run
    converged = patterns.masked or all(each.estimate <= run.tolerance for each in solutions)
    on_pattern = max(each.estimate for each in solutions)
    if patterns.fixed:
        solutions = [_cut(patterns, each) for each in solutions]
    estimate = max(each.estimate for each in solutions)
    errors = {"estimate": estimate, "polynomial": max(s.polynomial_error for s in solutions)}
    if patterns.fixed:
        errors["on_pattern"] = on_pattern
        patterns.warn_of(on_pattern, estimate)
    rounding = max(s.support.rounding(m.f()) for m, s in zip(operands, solutions, strict=True))
    if converged and rounding > run.tolerance >= estimate:
        run.warn(
            "The result is within the tolerance for the matrix as it is given, but that is so "
            f"ill-conditioned that its last digit changes the result by up to {rounding:.0e}."
        )
    if run.options.verify:
        with run.timed("verify", "Verifying"):
            errors |= _verified(operands, patterns, solutions)
    with run.timed("assembly"):
        shares = [patterns.impose(space.share(each.rows)) for each in solutions]
    low, high = bounds = _bounds(operands, [each.support for each in solutions])
    degree = math.prod(record["degree"] for record in space.stages.records)
    found = {
        "converged": converged,
        "npl": degree if facts["method"] in forecast.CHEBYSHEV else 0,
        "bounds": bounds,
        "errors": errors,
        "nnz": run.comm.sum(shares[0].nnz),
        "precision": solutions[-1].dtype.name,
    }
    result = MatrixResult(run.report(space.stages.describe(), facts, found), space.deliver(shares))
    if not converged:
        cause = "Rounding sets the limit, the more so the steeper the function is on the spectrum."
        if 0 < 100 * low < high and operands[0].function.domain != "anywhere":
            cause = f"The matrix's condition number, {high / low:.1e}, amplifies rounding."
        what = f"the error is {estimate:.1e}"
        raise missed_tolerance(run, estimate, what, cause, result)
    return result


def _cut(patterns: Patterns, solution: Solution) -> Solution:
    inside, outside = patterns.split(solution.rows)
    lost = ratio(outside.largest(), solution.rows.largest())
    return replace(solution, rows=inside, estimate=solution.estimate + lost)


def _verified(operands: list[Operand], patterns: Patterns, solutions: list[Solution]) -> Any:
    results = [each.rows for each in solutions]
    errors = verify.not_measured("lapack") | verify.not_measured("round_trip")
    if verify.can_diagonalise(patterns.space):
        errors |= verify.compare("lapack", results, [_diagonalised(each).rows for each in operands])
    trips = [
        back for pair in zip(operands, solutions, strict=True) if (back := _undone(*pair, patterns))
    ]
    if len(trips) == len(operands):
        originals = [operand.rows.times(operand.unit) for operand in operands]
        errors |= verify.compare("round_trip", trips, originals, results)
    return errors


def _undone(operand: Operand, solution: Solution, patterns: Patterns) -> Rows | None:
    """f^-1 of the result, by a series and within the same buffer; None if f has no inverse."""
    run, engine, undo = operand.space.run, operand.space.engine, operand.function.inverse
    _, bounds, hole = solution.support
    if undo is None or hole or not (bounds.low > 0 or operand.function.exponent in (None, 1)):
        return None
    ends = operand.f()(np.array(bounds))
    size, threshold = np.abs(ends).max(), Accuracy(run.tolerance).threshold / 10
    image = Interval(*sorted(ends / size))
    hint = power_degree(image, threshold) / 4 if image.low > 0 else 0
    try:
        series = fit(lambda y: undo(size * y) / operand.unit, image, threshold, hint)
    except DegreeTooHigh:
        run.warn("The round trip was left out, since the inverse function is too steep.")
        return None
    x = engine.load(solution.rows.times(1 / size), 0, DOUBLE)
    back = expand(engine, x, image, patterns.mask(DOUBLE)).evaluate(series, threshold)
    return engine.unload(back, 0).times(operand.unit)
