"""The dense twin of the block engine, on BLAS. A matrix is an array of this rank's rows."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ...parallel.communicator import Communicator
from .. import tiles
from ..interface import DOUBLE, Arrays, Eigenbasis, Engine, Factor, Operator, Rows, Terms
from ..layout import Layout, balanced_cuts, by_owner
from ..team import Team
from .cholesky import CholeskyFactor, cholesky_factor
from .eigenbasis import GatheredEigenbasis
from .rows import DenseOperator, DenseRows, row_dots
from .symmetric import Pairs, passed_round, rows_of, symmetric_product


class DenseEngine(Engine[np.ndarray]):
    """For small or full matrices. It keeps the user's order, and screens nothing."""

    screens = False

    def __init__(self, comm: Communicator, team: Team, n: int, unit: int) -> None:
        """Ranks own runs of `unit` rows."""
        cuts = unit * balanced_cuts(np.ones(n // unit), comm.size)
        super().__init__(Layout(comm, team, np.arange(n, dtype=np.int32), cuts, unit))

    def distribute(self, share: scipy.sparse.csc_array) -> Rows:
        return DenseRows.of(self.layout, share)

    def load(self, rows: Rows, threshold: float, dtype: np.dtype) -> np.ndarray:
        assert isinstance(rows, DenseRows)
        return tiles.combination(self.layout.team, [(1, rows.values)], dtype)

    def identity(self, dtype: np.dtype) -> np.ndarray:
        return self._shifted(self._zeros(dtype), 1)

    def cast(self, matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if matrix.dtype == dtype:
            return matrix
        return tiles.combination(self.layout.team, [(1, matrix)], dtype)

    def operator(self, matrix: np.ndarray, threshold: float) -> Operator:
        return DenseOperator(self.layout, matrix)

    def unload(self, matrix: np.ndarray, threshold: float) -> Rows:
        values = np.empty(matrix.shape, DOUBLE)

        def copy(rows: slice) -> None:
            strip = matrix[rows]
            values[rows] = strip * (np.abs(strip) > threshold) if threshold else strip

        tiles.by_strips(self.layout.team, values, copy)
        return DenseRows(self.layout, values)

    def product(
        self,
        a: np.ndarray,
        b: np.ndarray,
        threshold: float,
        alpha: float = 1,
        plus: Terms = (),
        shift: float = 0,
    ) -> np.ndarray:
        return self._shifted(self._symmetric([(a, b)], alpha, plus), shift)

    def averaged_product(
        self,
        a: np.ndarray,
        b: np.ndarray,
        threshold: float,
        alpha: float = 1,
        plus: Terms = (),
        shift: float = 0,
    ) -> np.ndarray:
        pairs = [(a, a)] if a is b else [(a, b), (b, a)]
        return self._shifted(self._symmetric(pairs, alpha / len(pairs), plus), shift)

    def combine(self, terms: Terms, threshold: float, shift: float = 0) -> np.ndarray:
        return self._shifted(tiles.combination(self.layout.team, terms, terms[0][1].dtype), shift)

    def sandwich(self, outer: np.ndarray, inner: np.ndarray, threshold: float) -> np.ndarray:
        layout, half = self.layout, np.empty_like(outer)
        with self.part_of_progress(0, 2 / 3), self.counted(2 * layout.n**3):
            tiles.multiply(layout.team, outer, inner.T, half[:, layout.own])
            for _, got, (piece,) in passed_round(layout, [inner]):
                tiles.multiply(layout.team, outer, piece.T, half[:, got])
            tiles.by_strips(layout.team, half, lambda rows: tiles.flush(half[rows]))
        with self.part_of_progress(2 / 3, 1):
            return self._symmetric([(half, outer)])

    def plus_outer(
        self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray, threshold: float
    ) -> np.ndarray:
        pair = left.astype(matrix.dtype), right.astype(matrix.dtype)
        with self.part_of_progress(0, 0):
            return self._symmetric([pair], 1, [(1, matrix)])

    def outer(self, block: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        pairs = [(block, block)] if other is None else [(block, other), (other, block)]
        return self._symmetric(pairs, 1 / len(pairs))

    def mirror_product(
        self, a: np.ndarray, b: np.ndarray, threshold: float, least: float
    ) -> np.ndarray:
        # Full rows are also a block of vectors. Each rank gets the others' part of its columns.
        layout, rows = self.layout, self.operator(a, 0) @ b
        parts = {rank: [rows[:, rows_of(layout, rank)]] for rank in range(layout.comm.size)}
        result = np.empty_like(rows)
        for rank, (part,) in layout.comm.exchange(parts).items():
            np.multiply(parts[rank][0], part.T, out=result[:, rows_of(layout, rank)])
        return result

    def inverse_factor(
        self, rows: Rows, shift: float = 0, dtype: np.dtype = DOUBLE
    ) -> CholeskyFactor:
        return cholesky_factor(self, rows, shift, dtype)

    def eigh(self, h: Rows, s: Rows | None = None, factor: Factor | None = None) -> Eigenbasis:
        return GatheredEigenbasis(self, h, s, factor)

    def diagonal(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.diagonal(self.columns.start).astype(float)

    def diagonal_of_square(self, matrix: np.ndarray) -> np.ndarray:
        return row_dots(self.layout, matrix, [matrix])[0]

    def product_traces(self, matrix: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
        return self.layout.comm.sum(row_dots(self.layout, matrix, others).sum(axis=1))

    def size_in_bytes(self, matrix: np.ndarray) -> int:
        return self.layout.n**2 * matrix.itemsize

    def dump(self, matrix: np.ndarray) -> Arrays:
        return {"rows": self.layout.rows, "values": matrix}

    def restore(self, parts: Sequence[Arrays], dtype: np.dtype) -> np.ndarray:
        layout = self.layout
        outgoing: dict[int, list[np.ndarray]] = {}
        for part in parts:
            for rank, picked in by_owner(layout.cuts, part["rows"]):
                outgoing.setdefault(rank, []).extend((part["rows"][picked], part["values"][picked]))
        matrix = self._zeros(dtype)
        for arrays in layout.comm.exchange(outgoing).values():
            for rows, values in zip(arrays[::2], arrays[1::2], strict=True):
                matrix[rows - layout.own.start] = values
        return matrix

    def _zeros(self, dtype: np.dtype) -> np.ndarray:
        return np.zeros((len(self.layout.rows), self.layout.n), dtype)

    def _symmetric(self, pairs: Pairs, alpha: float = 1, plus: Terms = ()) -> np.ndarray:
        with self.counted(len(pairs) * self.layout.n**2 * pairs[0][0].shape[1]):
            return symmetric_product(self.layout, pairs, alpha, plus, self.progress)

    def _shifted(self, matrix: np.ndarray, shift: float) -> np.ndarray:
        matrix[np.arange(len(matrix)), self.layout.rows] += shift
        return matrix
