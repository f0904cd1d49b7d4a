"""A rank's rows of a sparse matrix, for exact products with vectors."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from ..interface import Operator, Rows, Term
from ..layout import Layout
from ..memory import aligned
from .kernels.rows import cut_rows, dot_rows, move_rows, multiply_rows, sum_rows
from .kernels.strips import strips_of_rows
from .reach import Reach, ranges
from .strips import Arrays, Strips, bundled, is_coarse

# Keeps temporary arrays small.
_ROWS_AT_ONCE = 256
_BYTES_PER_ENTRY = 12


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], np.cumsum(counts, dtype=np.int64)))


def _room(entries: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(entries, np.int32), np.empty(entries)


def reserved_room(layout: Layout, entries: int) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Empty indices and data, or an error on all ranks if they do not fit."""
    with layout.comm.together():
        layout.guard.reserve(_BYTES_PER_ENTRY * int(entries))
    return _room(entries)


def _largest(values: np.ndarray) -> float:
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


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

    def __init__(
        self, layout: Layout, csr: tuple[np.ndarray, ...], columns: np.ndarray | None = None
    ) -> None:
        """`csr` is taken over. It has the engine's column numbers, or else places in `columns`."""
        self.layout, self.csr = layout, as_csr(*csr)
        self._runs = ranges(layout.team, self.csr[0])
        self._reach = Reach(layout, self.csr[0], self.csr[1], columns)
        self.columns = self._reach.columns

    @classmethod
    def assemble(
        cls, layout: Layout, parcels: Sequence[tuple[np.ndarray, ...]], names: np.ndarray
    ) -> "SparseRows":
        """From parcels of (rows, indptr, indices, data), with each index k renamed `names[k]`."""
        counts = np.zeros(len(layout.rows), np.int64)
        for rows, indptr, _, _ in parcels:
            counts[rows - layout.own.start] = np.diff(indptr)
        with layout.comm.together():
            if counts.sum() != sum(starts[-1] for _, starts, _, _ in parcels):
                raise ValueError("two ranks hold parts of one column")  # The kernel would overrun.
        indptr = _starts(counts)
        moves = [(as_csr(*csr), indptr[rows - layout.own.start]) for rows, *csr in parcels]
        return cls(layout, (indptr, *_moved(layout, moves, names, indptr[-1])))

    def _by_run(self, entries: np.ndarray) -> list[np.ndarray]:
        """The indices or the data, cut into work for threads."""
        return [entries[self.csr[0][low] : self.csr[0][high]] for low, high in self._runs]

    @property
    def entries(self) -> int:
        return len(self.csr[2])

    def multiply(
        self,
        vectors: np.ndarray,
        alpha: float,
        keep: float,
        out: np.ndarray,
        beta: float = 0,
        plus: Term | None = None,
    ) -> None:
        source = bundled(vectors)
        halo = aligned(len(self.columns) - len(source), source.shape[1])
        gamma, extra = (plus[0], bundled(plus[1], 1)) if plus else (0, source)
        target, factors = bundled(out), tuple(map(float, (alpha, beta, gamma, keep)))

        def work(_: int, rows: np.ndarray) -> None:
            multiply_rows(self.csr, source, halo, extra, factors, target, rows)

        self._reach.multiply(work, source, halo)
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
        if scale is None:
            sizes = self.layout.team.map(lambda _, part: _largest(part), self._by_run(data))
        else:
            sizes = [_largest(data[at] * by) for at, by in self._scalings(scale)]
        return float(self.layout.comm.max(np.max(sizes, initial=0)))

    def _scalings(self, scale: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of entries, each with the product of `scale` for its row and its column."""
        indptr, indices, _ = self.csr
        scale = scale[self.columns]
        for low in range(0, len(self.layout.rows), _ROWS_AT_ONCE):
            ends = indptr[low : low + _ROWS_AT_ONCE + 1]
            entries, own = slice(ends[0], ends[-1]), scale[low : low + len(ends) - 1]
            yield entries, np.repeat(own, np.diff(ends)) * scale[indices[entries]]

    def _common_columns(self, other: "SparseRows") -> tuple[np.ndarray, ...]:
        """The columns that either reaches, and the places of each one's among those."""
        count = len(self.layout.rows)
        halo = np.union1d(self.columns[count:], other.columns[count:])
        places = (count + halo.searchsorted(each.columns[count:]) for each in (self, other))
        names = (np.concatenate((np.arange(count), each), dtype=np.int32) for each in places)
        return np.concatenate((self.layout.rows, halo)), *names

    def row_dots(self, other: Rows) -> np.ndarray:
        assert isinstance(other, SparseRows)
        out, (columns, ours, theirs) = np.empty(len(self.layout.rows)), self._common_columns(other)

        def work(_: int, run: tuple[int, int]) -> None:
            dot_rows(self.csr, ours, other.csr, theirs, *run, np.zeros(len(columns)), out)

        self.layout.team.map(work, self._runs)
        return out

    def plus(self, factor: float, other: Rows) -> Rows:
        assert isinstance(other, SparseRows)
        layout, (columns, ours, theirs) = self.layout, self._common_columns(other)

        def work(run: tuple[int, int], out: tuple[np.ndarray, ...]) -> None:
            seen = np.full(len(columns), -1, np.int64)
            sum_rows(self.csr, ours, float(factor), other.csr, theirs, run, seen, out)

        lengths = np.zeros_like(self.csr[0])
        layout.team.map(lambda _, run: work(run, (lengths, *_room(0))), self._runs)
        indptr = np.cumsum(lengths)
        csr = (indptr, *reserved_room(layout, indptr[-1]))
        layout.team.map(lambda _, run: work(run, csr), self._runs if indptr[-1] else [])
        return SparseRows(layout, csr, columns)

    def cut(self, pattern: Rows, scale: np.ndarray | None = None) -> tuple[Rows, float]:
        assert isinstance(pattern, SparseRows)
        layout, (columns, ours, theirs) = self.layout, self._common_columns(pattern)
        weights = np.ones(len(columns)) if scale is None else scale[columns]
        inside = copy.copy(pattern)  # It shares the indices, which never change.
        inside.csr = (*pattern.csr[:2], np.zeros(pattern.entries))

        def work(_: int, run: tuple[int, int]) -> float:
            seen = np.full(len(columns), -1, np.int64)
            return cut_rows(self.csr, ours, inside.csr, theirs, run, seen, weights)

        return inside, float(layout.comm.max(max(layout.team.map(work, self._runs), default=0.0)))

    def without_small(self, threshold: float) -> Operator:
        if not is_coarse(threshold, self.largest()):
            return self

        def collect(run: tuple[int, int], out: Arrays) -> None:
            places = np.full(len(self.columns), -1, np.int64)
            strips_of_rows(self.csr, float(threshold), run, places, out)

        return Strips(self.layout, collect, self.columns)

    def rescale(self, factor: float, scale: np.ndarray | None = None) -> None:
        data = self.csr[2]
        if factor != 1:
            parts = self._by_run(data)
            self.layout.team.map(lambda _, part: np.multiply(part, factor, out=part), parts)
        for entries, factors in () if scale is None else self._scalings(scale):
            data[entries] *= factors

    def share(self) -> scipy.sparse.csc_array:
        layout = self.layout
        user_rows = layout.order[layout.own]
        by_user = np.argsort(user_rows)
        ends, starts = _starts(np.diff(self.csr[0])[by_user]), np.empty(len(by_user), np.int64)
        starts[by_user] = ends[:-1]
        indices, data = _moved(layout, [(self.csr, starts)], layout.order[self.columns], ends[-1])
        indptr = narrow(ends).repeat(np.diff(user_rows[by_user], prepend=-1, append=layout.n))
        return scipy.sparse.csc_array((data, indices, indptr), shape=(layout.n,) * 2)


def _moved(
    layout: Layout,
    moves: Sequence[tuple[tuple[np.ndarray, ...], np.ndarray]],
    names: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """New indices and data, into which each (csr, starts) of `moves` has put its rows."""
    indices, data = reserved_room(layout, size)
    pieces = [
        ((csr[0][low : high + 1], *csr[1:]), starts[low:high])
        for csr, starts in moves
        for low, high in layout.team.split(0, len(starts))
    ]
    layout.team.map(lambda _, piece: move_rows(*piece, names, indices, data), pieces)
    return indices, data
