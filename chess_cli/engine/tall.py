"""Orthonormalising a tall block Y by Cholesky QR: Y^T Y = L L^T, and Q = Y L^-T.

Fukaya et al., SIAM J. Sci. Comput. 42, A477 (2020), have the shift for ill-conditioned blocks.
"""

import numpy as np

from . import tiles
from .layout import Layout

# Below this size, halving a Cholesky factor once more costs more in calls than it saves.
_SMALLEST_FACTOR = 48
# A triangle is multiplied in runs of this many columns, to skip most of its zeros.
_COLUMNS = 256
# A pass leaves Q^T Q - I at about eps cond(Y)^2. Up to this cond(Y)^2, that is rounding.
_WELL_CONDITIONED = 16
# Y^T Y keeps a digit of its smallest eigenvalue while eps cond(Y)^2 is below this.
_RESOLVED = 0.03
# A shifted pass gains seven digits of cond(Y), so these reach any block of full rank.
_MOST_PASSES = 6


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """L^-1 of a small matrix L L^T, from its lower triangle. NumPy has no triangular solver."""
    half = len(matrix) // 2
    if len(matrix) <= _SMALLEST_FACTOR:
        # Elimination on an upper triangle swaps no rows, so it is back substitution.
        return np.linalg.inv(np.linalg.cholesky(matrix).T).T
    inverse = np.zeros_like(matrix)
    inverse[:half, :half] = first = inverse_cholesky(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    inverse[half:, half:] = second = inverse_cholesky(matrix[half:, half:] - below @ below.T)
    inverse[half:, :half] = -second @ (below @ first)
    return inverse


def orthonormalise(layout: Layout, block: np.ndarray) -> np.ndarray | None:
    if not block.shape[1]:
        return block
    for _ in range(_MOST_PASSES):
        if (factor := _factor(layout, block)) is None:
            return None
        inverse, condition = factor
        block = _times_transpose(layout, block, inverse.astype(block.dtype))
        if condition <= _WELL_CONDITIONED:
            return block
    return None


def _factor(layout: Layout, block: np.ndarray) -> tuple[np.ndarray, float] | None:
    """L^-1, and about cond(Y)^2 for columns of one length. None if one is zero or not finite."""
    for dtype in dict.fromkeys((block.dtype, np.dtype(float))):
        gram, eps = _gram(layout, block, dtype), float(np.finfo(dtype).eps)
        lengths = np.sqrt(gram.diagonal())
        if not (np.isfinite(lengths).all() and lengths.all()):
            continue
        gram /= np.outer(lengths, lengths)
        for shift in (0, 10 * eps * layout.n * len(gram)) if dtype == np.float64 else (0,):
            gram[np.diag_indices_from(gram)] += shift
            try:
                inverse = inverse_cholesky(gram)
            except np.linalg.LinAlgError:
                continue
            # The ranks must agree, even if their processors round differently.
            condition = layout.comm.max(float(np.vecdot(inverse, inverse).max()))
            if shift or eps * condition <= _RESOLVED:
                return inverse / lengths, np.inf if shift else condition
    return None


def _gram(layout: Layout, block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    def of_rows(rows: slice) -> np.ndarray:
        part = block[rows].astype(dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            return part.T @ part

    cuts = tiles.shares(layout.team, len(block), block.size)
    return layout.comm.sum(np.sum(tiles.in_threads(layout.team, of_rows, cuts), 0, float))


def _times_transpose(layout: Layout, block: np.ndarray, lower: np.ndarray) -> np.ndarray:
    out = np.empty_like(block, order="C")

    def of_rows(rows: slice) -> None:
        for run in tiles.runs(slice(0, len(lower)), _COLUMNS):
            np.matmul(block[rows, : run.stop], lower[run, : run.stop].T, out=out[rows, run])

    tiles.in_threads(layout.team, of_rows, tiles.shares(layout.team, len(block), block.size))
    return out
