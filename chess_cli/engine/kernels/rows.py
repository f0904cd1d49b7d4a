"""Kernels on plain sparse rows (CSR) in float64."""

from typing import Any

import numpy as np

from ..jit import kernel
from ..shapes import BUNDLE
from .vector import add_row_to_bundle, add_row_to_half_bundle


@kernel
def multiply_rows(
    rows: Any, vectors: Any, alpha: float, beta: float, keep: float, out: Any, low: int, high: int
) -> None:
    """out = keep * out + alpha * rows @ vectors + beta * vectors, in the rows `low:high`.

    The width is a multiple of half a bundle.
    """
    indptr, indices, data = rows
    width = vectors.shape[1]
    for row in range(low, high):
        start = indptr[row]
        values = np.int64(data.ctypes.data) + start * data.itemsize
        where = np.int64(indices.ctypes.data) + start * indices.itemsize
        count = indptr[row + 1] - start
        for column in range(0, width, BUNDLE):
            source = np.int64(vectors.ctypes.data) + column * vectors.itemsize
            target = np.int64(out.ctypes.data) + (row * width + column) * out.itemsize
            own = source + row * width * vectors.itemsize
            arguments = (target, keep, own, beta, alpha, values, where, count, source, width)
            if column + BUNDLE <= width:
                add_row_to_bundle(out, arguments)
            else:
                add_row_to_half_bundle(out, arguments)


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
