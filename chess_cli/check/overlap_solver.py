"""S^-1 on a few vectors, to an accuracy that does not rest on that of the factor Z:

    x <- x + Z Z^T (v - S x)

That is iterative refinement. A well-conditioned S takes a Chebyshev series of 1 / x instead.
"""

import math

import numpy as np

from ..chebyshev.series import EPSILON, Interval, fit, power_degree
from ..engine.interface import Factor, Rows
from ..engine.shapes import HALF_BUNDLE
from ..linalg.basis import Basis
from ..linalg.vectors import Action, apply_series

# Up to this degree, the series is cheaper than refining with the factor.
_LONGEST_SERIES = 12


def overlap_solver(basis: Basis, error: float) -> Action:
    """v -> S^-1 v, to a relative `error` or to rounding."""
    if basis.overlap is None:
        return lambda vectors: vectors
    s, z, error = basis.overlap.rows, basis.latest, max(error, EPSILON)
    wide = Interval(0.95 * basis.bounds.low, basis.bounds.high)
    degree = power_degree(wide, error)
    is_short = degree <= _LONGEST_SERIES and not basis.is_exact
    contraction = 1.0 if z is None or is_short else _contraction(s, z)
    if z is None or not contraction < 0.5:
        series = fit(np.reciprocal, wide, error / wide.centre, degree)
        return lambda vectors: apply_series(s, series, vectors)
    rounds = math.ceil(math.log(error) / math.log(max(contraction, EPSILON)))

    def solve(vectors: np.ndarray) -> np.ndarray:
        solution = z.times(z.transpose_times(vectors))
        for _ in range(rounds - 1):
            solution += z.times(z.transpose_times(vectors - s @ solution))
        return solution

    return solve


def _contraction(s: Rows, z: Factor) -> float:
    """About the norm of I - Z^T S Z: what a round of refinement leaves of an error."""
    left = s.layout.random_vectors(HALF_BUNDLE, 3)
    for _ in range(3):  # The power method finds what a few bad rows contribute.
        left /= np.sqrt(s.layout.dots(left, left).max()) or 1
        left -= z.transpose_times(s @ z.times(left))
    return 1.5 * math.sqrt(s.layout.dots(left, left).max())
