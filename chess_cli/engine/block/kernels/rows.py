"""Kernels on plain sparse rows (CSR)."""

from typing import Any

import numpy as np

from ...jit import kernel
from ...shapes import BUNDLE
from .vector import add_row_to_bundle, add_row_to_half_bundle


@kernel
def multiply_rows(
    rows: Any, vectors: Any, halo: Any, extra: Any, factors: Any, out: Any, which: Any
) -> None:
    """out = keep * out + alpha * rows @ vectors + beta * vectors + gamma * extra, in `which` rows.

    `factors` is (alpha, beta, gamma, keep). The rows of `halo` follow those of `vectors`. The
    width is a multiple of half a bundle.
    """
    indptr, indices, data = rows
    alpha, beta, gamma, keep = factors
    split, width = vectors.shape
    to_halo = np.int64(halo.ctypes.data) - np.int64(vectors.ctypes.data)
    to_halo -= split * width * vectors.itemsize
    for row in which:
        start = indptr[row]
        values = np.int64(data.ctypes.data) + start * data.itemsize
        where = np.int64(indices.ctypes.data) + start * indices.itemsize
        count = indptr[row + 1] - start
        for column in range(0, width, BUNDLE):
            source = np.int64(vectors.ctypes.data) + column * vectors.itemsize
            offset = (row * width + column) * out.itemsize
            target, own = np.int64(out.ctypes.data) + offset, np.int64(vectors.ctypes.data) + offset
            other = np.int64(extra.ctypes.data) + offset
            terms = (target, keep, own, beta, other, gamma, alpha, values, where, count)
            if column + BUNDLE <= width:
                add_row_to_bundle(out, (*terms, source, width, split, source + to_halo))
            else:
                add_row_to_half_bundle(out, (*terms, source, width, split, source + to_halo))


@kernel
def move_rows(rows: Any, starts: Any, names: Any, indices: Any, data: Any) -> None:
    """Copy each row to begin at `starts[row]`, with its index k renamed to `names[k]`."""
    for row in range(len(starts)):
        at = np.uint64(starts[row])
        for k in range(np.uint64(rows[0][row]), np.uint64(rows[0][row + 1])):
            indices[at] = names[np.uint32(rows[1][k])]
            data[at] = rows[2][k]
            at += np.uint64(1)


@kernel
def dot_rows(
    a: Any, a_names: Any, b: Any, b_names: Any, start: int, stop: int, line: Any, out: Any
) -> None:
    """out[row] = <row of A, row of B>, each with its own names for indices. `line` is zeros."""
    for row in range(start, stop):
        for k in range(np.uint64(a[0][row]), np.uint64(a[0][row + 1])):
            line[np.uint32(a_names[np.uint32(a[1][k])])] = a[2][k]
        total = 0.0
        for k in range(np.uint64(b[0][row]), np.uint64(b[0][row + 1])):
            total += line[np.uint32(b_names[np.uint32(b[1][k])])] * b[2][k]
        for k in range(np.uint64(a[0][row]), np.uint64(a[0][row + 1])):
            line[np.uint32(a_names[np.uint32(a[1][k])])] = 0
        out[row] = total


@kernel
def cut_rows(a: Any, a_names: Any, b: Any, b_names: Any, run: Any, seen: Any, scale: Any) -> float:
    """Copy A's values to the entries that B has too, in the rows `run`. `seen` is all -1.

    Returns the largest magnitude among the others, scaled by row and by column.
    """
    largest = 0.0
    for row in range(run[0], run[1]):
        start, top = b[0][row], 0.0
        for k in range(np.uint64(start), np.uint64(b[0][row + 1])):
            seen[np.uint32(b_names[np.uint32(b[1][k])])] = k
        for k in range(np.uint64(a[0][row]), np.uint64(a[0][row + 1])):
            name = np.uint32(a_names[np.uint32(a[1][k])])
            if seen[name] >= start:
                b[2][np.uint64(seen[name])] = a[2][k]
            else:
                top = max(top, abs(a[2][k]) * scale[name])
        largest = max(largest, top * scale[row])
    return largest


@kernel
def mark_indices(indices: Any, marks: Any) -> None:
    """marks[indices] = True"""
    for k in range(len(indices)):
        marks[np.uint32(indices[k])] = True


@kernel
def rename_indices(
    indptr: Any, indices: Any, names: Any, low: int, high: int, highest: Any
) -> None:
    """indices = names[indices] in the rows `low:high`, and `highest` gets each row's largest."""
    for row in range(low, high):
        top = np.int32(0)
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            indices[k] = name = names[np.uint32(indices[k])]
            top = max(top, name)
        highest[row] = top


@kernel
def sum_rows(
    a: Any, a_names: Any, factor: float, b: Any, b_names: Any, run: Any, seen: Any, out: Any
) -> None:
    """The rows `run` of A + factor B, with named indices. `seen` has a -1 for every name.

    A row has A's entries, and then those that only B has. If the CSR `out` has no room for entries,
    its starts get the length of the row before.
    """
    starts, indices, data = out
    fill, at = len(data) > 0, starts[run[0]] if len(data) else 0
    for row in range(run[0], run[1]):
        start = at
        for k in range(np.uint64(a[0][row]), np.uint64(a[0][row + 1])):
            name = np.uint32(a_names[np.uint32(a[1][k])])
            seen[name] = at
            if fill:
                indices[at], data[at] = name, a[2][k]
            at += 1
        for k in range(np.uint64(b[0][row]), np.uint64(b[0][row + 1])):
            name = np.uint32(b_names[np.uint32(b[1][k])])
            if seen[name] < start:
                if fill:
                    indices[at], data[at] = name, factor * b[2][k]
                at += 1
            elif fill:
                data[np.uint64(seen[name])] += factor * b[2][k]
        if not fill:
            starts[row + 1] = at - start
