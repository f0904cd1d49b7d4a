"""Rayleigh and Ritz's approximate eigenpairs from the span of a block of vectors V:

    (V^T A V) u = e (V^T B V) u,      c = V u

The error of a level is of second order in that of its vector.
"""

import math

import numpy as np

from ..chebyshev.series import Interval, Series, interpolate
from ..engine.interface import Operator
from ..engine.layout import Layout
from .vectors import apply_series

# A direction with less of the largest weight is rounding noise, and is dropped from the span.
_NOISE = 1e-13


def ritz_pairs(layout: Layout, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The e in ascending order and the u, from V^T A V and V^T B V.

    One rank solves, since all have to agree on the vectors.
    """

    def solve() -> tuple[np.ndarray, np.ndarray]:
        weights, directions = np.linalg.eigh((b + b.T) / 2)
        kept = weights > _NOISE * weights.max(initial=0)
        basis = directions[:, kept] / np.sqrt(weights[kept])
        values, turn = np.linalg.eigh(basis.T @ ((a + a.T) / 2) @ basis)
        return values, basis @ turn

    return layout.comm.broadcast(solve() if layout.comm.rank == 0 else None)


def orthonormalised(layout: Layout, block: np.ndarray) -> np.ndarray:
    """Roughly orthonormal vectors with the block's span, of which there may be fewer."""
    overlaps = layout.gram(block, block)
    return layout.mixed(block, ritz_pairs(layout, overlaps, overlaps)[1])


def rough_solution(b: Operator, bounds: Interval, vectors: np.ndarray, error: float) -> np.ndarray:
    """B^-1 vectors to a relative `error`, for a B with its spectrum in these positive bounds.

    It is Chebyshev's iteration, whose polynomial interpolates 1 / x at Chebyshev's nodes.
    """
    terms = math.ceil(math.acosh(1 / error) / math.acosh(bounds.centre / bounds.radius))
    return apply_series(b, Series(interpolate(1 / bounds.nodes(terms + 1)), bounds), vectors)
