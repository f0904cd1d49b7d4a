"""The segments of the SSF formats: runs of consecutive rows in one column, counted from 1."""

import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import InputError
from chess_cli.formats.assembly import from_columns, from_entries, index_type
from chess_cli.formats.limits import check_memory, check_size
from chess_cli.formats.streaming import segment_openings

# Segments decoded at a time: their temporaries then stay in the second-level cache.
BATCH = 1 << 15
# From this many entries on, the compiled encoder is faster; from so many times more, even if numba
# has yet to be imported.
_WORTH_COMPILING, _TO_LOAD_NUMBA = 2_000_000, 40

Blame = Callable[[int, str], InputError]


class Segments(NamedTuple):
    """A batch of segments. `start` is each one's place in the values, if the file has it."""

    start: np.ndarray | None
    first_row: np.ndarray
    last_row: np.ndarray
    column: np.ndarray
    last_column: np.ndarray


def check_header(name: str, spins: int, n: int, segments: int, entries: int) -> None:
    check_size(name, n, entries, spins)
    if not 0 <= segments <= entries or (entries and not segments):
        raise InputError(
            f"{name}: {segments:,} segments cannot hold {entries:,} entries. "
            "Check the header, or write the file again."
        )


def encoder(entries: int) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """`encode`, or its compiled twin if a matrix with this many entries repays loading that."""
    if entries < _WORTH_COMPILING * (1 if "numba" in sys.modules else _TO_LOAD_NUMBA):
        return encode
    from chess_cli.formats.ssf import segment_kernel

    return segment_kernel.encode


def encode(
    first_column: int, offset: int, starts: np.ndarray, rows: np.ndarray, dtype: type
) -> tuple[np.ndarray, np.ndarray]:
    """`keyv` and `keyg` (as four columns) of consecutive columns that follow `offset` entries."""
    bounds = np.flatnonzero(segment_openings(starts, rows))
    keyg: np.ndarray = np.empty((len(bounds) - 1, 4), dtype)
    keyg[:, 0] = rows.take(bounds[:-1]) + 1
    keyg[:, 1] = rows.take(bounds[1:] - 1) + 1
    columns: np.ndarray = np.arange(first_column + 1, first_column + len(starts), dtype=dtype)
    keyg[:, 2] = keyg[:, 3] = columns.repeat(np.diff(bounds.searchsorted(starts)))
    return (bounds[:-1] + (offset + 1)).astype(dtype), keyg


class Decoder:
    """Checks segments batch by batch, and turns them into the pattern of a matrix.

    Segments normally come column by column, with their values in the same order; then nothing is
    kept of them but the rows. Any other order is sorted out at the end.
    """

    def __init__(self, name: str, n: int, entries: int) -> None:
        self.name, self.n, self.entries = name, n, entries
        self.count = 0
        self.first_start: int | None = None
        self._dtype = index_type(max(n, entries))
        self._run_columns = [np.empty(0, np.int64)]
        self._run_ends = [np.zeros(1, np.int64)]
        # Batches whose values lie elsewhere: first entry, each segment's shift, and its length.
        self._moved: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._first_move: InputError | None = None

    def rows(self, batch: Segments, blame: Blame) -> np.ndarray:
        """Take in a batch, and return the rows of its entries, from 0."""
        first, last, column = self._checked(batch, blame)
        lengths = last - first + 1
        ends = lengths.cumsum(dtype=np.int64)
        total = int(ends[-1])
        if self.count + total > self.entries:
            raise blame(
                int(ends.searchsorted(self.entries - self.count, "right")),
                f"the segments hold more than the {self.entries:,} entries that the file has "
                "values for. Correct the header, or write the file again.",
            )
        if batch.start is not None:
            self._follow_starts(batch.start, ends - lengths, lengths, blame)
        changes = np.append(np.flatnonzero(column[1:] != column[:-1]), len(column) - 1)
        self._run_columns.append(column[changes] - 1)
        self._run_ends.append(ends[changes] + self.count)
        self.count += total
        check_memory(self.name, 8 * total)
        steps: np.ndarray = np.ones(total, self._dtype)
        steps[0] = first[0] - 1
        steps[ends[:-1]] = first[1:] - last[:-1]
        return steps.cumsum(out=steps)

    @property
    def column_range(self) -> tuple[int, int] | None:
        """The first and last column, if columns and values were in order and there were any."""
        columns = np.concatenate(self._run_columns)
        if self._moved or not columns.size or (columns[1:] < columns[:-1]).any():
            return None
        return int(columns[0]), int(columns[-1])

    def check_total(self, count: int) -> None:
        if count != self.entries:
            raise InputError(
                f"{self.name}: the segments hold {count:,} entries, but the file has "
                f"{self.entries:,} values. Correct the header, or write the file again."
            )

    def check_whole(self) -> None:
        """Check that the segments taken in are those of a whole file."""
        self.check_total(self.count)
        if self.first_start not in (None, 1) and not self._moved:
            raise InputError(
                f"{self.name}: the first segment starts at value {self.first_start}, not 1. "
                "SSF counts from 1: write the file again."
            )

    def channels(self, rows: np.ndarray, values: list[np.ndarray]) -> list[csc_array]:
        """The matrix of each spin, from all the rows and that spin's values."""
        columns, ends = np.concatenate(self._run_columns), np.concatenate(self._run_ends)
        if self._moved:
            order = self._value_order()
            values = [spin[order] for spin in values]
        if (columns[1:] < columns[:-1]).any():
            columns = columns.repeat(np.diff(ends))
            return [from_entries(self.name, self.n, rows, columns, spin) for spin in values]
        starts = ends[columns.searchsorted(np.arange(self.n + 1))]
        copies = [rows] + [rows.copy() for _ in values[1:]]
        return [
            from_columns(self.name, self.n, starts, own_rows, spin, 0)
            for own_rows, spin in zip(copies, values, strict=True)
        ]

    def _checked(self, batch: Segments, blame: Blame) -> tuple[np.ndarray, ...]:
        _, first, last, column, last_column = batch
        first, last, column = map(np.ascontiguousarray, (first, last, column))
        good = (first >= 1) & (first <= last) & (last <= self.n)
        good &= (column >= 1) & (column <= self.n) & (column == last_column)
        if not good.all():
            k = int(np.argmin(good))
            raise blame(
                k,
                f"rows {first[k]} to {last[k]} of columns {column[k]} to {last_column[k]} are no "
                f"segment. It must lie in one column, in the range 1 to {self.n}: "
                "correct it, or the size in the header.",
            )
        return tuple(array.astype(self._dtype, copy=False) for array in (first, last, column))

    def _follow_starts(
        self, start: np.ndarray, offsets: np.ndarray, lengths: np.ndarray, blame: Blame
    ) -> None:
        if self.first_start is None:
            self.first_start = int(start[0])
        shift = start.astype(np.int64) - offsets - (self.count + self.first_start)
        if shift.any():
            self._moved.append((self.count, shift, lengths))
            k = int(np.argmax(shift != 0))
            self._first_move = self._first_move or blame(
                k,
                f"the segment starts at value {start[k]}, but those before it end at "
                f"{start[k] - shift[k] - 1}. Correct it, or write the file again.",
            )

    def _value_order(self) -> np.ndarray:
        assert self._first_move is not None and self.first_start is not None
        order = np.arange(self.count) + min(max(self.first_start, 0), self.count + 1) - 1
        for offset, shift, lengths in self._moved:
            order[offset : offset + lengths.sum()] += shift.repeat(lengths)
        if not np.array_equal(np.sort(order), np.arange(self.count)):
            raise self._first_move
        return order


def batches(start: int, stop: int) -> Iterator[tuple[int, int]]:
    for first in range(start, stop, BATCH):
        yield first, min(first + BATCH, stop)
