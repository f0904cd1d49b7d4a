"""Arithmetic on a block of vectors, with one factor or result for each.

NumPy is slow on rows as short as these, so many rows are taken as one.
"""

import numpy as np

_ROWS_AS_ONE = 64
# Temporary arrays of this many long rows stay in the level 2 cache.
_LONG_ROWS_AT_ONCE = 32


def _long_and_rest(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Views, if `vectors` is contiguous."""
    count = len(vectors) // _ROWS_AS_ONE
    whole = count * _ROWS_AS_ONE
    return vectors[:whole].reshape(count, _ROWS_AS_ONE * vectors.shape[1]), vectors[whole:]


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The scalar product of each vector with its partner."""
    pairs = zip(_long_and_rest(first), _long_and_rest(second), strict=True)
    long, rest = (np.einsum("ij,ij->j", *pair) for pair in pairs)
    return long.reshape(_ROWS_AS_ONE, len(rest)).sum(axis=0) + rest


def scale(out: np.ndarray, factors: np.ndarray) -> None:
    """out *= factors, for a contiguous `out`"""
    long, rest = _long_and_rest(out)
    long *= np.tile(factors, _ROWS_AS_ONE)
    rest *= factors


def add(out: np.ndarray, factors: np.ndarray | float, vectors: np.ndarray) -> None:
    """out += factors * vectors, for a contiguous `out`"""
    (long, rest), (long_vectors, other_vectors) = _long_and_rest(out), _long_and_rest(vectors)
    long_factors = np.tile(factors, _ROWS_AS_ONE) if np.ndim(factors) else factors
    for start in range(0, len(long), _LONG_ROWS_AT_ONCE):
        rows = slice(start, start + _LONG_ROWS_AT_ONCE)
        long[rows] += long_factors * long_vectors[rows]
    rest += factors * other_vectors
