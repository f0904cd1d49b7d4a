"""Y += alpha A X on a panel, with the small products in 16-bit integers.

A is `(places, starts, rows, sizes, units, blocks, values)`, and lists tiles: eight rows of a panel.
A tile is about its `values` times its unit, and exactly its four `blocks`, by address or as 0.
`starts[places[K]]` cuts those of panel K into runs of rows, each in order of falling size. A run
has every other panel of a range of rows, so that half of a symmetric result needs all or none.

X is taken in squares of four tiles: `(columns, sizes, units, pairs)`, with the panel of A for each.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...jit import kernel, subroutine
from ...processor import VECTORS
from ...shapes import BLOCK, BLOCKS_PER_PANEL, PANEL, TILE
from .emitter import I32, I64, INTEGER, REAL, Emitter, instruction, prefetch
from .recurrence import PANEL_SHIFT, TASK_PADDING, is_computed, move_sums, open_tile
from .vector import FLUSH_DENORMALS, add_block_products, swap_denormal_mode

# The longest row of a tile and the longest column of X are scaled to this. By Cauchy and Schwarz
# no sum of their products then overflows 32 bits, and no element 16.
_LONGEST = 32700.0
#: The sums of so many tiles stay in the level 2 cache.
ROWS_A_RUN = 256
# A tile is requested this many products before its turn.
_AHEAD = 4
_I16 = ir.IntType(16)


def _sums_of_pairs(e: Emitter, first: Any, second: Any) -> Any:
    """first[2 k] second[2 k] + first[2 k + 1] second[2 k + 1], which is one instruction on x86."""
    b = e.builder
    short, long = (ir.VectorType(kind, 2 * e.lanes) for kind in (_I16, I32))
    products = b.mul(*(b.sext(b.bitcast(each, short), long) for each in (first, second)))
    even, odd = (e.shuffle(products, products, [*range(k, 2 * e.lanes, 2)]) for k in (0, 1))
    return b.add(even, odd)


@instruction(types.void, INTEGER, REAL, INTEGER, INTEGER, INTEGER, INTEGER)
def _add_integer_product(e: Emitter, *arguments: Any) -> None:
    """tile += unit * values @ pairs, and request a later tile and its values.

    `pairs` has each two rows of the right factor interleaved. Two integers move as one float32.
    """
    tile, unit, values, pairs, later_tile, later_values = arguments
    b, across = e.builder, min(PANEL // e.lanes, 4)
    rows, columns = VECTORS.registers // 2 // across, across * e.lanes
    patches, unit = TILE // (rows * columns), e.spread(unit)
    zero = ir.Constant(ir.VectorType(I32, e.lanes), None)
    sums = [cgutils.alloca_once(b, zero.type) for _ in range(rows * across)]
    with cgutils.for_range(b, I64(patches)) as patch:
        top = b.mul(b.urem(patch.index, I64(BLOCK // rows)), I64(rows))
        left = b.mul(b.udiv(patch.index, I64(BLOCK // rows)), I64(columns))
        for later, size in ((later_tile, TILE // patches), (later_values, TILE // patches // 2)):
            prefetch(b, e.advance(later, b.mul(patch.index, I64(size))), size * e.size)
        own, source = e.advance(values, b.mul(top, I64(PANEL // 2))), e.advance(pairs, left)
        for variable in sums:
            b.store(zero, variable)
        for k in range(PANEL // 2):
            x = [e.load(source, k * PANEL + v * e.lanes) for v in range(across)]
            for r in range(rows):
                a = e.broadcast(own, r * PANEL // 2 + k)
                for v, variable in enumerate(sums[r * across : (r + 1) * across]):
                    b.store(b.add(b.load(variable), _sums_of_pairs(e, a, x[v])), variable)
            e.settle(sums)
        corner = e.advance(tile, b.add(b.mul(top, I64(PANEL)), left))
        for number, variable in enumerate(sums):
            offset = number // across * PANEL + number % across * e.lanes
            total = b.sitofp(b.load(variable), e.vector)
            e.store(e.fma(unit, total, e.load(corner, offset)), corner, offset)


@kernel
def count_tiles(a: Any, low: int, high: int, seen: Any, counts: Any) -> None:
    """Those of the panels `low:high` of an index. `seen` has a -1 for every block row."""
    first, last, rows = a[:3]
    for panel in range(low, high):
        count = 0
        for j in range(panel * BLOCKS_PER_PANEL, (panel + 1) * BLOCKS_PER_PANEL):
            for entry in range(np.uint64(first[j]), np.uint64(last[j])):
                i = np.uint32(rows[entry])
                count += seen[i] != panel
                seen[i] = panel
        counts[panel] = count


@kernel
def round_tiles(index: Any, tiles: Any, panel: int, places: Any, a: Any) -> None:
    """Fill in a panel of A, whose rows are set, from its `tiles`. `places` is room for rows."""
    _, _, rows, _, units, blocks, values = a
    for at in range(a[1][a[0][panel], 0], a[1][a[0][panel], -1]):
        tile, out, longest = tiles[rows[at]], values[at], 1e-70
        for r in range(BLOCK):
            s = t = u = v = 0.0
            for c in range(r * PANEL, (r + 1) * PANEL, 4):
                s, t = s + np.float64(tile[c]) ** 2, t + np.float64(tile[c + 1]) ** 2
                u, v = u + np.float64(tile[c + 2]) ** 2, v + np.float64(tile[c + 3]) ** 2
            longest = max(longest, s + t + u + v)
        scale = _LONGEST / np.sqrt(longest)
        for c in range(len(out)):
            out[c] = np.int32(np.rint(scale * tile[c]))
        units[at], places[rows[at]] = 1 / scale, at
    for slot in range(BLOCKS_PER_PANEL):
        j = panel * BLOCKS_PER_PANEL + slot
        for entry in range(index[0][j], index[1][j]):
            blocks[places[index[2][entry]], slot] = index[4][entry]


@subroutine
def _round_square(x: Any, first: int, pairs: Any, squares: Any) -> float:
    """Four tiles of X as interleaved integers. Returns their unit."""
    tiles, norms, _ = x
    for c in range(len(squares)):
        squares[c] = 0
    for j in range(first, first + BLOCKS_PER_PANEL):
        for r in range(BLOCK if norms[j] else 0):
            line = tiles[j, r * PANEL :]
            for c in range(len(squares)):
                squares[c] += np.float64(line[c]) ** 2
    longest = 1e-70
    for c in range(len(squares)):
        longest = max(longest, squares[c])
    scale = _LONGEST / np.sqrt(longest)
    for k in range(PANEL // 2):
        j, out = first + 2 * k // BLOCK, pairs[k]
        upper, lower = tiles[j, 2 * k % BLOCK * PANEL :], tiles[j, (2 * k % BLOCK + 1) * PANEL :]
        for c in range(len(out)):
            low, high = np.int32(np.rint(scale * upper[c])), np.int32(np.rint(scale * lower[c]))
            out[c] = (low & 0xFFFF | high << 16) if norms[j] else 0
    return 1 / scale  # type: ignore[no-any-return]


@subroutine
def _list_tiles(
    a: Any, square: int, run: Any, limits: Any, panel: int, half: bool, listed: Any, count: int
) -> int:
    """Append the wanted tiles of a run whose sizes lie within the limits. Returns the new count."""
    rows, sizes = a[2:4]
    for at in range(np.uint64(run[0]), np.uint64(run[1])):
        if sizes[at] < limits[0]:
            break
        i = np.int64(rows[at])
        listed[np.uint64(count), 0], listed[np.uint64(count), 1] = at, square
        wanted = (i >> PANEL_SHIFT != panel) & (is_computed(i, panel) | (not half))
        count += wanted & (sizes[at] < limits[1])
    return count


@subroutine
def _add_exactly(y: Any, alpha: float, a: Any, x: Any, count: int, room: Any) -> int:
    """The products of the listed tiles, by their blocks. Returns the number of those."""
    rows, blocks, (x_tiles, x_norms, _), (_, listed, tasks, (columns, _, _, _)) = (
        a[2],
        a[5],
        x,
        room,
    )
    done = 0
    for k in range(count):
        first = columns[listed[k, 1]] * BLOCKS_PER_PANEL
        for slot in range(BLOCKS_PER_PANEL):
            tasks[done, 0] = block = blocks[listed[k, 0], slot]
            tasks[done, 1] = np.int64(x_tiles.ctypes.data) + (first + slot) * x_tiles.strides[0]
            done += (block != 0) & (x_norms[first + slot] != 0)
        listed[k, 1] = done
    start = 0
    for k in range(count):
        task = np.int64(tasks.ctypes.data) + start * tasks.strides[0]
        tile = open_tile(y, np.int64(rows[listed[k, 0]]))
        add_block_products(x_tiles, (tile, alpha, task, listed[k, 1] - start))
        start = listed[k, 1]
    return done


@subroutine
def _add_rounded(alpha: float, a: Any, count: int, room: Any) -> int:
    """The products of the listed tiles, in integers. Returns the number of block products."""
    (_, _, rows, _, units, _, values), (sums, listed, _, (_, _, x_units, pairs)) = a, room
    first, first_pairs = np.int64(values.ctypes.data), np.int64(pairs.ctypes.data)
    for k in range(count):
        at, square, later = listed[k, 0], listed[k, 1], listed[min(k + _AHEAD, count - 1), 0]
        tile, unit = open_tile(sums, np.int64(rows[at])), alpha * units[at] * x_units[square]
        operands = first + at * values.strides[0], first_pairs + square * pairs.strides[0]
        later_tile = np.int64(sums[0].ctypes.data) + rows[later] * sums[0].strides[0]
        _add_integer_product(
            sums[0], (tile, unit, *operands, later_tile, first + later * values.strides[0])
        )
    return BLOCKS_PER_PANEL * count


@kernel
def round_squares(x: Any, squares: Any, lengths: Any) -> None:
    """Fill in the units and the pairs of the squares of X. `lengths` is room for one row."""
    columns, _, units, pairs = squares
    for k in range(len(columns)):
        units[k] = _round_square(x, columns[k] * BLOCKS_PER_PANEL, pairs[k], lengths)


@kernel
def add_product(
    y: Any, alpha: float, a: Any, x: Any, limits: Any, panel: int, half: bool, room: Any
) -> int:
    """Y += alpha A X outside the panel's own rows. Returns the number of block products.

    Products below `limits[0]` are left out, and those up to `limits[1]` taken in integers. They
    come first, so that large terms do not swallow them in float32.
    """
    (places, starts), (sums, listed, tasks, (columns, sizes, _, _)) = a[:2], room
    mode = swap_denormal_mode(x[0], (FLUSH_DENORMALS,))
    done, full = np.int64(0), (len(tasks) - TASK_PADDING) // BLOCKS_PER_PANEL - ROWS_A_RUN
    for run in range(starts.shape[1] - 1):
        low = run // 2 * 2 * ROWS_A_RUN + run % 2 * BLOCKS_PER_PANEL
        high = low + 2 * ROWS_A_RUN - 2 * BLOCKS_PER_PANEL
        if half and not (is_computed(low, panel) or is_computed(high, panel)):
            continue
        for exactly in range(2):
            count = np.int64(0)
            for k in range(len(columns)):
                ends = starts[places[columns[k]]]
                least, most = (limits[1], np.inf) if exactly else limits
                within = least / sizes[k], most / sizes[k]
                count = _list_tiles(
                    a, k, (ends[run], ends[run + 1]), within, panel, half, listed, count
                )
                if count > full or k == len(columns) - 1:
                    if exactly:
                        done += _add_exactly(y, alpha, a, x, count, room)
                    else:
                        done += _add_rounded(alpha, a, count, room)
                    count = np.int64(0)
            move_sums(y, sums)
    swap_denormal_mode(x[0], (mode,))
    return int(done)
