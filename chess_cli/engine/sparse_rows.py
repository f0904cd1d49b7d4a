"""A rank's rows of a sparse matrix, for exact products with vectors."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from .algebra import Rows
from .kernels.rows import dot_rows, move_rows, multiply_rows
from .layout import Layout, by_owner
from .memory import aligned
from .shapes import CACHE_LINE, HALF_BUNDLE

# Below this many products, waking a thread takes longer than the work.
_WORTH_A_THREAD = 1_000_000
# Keeps temporary arrays small.
_ROWS_AT_ONCE = 256


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], np.cumsum(counts, dtype=np.int64)))


def as_csr(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """The one set of types that kernels are compiled for."""
    typed = zip((indptr, indices, data), (np.int64, np.int32, np.float64), strict=True)
    return tuple(np.require(array, dtype, ["C", "W"]) for array, dtype in typed)


def narrow(indptr: np.ndarray) -> np.ndarray:
    """SciPy would widen, and so copy, 32-bit indices to match 64-bit starts."""
    return indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr


class SparseRows(Rows):
    """CSR rows. An index is a place in `columns`: first the own rows, then the others reached.

    Within a row, entries stand in the user's order, so that results need no sorting.
    """

    def __init__(self, layout: Layout, csr: tuple[np.ndarray, ...]) -> None:
        """`csr` has the engine's column numbers, and is taken over."""
        self.layout, self.csr, self.columns = layout, as_csr(*csr), layout.rows
        self._wanted: dict[int, np.ndarray] = {}
        if layout.comm.size > 1:
            self._find_halo()
        marks = self.csr[0][-1] * np.arange(1, layout.team.size) / layout.team.size
        ends = [0, *np.searchsorted(self.csr[0], marks).tolist(), len(layout.rows)]
        self._runs = list(zip(ends[:-1], ends[1:], strict=True))

    @classmethod
    def assemble(
        cls, layout: Layout, parcels: Sequence[tuple[np.ndarray, ...]], names: np.ndarray
    ) -> "SparseRows":
        """From parcels of (rows, indptr, indices, data), with each index k renamed `names[k]`."""
        counts = np.zeros(len(layout.rows), np.int64)
        for rows, indptr, _, _ in parcels:
            counts[rows - layout.own.start] = np.diff(indptr)
        indptr = _starts(counts)
        moves = [(as_csr(*csr), indptr[rows - layout.own.start]) for rows, *csr in parcels]
        return cls(layout, (indptr, *_moved(layout, moves, names, indptr[-1])))

    def _find_halo(self) -> None:
        layout, (indptr, indices, data) = self.layout, self.csr
        reached = np.zeros(layout.n, bool)
        reached[indices] = True
        reached[layout.own] = False
        halo = np.flatnonzero(reached).astype(np.int32)
        self.columns = np.concatenate((layout.rows, halo))
        places = np.empty(layout.n, np.int32)
        places[self.columns] = np.arange(len(self.columns))
        move_rows(self.csr, indptr[:-1], places, indices, data)
        requests = {rank: [halo[picked]] for rank, picked in by_owner(layout.cuts, halo)}
        asked = layout.comm.exchange(requests)
        self._wanted = {rank: rows - layout.own.start for rank, (rows,) in asked.items()}

    @property
    def entries(self) -> int:
        return len(self.csr[2])

    def multiply(
        self, vectors: np.ndarray, alpha: float, keep: float, out: np.ndarray, beta: float = 0
    ) -> None:
        parts = [vectors]
        if self.layout.comm.size > 1:
            outgoing = {rank: [vectors[rows]] for rank, rows in self._wanted.items()}
            parts += [rows for (rows,) in self.layout.comm.exchange(outgoing).values()]
        source, target = _bundled(parts), _bundled([out])

        def work(_: int, run: tuple[int, int]) -> None:
            multiply_rows(self.csr, source, float(alpha), float(beta), float(keep), target, *run)

        shared = self.entries * source.shape[1] > _WORTH_A_THREAD
        self.layout.team.map(work, self._runs if shared else [(0, len(out))])
        if target is not out:
            out[:] = target[:, : out.shape[1]]

    def local(self) -> scipy.sparse.csr_array:
        indptr, indices, data = self.csr  # Copied, since many of SciPy's methods sort in place.
        shape = (len(self.layout.rows), self.layout.n)
        return scipy.sparse.csr_array((data.copy(), self.columns[indices], narrow(indptr)), shape)

    def diagonal(self) -> np.ndarray:
        indptr, indices, data = self.csr
        shape = (len(self.layout.rows), len(self.columns))
        return scipy.sparse.csr_array((data, indices, narrow(indptr)), shape=shape).diagonal()

    def largest(self, scale: np.ndarray | None = None) -> float:
        data = self.csr[2]
        parts = [data] if scale is None else (data[at] * by for at, by in self._scalings(scale))
        ends = [
            0.0,
            *(end for part in parts for end in (part.max(initial=0), -part.min(initial=0))),
        ]
        return float(self.layout.comm.max(np.max(ends)))

    def _scalings(self, scale: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of entries, each with the product of `scale` for its row and its column."""
        indptr, indices, _ = self.csr
        scale = scale[self.columns]
        for low in range(0, len(self.layout.rows), _ROWS_AT_ONCE):
            ends = indptr[low : low + _ROWS_AT_ONCE + 1]
            entries, own = slice(ends[0], ends[-1]), scale[low : low + len(ends) - 1]
            yield entries, np.repeat(own, np.diff(ends)) * scale[indices[entries]]

    def row_dots(self, other: Rows) -> np.ndarray:
        assert isinstance(other, SparseRows)
        out = np.empty(len(self.layout.rows))

        def work(_: int, run: tuple[int, int]) -> None:
            line = np.zeros(self.layout.n)
            dot_rows(self.csr, self.columns, other.csr, other.columns, *run, line, out)

        self.layout.team.map(work, self._runs)
        return out

    def plus(self, factor: float, other: Rows) -> Rows:
        total = self.local() + factor * other.local()
        return SparseRows(self.layout, (total.indptr, total.indices, total.data))

    def without_small(self, floor: float) -> Rows:
        indptr, indices, data = self.csr
        kept = np.flatnonzero((data > floor) | (data < -floor))
        return SparseRows(
            self.layout, (np.searchsorted(kept, indptr), self.columns[indices[kept]], data[kept])
        )

    def rescale(self, factor: float, scale: np.ndarray | None = None) -> None:
        data = self.csr[2]
        if factor != 1:
            data *= factor
        for entries, factors in () if scale is None else self._scalings(scale):
            data[entries] *= factors

    def share(self) -> scipy.sparse.csc_array:
        layout = self.layout
        user_rows = layout.order[layout.own]
        counts = np.zeros(layout.n, np.int64)
        counts[user_rows] = np.diff(self.csr[0])
        indptr = _starts(counts)
        moves = [(self.csr, indptr[user_rows])]
        indices, data = _moved(layout, moves, layout.order[self.columns], indptr[-1])
        return scipy.sparse.csc_array((data, indices, narrow(indptr)), shape=(layout.n,) * 2)


def _moved(
    layout: Layout,
    moves: Sequence[tuple[tuple[np.ndarray, ...], np.ndarray]],
    names: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """New indices and data, into which each (csr, starts) of `moves` has put its rows."""
    with layout.comm.together():
        layout.guard.reserve(12 * int(size))
    indices, data = np.empty(size, np.int32), np.empty(size)
    pieces = [
        ((csr[0][low : high + 1], *csr[1:]), starts[low:high])
        for csr, starts in moves
        for low, high in layout.team.split(0, len(starts))
    ]
    layout.team.map(lambda _, piece: move_rows(*piece, names, indices, data), pieces)
    return indices, data


def _bundled(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The parts stacked, aligned and padded to half bundles; a part that is so already, itself."""
    first, width = parts[0], parts[0].shape[1]
    ready = first.flags.carray and first.dtype == float and first.ctypes.data % CACHE_LINE == 0
    if len(parts) == 1 and ready and width % HALF_BUNDLE == 0:
        return first
    stacked = aligned(sum(len(part) for part in parts), -(-width // HALF_BUNDLE) * HALF_BUNDLE)
    stacked[:, width:] = 0
    np.concatenate(parts, out=stacked[:, :width])
    return stacked
