"""A matrix of a crystal, held as a sparse M(R) for each cell R.

    M(R)[i, j] = <i, 0|M|j, R>        M(k) = sum over R of M(R) exp(2 pi i k.R)

R counts lattice vectors, and k is in fractions of the reciprocal ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from chess_cli.hermitian import on_one_pattern
from chess_cli.structure import Structure

GAMMA = (0.0, 0.0, 0.0)
# A k.R this close to a multiple of a half is one: the rest is the rounding of k.
_HALF_TURN_ROUNDING = 1e-13
# An element of M(k) that is this small beside its terms is zero, as at graphene's Dirac point. What
# rounding leaves of it would otherwise split a degenerate level, or pass for the scale of H.
_CANCELLED = 1e-14
# BLAS multiplies about thirty times as fast as a sparse product, and a dense table that is this
# full takes no more than seven times the memory.
_DENSE_FILL = 0.1


class Provenance(Protocol):
    """What a matrix remembers of its file, and passes on to the matrices that are made of it."""

    def hand_on(self, matrix: "PeriodicMatrix", at_kpoint: Any, kpoint: Any) -> None: ...

    def of_supercell(self, matrix: "PeriodicMatrix", larger: "PeriodicMatrix") -> "Provenance": ...


@dataclass(frozen=True, eq=False)
class PeriodicMatrix:
    """Make one with `from_entries`. It is never changed."""

    cells: np.ndarray
    """The cells R, as (nR, 3) integers in ascending order. With R comes -R, and 0 is there."""
    stacked: csc_array
    """M(cells[c])[i, j] is at row i * nR + c of column j, so that a sum over R is over a run."""
    structure: Structure = field(default_factory=Structure)
    origin: Provenance | None = field(default=None, repr=False)
    """What its file says of it, if it comes from `read_matrix`. The solvers take that over."""

    @classmethod
    def from_entries(
        cls,
        n: int,
        cells: Any,
        cell: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        structure: Structure | None = None,
    ) -> "PeriodicMatrix":
        """M(cells[cell])[rows, columns] = values, in any order. Repeats add up, zeros stay."""
        cells = np.asarray(cells, np.int64).reshape(-1, 3)
        used = np.zeros(len(cells), bool)
        used[cell] = True
        listed, numbers = cell_table(cells * used[:, None])
        index = _index_type(n * len(listed))
        places = np.multiply(rows, len(listed), dtype=index, casting="unsafe")
        places += numbers.astype(index)[cell]
        where: Any = places, columns.astype(index, copy=False)
        stacked = coo_array((plain_values(values), where), shape=(n * len(listed), n)).tocsc()
        return cls(listed, stacked, structure or Structure())

    @classmethod
    def from_cells(
        cls, cells: Any, matrices: Sequence[Any], structure: Structure | None = None
    ) -> "PeriodicMatrix":
        """From a sparse or dense n x n matrix for each cell."""
        parts = [coo_array(matrix) for matrix in matrices]
        cell = np.arange(len(parts)).repeat([part.nnz for part in parts])
        arrays = (
            np.concatenate([getattr(part, key) for part in parts]) for key in ("row", "col", "data")
        )
        rows, columns, values = arrays
        return cls.from_entries(parts[0].shape[0], cells, cell, rows, columns, values, structure)

    @property
    def n(self) -> int:
        return int(self.stacked.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    @property
    def values(self) -> np.ndarray:
        """The stored elements of all M(R), by column, then row, then cell."""
        return self.stacked.data

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def is_real(self) -> bool:
        """Whether every M(R) is real, so that M(-k) is the conjugate of M(k)."""
        return self.dtype.kind != "c"

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell's number, the row and the column of each of `values`."""
        rows, cell = np.divmod(self.stacked.indices, len(self.cells))
        return cell, rows, np.arange(self.n, dtype=rows.dtype).repeat(np.diff(self.stacked.indptr))

    def with_values(self, values: np.ndarray) -> "PeriodicMatrix":
        """Another matrix on this pattern."""
        old = self.stacked
        stacked = csc_array((plain_values(values), old.indices, old.indptr), shape=old.shape)
        return replace(self, stacked=stacked)

    def in_cell(self, cell: Sequence[int]) -> csc_array:
        """M(R) of one cell; zero if it is not among `cells`."""
        numbers, rows, columns = self.entries()
        chosen = (self.cells == np.asarray(cell)).all(axis=1)[numbers]
        return csc_array((self.values[chosen], (rows[chosen], columns[chosen])), shape=self.shape)

    def phases(self, kpoints: Any) -> np.ndarray:
        """exp(2 pi i k.R), as (nR, number of k). The array is real if all of them are."""
        halves = 2 * self.cells @ np.asarray(kpoints, float).reshape(-1, 3).T
        whole = np.rint(halves)
        if np.abs(halves - whole).max(initial=0) <= _HALF_TURN_ROUNDING:
            return 1 - 2 * (whole % 2)
        return np.exp(1j * np.pi * halves)

    def at(self, kpoint: Any = GAMMA) -> csc_array:
        """M(k). It has the same pattern at every k, and is real where M(R) and the phases are."""
        terms, rows, starts = self._summation
        values = _times(terms, self.phases(kpoint))[:, 0]
        values[np.abs(values) < self._rounding] = 0
        matrix = csc_array((values, rows.copy(), starts.copy()), shape=self.shape)
        if self.origin:
            self.origin.hand_on(self, matrix, kpoint)
        return matrix

    def dense_at(self, kpoints: Any) -> np.ndarray:
        """M(k) for many k, as (number of k, n, n). Pass as many as fit in memory."""
        phases, table = self.phases(kpoints), self._dense_table
        if table is not None:
            if table.dtype.kind == "c" or phases.dtype.kind != "c":
                stack = phases.T @ table
            else:
                stack = np.empty((phases.shape[1], self.n**2), complex)
                stack.real, stack.imag = phases.real.T.copy() @ table, phases.imag.T.copy() @ table
            stack[np.abs(stack) < self._dense_rounding] = 0
            return stack.reshape(-1, *self.shape)
        terms, rows, starts = self._summation
        values = _times(terms, phases)
        values[np.abs(values) < self._rounding[:, None]] = 0
        stack = np.zeros((phases.shape[1], *self.shape), values.dtype)
        stack[:, rows, np.arange(self.n).repeat(np.diff(starts))] = values.T
        return stack

    def fourier_sum(self, matrices: Any, kpoints: Any, weights: Any) -> np.ndarray:
        """The sum over k of w A(k) exp(-2 pi i k.R) on this pattern, in the order of `values`.

        `matrices` is a dense (number of k, n, n) array or a list of sparse or dense matrices. Over
        a whole mesh with weights that add up to 1, this undoes `at`: pass it to `with_values`.
        """
        phases = self.phases(kpoints).conj() * np.asarray(weights, float)
        cell, rows, columns = self.entries()
        if isinstance(matrices, np.ndarray) and self._is_well_filled:
            by_cell = phases @ matrices.reshape(-1, self.n**2)
            return by_cell.reshape(-1, *self.shape)[cell, rows, columns]
        total = np.zeros(len(cell), complex)
        for matrix, phase in zip(matrices, phases.T, strict=True):
            total += _elements(matrix, rows, columns) * phase[cell]
        return total

    def adjoint(self) -> "PeriodicMatrix":
        """The matrix of M(-R)^H, which at every k is M(k)^H."""
        cell, rows, columns = self.entries()
        columns *= len(self.cells)
        columns += len(self.cells) - 1 - cell
        stacked = coo_array((self.values.conj(), (columns, rows)), shape=self.stacked.shape)
        return replace(self, stacked=stacked.tocsc())

    def hermitian_part(self) -> "PeriodicMatrix":
        """(M(R) + M(-R)^H) / 2, which is Hermitian at every k."""
        matrix, mirror = on_one_periodic_pattern([self, self.adjoint()])
        mean = matrix.with_values(0.5 * matrix.values + 0.5 * mirror.values)
        return replace(mean, origin=self.origin)

    def supercell(self, shape: Sequence[int]) -> "PeriodicMatrix":
        """The same crystal in a larger cell, of copies in the order of `numpy.ndindex(shape)`."""
        shape = tuple(shape)
        origins = np.array(list(np.ndindex(*shape)))
        # A column in the copy at o meets rows in the copy at o - R, folded into the large cell.
        far, near = np.divmod(origins[:, None] - self.cells, shape)
        cells, numbers = cell_table(-far.reshape(-1, 3))
        copies = np.ravel_multi_index(tuple(near.reshape(-1, 3).T), shape)
        n, count = self.n * math.prod(shape), len(self.values)
        index = _index_type(max(n * len(cells), count * len(origins)))
        offsets = (copies * self.n * len(cells) + numbers).astype(index).reshape(len(origins), -1)
        cell, rows, _ = self.entries()
        places = offsets[:, cell]
        places += rows.astype(index) * len(cells)
        lengths = np.tile(np.diff(self.stacked.indptr), len(origins))
        starts: np.ndarray = np.append(0, lengths.cumsum()).astype(index)
        arrays = np.tile(self.values, len(origins)), places.ravel(), starts
        stacked = csc_array(arrays, shape=(n * len(cells), n))
        stacked.sort_indices()
        larger = PeriodicMatrix(cells, stacked, self.structure.supercell(shape))
        return replace(larger, origin=self.origin and self.origin.of_supercell(self, larger))

    @cached_property
    def _summation(self) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """Terms, with a row for each element of M(k) and a column a cell; and M(k)'s pattern."""
        rows, cell = np.divmod(self.stacked.indices, len(self.cells))
        opens = np.ones(len(rows) + 1, bool)
        np.not_equal(rows[1:], rows[:-1], out=opens[1:-1])
        opens[self.stacked.indptr] = True
        runs = np.flatnonzero(opens).astype(rows.dtype)
        terms = csr_array((self.values, cell, runs), shape=(len(runs) - 1, len(self.cells)))
        return terms, rows[opens[:-1]], runs.searchsorted(self.stacked.indptr).astype(rows.dtype)

    @cached_property
    def _rounding(self) -> np.ndarray:
        """For each stored element of M(k), the size below which it is only rounding."""
        return _CANCELLED * np.add.reduceat(np.abs(self.values), self._summation[0].indptr[:-1])

    @cached_property
    def _dense_rounding(self) -> np.ndarray:
        """The same for each column of `_dense_table`."""
        _, rows, columns = self.entries()
        return _CANCELLED * np.bincount(rows * self.n + columns, np.abs(self.values), self.n**2)

    @property
    def _is_well_filled(self) -> bool:
        return len(self.values) >= _DENSE_FILL * len(self.cells) * self.n**2

    @cached_property
    def _dense_table(self) -> np.ndarray | None:
        """Each M(R) as a row of n^2 numbers, if they are full enough."""
        if not self._is_well_filled:
            return None
        table = np.zeros((len(self.cells), *self.shape), self.dtype)
        table[self.entries()] = self.values
        return table.reshape(len(self.cells), -1)


def on_one_periodic_pattern(matrices: Sequence[PeriodicMatrix]) -> list[PeriodicMatrix]:
    """The matrices with zeros added so that all have the same cells and store the same places."""
    cells, numbers = cell_table(np.concatenate([matrix.cells for matrix in matrices]))
    ends = np.cumsum([len(matrix.cells) for matrix in matrices])
    stacks = []
    for matrix, own in zip(matrices, np.split(numbers, ends), strict=False):
        stacked = matrix.stacked
        if len(own) < len(cells):
            index = _index_type(max(matrix.n * len(cells), stacked.nnz))
            rows, cell = np.divmod(stacked.indices.astype(index), len(own))
            arrays = stacked.data, rows * len(cells) + own.astype(index)[cell], stacked.indptr
            stacked = csc_array(arrays, shape=(matrix.n * len(cells), matrix.n))
        stacks.append(stacked)
    pairs = zip(matrices, on_one_pattern(stacks), strict=True)
    return [PeriodicMatrix(cells, stacked, matrix.structure) for matrix, stacked in pairs]


def cell_table(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells with their opposites and 0, in order, and where each given one is."""
    cells = np.concatenate([cells, -cells, np.zeros((1, 3), np.int64)]).astype(np.int64)
    reach = cells.max(axis=0)
    keys = np.ravel_multi_index(tuple((cells + reach).T), tuple(2 * reach + 1))
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return cells[first], numbers[: len(cells) // 2]


def plain_values(values: np.ndarray) -> np.ndarray:
    """As float64 or, if there is an imaginary part, complex128."""
    if values.dtype.kind == "c" and values.imag.any():
        return values.astype(complex, copy=False)
    return np.ascontiguousarray(values.real, float)


def _times(terms: csr_array, phases: np.ndarray) -> np.ndarray:
    """terms @ phases, without the complex copy of real terms that SciPy would make."""
    if phases.dtype.kind == "c" and terms.dtype.kind != "c":
        return (terms @ np.ascontiguousarray(phases).view(float)).view(complex)
    return terms @ phases


def _elements(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not isinstance(matrix, np.ndarray):
        matrix = csc_array(matrix)
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)


def _index_type(largest: int) -> type:
    return np.int32 if largest < 2**31 - 1 else np.int64
