"""The inverse Cholesky factor Z = L^-T of S = L L^T, for which Z^T S Z = I.

It is formed outright, so that all that is done with it is a product: threads and ranks then share
the work with no solve to wait for.
"""

import numpy as np

from .. import tiles
from ..interface import DOUBLE, ExactFactor, Meter, Rows
from ..layout import Layout
from ..tall import inverse_cholesky
from ..tiles import length, moved
from .rows import DenseRows
from .symmetric import from_rank
from .triangle import Panels, Triangle, dealt, owner, panel_rows

# An update of this many columns of a panel is still in the cache when it is subtracted.
_COLUMNS = 768


class CholeskyFactor(ExactFactor[np.ndarray]):
    def __init__(self, meter: Meter, inverse: Triangle) -> None:
        self._meter, self.layout, self._cube = meter, meter.layout, meter.layout.n**3
        #: L^-1 and its transpose, by (lower, precision), as they come to be needed.
        self._forms = {(True, inverse.dtype): inverse}
        self._first = inverse

    def _form(self, lower: bool, dtype: np.dtype) -> Triangle:
        if (lower, dtype) not in self._forms:
            source = self._forms.get((True, dtype)) or self._first.cast(dtype)
            self._forms[lower, dtype] = source if lower else source.transposed()
        return self._forms[lower, dtype]

    def to_orthonormal(self, rows: Rows, threshold: float, dtype: np.dtype) -> np.ndarray:
        """The work is in float64, since its rounding is magnified by cond(S)."""
        assert isinstance(rows, DenseRows)
        with self._meter.counted(self._cube):
            return self._form(True, DOUBLE).congruence(rows.values, np.dtype(dtype))

    def from_orthonormal(self, matrix: np.ndarray, threshold: float) -> np.ndarray:
        with self._meter.counted(self._cube):
            return self._form(False, matrix.dtype).congruence(matrix, matrix.dtype)

    def times(self, vectors: np.ndarray, threshold: float | None = None) -> np.ndarray:
        return self._form(False, vectors.dtype).times(vectors)

    def transpose_times(self, vectors: np.ndarray, threshold: float | None = None) -> np.ndarray:
        return self._form(True, vectors.dtype).times(vectors)

    def inverse(self, dtype: np.dtype = DOUBLE) -> np.ndarray:
        with self._meter.counted(self._cube / 3):
            return self._form(False, np.dtype(dtype)).gram()

    def inverse_diagonal(self) -> np.ndarray:
        """The whole diagonal of S^-1."""
        squares = np.zeros(self.layout.n)
        for panel in self._first.panels.values():
            squares[: panel.shape[1]] += np.einsum("ij,ij->j", panel, panel)
        return np.asarray(self.layout.comm.sum(squares))

    def gathered(self, layout: Layout) -> "CholeskyFactor":
        """The whole factor in that layout of one rank. It is of use on the first rank alone."""
        comm, own = self.layout.comm, self._first.panels
        if comm.size == 1:
            return self
        panels: Panels = {}
        for numbers, *theirs in comm.exchange({0: [np.array([*own], int), *own.values()]}).values():
            panels.update(zip(numbers.tolist(), theirs, strict=True))
        return CholeskyFactor(Meter(layout), Triangle(layout, True, self._first.dtype, panels))


def cholesky_factor(
    meter: Meter, rows: Rows, shift: float = 0, dtype: np.dtype = DOUBLE
) -> CholeskyFactor:
    """That of rows + shift I. Raises LinAlgError on all ranks if it is not positive definite."""
    assert isinstance(rows, DenseRows)
    with meter.counted(2 / 3 * meter.layout.n**3):
        return CholeskyFactor(meter, _eliminate(meter, rows.values, shift, dtype))


def _eliminate(meter: Meter, values: np.ndarray, shift: float, dtype: np.dtype) -> Triangle:
    """Gaussian elimination takes [I | S] to [L^-1 | L^T], a panel of rows at a time."""
    layout = meter.layout
    everyone = panel_rows(layout.n)
    right = dealt(layout, values, dtype)
    for panel in right.values():
        panel[np.diag_indices(len(panel))] += shift
        tiles.accumulate(panel, 1, [])
    left = {k: np.zeros((length(everyone[k]), everyone[k].stop), dtype) for k in right}

    def subtract(item: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
        target, multipliers, pivot = item
        target -= multipliers.T @ pivot

    for k, rows in enumerate(everyone):
        mine = _pivot(layout, left[k], right.pop(k)) if k in left else None
        pivot = from_rank(layout, owner(layout, k), mine)
        if not pivot.size:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        work = []
        for i in right:
            multipliers, start = pivot[:, everyone[i]], everyone[i].start
            for run in tiles.runs(slice(0, rows.stop), _COLUMNS):
                work.append((left[i][:, run], multipliers, pivot[:, run]))
            for run in tiles.runs(slice(start, layout.n), _COLUMNS):
                work.append((right[i][:, moved(run, -start)], multipliers, pivot[:, run]))
        work.sort(key=lambda item: -item[0].size)
        tiles.in_threads(layout.team, subtract, work)
        meter.progress(rows.stop / layout.n)
    return Triangle(layout, True, dtype, left)


def _pivot(layout: Layout, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Finish a panel: its rows of L^-1, and then of L^T beyond the diagonal. Empty if it fails."""
    height, stop = left.shape
    try:
        inverse = inverse_cholesky(right[:, :height].T)
    except np.linalg.LinAlgError:
        return np.empty(0)
    if not np.isfinite(inverse).all():
        return np.empty(0)
    pivot = np.empty((height, layout.n), left.dtype)
    tiles.flush(inverse)
    pivot[:, stop - height : stop] = inverse

    def finish(item: tuple[np.ndarray, np.ndarray]) -> None:
        source, out = item
        for rows in tiles.runs(slice(0, height), height // 3 + 1):  # Skips a third, in zeros.
            np.matmul(inverse[rows, : rows.stop], source[: rows.stop], out=out[rows])
        tiles.accumulate(out, 1, [])

    sides = ((left[:, :-height], pivot[:, : stop - height]), (right[:, height:], pivot[:, stop:]))
    work = [
        (source[:, run], out[:, run])
        for source, out in sides
        for run in tiles.runs(slice(0, source.shape[1]), _COLUMNS)
    ]
    tiles.in_threads(layout.team, finish, work)
    left[:] = pivot[:, :stop]
    return pivot
