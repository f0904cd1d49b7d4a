"""A first look at a matrix, from a few Lanczos steps and no matrix product.

Random vectors give a quadrature of the spectrum. Columns of the identity give columns of a function
of the matrix, f(A) e = V f(T) e_1, and so show how fast it decays.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..chebyshev.quadrature import Quadrature, Tridiagonals
from ..chebyshev.series import Function
from ..engine.interface import Operator
from ..engine.shapes import BLOCK, BUNDLE
from .lanczos import Lanczos

# Enough to see a gap of a tenth of the spectrum.
STEPS = 18
# Random vectors and sample columns, which together fill two bundles.
_RANDOM, _COLUMNS = BUNDLE // 2, 3 * BUNDLE // 2
# The fall of sample columns is measured between these levels, and extrapolated to the threshold.
_LEVELS = (1e-2, 1e-3)


class Preview:
    def __init__(
        self, operators: Sequence[Operator], steps: int = STEPS, with_columns: bool = True
    ) -> None:
        """The operators' spectra are taken as one. Without columns, every fill is 1."""
        self._layout = layout = operators[0].layout
        columns = np.linspace(0, layout.n, _COLUMNS, endpoint=False).astype(int)
        start = layout.random_vectors(_RANDOM, 0)
        start = np.hstack((start, layout.unit_vectors(columns))) if with_columns else start
        self._recurrences = [Lanczos(operator, start=start) for operator in operators]
        self._basis: list[np.ndarray] = []
        self.extend(steps)

    def extend(self, steps: int) -> None:
        """Go on to that many steps in all. The sample columns are those of the last operator."""
        layout, runs = self._layout, []
        for lanczos in self._recurrences:
            while lanczos.steps < steps and not lanczos.exhausted:
                if lanczos is self._recurrences[-1]:
                    self._basis.append(lanczos.vectors[:, _RANDOM:].astype(np.float32))
                lanczos.extend(lanczos.steps + 1)
            run = lanczos.extend(steps)
            runs.append(Tridiagonals(run.alphas[:_RANDOM], run.betas[:_RANDOM], layout.n))
        self._columns = Tridiagonals(run.alphas[_RANDOM:], run.betas[_RANDOM:], layout.n)
        self.quadrature = Quadrature(runs)

    def fill(self, function: Function, threshold: float) -> float:
        """About the fraction of the blocks of function(operator) that are above `threshold`."""
        layout = self._layout
        if not self._basis[0].shape[1]:
            return 1.0
        nodes, vectors = np.linalg.eigh(self._columns.matrices())
        weights = np.einsum("vkj,vj->kv", vectors, function(nodes) * vectors[:, 0])
        weights /= np.abs(weights).max() or 1
        columns = sum(basis * row for basis, row in zip(self._basis, weights, strict=True))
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
