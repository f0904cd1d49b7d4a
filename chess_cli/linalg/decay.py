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
# Of a Lanczos vector, only the rows above this are kept. So memory does not grow as n times steps.
_NEGLIGIBLE = _LEVELS[1] / 1000


def expected_fill(operator: Operator, steps: int, function: Function, threshold: float) -> float:
    """Collective. About the fraction of the blocks of function(operator) above `threshold`."""
    layout = operator.layout
    places = np.linspace(0, layout.n, _COLUMNS, endpoint=False).astype(int)
    batches = [
        _block_norms(operator, steps, function, batch) for batch in places.reshape(-1, HALF_BUNDLE)
    ]
    size = max(largest for _, largest in batches)
    counts = [sum((norms > level * size).sum() for norms, _ in batches) for level in _LEVELS]
    near, far = np.maximum(layout.comm.sum(np.array(counts)) / _COLUMNS, 1)
    # Elements fall exponentially, so the count goes as log(level) ** dimension.
    growth = math.log(_LEVELS[1]) / math.log(_LEVELS[0])
    dimension = np.clip(math.log(far / near) / math.log(growth), 1, 3)
    blocks = far * max(math.log(threshold) / math.log(_LEVELS[1]), 1) ** dimension
    return min(float(blocks) * BLOCK / layout.n, 1.0)


def _block_norms(
    operator: Operator, steps: int, function: Function, places: np.ndarray
) -> tuple[np.ndarray, float]:
    """The block norms along these columns of f(A), and the largest element of f(T) e_1."""
    layout = operator.layout
    lanczos, basis = Lanczos(operator, start=layout.unit_vectors(places)), []
    while lanczos.steps < steps and not lanczos.exhausted:
        vectors = lanczos.vectors
        rows = np.flatnonzero(np.einsum("ij,ij->i", vectors, vectors) > _NEGLIGIBLE**2)
        basis.append((rows, vectors[rows].astype(np.float32)))
        lanczos.extend(lanczos.steps + 1)
    nodes, ritz_vectors = np.linalg.eigh(lanczos.extend(0).matrices())
    weights = np.einsum("vkj,vj->kv", ritz_vectors, function(nodes) * ritz_vectors[:, 0])
    columns = np.zeros((BLOCK * math.ceil(len(layout.rows) / BLOCK), len(places)))
    for (rows, vectors), weight in zip(basis, weights, strict=True):
        columns[rows] += weight * vectors
    # A block has eight columns like this one.
    squares = BLOCK * (columns**2).reshape(-1, BLOCK, len(places)).sum(axis=1)
    return np.sqrt(squares), float(np.abs(weights).max())
