"""How sparse a polynomial of a matrix will be, from a few of its columns and no matrix product.

The polynomial is applied to a random mixture of the columns of one block. The norms of the result's
pieces are then about those of the blocks, by which products are screened.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import Series
from ..engine.interface import Operator
from ..engine.shapes import BLOCK, HALF_BUNDLE
from .vectors import apply_series

# Of a longer series, only so many terms are summed.
_MOST_TERMS = 500
#: A series this accurate shows how fast the elements fall, and the smaller ones are extrapolated.
ROUGH = 1e-3


@dataclass(frozen=True)
class Sparsity:
    #: About the fraction of the blocks that are stored.
    fill: float
    #: The norms of some of those, in ascending order.
    norms: np.ndarray

    @classmethod
    def uniform(cls, fill: float) -> "Sparsity":
        return cls(fill, np.ones(1))

    @classmethod
    def of(cls, matrix: Operator, series: Series, threshold: float) -> "Sparsity":
        """Collective. That of series(matrix), without the blocks below the threshold."""
        layout, short = matrix.layout, Series(series.coefficients[:_MOST_TERMS], series.interval)
        blocks = np.linspace(0, layout.n, 2 * HALF_BUNDLE + 1)[1::2] // BLOCK
        mixtures = layout.random_vectors(HALF_BUNDLE, 0) * (layout.rows[:, None] // BLOCK == blocks)
        columns = apply_series(matrix, short, mixtures)
        squares = np.pad(columns**2, ((0, -len(columns) % BLOCK), (0, 0)))
        norms = np.sqrt(squares.reshape(-1, BLOCK, HALF_BUNDLE).sum(axis=1))
        trusted = min(max(series.error + series.influence(_MOST_TERMS), threshold), ROUGH)
        seen = np.sort(layout.comm.concatenate(norms[norms > trusted]))
        if not len(seen):
            return cls.uniform(min(BLOCK / layout.n, 1))
        # Elements fall exponentially, so the count above a level goes as log(level) ** dimension.
        growth = len(seen) / max(int((seen > 10 * trusted).sum()), 1)
        dimension = np.clip(math.log(growth, math.log(trusted, 10 * trusted)), 1, 3)
        stored = len(seen) * max(math.log(threshold, trusted), 1) ** dimension
        return cls(min(max(stored / HALF_BUNDLE, 1) * BLOCK / layout.n, 1), seen)

    def multiplied_pairs(self, other: "Sparsity", threshold: float) -> float:
        """The fraction of all pairs of blocks that a product of the two does not screen away."""
        too_small = np.searchsorted(other.norms, threshold / self.norms).mean() / len(other.norms)
        return float(self.fill * other.fill * (1 - too_small))
