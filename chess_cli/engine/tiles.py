"""Arithmetic on one rank's arrays, cut into strips and tiles for its threads.

The team's threads each call BLAS on one thread. BLAS's own threads would spin between calls, and
would leave the passes over memory to one core.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .team import Team

Item = TypeVar("Item")

# A few strips of this many elements stay in the level 2 cache between passes.
_STRIP = 2**16
# Waking a thread takes about as long as a pass over this many elements.
_WORTH_A_THREAD = 2**18
# BLAS first copies its operands into panels, which for a few vectors takes longer than the
# arithmetic. It skips the copy in a product of up to a million terms, so these are cut that small.
FEW_VECTORS, _SMALL_PRODUCT, _SMALL_ROWS = 32, 10**6, 16
# With rows this long, a compiled kernel saves more time than it takes to load.
_COMPILED_FROM = 2000
# This many rows of a transposition keep a cache line each in the level 1 cache.
_TRANSPOSED_ROWS = 128


@functools.cache
def _numpy_blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def in_threads(team: Team, work: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """`work(item)` for every item, in order."""
    if min(team.size, len(items)) <= 1:
        return [work(item) for item in items]
    with _numpy_blas().limit(limits=1):
        return team.map(lambda _, item: work(item), items)


def length(run: slice) -> int:
    return run.stop - run.start


def moved(run: slice, step: int) -> slice:
    return slice(run.start + step, run.stop + step)


def common(first: slice, second: slice) -> slice:
    start = max(first.start, second.start)
    return slice(start, max(start, min(first.stop, second.stop)))


def parts(run: slice, count: int) -> list[slice]:
    """`count` runs of nearly one length, some of which may be empty."""
    ends = [run.start + length(run) * k // count for k in range(count + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def runs(run: slice, longest: int) -> list[slice]:
    """Runs of length `longest`, and the rest."""
    return [slice(k, min(k + longest, run.stop)) for k in range(run.start, run.stop, longest)]


def _strips(array: np.ndarray) -> list[slice]:
    return runs(slice(0, len(array)), max(_STRIP // max(array.shape[1], 1), 1))


def by_strips(team: Team, array: np.ndarray, work: Callable[[slice], Any]) -> list[Any]:
    """`work(rows)` for strips of the array that fit the cache, in order."""
    strips = _strips(array)
    groups = runs(slice(0, len(strips)), 2 * _WORTH_A_THREAD // _STRIP)
    done = in_threads(team, lambda group: [work(rows) for rows in strips[group]], groups)
    return list(itertools.chain.from_iterable(done))


def flush(array: np.ndarray) -> None:
    """Round away what is so small that its square would be a denormal, which BLAS is slow on."""
    limits = np.finfo(array.dtype)
    offset = 2 * np.sqrt(limits.tiny) / limits.eps
    array += offset
    array -= offset


def accumulate(out: np.ndarray, keep: float, terms: Sequence[tuple[float, np.ndarray]]) -> None:
    """out = keep * out + sum(factor * term), flushed. With `keep` = 0, `out` may hold anything."""
    for rows in _strips(out):
        strip, rest = out[rows], terms
        if keep == 0:
            (factor, term), *rest = terms
            np.multiply(term[rows], float(factor), out=strip)
        elif keep != 1:
            strip *= float(keep)
        for factor, term in rest:
            strip += term[rows] if factor == 1 else float(factor) * term[rows]
        flush(strip)


def combination(
    team: Team, terms: Sequence[tuple[float, np.ndarray]], dtype: np.dtype
) -> np.ndarray:
    """sum(factor * term), as a new array of that precision."""
    out = np.empty(terms[0][1].shape, dtype)
    by_strips(team, out, lambda rows: accumulate(out[rows], 0, [(f, t[rows]) for f, t in terms]))
    return out


def transpose(source: np.ndarray, out: np.ndarray) -> None:
    for rows in runs(slice(0, len(source)), _TRANSPOSED_ROWS):
        out[:, rows] = source[rows].T


def times_transpose(a: np.ndarray, b: np.ndarray, on_diagonal: bool) -> np.ndarray:
    """a b^T. The diagonal of a symmetric product is a sum of terms of one sign, in which float32
    would lose the many small ones beside one large. NumPy's pairwise sums keep them."""
    tile = a @ b.T
    if on_diagonal and tile.dtype == np.float32 and tile.size:
        sums = [(a[rows] * b[rows]).sum(axis=1) for rows in _strips(a)]
        np.fill_diagonal(tile, np.concatenate(sums))
    return tile


def matmul(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a b on one thread, in the precision of `a`."""
    count, whole = b.shape[1], len(a) - len(a) % _SMALL_ROWS
    if not 1 < count <= FEW_VECTORS or a.size * count <= _SMALL_PRODUCT or not whole:
        np.matmul(a, b.astype(a.dtype, copy=False), out=out)
        return
    if a.shape[1] >= _COMPILED_FROM and a.flags.c_contiguous:
        from .thin import times_vectors

        out[:] = times_vectors(a, b)
        return
    # Vectors that do not fill a register side by side go faster one after the other.
    b = np.asarray(b, a.dtype, order="F" if count * a.itemsize < 64 else "C")
    stack = a[:whole].reshape(-1, _SMALL_ROWS, a.shape[1])
    terms = runs(slice(0, len(b)), _SMALL_PRODUCT // (_SMALL_ROWS * count))
    total = functools.reduce(np.add, (stack[:, :, run] @ b[run] for run in terms))
    out[:whole] = total.reshape(whole, count)
    out[whole:] = a[whole:] @ b


def shares(team: Team, count: int, elements: int) -> list[slice]:
    """`count` rows in a run for each thread that a pass over so many elements can use."""
    return parts(slice(0, count), min(team.size, max(elements // _WORTH_A_THREAD, 1)))


def multiply(team: Team, a: np.ndarray, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """a b, in the precision of `a`."""
    result = np.empty((len(a), b.shape[1]), a.dtype) if out is None else out
    b = b.astype(a.dtype, copy=False)
    elements = max(a.size * max(b.shape[1] // FEW_VECTORS, 1), b.size)
    if len(a) >= b.shape[1]:
        cuts = shares(team, len(a), elements)
        in_threads(team, lambda rows: matmul(a[rows], b, result[rows]), cuts)
    else:
        cuts = shares(team, b.shape[1], elements)
        in_threads(team, lambda columns: matmul(a, b[:, columns], result[:, columns]), cuts)
    return result
