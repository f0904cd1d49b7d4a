"""Arithmetic on a block of vectors, with one factor or result for each.

NumPy is slow on rows as short as these, so many rows are taken as one.
"""

import numpy as np

_ROWS_IN_A_SUM = 64
# NumPy copies rows of under 8192 elements through a buffer when it broadcasts.
_ROWS_IN_AN_UPDATE = 1024
# Temporary arrays of this many elements stay in the level 2 cache.
_ELEMENTS_AT_ONCE = 2**16


def _long_and_rest(vectors: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Views, if `vectors` is contiguous."""
    count = len(vectors) // rows
    return vectors[: count * rows].reshape(count, rows * vectors.shape[1]), vectors[count * rows :]


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The scalar product of each vector with its partner."""
    pairs = zip(*(_long_and_rest(each, _ROWS_IN_A_SUM) for each in (first, second)), strict=True)
    long, rest = (np.einsum("ij,ij->j", *pair) for pair in pairs)
    return long.reshape(_ROWS_IN_A_SUM, len(rest)).sum(axis=0) + rest


def scale(out: np.ndarray, factors: np.ndarray) -> None:
    """out *= factors, for a contiguous `out`"""
    long, rest = _long_and_rest(out, _ROWS_IN_AN_UPDATE)
    if long.size:
        long *= np.tile(factors, _ROWS_IN_AN_UPDATE)
    rest *= factors


def add(out: np.ndarray, factors: np.ndarray | float, vectors: np.ndarray) -> None:
    """out += factors * vectors, for a contiguous `out`"""
    long, rest = _long_and_rest(out, _ROWS_IN_AN_UPDATE)
    long_vectors, other_vectors = _long_and_rest(vectors, _ROWS_IN_AN_UPDATE)
    if long.size:
        long_factors = np.tile(factors, _ROWS_IN_AN_UPDATE) if np.ndim(factors) else factors
        step = max(_ELEMENTS_AT_ONCE // long.shape[1], 1)
        for start in range(0, len(long), step):
            long[start : start + step] += long_factors * long_vectors[start : start + step]
    rest += factors * other_vectors
