"""How sparse a polynomial of a matrix will be, from a sample of its columns of blocks.

The polynomial is applied to a random mixture of the columns of one block. The norms of the result's
pieces are then about those of the blocks, by which products are screened.
"""

from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import Series
from ..engine.shapes import BLOCK, HALF_BUNDLE
from ..linalg.decay import expected_fill
from ..linalg.vectors import apply_series
from ..problem.accuracy import Accuracy
from .operand import Operand

# A longer series is not summed. Lanczos follows the larger elements of its columns instead.
_MOST_TERMS, _LANCZOS_STEPS = 500, 200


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
    def of(cls, operand: Operand, series: Series) -> "Sparsity":
        """Collective. That of series(M), at the first attempt's threshold."""
        run, layout = operand.space.run, operand.rows.layout
        threshold = Accuracy(run.tolerance).threshold
        if series.degree > _MOST_TERMS:
            with run.timed("forecast"):
                return cls.uniform(expected_fill(operand.rows, _LANCZOS_STEPS, series, threshold))
        blocks = np.linspace(0, layout.n, 2 * HALF_BUNDLE + 1)[1::2] // BLOCK
        mixtures = layout.random_vectors(HALF_BUNDLE, 0)
        mixtures *= layout.rows[:, None] // BLOCK == blocks
        with run.timed("forecast"):
            columns = apply_series(operand.rows, series, mixtures)
        squares = np.pad(columns**2, ((0, -len(columns) % BLOCK), (0, 0)))
        norms = np.sqrt(squares.reshape(-1, BLOCK, HALF_BUNDLE).sum(axis=1))
        stored = np.sort(layout.comm.concatenate(norms[norms > threshold]))
        fill = min(max(len(stored) / HALF_BUNDLE, 1) * BLOCK / layout.n, 1)
        return cls(fill, stored) if len(stored) else cls.uniform(fill)

    def multiplied_pairs(self, other: "Sparsity", threshold: float) -> float:
        """The fraction of all pairs of blocks that a product of the two does not screen away."""
        too_small = np.searchsorted(other.norms, threshold / self.norms).mean() / len(other.norms)
        return float(self.fill * other.fill * (1 - too_small))
