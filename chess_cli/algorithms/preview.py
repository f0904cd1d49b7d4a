"""A first look at a matrix, from a few Lanczos steps and no matrix product.

Random vectors give a quadrature of the spectrum. Columns of the identity give columns of a function
of the matrix, f(A) e = V f(T) e_1, and so show how fast it decays.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..chebyshev.quadrature import Quadrature, Tridiagonals
from ..chebyshev.series import Function
from ..engine.interface import Operator
from ..engine.shapes import BLOCK, HALF_BUNDLE
from .lanczos import Lanczos

# Enough to see a gap of a tenth of the spectrum.
STEPS = 18
# With fewer sample columns, the forecast of one system varies by more than a factor of two.
_COLUMNS = 3 * HALF_BUNDLE
# The fall of sample columns is measured between these levels, and extrapolated to the threshold.
_LEVELS = (1e-2, 1e-3)


class Preview:
    def __init__(
        self, operators: Sequence[Operator], steps: int = STEPS, with_columns: bool = True
    ) -> None:
        """The operators' spectra are taken as one. Without columns, every fill is 1."""
        self._layout, self._steps = operators[0].layout, steps
        self._sampled = operators[-1] if with_columns else None
        self._recurrences = [Lanczos(operator, count=HALF_BUNDLE) for operator in operators]
        self.extend(steps)

    def extend(self, steps: int) -> None:
        """Base the quadrature on that many steps in all. The columns keep the first number."""
        self.quadrature = Quadrature([each.extend(steps) for each in self._recurrences])

    @cached_property
    def _columns(self) -> tuple[Tridiagonals, list[np.ndarray]]:
        """The coefficients and the vectors of the sample columns' recurrences."""
        assert self._sampled is not None
        places = np.linspace(0, self._layout.n, _COLUMNS, endpoint=False).astype(int)
        lanczos, basis = Lanczos(self._sampled, start=self._layout.unit_vectors(places)), []
        while lanczos.steps < self._steps and not lanczos.exhausted:
            basis.append(lanczos.vectors.astype(np.float32))
            lanczos.extend(lanczos.steps + 1)
        return lanczos.extend(0), basis

    def fill(self, function: Function, threshold: float) -> float:
        """About the fraction of the blocks of function(operator) that are above `threshold`."""
        if self._sampled is None:
            return 1.0
        layout, (coefficients, basis) = self._layout, self._columns
        nodes, vectors = np.linalg.eigh(coefficients.matrices())
        weights = np.einsum("vkj,vj->kv", vectors, function(nodes) * vectors[:, 0])
        weights /= np.abs(weights).max() or 1
        columns = sum(each * row for each, row in zip(basis, weights, strict=True))
        squares = np.pad(columns**2, ((0, -len(layout.rows) % BLOCK), (0, 0)))
        # A block has eight columns like this one.
        norms = np.sqrt(BLOCK * squares.reshape(-1, BLOCK, _COLUMNS).sum(axis=1))
        counts = layout.comm.sum(np.array([(norms > level).sum() for level in _LEVELS]))
        near, far = np.maximum(counts / _COLUMNS, 1)
        # Elements fall exponentially, so the count goes as log(level) ** dimension.
        growth = math.log(_LEVELS[1]) / math.log(_LEVELS[0])
        dimension = np.clip(math.log(far / near) / math.log(growth), 1, 3)
        blocks = far * max(math.log(threshold) / math.log(_LEVELS[1]), 1) ** dimension
        return min(float(blocks) * BLOCK / layout.n, 1.0)
