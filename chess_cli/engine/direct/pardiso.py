"""Pardiso, from Intel's MKL."""

import weakref
from typing import Any

import numpy as np

from ...errors import MachineError
from . import mkl
from .interface import Pattern, Size

_ANALYSE, _FACTORISE, _SOLVE, _LOWER, _DIAGONAL, _UPPER = 11, 22, 33, 331, 332, 333
_FREE_FACTOR, _FREE_ALL = 0, -1
_NO_MEMORY, _ZERO_PIVOT = (-2, -9), (-4, -7)
# Places in Pardiso's array of settings and results, counted from 0.
_OWN_SETTINGS, _ORDERING, _SMALLEST_PIVOT, _KEPT_KIB, _FACTOR_KIB, _ENTRIES = 0, 1, 9, 15, 16, 17
_PIVOTING, _TWO_LEVELS, _SINGLE, _FROM_ZERO, _BLOCKS = 20, 23, 27, 34, 36
_METIS, _BUNCH_KAUFMAN = 2, 1
# Rows whose patterns agree to this many per cent are one block, as an atom's orbitals are. The
# analysis then takes a fifth of the time and a third of the memory.
_SIMILAR_ROWS = 80
# Rows with fewer entries in the triangle are a lattice model's, and have nothing in common.
_LONG_ROWS = 30
# Operations over entries^2 / n. It is 4/3 for a full factor, and about as much for sheets.
_UNEVEN_COLUMNS = 1.4


class _Handle:
    """Pardiso's state, apart from its owner so that it can be freed after that has gone."""

    def __init__(self, pattern: Pattern, dtype: np.dtype, kind: int, threads: int) -> None:
        library = mkl.load()
        assert library is not None
        self._library, self._kind, self._threads = library, kind, threads
        self._pattern = [each.astype(library.integer, copy=False) for each in pattern]
        self._pointers, self.settings = np.zeros(64, np.int64), np.zeros(64, library.integer)
        self._order = np.zeros(pattern.n, library.integer)
        #: One array for every phase: MKL 2024 factorises the one that it analysed, whatever it is
        #: given.
        self.values = np.ones(len(pattern.indices), dtype)

    def call(self, phase: int, block: Any = None, out: Any = None) -> int:
        columns, status = 1 if block is None else block.shape[1], np.zeros(1, self.settings.dtype)
        arguments: list[Any] = [self._pointers, 1, 1, self._kind, phase, len(self._order)]
        arguments += [self.values, *self._pattern, self._order, columns, self.settings, 0]
        self._library.call("pardiso", self._threads, *arguments, block, out, status)
        error = int(status[0])
        if error in _NO_MEMORY:
            raise MachineError(
                "The sparse factorisation ran out of memory. Use a node with more, or "
                "--method nested on several."
            )
        if error and error not in _ZERO_PIVOT:
            raise MachineError(f"Pardiso failed with error {error}. Use another --method.")
        return error


def _has_blocks(pattern: Pattern) -> bool:
    """Pardiso would make one full block of all rows that have nothing but their diagonal."""
    entries = np.diff(pattern.indptr) + np.bincount(pattern.indices, minlength=pattern.n)
    return bool(entries.mean() > 2 * _LONG_ROWS and (entries == 2).sum() < _LONG_ROWS)


class Pardiso:
    def __init__(self, pattern: Pattern, dtype: np.dtype, definite: bool, threads: int) -> None:
        self._dtype, self._definite, self._n = dtype, definite, pattern.n
        kind = (4 if dtype.kind == "c" else 2) * (1 if definite else -1)
        self._handle = _Handle(pattern, dtype, kind, threads)
        settings, precision = self._handle.settings, np.finfo(dtype)
        settings[[_OWN_SETTINGS, _FROM_ZERO, _TWO_LEVELS]] = 1
        settings[[_ORDERING, _PIVOTING, _ENTRIES]] = _METIS, _BUNCH_KAUFMAN, -1
        settings[[_SINGLE, _SMALLEST_PIVOT]] = precision.bits == 32, precision.precision + 4
        settings[_BLOCKS] = -_SIMILAR_ROWS if _has_blocks(pattern) else 0
        self._handle.call(_ANALYSE)
        weakref.finalize(self, self._handle.call, _FREE_ALL).atexit = False
        kept, factor = 1024.0 * settings[[_KEPT_KIB, _FACTOR_KIB]]
        entries = float(settings[_ENTRIES]) if factor < 2**31 else factor / dtype.itemsize
        self._size = Size(entries, _UNEVEN_COLUMNS * entries**2 / self._n, kept + factor)

    def size(self) -> Size:
        return self._size

    def factorise(self, values: np.ndarray) -> int | None:
        self._handle.values[:] = values
        if self._handle.call(_FACTORISE):
            return None
        if self._definite:
            return 0
        return self._negative_pivots()

    def _negative_pivots(self) -> int | None:
        """Read off from solves with D. Pardiso's own count is zero for a complex matrix, and can be
        wrong for a real one whose smallest pivots it has replaced.

        A row of D^-1 has its diagonal element and at most one other. Two probes for each bit of
        the row numbers, the rows that have it and those that lack it, show where that one is.
        """
        rows, bits = np.arange(self._n), np.arange(max(self._n - 1, 1).bit_length())
        has = (rows[:, None] >> bits & 1).astype(bool)
        with_bit, without = np.hsplit(self._step(_DIAGONAL, np.hstack((has, ~has))), 2)
        own, other = np.where(has, with_bit, without), np.where(has, without, with_bit)
        partner = rows ^ ((other != 0) @ (1 << bits))
        telling = np.argmax(other != 0, axis=1)
        diagonal, coupling = own[rows, telling].real.astype(float), other[rows, telling]
        if partner.max() >= self._n or not np.array_equal(partner[partner], rows):
            return None
        mean, half = (diagonal + diagonal[partner]) / 2, (diagonal - diagonal[partner]) / 2
        eigenvalues = mean + np.sign(partner - rows) * np.hypot(half, np.abs(coupling))
        return int((eigenvalues < 0).sum())

    def _step(self, phase: int, block: np.ndarray) -> np.ndarray:
        block = np.array(block, self._dtype, order="F")
        out = np.zeros_like(block)
        if block.size:
            self._handle.call(phase, block, out)
        return out

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._step(_SOLVE, block)

    def lower_solve(self, block: np.ndarray) -> np.ndarray:
        return self._step(_LOWER, block)

    def upper_solve(self, block: np.ndarray) -> np.ndarray:
        return self._step(_UPPER, block)

    def release(self) -> None:
        self._handle.call(_FREE_FACTOR)
