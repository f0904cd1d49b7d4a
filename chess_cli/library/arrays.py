"""The host's arrays, which arrive as addresses, checked and seen as NumPy and SciPy arrays."""

import ctypes
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..arguments import choice
from ..errors import InputError
from ..problem.inputs import MAX_SIZE


def view(address: int, count: int, dtype: Any, name: str) -> np.ndarray:
    """The host's own memory. A rank that has no entries may pass NULL."""
    if not count:
        return np.empty(0, dtype)
    if not address:
        raise InputError(f"{name} is NULL. Pass an array of {count} values.")
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memory, dtype)


def pattern_of(
    n: int, first: int, columns: int, starts_at: int, rows_at: int, base: int
) -> csc_array:
    """An n x n matrix with this rank's entries, in the host's order."""
    choice(base, (0, 1), "index_base")
    if not 1 <= n <= MAX_SIZE:
        raise InputError(f"n is {n}. Give the size of the whole matrix, from 1 to {MAX_SIZE}.")
    if not columns:
        return csc_array((n, n), dtype=bool)
    allowed = f"With n = {n} and index_base = {base}, they go from {base} to {n - 1 + base}."
    if columns < 0 or not base <= first <= n + base - columns:
        raise InputError(f"There are no {columns} columns from first_column = {first}. {allowed}")
    starts = view(starts_at, columns + 1, np.int64, "starts") - base
    if starts[0]:
        raise InputError(
            f"starts begins with {starts[0] + base}, but index_base is {base}. Count the entries "
            "of this rank alone, from index_base."
        )
    lengths = np.diff(starts)
    for column in np.flatnonzero((lengths < 0) | (lengths > n))[:1]:
        raise InputError(
            f"starts gives column {first + column} a length of {lengths[column]}. Pass "
            "columns + 1 integers of 64 bits that never fall, and rise by at most n."
        )
    rows = view(rows_at, int(starts[-1]), np.int32, "rows")
    for entry in np.flatnonzero((rows < base) | (rows >= n + base))[:1]:
        column = first + np.searchsorted(starts, entry, "right") - 1
        raise InputError(f"Column {column} has the row {rows[entry]}, which is not one. {allowed}")
    starts = np.pad(starts, (first - base, n + base - first - columns), "edge")
    starts = starts.astype(np.int32 if len(rows) < 2**31 else np.int64)
    pattern = csc_array((np.ones(len(rows), np.int32), rows - base, starts), (n, n))
    counts = pattern.copy()
    counts.sum_duplicates()
    if counts.nnz < pattern.nnz:
        row, column = (int(each[counts.data.argmax()]) + base for each in counts.tocoo().coords)
        raise InputError(f"Column {column} has the row {row} more than once. Give each entry once.")
    return pattern


def check_cover(runs: list[tuple[int, int]], n: int, base: int) -> None:
    """Each column must lie in exactly one of the ranks' runs (first column, columns)."""
    owners = np.zeros(n, np.int32)
    for first, columns in runs:
        owners[first - base : first - base + columns] += 1
    for column in np.flatnonzero(owners != 1)[:1]:
        raise InputError(
            f"Column {column + base} was given by {owners[column]} ranks. Give each column on "
            "exactly one rank: check first_column and columns."
        )
