"""Write an SSF file from all ranks at once, with ordinary files and no parallel HDF5.

Rank 0 makes a temporary file with room for the arrays. Each rank that can open it collects a run of
columns from their owners, a piece at a time, and writes them in their place. Each part is read back
by another writer, and only then does rank 0 rename the file. Rank 0 is the only writer without a
shared file system, and after a part has been found damaged.
"""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import MachineError
from chess_cli.formats import streaming
from chess_cli.formats.atomic import explaining_failure
from chess_cli.formats.names import PathLike
from chess_cli.formats.ssf import segments
from chess_cli.parallel.communicator import Communicator
from chess_cli.parallel.shared_files import Extent, PartWriter, extents_of, reads_back

# Every rank may have a part of each piece. Parts of this many entries are worth a message.
_ENTRIES_A_MESSAGE = 1 << 14
# The entries are counted at this many places a piece, to cut the pieces evenly.
_MARKS_A_PIECE = 64


class Sizes(NamedTuple):
    n: int
    spins: int
    segments: int
    entries: int
    dtype: np.dtype


class Room(NamedTuple):
    """A file, and the bytes at which its arrays start. With no `keyv`, that is a column of keyg."""

    file: Path
    index_type: type
    keyv: int | None
    keyg: int
    values: int


class _DamagedError(Exception):
    """Raised on all ranks at once, so that the temporary file replaces nothing."""


def write(
    path: PathLike,
    channels: Sequence[csc_array],
    dtype: np.dtype,
    comm: Communicator,
    make_room: Callable[[Sizes], AbstractContextManager[Room]],
) -> None:
    """Collective. The channels share a pattern. Rank 0 holds `make_room` open meanwhile."""
    pattern = channels[0]
    pieces = _pieces(pattern, comm)
    own = [streaming.count_entries_and_segments(pattern, *piece) for piece in pieces]
    before = np.cumsum(comm.sum(np.array([(0, 0), *own], np.int64)), axis=0).tolist()
    sizes = Sizes(pattern.shape[0], len(channels), before[-1][1], before[-1][0], dtype)

    def fill(room: Room, writers: list[int]) -> list[Extent]:
        runs = np.array_split(np.arange(len(pieces)), len(writers))
        with comm.together(), explaining_failure(path), ExitStack() as opened:
            is_writer = comm.rank in writers
            out = opened.enter_context(PartWriter(room.file, comm)) if is_writer else None
            for turn in range(len(runs[0])):
                due = {
                    w: run[turn] for w, run in zip(writers, runs, strict=True) if turn < len(run)
                }
                parts = {w: streaming.part_of(channels, *pieces[k]) for w, k in due.items()}
                arrived = comm.exchange({writer: part for writer, part in parts.items() if part})
                if out and arrived:
                    arrays, k = streaming.interleaved(list(arrived.values())), due[comm.rank]
                    _put(out, room, sizes, (pieces[k][0], *before[k]), arrays)
        return out.extents if out else []

    def attempt(may_write: bool) -> bool:
        with comm.together(), suppress(_DamagedError), ExitStack() as stack:
            room = comm.broadcast(stack.enter_context(make_room(sizes)) if comm.rank == 0 else None)
            # The file's name is random, so a rank that finds it shares the file system.
            is_writer = comm.rank == 0 or (may_write and os.access(room.file, os.R_OK | os.W_OK))
            frame = _frame(room, sizes) if comm.size > 1 and comm.rank == 0 else []
            writers = np.flatnonzero(comm.concatenate(np.array([is_writer]))).tolist()
            extents = frame + fill(room, writers)
            if comm.size > 1:
                _verify(path, room.file, extents, writers, comm)
            return True
        return False

    if attempt(may_write=True):
        return
    if comm.rank == 0:
        logging.getLogger("chess_cli").warning(
            f"{path}: the file system damaged the ranks' parts, so rank 0 writes it again alone."
        )
    if not attempt(may_write=False):
        raise MachineError(
            f"{path}: what was written does not read back the same. Any earlier file of that name "
            "is unchanged. Write to another file system."
        )


def _frame(room: Room, sizes: Sizes) -> list[Extent]:
    """All that the file holds around its arrays, which filling them must leave as it is."""
    column = sizes.segments * np.dtype(room.index_type).itemsize
    arrays = [(room.values, sizes.spins * sizes.entries * sizes.dtype.itemsize)]
    if room.keyv is None:
        arrays += [(room.keyg, 5 * column)]
    else:
        arrays += [(room.keyg, 4 * column), (room.keyv, column)]
    ends = pairwise([(0, 0), *sorted(arrays), (room.file.stat().st_size, 0)])
    gaps = [(start + size, following - start - size) for (start, size), (following, _) in ends]
    return extents_of(room.file, [gap for gap in gaps if gap[1] > 0])


def _verify(
    path: PathLike, file: Path, extents: list[Extent], writers: list[int], comm: Communicator
) -> None:
    """Collective. Each writer reads back the next one's parts, as any later reader would."""
    written, is_whole = comm.allgather(extents), True
    with comm.together(), explaining_failure(path):
        if comm.rank in writers:
            following = writers[(writers.index(comm.rank) + 1) % len(writers)]
            is_whole = reads_back(file, written[following], comm)
    if not comm.min(int(is_whole)):
        raise _DamagedError


def _pieces(pattern: csc_array, comm: Communicator) -> list[tuple[int, int]]:
    """Ranges of columns with about equal entries, the same number for each rank."""
    n, size = pattern.shape[0], streaming.SERIAL_PIECE
    if comm.size > 1:
        size = max(streaming.PARALLEL_PIECE, comm.size * _ENTRIES_A_MESSAGE)
    entries = comm.sum(int(pattern.nnz))
    count = comm.size * max(-(-entries // (size * comm.size)), 1)
    marks = np.linspace(0, n, min(n, _MARKS_A_PIECE * count) + 1).astype(np.int64)
    starts = comm.sum(pattern.indptr[marks].astype(np.int64))
    cuts = marks[starts.searchsorted(np.linspace(0, entries, count + 1)[:-1])]
    return list(pairwise([*cuts.tolist(), n]))


def _put(
    out: PartWriter, room: Room, sizes: Sizes, before: tuple[int, ...], arrays: list[np.ndarray]
) -> None:
    """Write consecutive columns, `before` which there are so many columns, entries and segments."""

    def put(start: int, place: int, array: np.ndarray) -> None:
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        out.write(start + place * array[0].nbytes, data)

    (first_column, entry, segment), (starts, rows, *values) = before, arrays
    encode = segments.encoder(sizes.entries)
    keyv, keyg = encode(first_column, entry, starts, rows, room.index_type)
    if room.keyv is None:
        keyg = np.column_stack((keyv, keyg))
    else:
        put(room.keyv, segment, keyv)
    put(room.keyg, segment, keyg)
    for spin, each in enumerate(values):
        put(room.values, spin * sizes.entries + entry, each.astype(sizes.dtype, copy=False))
