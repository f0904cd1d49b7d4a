"""Where a spectrum ends: from Lanczos, checked by the penalty function (equation 6)."""

import math
from collections.abc import Sequence

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.spectrum import escaping_sides
from ..engine.interface import DOUBLE, Factor, Operator
from ..engine.shapes import HALF_BUNDLE
from ..errors import ToleranceError
from .lanczos import Lanczos
from .vectors import Composed, vector_moments

# The bounds lie this part of the width beyond the extreme Ritz values.
MARGIN = 0.01
# A spectrum of one point gets an interval this wide each way. Matrices are O(1).
_LEAST_MARGIN = 1e-4
_PENALTY_PRODUCTS = 10
# Below this part of the largest eigenvalue, the smallest is zero to rounding.
SINGULAR = 1e-13
# Enough for a condition number of 1e8 at any size, and far more for small matrices.
_MOST_STEPS = 60_000
# Lanczos in floating point has found every eigenvalue after about this many steps a row.
_STEPS_PER_ROW = 25
# Lanczos steps for the top of a full matrix or of its inverse, and the margin that so few need.
_FEW_STEPS, _FEW_STEPS_MARGIN = 16, 1.05


def steps_for_bounds(n: int, care: int = 1) -> int:
    """`care` times the Lanczos steps that bring out a lone state lying MARGIN outside n others."""
    return care * math.ceil(2.5 * math.log(n) + 12)


def padded(inner: Interval) -> Interval:
    margin = max(MARGIN * inner.width, _LEAST_MARGIN * max(1, abs(inner.centre)))
    return Interval(inner.low - margin, inner.high + margin)


def positive_bounds(
    lanczos: Lanczos, n: int, care: int = 1, zero: float = SINGULAR, most: int = _MOST_STEPS
) -> tuple[Interval, Interval | None]:
    """The Ritz range and the bounds of a matrix that has to be positive definite.

    The lower bound has to be right relative to itself, which takes about sqrt(cond) steps.
    If `most` steps are fewer than that, it may be too high. There are no bounds if an eigenvalue
    is below `zero` times the largest.
    """
    steps, most = steps_for_bounds(n, care), min(care * (_STEPS_PER_ROW * n + 50), most)
    while True:
        inner = lanczos.extend(steps).extremes()
        if inner.low <= zero * max(inner.high, 0):
            return lanczos.extend(min(2 * steps + 100, most)).extremes(), None
        needed = care * 0.8 * (math.log(n) + 2) * math.sqrt(inner.high / inner.low)
        if steps >= min(needed, most) or lanczos.exhausted:
            outer = padded(inner)
            return inner, Interval(max(outer.low, 0.9 * inner.low), outer.high)
        steps = min(math.ceil(min(1.1 * needed, 3 * steps)), most)


def bounds_from_factor(
    matrix: Operator, z: Factor, dtype: np.dtype, care: int = 1
) -> tuple[Interval, Interval]:
    """The Ritz range and the bounds of a positive definite matrix whose inverse is Z Z^T.

    Its lowest eigenvalue is one over the inverse's highest, which Lanczos finds much sooner.
    """

    def highest(operator: Operator) -> float:
        return Lanczos(operator, count=HALF_BUNDLE).extend(care * _FEW_STEPS).extremes().high

    def inverse(vectors: np.ndarray) -> np.ndarray:
        return z.times(z.transpose_times(vectors.astype(dtype))).astype(DOUBLE)

    inner = Interval(1 / highest(Composed(matrix.layout, inverse)), highest(matrix))
    return inner, Interval(inner.low / _FEW_STEPS_MARGIN, inner.high * _FEW_STEPS_MARGIN)


def checked_bounds(
    operators: Sequence[Operator],
    inner: Interval,
    outer: Interval,
    guess: Interval | None = None,
) -> Interval:
    """The bounds `outer`, or a tighter `guess` that is right, widened while a penalty objects."""
    low, high = outer
    if guess is not None:
        # A guess is taken only if it leaves half of the margin for what Lanczos has not yet seen.
        low = guess.low if low < guess.low < (low + inner.low) / 2 else low
        high = guess.high if (high + inner.high) / 2 < guess.high < high else high
    bounds = Interval(low, high)
    for attempt in range(30):
        moments = sum(vector_moments(each, bounds, _PENALTY_PRODUCTS, 1) for each in operators)
        below, above = escaping_sides(np.asarray(moments), 0)
        if not (below or above):
            return bounds
        step = MARGIN * bounds.width * 2**attempt
        low = bounds.low - below * step
        bounds = Interval(
            max(low, bounds.low / 2) if outer.low > 0 else low, bounds.high + above * step
        )
    raise ToleranceError("The spectrum could not be bounded. Check the matrices for huge elements.")
