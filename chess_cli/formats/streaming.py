"""Pass a matrix between rank 0 and the others in bounded pieces, for serial file access."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from chess_cli.parallel.communicator import Communicator

# Entries in a piece. Alone, a piece should stay in cache; between ranks, larger ones save waiting.
SERIAL_PIECE = 1 << 17
PARALLEL_PIECE = 1 << 19

Request = tuple[int, ...]


class Piece(NamedTuple):
    """Consecutive whole columns, which follow `offset` entries. `starts` counts from 0."""

    first_column: int
    offset: int
    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        stop = self.first_column + len(self.starts) - 1
        return np.arange(self.first_column, stop, dtype=np.int32).repeat(np.diff(self.starts))


class Gatherer:
    """Lets rank 0 run serial code that now and then asks all ranks for a part of their data."""

    def __init__(self, comm: Communicator, part: Callable[..., list[np.ndarray]]) -> None:
        self._comm, self._part = comm, part

    def run(self, job: Callable[[], None]) -> None:
        """Run `job` on rank 0 while the others answer. Its errors reach all ranks. Collective."""
        with self._comm.together():
            if self._comm.rank == 0:
                job()
                self._comm.broadcast(None)
            else:
                while (request := self._comm.broadcast(None)) is not None:
                    self._answer(request)

    def ask(self, *request: int) -> list[list[np.ndarray]]:
        """On rank 0, inside `job`: `part(*request)` of each rank that has something."""
        self._comm.broadcast(request)
        return list(self._answer(request).values())

    def _answer(self, request: Request) -> dict[int, list[np.ndarray]]:
        part = self._part(*request)
        return self._comm.exchange({0: part} if part else {})


class ColumnStream:
    """A matrix spread over the ranks, as a writer on rank 0 sees it. Its spins share a pattern."""

    def __init__(self, channels: list[csc_array], dtype: np.dtype, comm: Communicator) -> None:
        self._channels, self._comm = channels, comm
        self.n: int = channels[0].shape[0]
        self.spins = len(channels)
        self.dtype, self.is_complex = dtype, dtype.kind == "c"
        self.starts: np.ndarray = comm.sum(channels[0].indptr.astype(np.int64))
        self.entries = int(self.starts[-1])
        self._gatherer = Gatherer(comm, self._part)
        self.run = self._gatherer.run

    def count_segments(self) -> int:
        return sum(int(part[0][0]) for part in self._gatherer.ask())

    def pieces(self, spin: int | None = 0) -> Iterator[Piece]:
        """The columns in order, with the values of one spin, or with no values."""
        size = SERIAL_PIECE if self._comm.size == 1 else PARALLEL_PIECE
        for first, stop in column_ranges(self.starts, size):
            offset = int(self.starts[first])
            starts = self.starts[first : stop + 1] - offset
            parts = self._gatherer.ask(first, stop, -1 if spin is None else spin)
            _, rows, values = interleaved(parts or [[starts, np.empty(0, np.int32), np.empty(0)]])
            yield Piece(first, offset, starts, rows, values.astype(self.dtype, copy=False))

    def _part(self, *request: int) -> list[np.ndarray]:
        if not request:
            pattern = self._channels[0]
            ranges = column_ranges(pattern.indptr, SERIAL_PIECE)
            return [np.array([sum(count_entries_and_segments(pattern, *r)[1] for r in ranges)])]
        first, stop, spin = request
        starts, rows, values = _columns_of(self._channels[spin], first, stop)
        return [starts, rows, values[:0] if spin < 0 else values] if len(rows) else []


def segment_openings(starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For consecutive columns: whether each entry opens a run of rows, and a closing True."""
    opens = np.empty(len(rows) + 1, bool)
    np.not_equal(rows[1:] - rows[:-1], 1, out=opens[1:-1])
    opens[starts] = True
    return opens


def count_entries_and_segments(share: csc_array, first: int, stop: int) -> tuple[int, int]:
    """In a range of columns."""
    starts, rows, _ = _columns_of(share, first, stop)
    return len(rows), int(np.count_nonzero(segment_openings(starts, rows))) - 1


def part_of(channels: Sequence[csc_array], first: int, stop: int) -> list[np.ndarray]:
    """The starts, the rows and each spin's values in a range of columns; nothing if it is empty."""
    starts, rows, _ = _columns_of(channels[0], first, stop)
    values = (_columns_of(channel, first, stop)[2] for channel in channels)
    return [starts, rows, *values] if len(rows) else []


def interleaved(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
    """The starts, rows and values of a range of columns, each of which is in one of the parts."""
    if len(parts) == 1:
        return parts[0]
    starts = np.array([part[0] for part in parts])
    is_filled = starts[:, 1:] > starts[:, :-1]
    columns = np.flatnonzero(is_filled.any(axis=0))
    holders = is_filled.argmax(axis=0)[columns]
    opens = np.flatnonzero(np.diff(holders, prepend=-1))
    holders, ends = holders[opens], np.append(columns[opens], is_filled.shape[1])
    runs = np.column_stack(
        (holders, starts[holders, ends[:-1]], starts[holders, ends[1:]])
    ).tolist()
    return [starts.sum(axis=0)] + [
        np.concatenate([parts[holder][k][start:stop] for holder, start, stop in runs])
        for k in range(1, len(parts[0]))
    ]


def column_ranges(starts: np.ndarray, size: int) -> list[tuple[int, int]]:
    """Cut all the columns into ranges of about `size` entries."""
    cuts = starts.searchsorted(np.arange(size, starts[-1], size, dtype=starts.dtype))
    return list(pairwise(sorted({0, *cuts.tolist(), len(starts) - 1})))


def scatter(channels: list[csc_array] | None, comm: Communicator) -> list[csc_array]:
    """Deal out rank 0's matrices, to each rank a run of columns with equal entries. Collective."""
    shares = []
    cuts = None
    if channels:
        starts = channels[0].indptr
        cuts = starts.searchsorted(np.arange(comm.size) * int(starts[-1]) // comm.size).tolist()
        cuts.append(len(starts) - 1)
    spins, cuts = comm.broadcast((len(channels or ()), cuts))
    n, first, stop = cuts[-1], cuts[comm.rank], cuts[comm.rank + 1]
    for spin in range(spins):
        outgoing = {}
        if channels:
            for rank, span in enumerate(pairwise(cuts)):
                outgoing[rank] = _columns_of(channels[spin], *span)
        starts, rows, values = comm.exchange(outgoing)[0]
        if channels:  # Views would keep the whole matrix alive.
            rows, values = rows.copy(), values.copy()
        starts = np.pad(starts, (first, n - stop), mode="edge")
        shares.append(csc_array((values, rows, starts), shape=(n, n)))
    return shares


def _columns_of(matrix: csc_array, first: int, stop: int) -> list[np.ndarray]:
    starts = matrix.indptr[first : stop + 1]
    entries = slice(starts[0], starts[-1])
    return [starts - starts[0], matrix.indices[entries], matrix.data[entries]]
