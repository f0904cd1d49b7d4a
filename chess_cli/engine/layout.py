"""The engine's numbering of the basis, and which rank owns which part of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..parallel.communicator import Communicator
from . import tiles, vector_blocks
from .memory import MemoryGuard
from .team import Team

# A squared norm that is found as a difference has lost two digits at this part of the whole.
_CANCELLED = 0.01


@dataclass
class Layout:
    """Row k of the engine is the user's `order[k]`; rank r owns rows `cuts[r]:cuts[r + 1]`.

    A block of vectors is an array with this rank's rows.
    """

    comm: Communicator
    team: Team
    order: np.ndarray
    cuts: np.ndarray
    #: Runs of this many rows stay together: 2 for the parts of a complex row, or else 1.
    unit: int

    @classmethod
    def on_one_rank(cls, n: int, team: Team) -> "Layout":
        """All rows, in the user's order."""
        return cls(Communicator(), team, np.arange(n, dtype=np.int32), np.array([0, n]), 1)

    @property
    def n(self) -> int:
        return len(self.order)

    @property
    def own(self) -> slice:
        return slice(int(self.cuts[self.comm.rank]), int(self.cuts[self.comm.rank + 1]))

    @cached_property
    def rows(self) -> np.ndarray:
        """The engine's numbers of this rank's rows."""
        return np.arange(self.own.start, self.own.stop, dtype=np.int32)

    @cached_property
    def guard(self) -> MemoryGuard:
        return MemoryGuard(self.comm)

    @cached_property
    def position(self) -> np.ndarray:
        """The engine's number of each of the user's rows."""
        position = np.empty(self.n, np.int32)
        position[self.order] = np.arange(self.n, dtype=np.int32)
        return position

    def whole(self, part: np.ndarray) -> np.ndarray:
        """One number a row, from every rank."""
        return self.comm.concatenate(part)

    def random_vectors(self, count: int, seed: int) -> np.ndarray:
        """Entries of mean 0 and variance 1 that do not depend on the number of ranks.

        They are uniform, not signs, so that no state on two sites can be orthogonal to them.
        """
        bits = np.random.PCG64(seed).advance(self.own.start * count)
        return np.random.Generator(bits).uniform(-(3**0.5), 3**0.5, (len(self.rows), count))

    def unit_vectors(self, rows: np.ndarray) -> np.ndarray:
        return (self.rows[:, None] == rows).astype(float)

    def dots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The scalar product of each vector with its partner."""
        return self.comm.sum(vector_blocks.dots(first, second))

    def gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """first^H second, on every rank."""
        first, strips = first.conj(), tiles.shares(self.team, len(first), first.size)
        parts = tiles.in_threads(self.team, lambda rows: first[rows].T @ second[rows], strips)
        return np.asarray(self.comm.sum(sum(parts, np.zeros((first.shape[1], second.shape[1])))))

    def mixed(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """block @ weights, in the precision of the block."""
        return tiles.multiply(self.team, block, weights)

    def orthogonalise(self, vectors: np.ndarray, to: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """vectors -= alpha * to, each by its partner of norm 1 or 0. Returns alpha and the norms.

        Several ranks need one reduction and not two, unless a vector nearly cancels.
        """
        if self.comm.size == 1:
            alpha, left = self.dots(to, vectors), None
        else:
            pairs = (to, vectors), (to, to), (vectors, vectors)
            both, unit, before = self.comm.sum(np.array([vector_blocks.dots(*p) for p in pairs]))
            alpha = both / np.where(unit > 0, unit, 1)
            left = before - alpha * both
            left = left if (left >= _CANCELLED * before).all() else None
        vector_blocks.add(vectors, -alpha, to)
        return alpha, np.sqrt(self.dots(vectors, vectors) if left is None else left)

    def highest(self, values: np.ndarray, count: int) -> np.ndarray:
        """The rows with the `count` highest values, of which each rank gives its own."""
        best = np.argsort(-values, kind="stable")[:count]
        found = self.comm.concatenate(np.column_stack((values[best], self.rows[best])))
        return found[np.argsort(-found[:, 0], kind="stable")[:count], 1].astype(int)

    def route(
        self, rows: np.ndarray, matrix: scipy.sparse.csr_array
    ) -> list[tuple[np.ndarray, ...]]:
        """Send row k of `matrix` to the owner of `rows[k]`.

        Returns what arrives, in parcels of (rows, indptr, indices, data). Empty rows may stay away.
        """
        if self.comm.size == 1:
            return [(rows, matrix.indptr, matrix.indices, matrix.data)]
        filled = np.flatnonzero(np.diff(matrix.indptr))
        outgoing = {}
        for rank, picked in by_owner(self.cuts, rows[filled]):
            part = matrix[filled[picked]]
            outgoing[rank] = (rows[filled[picked]], part.indptr, part.indices, part.data)
        return [tuple(parcel) for parcel in self.comm.exchange(outgoing).values()]


def by_owner(cuts: np.ndarray, numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each rank that owns some of `numbers`, with the places of those in the array."""
    owners = np.searchsorted(cuts, numbers, side="right") - 1
    places = np.argsort(owners, kind="stable")
    counts = np.bincount(owners)
    ends = np.cumsum(counts)
    for rank in np.flatnonzero(counts):
        yield int(rank), places[ends[rank] - counts[rank] : ends[rank]]


def even_cuts(count: int, parts: int) -> np.ndarray:
    """The ends of `parts` runs of `count` items."""
    return np.arange(parts + 1) * count // parts


def balanced_cuts(costs: np.ndarray, parts: int) -> np.ndarray:
    """The ends of `parts` runs of items with costs as equal as may be."""
    middles = np.cumsum(costs) - costs / 2
    cuts = np.searchsorted(middles, costs.sum() * np.arange(parts + 1) / parts)
    cuts[0], cuts[-1] = 0, len(costs)
    return cuts
