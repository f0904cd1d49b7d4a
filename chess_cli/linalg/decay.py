"""How sparse a function of a matrix will be, from a few of its columns and no matrix product.

Lanczos from a column e of the identity gives vectors V and a tridiagonal T, and f(A) e = V f(T) e_1
(Saad, SIAM J. Numer. Anal. 29, 209).
"""

import math

import numpy as np

from ..chebyshev.series import Function
from ..engine.interface import Operator
from ..engine.shapes import BLOCK, HALF_BUNDLE
from .lanczos import Lanczos

# With fewer sample columns, the forecast of one system varies by more than a factor of two.
_COLUMNS = 3 * HALF_BUNDLE
# The fall of sample columns is measured between these levels, and extrapolated to the threshold.
_LEVELS = (1e-2, 1e-3)


def expected_fill(operator: Operator, steps: int, function: Function, threshold: float) -> float:
    """Collective. About the fraction of the blocks of function(operator) above `threshold`."""
    layout = operator.layout
    columns = _sample_columns(operator, steps, function)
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


def _sample_columns(operator: Operator, steps: int, function: Function) -> np.ndarray:
    """Evenly spaced ones, scaled so that their largest coefficient is 1."""
    layout = operator.layout
    places = np.linspace(0, layout.n, _COLUMNS, endpoint=False).astype(int)
    lanczos, basis = Lanczos(operator, start=layout.unit_vectors(places)), []
    while lanczos.steps < steps and not lanczos.exhausted:
        basis.append(lanczos.vectors.astype(np.float32))
        lanczos.extend(lanczos.steps + 1)
    nodes, vectors = np.linalg.eigh(lanczos.extend(0).matrices())
    weights = np.einsum("vkj,vj->kv", vectors, function(nodes) * vectors[:, 0])
    weights /= np.abs(weights).max() or 1
    return np.asarray(sum(each * row for each, row in zip(basis, weights, strict=True)))
