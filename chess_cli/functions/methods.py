"""The ways to f(M) / size by products of matrices. Each returns it with its scalar error."""

import math
from typing import Any

import numpy as np

from ..chebyshev.series import Interval, fit
from ..engine.interface import DOUBLE, Matrix
from ..linalg import inverse_root
from ..linalg.expansion import expand
from ..linalg.inverse_factor import symmetric_root
from ..problem.accuracy import Accuracy
from ..problem.patterns import Patterns
from .plan import DIRECT_EXPONENTS, Look
from .roots import rational_root

# The errors of the nested stages add up. A small problem gets more accuracy at no cost.
_NESTED_MARGIN, _SMALL_NESTED_MARGIN = 2, 20
# Beyond this condition number the errors gather in the lowest states, which make most of an
# inverse. The margin then grows by a measured power of it, up to the second figure.
_BENIGN, _MOST_MARGIN = 100, 20


def by_series(look: Look, accuracy: Accuracy, patterns: Patterns) -> tuple[Matrix, float]:
    """f(M) = sum c_k T_k(M), the paper's equation 1."""
    space, (series, dtype), threshold = (
        look.operand.space,
        look.series(accuracy),
        accuracy.threshold,
    )
    m = space.engine.load(look.operand.rows, threshold / max(series.sensitivity / 2, 8), dtype)
    expansion = expand(space.engine, m, series.interval, patterns.mask(dtype), look.fill)
    (total,) = space.stages.matrices(
        "Series", lambda: [expansion.evaluate(series, threshold)], series.degree
    )
    return total, series.error


def by_nesting(look: Look, accuracy: Accuracy, patterns: Patterns) -> tuple[Matrix, float]:
    """M^a = Z^-2a or (M Z)^2a with Z = M^-1/2, whose condition number is the root of M's."""
    operand, bounds, a = look.operand, look.support.bounds, look.operand.function.exponent or 0
    stages, engine = operand.space.stages, operand.space.engine
    margin = _SMALL_NESTED_MARGIN if operand.space.exact else _NESTED_MARGIN
    margin *= min(
        max(bounds.high / bounds.low / _BENIGN, 1) ** (0.3 if a <= -1 else 0.1), _MOST_MARGIN
    )
    threshold = accuracy.threshold / margin / max(abs(2 * a), 1)
    steps = inverse_root.plan(bounds, threshold, "nested")
    m = engine.load(operand.rows, steps[0].threshold(threshold) / 8, DOUBLE)
    root = symmetric_root(stages, m, steps, threshold)
    threshold *= inverse_root.tightening(steps[0].condition ** 0.5)

    def multiplied() -> list[Matrix]:
        if a == -1:
            return [root.inverse(threshold)]
        z = root.multiplied_out(threshold)
        return [z if a < 0 else engine.product(m, z, threshold)]

    (base,) = stages.matrices("Product of the factors", multiplied)
    if a in DIRECT_EXPONENTS:
        return engine.combine([(_factor(look), base)], 0), steps[-1].series.error
    interval = Interval(*sorted(end ** math.copysign(0.5, a) for end in bounds))
    series = fit(lambda x: _factor(look) * x ** abs(2 * a), interval, threshold)
    threshold /= max(series.sensitivity, 1) ** 0.5
    expansion = expand(engine, base, interval, None, look.fill)
    (power,) = stages.matrices(
        "Power of the root", lambda: [expansion.evaluate(series, threshold)], series.degree
    )
    return power, series.error


def by_factors(look: Look, accuracy: Accuracy, patterns: Patterns) -> tuple[Matrix, float]:
    """M^-1 = L^-T L^-1 with Cholesky's L, and M^-1/2 and M^1/2 from a few shifted inverses.

    The look's `size` must be f(1), so that the result is the plain power of the rows.
    """
    operand, a, rows = look.operand, look.operand.function.exponent or 0, look.operand.rows
    stages, engine = operand.space.stages, operand.space.engine
    root = look.root(accuracy)
    if root is None:
        return stages.matrices("Inverse", lambda: [operand.take_factor().inverse()])[0], 0
    inverses: list[Any] = []
    for number, shift in enumerate(root.shifts, 1):

        def inverted(shift: float = shift) -> list[Matrix]:
            with engine.part_of_progress(0, 2 / 3):
                factor = operand.factor_of(shift)
            with engine.part_of_progress(2 / 3, 1):
                return [factor.inverse()]

        inverses += stages.matrices(f"Shifted inverse {number}", inverted)
    m = engine.load(rows, 0, DOUBLE)
    (power,) = stages.matrices(
        "Root", lambda: [rational_root(engine, m, inverses, root, a)], root.series.degree
    )
    return power, root.series.error


def _factor(look: Look) -> float:
    """What turns a power of the rows into the function over its size."""
    return float(look.operand.f(look.size)(np.ones(1))[0])


METHODS = {"series": by_series, "nested": by_nesting, "direct": by_factors}
