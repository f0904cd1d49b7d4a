"""A symmetric matrix as 8 x 8 blocks, spread over the ranks by block column.

Only one block of each mirror pair is stored. An index lists every block of a column, stored or
mirrored, by address and in order of falling norm, so that screening is a matter of stopping early.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .kernels.storage import LEVELS, gather_blocks, list_by_column, sort_columns
from .layout import Layout, by_owner
from .shapes import BLOCK


class Blocks(NamedTuple):
    """Stored blocks. A row of `keys` is a block's row, column and address in `memory`."""

    keys: np.ndarray
    norms: np.ndarray
    memory: np.ndarray

    @classmethod
    def at(cls, places: np.ndarray, norms: np.ndarray, values: np.ndarray) -> "Blocks":
        return cls(np.column_stack((places, addresses_of(values))), norms, values)


def addresses_of(values: np.ndarray) -> np.ndarray:
    return values.ctypes.data + BLOCK * BLOCK * values.itemsize * np.arange(len(values))


def read_blocks(addresses: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy of the blocks at `addresses`."""
    values = np.zeros((len(addresses), BLOCK * BLOCK), dtype)
    gather_blocks(np.ascontiguousarray(addresses), values)
    return values


def joined(pieces: Sequence[Blocks]) -> tuple[np.ndarray, np.ndarray]:
    """The keys and the norms of all pieces."""
    keys = np.concatenate([np.empty((0, 3), np.int64), *(piece.keys for piece in pieces)])
    return keys, np.concatenate([np.empty(0, np.float32), *(piece.norms for piece in pieces)])


class BlockMatrix:
    """This rank's block columns `cuts[rank]:cuts[rank + 1]`, and those it has fetched."""

    def __init__(
        self, layout: Layout, cuts: np.ndarray, dtype: np.dtype, pieces: Sequence[Blocks]
    ) -> None:
        """Collective. Each stored block may be given on any one rank."""
        self.layout, self.dtype = layout, dtype
        self._memory = [piece.memory for piece in pieces]
        self._place(cuts, *joined(pieces))

    def stored(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys and norms of this rank's part; no block is in two ranks' parts."""
        first, last, rows, norms, addresses = self._own
        columns = np.repeat(np.arange(len(first)), last - first)
        kept = addresses & 1 == 0
        return np.column_stack((rows[kept], columns[kept], addresses[kept])), norms[kept]

    def diagonal_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's block columns that have a diagonal block, and those blocks."""
        return self._diagonal[:, 1], read_blocks(self._diagonal[:, 2], self.dtype)

    def move_to(self, cuts: np.ndarray) -> None:
        """Collective. Give the block columns new owners."""
        if not np.array_equal(cuts, self.cuts):
            self._place(cuts, *self.stored())

    def _place(self, cuts: np.ndarray, keys: np.ndarray, norms: np.ndarray) -> None:
        comm = self.layout.comm
        self.cuts = cuts
        low, high = int(cuts[comm.rank]), int(cuts[comm.rank + 1])
        if comm.size > 1:
            keys, norms = self._send_to_owners(keys, norms, low, high)
        diagonal = keys[keys[:, 0] == keys[:, 1]]
        self._diagonal = diagonal[(diagonal[:, 1] >= low) & (diagonal[:, 1] < high)]
        self._own = self._list(keys, norms, low, high)
        self.forget()

    def _send_to_owners(
        self, keys: np.ndarray, norms: np.ndarray, low: int, high: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Copy each block to the owners of its column and of its row."""
        wanted: dict[int, np.ndarray] = {}
        for numbers in (keys[:, 0], keys[:, 1]):
            away = np.flatnonzero((numbers < low) | (numbers >= high))
            for rank, picked in by_owner(self.cuts, numbers[away]):
                picked = away[picked]
                wanted[rank] = np.union1d(wanted[rank], picked) if rank in wanted else picked
        outgoing = {
            rank: (keys[picked, :2], norms[picked], read_blocks(keys[picked, 2], self.dtype))
            for rank, picked in wanted.items()
        }
        arrived = [Blocks.at(*parcel) for parcel in self.layout.comm.exchange(outgoing).values()]
        self._memory += [piece.memory for piece in arrived]
        return joined([Blocks(keys, norms, keys), *arrived])

    def _list(
        self, keys: np.ndarray, norms: np.ndarray, low: int, high: int
    ) -> tuple[np.ndarray, ...]:
        team, size = self.layout.team, int(self.cuts[-1])
        runs = team.split(low, high)

        def entries(count: int) -> tuple[np.ndarray, ...]:
            return tuple(np.empty(count, kind) for kind in (np.int32, np.float32, np.int64))

        counts = np.zeros(size, np.int64)
        empty = (counts, counts, *entries(0))
        team.map(lambda _, run: list_by_column(keys, norms, *run, False, empty), runs)
        first = np.cumsum(counts) - counts
        index = (first, first.copy(), *entries(counts.sum()))

        def fill(_: int, run: tuple[int, int]) -> None:
            list_by_column(keys, norms, *run, True, index)
            spare, levels = np.empty((counts.max(), 3), np.int64), np.zeros(LEVELS, np.int64)
            sort_columns(index, index[3].view(np.int32), *run, spare, levels)

        team.map(fill, runs)
        return index

    def forget(self) -> None:
        """Drop the columns that were fetched."""
        #: (first, last, rows, norms, addresses), as the kernels take it.
        self.index = self._own
        self._fetched: list[np.ndarray] = []
        self._complete_to: np.ndarray | None = None

    def fetch(self, columns: np.ndarray, floors: np.ndarray) -> None:
        """Collective. Bring here the blocks of each of `columns` that are above its floor."""
        comm = self.layout.comm
        if self._complete_to is None:
            self._complete_to = np.full(self.cuts[-1], np.inf)
            self._complete_to[self.cuts[comm.rank] : self.cuts[comm.rank + 1]] = 0
        held = self._complete_to[columns]
        short = floors < held
        if not comm.max(int(short.any())):
            return
        columns, held = columns[short], held[short]
        # A column that is asked for again is likely to be so once more, so take more of it.
        floors = np.where(np.isinf(held), floors[short], np.minimum(floors[short], held / 16))
        requests = {
            rank: (columns[picked], floors[picked], held[picked])
            for rank, picked in by_owner(self.cuts, columns)
        }
        replies = {rank: self._serve(*request) for rank, request in comm.exchange(requests).items()}
        self._extend([(requests[rank][0], *got) for rank, got in comm.exchange(replies).items()])
        self._complete_to[columns] = floors

    def _serve(
        self, columns: np.ndarray, floors: np.ndarray, ceilings: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        first, last, rows, norms, addresses = self._own
        entries, which = _entries_of(first[columns], last[columns])
        wanted = (norms[entries] >= floors[which]) & (norms[entries] < ceilings[which])
        entries, counts = entries[wanted], np.bincount(which[wanted], minlength=len(columns))
        return counts, rows[entries], norms[entries], read_blocks(addresses[entries], self.dtype)

    def _extend(self, parcels: Sequence[tuple[np.ndarray, ...]]) -> None:
        """Append fetched blocks to their columns, and rebuild the part of the index after ours."""
        first, last, *lists = self.index
        foreign = np.flatnonzero((last > first) & (self._own[0] == self._own[1]))
        entries, which = _entries_of(first[foreign], last[foreign])
        parts = [(foreign[which], *(each[entries] for each in lists))]
        for columns, counts, rows, norms, values in parcels:
            parts.append((np.repeat(columns, counts), rows, norms, addresses_of(values)))
            self._fetched.append(values)
        columns, *lists = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(columns, kind="stable")
        counts = np.bincount(columns, minlength=len(first))
        ends = len(self._own[2]) + np.cumsum(counts)
        self.index = (
            np.where(counts, ends - counts, self._own[0]),
            np.where(counts, ends, self._own[1]),
            *(
                np.concatenate((own, new[order]))
                for own, new in zip(self._own[2:], lists, strict=True)
            ),
        )

    @property
    def own_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the norm of every block in this rank's columns."""
        return self._own[2], self._own[3]


def _entries_of(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All numbers in the ranges `first[k]:last[k]`, and the k of each."""
    counts = last - first
    which = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(which)) + (first - np.cumsum(counts) + counts)[which], which
