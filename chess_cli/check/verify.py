"""The paper's two error measures (its equations 12 and 13), for `--verify`."""

import math
from collections.abc import Sequence

import numpy as np

from ..choose import fits
from ..engine.interface import DOUBLE, Rows
from ..forecast import lapack_cost
from ..linalg.basis import Basis
from ..problem.pencil import Pencil
from ..problem.space import Space


def can_diagonalise(space: Space) -> bool:
    if fits(space.run, lapack_cost(space).memory):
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


def round_trip_of_factor(pencil: Pencil, basis: Basis) -> dict[str, float | None]:
    """An occupation or a level cannot be undone, so the round trip is that of Z^T S Z = I."""
    if not (basis.overlap and basis.latest):
        return {"round_trip": 0.0, "round_trip_mean": 0.0}
    engine = pencil.space.engine
    back = basis.latest.to_orthonormal(basis.overlap.rows, basis.threshold / 8, DOUBLE)
    return compare("round_trip", *([engine.unload(m, 0)] for m in (back, engine.identity(DOUBLE))))
