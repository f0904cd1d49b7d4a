"""Symmetric results from the tiles of one triangle, and the rows that ranks pass round for them."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .. import tiles
from ..layout import Layout
from ..tiles import common, length, moved, parts

# Rows travel in pieces of this many: enough for BLAS's full rate, and a small part of a matrix.
PIECE = 1024
# Smaller tiles lose more in BLAS's copying than they save above the diagonal.
_SMALLEST_TILE = 256
# With this many tiles each, threads finish within a few per cent of each other.
_TILES_A_THREAD = 8

Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


def rows_of(layout: Layout, rank: int) -> slice:
    return slice(int(layout.cuts[rank]), int(layout.cuts[rank + 1]))


def from_rank(layout: Layout, root: int, array: np.ndarray | None) -> np.ndarray:
    """The array of rank `root`, on every rank."""
    outgoing = {} if array is None else {rank: [array] for rank in range(layout.comm.size)}
    return layout.comm.exchange(outgoing)[root][0]


def passed_round(
    layout: Layout, arrays: Sequence[np.ndarray]
) -> Iterator[tuple[slice, slice, list[np.ndarray]]]:
    """The other ranks' rows of the arrays, a piece at a time: (rows given, rows got, pieces)."""
    comm = layout.comm
    count = math.ceil(np.diff(layout.cuts).max() / PIECE)
    for number, given in enumerate(parts(layout.own, count)):
        mine = [array[moved(given, -layout.own.start)] for array in arrays]
        for step in range(1, comm.size):
            origin = (comm.rank - step) % comm.size
            pieces = comm.exchange({(comm.rank + step) % comm.size: mine})[origin]
            yield given, parts(rows_of(layout, origin), count)[number], pieces


class Assembly:
    """This rank's rows of a symmetric matrix, whose tiles may be computed on any rank."""

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        self._layout = layout
        self.matrix = np.empty((length(layout.own), layout.n), dtype)
        self._waiting: list[tuple[int, np.ndarray, np.ndarray]] = []

    def put(self, rows: slice, columns: slice, tile: np.ndarray) -> None:
        """Set a tile and its mirror image. Any thread may call this."""
        if rows == columns:
            self._send(rows, columns, (tile + tile.T) / 2, mirrored=False)
        else:
            self._send(rows, columns, tile, mirrored=False)
            self._send(columns, rows, tile.T, mirrored=True)

    def deliver(self) -> None:
        """Collective. Hand over the tiles that belong to other ranks."""
        outgoing: dict[int, list[np.ndarray]] = {}
        for rank, place, tile in self._waiting:
            outgoing.setdefault(rank, []).extend((place, tile))
        self._waiting.clear()
        for arrays in self._layout.comm.exchange(outgoing).values():
            arrived = list(zip(arrays[::2], arrays[1::2], strict=True))
            tiles.in_threads(self._layout.team, lambda pair: self._write(*pair), arrived)

    def _send(self, rows: slice, columns: slice, tile: np.ndarray, mirrored: bool) -> None:
        layout = self._layout
        first, last = np.searchsorted(layout.cuts, (rows.start, rows.stop - 1), side="right") - 1
        for rank in range(first, last + 1):
            theirs = common(rows, rows_of(layout, rank))
            part = tile[moved(theirs, -rows.start)]
            place, part = (
                np.array([theirs.start, columns.start, mirrored]),
                part.T if mirrored else part,
            )
            if rank == layout.comm.rank:
                self._write(place, part)
            else:
                self._waiting.append((rank, place, part))

    def _write(self, place: np.ndarray, tile: np.ndarray) -> None:
        row, column, mirrored = place
        corner = self.matrix[row - self._layout.own.start :, column:]
        if mirrored:
            tiles.transpose(tile, corner[: tile.shape[1], : len(tile)])
        else:
            corner[: len(tile), : tile.shape[1]] = tile


def _triangle(run: slice, count: int, halve: bool) -> list[tuple[slice, slice]]:
    """Tiles that cover the lower triangle. With `halve`, those on the diagonal are small."""
    sides = parts(run, max(min(count, length(run) // _SMALLEST_TILE), 1))
    below = [(rows, columns) for k, rows in enumerate(sides) for columns in sides[:k]]
    if halve and len(sides) > 1:
        return below + [tile for side in sides for tile in _triangle(side, 2, halve)]
    return below + [(side, side) for side in sides]


def symmetric_product(
    layout: Layout,
    pairs: Pairs,
    alpha: float = 1,
    plus: Sequence[tuple[float, np.ndarray]] = (),
    progress: Callable[[float], None] = lambda fraction: None,
) -> np.ndarray:
    """alpha sum(a b^T for a, b in pairs) + sum(factor * term), which must be symmetric.

    Each element is computed once, on one of the two ranks that hold it.
    """
    team, own = layout.team, layout.own
    result = Assembly(layout, pairs[0][0].dtype)

    def compute(rows: slice, columns: slice, pieces: Sequence[np.ndarray], first: int) -> None:
        if not length(rows) or not length(columns):
            return
        local, theirs = moved(rows, -own.start), moved(columns, -first)
        tile, *more = (
            tiles.times_transpose(a[local], b[theirs], rows == columns)
            for (a, _), b in zip(pairs, pieces, strict=True)
        )
        terms = [(alpha, each) for each in more] + [(f, term[local, columns]) for f, term in plus]
        tiles.accumulate(tile, alpha, terms)
        result.put(rows, columns, tile)

    seconds = [b for _, b in pairs]
    # BLAS itself does half of the work for a tile times its own transpose.
    halve = any(a is not b for a, b in pairs)
    count = max(math.isqrt(2 * _TILES_A_THREAD * team.size), length(own) // (2 * PIECE))
    places = _triangle(own, count, halve)
    places.sort(key=lambda place: -length(place[0]) * length(place[1]))
    tiles.in_threads(team, lambda place: compute(*place, seconds, own.start), places)
    progress(1 / layout.comm.size)
    for given, got, pieces in passed_round(layout, seconds):
        # Of two ranks, each multiplies the other's piece with its own later ones. They share the
        # tile between the two pieces.
        if given.start < got.start:
            blocks = [(given, parts(got, 2)[0]), (slice(given.stop, own.stop), got)]
        else:
            blocks = [(slice(parts(given, 2)[1].start, own.stop), got)]
        work = [
            (run, columns, pieces, got.start)
            for rows, columns in blocks
            for run in parts(rows, team.size)
        ]
        tiles.in_threads(team, lambda item: compute(*item), work)
        result.deliver()
    return result.matrix
