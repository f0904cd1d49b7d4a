"""Moving elements between sparse rows, panels and stored blocks."""

from typing import Any

import numpy as np

from ...jit import brief_kernel, kernel
from ...shapes import BLOCK, BLOCKS_PER_PANEL, PANEL
from .recurrence import is_computed, open_tile
from .vector import add_block, copy_block, dot_tiles, extract_block, prefetch_block, square_of_block


@brief_kernel
def release_tiles(norms: Any, live: Any) -> None:
    """Empty a panel."""
    for k in range(live[-1]):
        norms[live[k]] = 0
    live[-1] = 0


@brief_kernel
def add_diagonal(target: Any, first_row: int, values: Any) -> None:
    """Element (first_row + c, c) of the panel += values[c]"""
    for c in range(len(values)):
        i = (first_row + c) // BLOCK
        open_tile(target, i)
        target[0][i, c % BLOCK * PANEL + c] += values[c]


@brief_kernel
def put_diagonal(target: Any, first_row: int, values: Any) -> None:
    """Element (first_row + c, c) of the panel = values[c]"""
    for c in range(len(values)):
        i = (first_row + c) // BLOCK
        open_tile(target, i)
        target[0][i, c % BLOCK * PANEL + c] = values[c]


@kernel
def add_blocks(
    target: Any, factor: float, a: Any, panel: int, threshold: float, half: bool, measure: bool
) -> None:
    """target += factor * the panel's blocks of A above `threshold`: all, or the computed `half`.

    With `measure`, the norms of the tiles are brought up to date.
    """
    first, last, rows, norms, addresses = a
    tiles, tile_norms, live = target
    for slot in range(BLOCKS_PER_PANEL):
        j = panel * BLOCKS_PER_PANEL + slot
        for entry in range(first[j], last[j]):
            if norms[entry] < threshold:
                break
            prefetch_block(tiles, (addresses[min(entry + 8, last[j] - 1)],))
            if not half or is_computed(np.int64(rows[entry]), panel):
                corner = open_tile(target, np.int64(rows[entry])) + slot * BLOCK * tiles.itemsize
                add_block(tiles, (corner, factor, addresses[entry]))
    for k in range(live[-1] if measure else 0):
        tile = np.int64(tiles.ctypes.data) + live[k] * tiles.strides[0]
        tile_norms[live[k]] = max(np.sqrt(dot_tiles(tiles, (tile, tile))), 1e-35)


@kernel
def add_tiles(target: Any, rows: Any, tiles: Any) -> None:
    """Tile rows[k] of the panel += tiles[k]"""
    for k in range(len(rows)):
        open_tile(target, rows[k])
        tile, added = target[0][rows[k]], tiles[k]
        for place in range(len(added)):
            tile[place] += added[place]


@kernel
def add_rows(target: Any, rows: Any, start: int, stop: int, columns: Any) -> None:
    """Column c of the panel += CSR row `start + c`, whose index k means `columns[k]`."""
    indptr, indices, data = rows
    tiles, norms, _ = target
    for row in range(start, stop):
        for k in range(indptr[row], indptr[row + 1]):
            i = np.int64(columns[indices[k]])
            if norms[i // BLOCK] == 0:
                open_tile(target, i // BLOCK)
            tiles[i // BLOCK, i % BLOCK * PANEL + row - start] += data[k]


@kernel
def pack(source: Any, panel: int, threshold: float, values: Any, keys: Any, norms: Any) -> int:
    """Store the computed half of the panel's blocks, those above `threshold`. Returns their number.

    A row of `keys` is a block's row, column and address.
    """
    tiles, _, live = source
    count = 0
    for k in range(live[-1]):
        i = np.int64(live[k])
        if not is_computed(i, panel):
            continue
        for slot in range(BLOCKS_PER_PANEL):
            j = panel * BLOCKS_PER_PANEL + slot
            if i < j and i // BLOCKS_PER_PANEL == panel:
                continue
            if i == j:
                for r in range(BLOCK):
                    for c in range(r):
                        below, above = r * PANEL + slot * BLOCK + c, c * PANEL + slot * BLOCK + r
                        tiles[i, below] = tiles[i, above] = (tiles[i, below] + tiles[i, above]) / 2
            corner = np.int64(tiles.ctypes.data) + i * tiles.strides[0]
            corner += slot * BLOCK * tiles.itemsize
            norm = np.sqrt(square_of_block(tiles, (corner,)))
            if norm > threshold:
                address = np.int64(values.ctypes.data) + count * values.strides[0]
                extract_block(tiles, (address, corner))
                keys[count, 0], keys[count, 1], keys[count, 2] = i, j, address
                norms[count] = norm
                count += 1
    return count


@kernel
def gather_blocks(addresses: Any, out: Any) -> None:
    """out[k] = the block at addresses[k]"""
    for k in range(len(addresses)):
        prefetch_block(out, (addresses[min(k + 8, len(addresses) - 1)],))
        copy_block(out, (np.int64(out.ctypes.data) + k * out.strides[0], addresses[k]))


@kernel
def add_column_dots(x: Any, y: Any, out: Any) -> None:
    """out[c] += <column c of X, column c of Y>, in float64."""
    for k in range(x[2][-1]):
        i = x[2][k]
        if y[1][i] != 0:
            for r in range(BLOCK):
                for c in range(PANEL):
                    out[c] += np.float64(x[0][i, r * PANEL + c]) * y[0][i, r * PANEL + c]


@kernel
def quadratic_diagonal(
    x: Any, first_row: int, square: float, linear: float, constant: float, out: Any
) -> None:
    """out, which is zero, becomes the panel's diagonal of square X^2 + linear X + constant."""
    add_column_dots(x, x, out)
    for c in range(PANEL):
        i = (first_row + c) // BLOCK
        own = x[0][i, c % BLOCK * PANEL + c] if x[1][i] != 0 else 0.0
        out[c] = square * out[c] + linear * own + constant


@kernel
def dot_of_halves(x: Any, y: Any, panel: int) -> float:
    """This panel's part of Tr(X Y), from the computed halves of two symmetric matrices."""
    total = 0.0
    for k in range(x[2][-1]):
        i = x[2][k]
        if y[1][i] != 0:
            offset = i * x[0].strides[0]
            tiles = np.int64(x[0].ctypes.data) + offset, np.int64(y[0].ctypes.data) + offset
            total += (1 + (i // BLOCKS_PER_PANEL != panel)) * dot_tiles(x[0], tiles)
    return total


@kernel
def count_large(x: Any, threshold: float, counts: Any) -> None:
    """counts[c] += the elements of column c above `threshold`."""
    tiles, _, live = x
    for k in range(live[-1]):
        for r in range(BLOCK):
            line = tiles[live[k], r * PANEL :]
            for c in range(len(counts)):
                counts[c] += abs(line[c]) > threshold


@kernel
def panel_to_rows(tiles: Any, order: Any, threshold: float, lines: Any, out: Any) -> None:
    """Write the elements that `count_large` counts as CSR rows, with indices in this `order`."""
    starts, indices, data = out
    for k in range(len(order)):  # Transposing first lets the second loop read in sequence.
        i = np.uint32(order[k])
        line = tiles[i // BLOCK, i % BLOCK * PANEL :]
        for c in range(PANEL):
            lines[c, k] = line[c]
    for c in range(PANEL):
        at, end = np.uint64(starts[c]), np.uint64(starts[c + 1])
        for k in range(len(order)):
            if at == end:
                break
            value = lines[c, k]
            indices[at], data[at] = order[k], value
            at += np.uint64(abs(value) > threshold)  # Not a branch, which would be mispredicted.
