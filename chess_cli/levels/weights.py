"""The weights of levels on groups of basis functions, which are the same by every method.

    w = (w_1 + ... + w_g) / g

Any mixture of the g vectors of a degenerate level is an eigenvector too, so only the sum of their
weights has a meaning. Each member gets the mean over all g, whether or not all were asked for.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# The report names this many atoms for each level.
_LEADING = 5


def _starts(values: np.ndarray, errors: np.ndarray, close: float) -> np.ndarray:
    """For [..., level], whether a level is more than `close` above the one before, if any."""
    starts = np.ones(values.shape, bool)
    starts[..., 1:] = (values - errors)[..., 1:] > (values + errors)[..., :-1] + close
    return starts


def averaged(
    weights: np.ndarray, values: np.ndarray, errors: np.ndarray, close: float
) -> np.ndarray:
    """Weights as [..., level, group], with their means in each degenerate level."""
    firsts = np.flatnonzero(_starts(values, errors, close))
    sizes = np.diff(firsts, append=values.size)
    means = np.add.reduceat(weights.reshape(values.size, -1), firsts) / sizes[:, None]
    return np.repeat(means, sizes, axis=0).reshape(weights.shape)


def with_weights(
    indices: Sequence[int],
    size: int,
    close: float,
    find: Callable[[list[int]], np.ndarray],
    weigh: Callable[[list[int]], np.ndarray],
) -> np.ndarray:
    """[index, field] at one k-point with `size` levels: the fields of `Level`, then the weights.

    For ascending indices, `find` gives [index, field of `Level`]. `weigh` gives [index, group] for
    levels that were found, from vectors that are orthogonal to each other. More levels are found
    until another energy has been seen on both sides of each one that was asked for.
    """
    known, ends, step = np.array(indices), np.array(indices), 1
    while len(ends):
        known = np.union1d(known, np.add.outer(ends, np.arange(-step, step + 1)).clip(1, size))
        levels = np.asarray(find(known.tolist()))
        asked = known.searchsorted(indices)
        energy = np.cumsum(_starts(levels[:, 0], levels[:, 1], close))
        members = known[np.isin(energy, energy[asked])]
        beside = np.add.outer(members, [-1, 1]).clip(1, size)
        ends, step = members[~np.isin(beside, known).all(axis=1)], 2 * step
    weights = averaged(weigh(known.tolist()), levels[:, 0], levels[:, 1], close)
    return np.hstack((levels, weights))[asked]


def localisation(by_atom: np.ndarray) -> dict[str, Any]:
    """What the report says of where the levels live, from their weights as [level, atom].

    The participation 1 / sum w^2 is N for a level that is spread evenly over N atoms (Bell and
    Dean, Discuss. Faraday Soc. 50, 55).
    """
    leading = []
    for weights in by_atom:
        # Rounding leaves atoms that symmetry makes equal in the order of their numbers.
        atoms = np.argsort(-weights.round(7), kind="stable")[:_LEADING]
        leading.append({"atoms": atoms + 1, "weights": weights[atoms]})
    return {"participation": 1 / (by_atom**2).sum(axis=1), "leading_atoms": leading}
