"""The paper's two error measures (its equations 12 and 13), for `--verify`."""

import math
from collections.abc import Sequence

import numpy as np

from ..choose import fits
from ..engine.interface import Rows
from ..forecast import lapack_prediction
from ..problem.space import Space


def can_diagonalise(space: Space) -> bool:
    if fits(space.run, lapack_prediction(space).memory):
        return True
    space.run.warn("The comparison with LAPACK was left out, since the dense matrices do not fit.")
    return False


def not_measured(name: str) -> dict[str, float | None]:
    return {name: None, f"{name}_mean": None}


def compare(
    name: str, ours: Sequence[Rows], exact: Sequence[Rows], places: Sequence[Rows] = ()
) -> dict[str, float | None]:
    """The largest difference relative to the largest element, and the paper's mean.

    That mean is the root of the sum of squares over the entries of `places` (by default ours),
    divided by their number.
    """
    largest = max(each.largest() for each in exact) or 1.0
    worst, totals = 0.0, np.zeros(2)
    for mine, theirs, pattern in zip(ours, exact, places or ours, strict=True):
        difference = mine.plus(-1, theirs)
        worst = max(worst, difference.largest())
        stored = pattern.local() != 0
        totals += (difference.local().multiply(stored).data ** 2).sum(), stored.nnz
    squares, count = ours[0].layout.comm.sum(totals)
    return {name: worst / largest, f"{name}_mean": math.sqrt(squares) / max(count, 1)}
