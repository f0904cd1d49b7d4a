"""The one multiplication kernel: Y = alpha A X + beta X + gamma Y + delta E on a panel.

A panel is `(tiles, norms, live)`: a dense column of tiles, their Frobenius norms, and the list of
those in use, whose length is `live[-1]`. A tile not in use has norm 0 and arbitrary content.
An operator is `(first, last, rows, norms, addresses)`: block column j has the entries
`first[j]:last[j]`, in order of falling norm.
"""

from typing import Any

import numpy as np

from ...jit import kernel, subroutine
from ...shapes import BLOCKS_PER_PANEL
from .vector import (
    FLUSH_DENORMALS,
    PREFETCH_DISTANCE,
    PRODUCTS_AT_ONCE,
    add_block_products,
    clear_tile,
    dot_tiles,
    mask_tile,
    mix_tiles,
    narrow_block,
    narrow_tile,
    prefetch_entries,
    swap_denormal_mode,
)

# Products screened out of the diagonal are squares, which add up where others cancel and would
# spoil every trace. The diagonal tiles are therefore screened this much more finely.
DIAGONAL_SCREENING = 1 / 256
#: Dividing by BLOCKS_PER_PANEL, without the test for a negative number.
PANEL_SHIFT = BLOCKS_PER_PANEL.bit_length() - 1
# Tiles below this norm are multiplied first, so that large terms do not swallow them in float32.
_SMALL_TILE = 0.03
# The start of a column of the index is requested this many columns before its turn.
_COLUMNS_AHEAD = 3
#: Products up to this many thresholds are taken in float32, where each is rounded by a sixteenth
#: of a threshold. That is nearly all of them, and they take half of the time.
SINGLE_RANGE = 2.0**20
#: Below this threshold, the terms of such products would underflow.
LEAST_IN_SINGLE = 1e-25
# Looking at this many places takes a small part of the time of one block product.
_WORTH_SORTING = 32
# The prefetch reads this far past the end of the list of products.
TASK_PADDING = PREFETCH_DISTANCE + 1


@subroutine
def is_computed(row_block: int, panel: int) -> bool:
    """Whether this tile of a symmetric result is computed, and not taken from its mirror image.

    A chequerboard, unlike a triangle, halves the work of every panel. Diagonal tiles are computed.
    """
    other = row_block >> PANEL_SHIFT
    return ((other + panel) & 1) == (other < panel)


@subroutine
def open_tile(panel: Any, i: int) -> int:
    """The address of tile i, which is zeroed and listed if it was not in use."""
    tiles, norms, live = panel
    address = np.int64(tiles.ctypes.data) + i * tiles.strides[0]
    if norms[i] == 0:
        clear_tile(tiles, (address,))
        norms[i] = 1
        live[live[-1]] = i
        live[-1] += 1
    return address


@subroutine
def _add_panel(y: Any, factor: float, x: Any, panel: int, half: bool) -> None:
    tiles, _, live = x
    for k in range(live[-1] if factor != 0 else 0):
        if half and not is_computed(np.int64(live[k]), panel):
            continue
        source = np.int64(tiles.ctypes.data) + live[k] * tiles.strides[0]
        mix_tiles(tiles, (open_tile(y, live[k]), 1.0, factor, source))


@subroutine
def move_sums(y: Any, sums: Any) -> None:
    """Add a panel in float32 to Y, and empty it."""
    tiles, norms, live = sums
    for k in range(live[-1]):
        i = np.int64(live[k])
        open_tile(y, i)
        target, source, norms[i] = y[0][i], tiles[i], 0
        for c in range(len(source)):
            target[c] += source[c]
    live[-1] = 0


@subroutine
def _sort_marked(numbers: Any, count: int, marks: Any) -> None:
    """Sort the first `count` numbers, which are the places where `marks` is not zero.

    Neighbours' blocks then share pages of memory. It is left undone if they are far apart.
    """
    low, high = len(marks), 0
    for k in range(count):
        low, high = min(low, numbers[k]), max(high, numbers[k])
    if high - low < _WORTH_SORTING * count:
        at = np.uint64(0)
        for i in range(np.uint64(low), np.uint64(high + 1)):
            numbers[at] = i
            at += np.uint64(marks[i] != 0)


@subroutine
def _run_tasks(
    y: Any, alpha: float, x_tiles: Any, allowed: Any, count: int, scratch: Any, narrowed: Any
) -> int:
    """Sort the listed products by row and sum each row in registers. Returns how many were done.

    A product is listed as the address of a block, and its row and column in one word. If `narrowed`
    has room, the blocks are in float64 and are rounded into it on the way.
    """
    listed, tasks, ends, touched = scratch
    first_tile, tile_bytes = np.int64(x_tiles.ctypes.data), x_tiles.strides[0]
    rows = 0
    for k in range(np.uint64(count)):
        i = np.uint64(listed[k, 1] >> 32)
        touched[np.uint64(rows)] = i
        rows += ends[i] == 0
        ends[i] += 1
    _sort_marked(touched, rows, ends)
    start = 0
    for k in range(rows):
        size = ends[touched[k]]
        ends[touched[k]] = start
        start += size
    for k in range(np.uint64(count)):
        i = np.uint64(listed[k, 1] >> 32)
        at = np.uint64(ends[i])
        ends[i] += 1
        tasks[at, 0] = listed[k, 0]
        tasks[at, 1] = first_tile + (listed[k, 1] & 0xFFFFFFFF) * tile_bytes
    start = done = 0
    for k in range(rows):
        i = touched[k]
        if len(allowed) == 0 or allowed[i] != 0:
            tile = open_tile(y, i)
            for low in range(start, ends[i], PRODUCTS_AT_ONCE):
                first_task = np.int64(tasks.ctypes.data) + low * tasks.strides[0]
                size = min(ends[i] - low, PRODUCTS_AT_ONCE)
                for t in range(size if len(narrowed) else 0):
                    block, later = tasks[low + t, 0], tasks[low + t + PREFETCH_DISTANCE, 0]
                    copy = np.int64(narrowed.ctypes.data) + t * narrowed.strides[0]
                    narrow_block(narrowed, (copy, block & -2, later))
                    tasks[low + t, 0] = copy | block & 1
                add_block_products(x_tiles, (tile, alpha, first_task, size))
            done += ends[i] - start
        start = ends[i]
        ends[i] = 0
    return done


@subroutine
def _add_product(
    y: Any,
    alpha: float,
    a: Any,
    x: Any,
    allowed: Any,
    threshold: float,
    ceiling: float,
    panel: int,
    half: bool,
    columns: int,
    scratch: Any,
    narrowed: Any,
) -> int:
    """Y += alpha A X, with the products whose norms multiply to from `threshold` to `ceiling`.

    A call with this `ceiling` as its threshold takes exactly the larger ones. Outside the
    panel's own rows, only the first `columns` tiles of X count.
    """
    first, last, rows, norms, addresses = a
    x_tiles, x_norms, x_live = x
    listed = scratch[0]
    full = len(listed) - BLOCKS_PER_PANEL * len(x_norms) - TASK_PADDING
    count = done = np.int64(0)
    _sort_marked(x_live, x_live[-1], x_norms)
    for small in range(1, -1, -1):
        for k in range(columns):
            j = np.int64(x_live[k])
            if (x_norms[j] < _SMALL_TILE) != small:
                continue
            ahead = first[x_live[min(k + _COLUMNS_AHEAD, x_live[-1] - 1)]]
            prefetch_entries(norms, (np.int64(norms.ctypes.data) + 4 * ahead,))
            prefetch_entries(rows, (np.int64(rows.ctypes.data) + 4 * ahead,))
            prefetch_entries(addresses, (np.int64(addresses.ctypes.data) + 8 * ahead,))
            least, most = np.float32(threshold / x_norms[j]), np.float32(ceiling / x_norms[j])
            start = first[j]
            while ceiling < np.inf and start < last[j] and not norms[start] < most:
                start += 1
            for entry in range(np.uint64(start), np.uint64(last[j])):
                if norms[entry] < least:
                    break
                i = np.int64(rows[entry])
                listed[np.uint64(count), 0] = addresses[entry]
                listed[np.uint64(count), 1] = i << 32 | j
                wanted = (i >> PANEL_SHIFT != panel) & (is_computed(i, panel) | (not half))
                count += np.int64(wanted)  # A branch would be mispredicted half of the time.
            if count > full:
                done += _run_tasks(y, alpha, x_tiles, allowed, count, scratch, narrowed)
                count = np.int64(0)
    done += _run_tasks(y, alpha, x_tiles, allowed, count, scratch, narrowed)
    count = np.int64(0)
    for own in range(BLOCKS_PER_PANEL * max(panel, 0), BLOCKS_PER_PANEL * (panel + 1)):
        for entry in range(last[own] - 1, first[own] - 1, -1):  # A row is its column, transposed.
            j = np.int64(rows[entry])
            listed[count, 0] = addresses[entry] ^ 1
            listed[count, 1] = own << 32 | j
            size = norms[entry] * x_norms[j] / DIAGONAL_SCREENING
            count += np.int64((size > threshold) & (size <= ceiling))
    return done + _run_tasks(y, alpha, x_tiles, allowed, count, scratch, narrowed)


@subroutine
def _add_small_products(
    y: Any,
    alpha: float,
    a: Any,
    x: Any,
    allowed: Any,
    threshold: float,
    panel: int,
    half: bool,
    columns: int,
    scratch: Any,
    single: Any,
) -> int:
    """Those products of `_add_product` in float64 that may as well be taken in float32."""
    x_single, sums, narrowed = single
    for k in range(x[2][-1]):
        target = np.int64(x_single.ctypes.data) + x[2][k] * x_single.strides[0]
        narrow_tile(x_single, (target, np.int64(x[0].ctypes.data) + x[2][k] * x[0].strides[0]))
    x_single, ceiling = (x_single, x[1], x[2]), SINGLE_RANGE * threshold
    done = _add_product(
        sums,
        alpha,
        a,
        x_single,
        allowed,
        threshold,
        ceiling,
        panel,
        half,
        columns,
        scratch,
        narrowed,
    )
    move_sums(y, sums)
    return done


@subroutine
def _screen(y: Any, x: Any, mask: Any, threshold: float, traces: Any) -> None:
    """Mask Y, measure its tiles and drop the small ones. Adds <Y, Y> and <Y, X> to `traces`."""
    tiles, norms, live = y
    kept = 0
    for k in range(live[-1]):
        i = live[k]
        offset = i * tiles.strides[0]
        tile = np.int64(tiles.ctypes.data) + offset
        norms[i] = 0
        if mask[2][-1]:
            if mask[1][i] == 0:
                continue
            mask_tile(tiles, (tile, np.int64(mask[0].ctypes.data) + offset))
        square = dot_tiles(tiles, (tile, tile))
        traces[0] += square
        if x[1][i] != 0:
            traces[1] += dot_tiles(tiles, (tile, np.int64(x[0].ctypes.data) + offset))
        if square > max(threshold * threshold, 1e-70):  # The norm must not underflow in float32.
            norms[i] = np.sqrt(square)
            live[kept] = i
            kept += 1
    live[-1] = kept


@kernel
def recur(
    a: Any,
    x: Any,
    y: Any,
    e: Any,
    mask: Any,
    steps: Any,
    panel: int,
    half: bool,
    own_rows: bool,
    traces: Any,
    scratch: Any,
    single: Any,
) -> int:
    """For each row (alpha, beta, gamma, delta, threshold) of `steps`, update Y and swap it with X.

    Y keeps only the elements that are not zero in `mask`, unless that is empty. With `half` the
    last step gives only the tiles that `is_computed` names. A negative `panel` has no diagonal.
    With `own_rows`, only the panel's own rows of A X are added. `single` is room in float32 for the
    tiles of X, a panel and a few blocks; it has no rows if the work is in float32 anyway. Returns
    the number of block products.
    """
    mode = swap_denormal_mode(x[0], (FLUSH_DENORMALS,))
    allowed = mask[1][: len(mask[1]) if mask[2][-1] else 0]
    done = 0
    for step in range(len(steps)):
        alpha, gamma, threshold = steps[step, 0], steps[step, 2], steps[step, 4]
        tiles, norms, live = y
        for k in range(live[-1] if gamma != 1 else 0):
            if gamma == 0:
                norms[live[k]] = 0
            else:
                tile = np.int64(tiles.ctypes.data) + live[k] * tiles.strides[0]
                mix_tiles(tiles, (tile, gamma, 0.0, tile))
        if gamma == 0:
            live[-1] = 0
        last = half and step == len(steps) - 1
        if alpha != 0:
            least, columns = threshold / abs(alpha), np.int64(0 if own_rows else x[2][-1])
            if len(single[0]) and least > LEAST_IN_SINGLE:
                done += _add_small_products(
                    y, alpha, a, x, allowed, least, panel, last, columns, scratch, single
                )
                least *= SINGLE_RANGE
            done += _add_product(
                y, alpha, a, x, allowed, least, np.inf, panel, last, columns, scratch, single[2][:0]
            )
        # These large terms come last, as they would swallow the many small products in float32.
        _add_panel(y, steps[step, 1], x, panel, last)
        _add_panel(y, steps[step, 3], e, panel, last)
        _screen(y, x, mask, threshold, traces[step])
        x, y = y, x
    swap_denormal_mode(x[0], (mode,))
    return done
