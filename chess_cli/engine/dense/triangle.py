"""A triangular matrix T in panels of rows, which are dealt to the ranks in turn.

The work on a row grows with its length, so runs of rows would leave the first ranks idle.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import tiles
from ..layout import Layout
from ..tiles import common, length, moved
from .rows import gathered
from .symmetric import Assembly, from_rank, passed_round, rows_of

# Taller panels bring BLAS nearer its full rate, but multiply more zeros next to the diagonal.
PANEL = 256
# Ranks wait for each other after this many panels, over which their work evens out.
_PANELS_AT_ONCE = 4

Panels = dict[int, np.ndarray]


def panel_rows(n: int) -> list[slice]:
    """Panels do not depend on the number of ranks, so neither does the rounding."""
    return tiles.runs(slice(0, n), PANEL)


def owner(layout: Layout, panel: int) -> int:
    """Back and forth, from the last panel on, which evens out the lengths."""
    size = layout.comm.size
    turn = ((layout.n - 1) // PANEL - panel) % (2 * size)
    return min(turn, 2 * size - 1 - turn)


def dealt(layout: Layout, values: np.ndarray, dtype: np.dtype) -> Panels:
    """This rank's panels of a matrix in the engine's rows, from the diagonal on, as copies."""
    everyone = panel_rows(layout.n)
    outgoing: dict[int, list[np.ndarray]] = {}
    for k, rows in enumerate(everyone):
        mine = moved(common(rows, layout.own), -layout.own.start)
        outgoing.setdefault(owner(layout, k), []).append(values[mine, rows.start :])
    pieces = list(zip(*layout.comm.exchange(outgoing).values(), strict=True))
    numbers = [k for k in range(len(everyone)) if owner(layout, k) == layout.comm.rank]
    joined = tiles.in_threads(layout.team, partial(np.concatenate, dtype=dtype), pieces)
    return dict(zip(numbers, joined, strict=True))


@dataclass(frozen=True)
class Triangle:
    layout: Layout
    lower: bool
    dtype: np.dtype
    #: This rank's panels by their number, each with the columns of `span`.
    panels: Panels

    def rows(self, k: int) -> slice:
        return slice(k * PANEL, min((k + 1) * PANEL, self.layout.n))

    def span(self, k: int) -> slice:
        rows = self.rows(k)
        return slice(0, rows.stop) if self.lower else slice(rows.start, self.layout.n)

    @property
    def _longest_first(self) -> list[int]:
        return sorted(self.panels, reverse=self.lower)

    def _each(self, work: Callable[[int], np.ndarray]) -> Panels:
        numbers = self._longest_first
        return dict(zip(numbers, tiles.in_threads(self.layout.team, work, numbers), strict=True))

    def cast(self, dtype: np.dtype) -> "Triangle":
        if dtype == self.dtype:
            return self

        def copy(k: int) -> np.ndarray:
            panel = np.empty(self.panels[k].shape, dtype)
            tiles.accumulate(panel, 0, [(1, self.panels[k])])
            return panel

        return replace(self, dtype=dtype, panels=self._each(copy))

    def transposed(self) -> "Triangle":
        layout, count = self.layout, len(panel_rows(self.layout.n))
        mirror = replace(self, lower=not self.lower)

        def meets(k: int) -> range:
            """The panels of the mirror image that cross panel k."""
            return range(k + 1) if self.lower else range(k, count)

        outgoing: dict[int, list[np.ndarray]] = {}
        for k in sorted(self.panels):
            for j in meets(k):
                tile = self.panels[k][:, moved(self.rows(j), -self.span(k).start)]
                outgoing.setdefault(owner(layout, j), []).append(tile)
        arrived = {rank: iter(got) for rank, got in layout.comm.exchange(outgoing).items()}
        found: dict[int, list[tuple[int, np.ndarray]]] = {j: [] for j in self.panels}
        for k in range(count):
            for j in filter(found.__contains__, meets(k)):
                found[j].append((k, next(arrived[owner(layout, k)])))

        def join(j: int) -> np.ndarray:
            span = mirror.span(j)
            panel = np.empty((length(self.rows(j)), length(span)), self.dtype)
            for k, tile in found[j]:
                tiles.transpose(tile, panel[:, moved(self.rows(k), -span.start)])
            return panel

        return replace(mirror, panels=self._each(join))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """T vectors"""
        out = np.empty(vectors.shape, vectors.dtype)
        for columns, whole in gathered(self.layout, vectors):
            self._times_whole(whole, out[:, columns])
        return out

    def _times_whole(self, whole: np.ndarray, out: np.ndarray) -> None:
        layout = self.layout

        def product(k: int) -> np.ndarray:
            result = np.empty((len(self.panels[k]), whole.shape[1]), self.dtype)
            tiles.matmul(self.panels[k], whole[self.span(k)], result)
            return result

        outgoing: dict[int, list[np.ndarray]] = {}
        for k, result in self._each(product).items():
            for rank in range(layout.comm.size):
                if length(rows := common(self.rows(k), rows_of(layout, rank))):
                    part = result[moved(rows, -self.rows(k).start)]
                    outgoing.setdefault(rank, []).extend((np.array([rows.start]), part))
        for arrays in layout.comm.exchange(outgoing).values():
            for (start,), part in zip(arrays[::2], arrays[1::2], strict=True):
                out[start - layout.own.start :][: len(part)] = part

    def congruence(self, matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """T matrix T^T in n^3 operations: one triangle of it needs only that of T matrix."""
        halves = {k: np.empty_like(panel) for k, panel in self.panels.items()}

        def extend(item: tuple[int, slice, np.ndarray]) -> None:
            k, rows, piece = item
            span, needed = self.span(k), common(rows, self.span(k))
            out = halves[k][:, moved(needed, -span.start)]
            np.matmul(self.panels[k], piece[moved(needed, -rows.start), span].T, out=out)
            tiles.accumulate(out, 1, [])

        others = ((got, piece) for _, got, (piece,) in passed_round(self.layout, [matrix]))
        for rows, piece in itertools.chain([(self.layout.own, matrix)], others):
            work = [(k, rows, piece) for k in self._longest_first]
            tiles.in_threads(self.layout.team, extend, work)
        return self._times_transpose(halves, dtype)

    def gram(self) -> np.ndarray:
        """T T^T"""
        return self._times_transpose(self.panels, self.dtype)

    def _times_transpose(self, left: Panels, dtype: np.dtype) -> np.ndarray:
        """left T^T, which is symmetric, from the panels of `left` on the pattern of T."""
        layout, result = self.layout, Assembly(self.layout, dtype)

        def compute(item: tuple[int, int, np.ndarray]) -> None:
            k, j, panel = item
            part = left[k][:, moved(self.span(j), -self.span(k).start)]
            tile = tiles.times_transpose(part, panel, k == j).astype(dtype, copy=False)
            tiles.flush(tile)
            result.put(self.rows(k), self.rows(j), tile)

        count = len(panel_rows(layout.n))
        for group in tiles.runs(
            slice(0, count), count if layout.comm.size == 1 else _PANELS_AT_ONCE
        ):
            work = []
            for j in range(group.start, group.stop):
                panel = from_rank(layout, owner(layout, j), self.panels.get(j))
                work += [(k, j, panel) for k in left if (k >= j if self.lower else k <= j)]
            work.sort(key=lambda item: -item[2].size)
            tiles.in_threads(layout.team, compute, work)
            result.deliver()
        return result.matrix
