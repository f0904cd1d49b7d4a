"""Full rows: their products with vectors, and their conversion from and to sparse storage."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse

from .. import tiles
from ..interface import DOUBLE, SINGLE, Operator, Rows, Term
from ..layout import Layout
from .symmetric import PIECE

# SciPy takes about as long to set up a sparse strip as to spread out a tenth of this many elements.
_SPARSE_STRIP = 2**20

# In an ill-conditioned basis the terms of Tr(K S) cancel by many digits. Up to this size, summing
# them in extended precision costs next to nothing.
_SUMMED_IN_EXTENDED = 1000


def gathered(layout: Layout, vectors: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """All rows of a block of vectors, for so few of its columns at a time that they fit a rank."""
    comm, count = layout.comm, vectors.shape[1]
    if comm.size == 1:
        yield slice(0, count), vectors
        return
    for columns in tiles.parts(slice(0, count), -(-count // PIECE) or 1):
        mine = [np.ascontiguousarray(vectors[:, columns])]
        parcels = comm.exchange(dict.fromkeys(range(comm.size), mine))
        yield columns, np.concatenate([part for (part,) in parcels.values()])


class DenseOperator(Operator):
    """It multiplies in the precision of its `values`, and answers in that of the vectors."""

    def __init__(self, layout: Layout, values: np.ndarray) -> None:
        self.layout, self.values = layout, values

    def multiply(
        self,
        vectors: np.ndarray,
        alpha: float,
        keep: float,
        out: np.ndarray,
        beta: float = 0,
        plus: Term | None = None,
    ) -> None:
        team = self.layout.team
        product = np.empty(out.shape, self.values.dtype)
        for columns, whole in gathered(self.layout, vectors):
            tiles.multiply(team, self.values, whole, product[:, columns])
        terms = [(alpha, product), *([(beta, vectors)] if beta else []), *([plus] if plus else [])]
        tiles.by_strips(
            team,
            out,
            lambda rows: tiles.accumulate(out[rows], keep, [(f, t[rows]) for f, t in terms]),
        )


class DenseRows(DenseOperator, Rows):
    @classmethod
    def of(cls, layout: Layout, share: scipy.sparse.csc_array) -> "DenseRows":
        """From a symmetric matrix, whichever ranks hold its columns."""
        values = np.zeros((len(layout.rows), layout.n))
        outgoing = {}
        for rank in range(layout.comm.size):
            ends = share.indptr[layout.cuts[rank] : layout.cuts[rank + 1] + 1]
            if tiles.length(entries := slice(ends[0], ends[-1])):
                outgoing[rank] = [share.data[entries], share.indices[entries], ends - ends[0]]

        def spread(item: tuple[list[np.ndarray], bool, slice]) -> None:
            (data, indices, indptr), is_first, run = item
            ends = indptr[run.start : run.stop + 1]
            if tiles.length(entries := slice(ends[0], ends[-1])):
                arrays = data[entries].astype(float, copy=False), indices[entries], ends - ends[0]
                strip = scipy.sparse.csr_array(arrays, shape=values[run].shape)
                if is_first:
                    strip.toarray(out=values[run])
                else:
                    values[run] += strip.toarray()

        strips = tiles.runs(slice(0, len(values)), _SPARSE_STRIP // layout.n + 1)
        parcels = sorted(layout.comm.exchange(outgoing).values(), key=lambda each: -len(each[0]))
        for number, parcel in enumerate(parcels):
            tiles.in_threads(layout.team, spread, [(parcel, not number, run) for run in strips])
        return cls(layout, values)

    @property
    def entries(self) -> int:
        return self.values.size

    def local(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self._compressed(), shape=self.values.shape)

    def share(self) -> scipy.sparse.csc_array:
        n, own = self.layout.n, self.layout.own
        data, indices, indptr = self._compressed()
        indptr = np.pad(indptr, (own.start, n - own.stop), mode="edge")
        share = scipy.sparse.csc_array((data, indices, indptr), shape=(n, n))
        share.has_canonical_format = True
        return share

    def _compressed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data, indices and pointers of the elements that are not zero."""
        values, team = self.values, self.layout.team
        counts = tiles.by_strips(team, values, lambda rows: _row_counts(values[rows] != 0))
        indptr = np.cumsum(np.concatenate([[0], *counts]), dtype=np.int64)
        index = np.int32 if indptr[-1] < 2**31 else np.int64
        data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], index)
        columns = np.tile(np.arange(self.layout.n, dtype=index), max(map(len, counts), default=0))

        def compress(rows: slice) -> None:
            strip, entries = values[rows].ravel(), slice(indptr[rows.start], indptr[rows.stop])
            if tiles.length(entries) == strip.size:
                data[entries], indices[entries] = strip, columns[: strip.size]
            else:
                kept = np.flatnonzero(strip != 0)
                strip.take(kept, out=data[entries], mode="clip")
                columns.take(kept, out=indices[entries], mode="clip")

        tiles.by_strips(team, values, compress)
        return data, indices, indptr.astype(index)

    def diagonal(self) -> np.ndarray:
        return self.values.diagonal(self.layout.own.start).copy()

    def largest(self, scale: np.ndarray | None = None) -> float:
        return self._most(lambda rows: self._largest(self.values[rows], rows, scale))

    def _largest(self, strip: np.ndarray, rows: slice, scale: np.ndarray | None) -> float:
        sizes = np.abs(strip)
        if scale is None:
            return sizes.max()
        sizes *= scale
        return (sizes.max(axis=1) * scale[self.layout.own][rows]).max()

    def _most(self, of_strip: Callable[[slice], float]) -> float:
        found = tiles.by_strips(self.layout.team, self.values, of_strip)
        return float(self.layout.comm.max(np.max(found, initial=0.0)))

    def row_dots(self, other: Rows) -> np.ndarray:
        assert isinstance(other, DenseRows)
        if self.layout.n <= _SUMMED_IN_EXTENDED:
            return (self.values * other.values).sum(axis=1, dtype=np.longdouble).astype(float)
        return row_dots(self.layout, self.values, [other.values])[0]

    def plus(self, factor: float, other: Rows) -> Rows:
        assert isinstance(other, DenseRows)
        terms = [(factor, other.values), (1.0, self.values)]
        return DenseRows(self.layout, tiles.combination(self.layout.team, terms, DOUBLE))

    def cut(self, pattern: Rows, scale: np.ndarray | None = None) -> tuple[Rows, float]:
        assert isinstance(pattern, DenseRows)
        inside = np.empty_like(self.values)

        def of_strip(rows: slice) -> float:
            np.multiply(self.values[rows], pattern.values[rows], out=inside[rows])
            return self._largest(self.values[rows] - inside[rows], rows, scale)

        return DenseRows(self.layout, inside), self._most(of_strip)

    def times(self, factor: float) -> Rows:
        terms = [(factor, self.values)]
        return DenseRows(self.layout, tiles.combination(self.layout.team, terms, DOUBLE))

    def without_small(self, threshold: float) -> Operator:
        """A float32 copy, which is half as much to read, if its rounding is within `threshold`."""
        if threshold <= 0 or threshold < np.finfo(SINGLE).epsneg * self.largest():
            return self
        terms = [(1.0, self.values)]
        return DenseOperator(self.layout, tiles.combination(self.layout.team, terms, SINGLE))

    def rescale(self, factor: float, scale: np.ndarray | None = None) -> None:
        def of_strip(rows: slice) -> None:
            strip = self.values[rows]
            if factor != 1:
                strip *= factor
            if scale is not None:  # One factor for an element and its mirror keeps them equal.
                strip *= np.outer(scale[self.layout.own][rows], scale)

        tiles.by_strips(self.layout.team, self.values, of_strip)


def _row_counts(mask: np.ndarray) -> list[int]:
    """NumPy counts far faster in a whole row than along an axis."""
    return [int(np.count_nonzero(row)) for row in mask]


def row_dots(layout: Layout, matrix: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    """[i] has the scalar products of the rows of the matrix and of others[i], summed in float64."""
    dots = np.empty((len(others), len(layout.rows)))

    def of_strip(rows: slice) -> None:
        strip = matrix[rows].astype(float, copy=False)
        for out, other in zip(dots, others, strict=True):
            partner = strip if other is matrix else other[rows].astype(float, copy=False)
            out[rows] = np.vecdot(strip, partner)

    tiles.by_strips(layout.team, matrix, of_strip)
    return dots
