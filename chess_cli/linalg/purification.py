"""Purification by folds: X <- a X^2 + b X + c, each a scaled T_2 (scale-and-fold).

X = (high - H) / (high - low) has the occupied states at the top of [0, 1]. A fold maps that range
onto itself and widens a window around the Fermi level. States keep their order inside the window
and their side outside it, so that X tends to the projector below some energy.
Niklasson, Phys. Rev. B 66, 155115 (2002); Rubensson, J. Chem. Theory Comput. 7, 1233 (2011).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..chebyshev.folds import Fold, Quintic
from ..chebyshev.series import EPSILON, Interval
from ..engine.interface import Engine, Matrix

# A fold turns at this part of its optimal point, so its ripples stay clear of the window's states.
SHARP = 0.97
# Ripples of the same height all over the bands make X long-ranged. Gentler folds take more stages,
# but on a sparse X each is cheaper by more than that, until the edge is as near as _SMALL_EDGE.
GENTLE, _SMALL_EDGE = 0.65, 0.05
#: For the many folds across a narrow gap in a real basis. Gentler ones gain no more.
GENTLEST = 0.42
#: Enough for a gap of 1e-9 with the plainest folds.
MOST_FOLDS = 150


def normalised(
    engine: Engine, h: Matrix, bounds: Interval, threshold: float, offset: float = 0
) -> Matrix:
    """X_0 - offset I, where X_0 = (high - H) / (high - low)."""
    return engine.combine([(-1 / bounds.width, h)], threshold, bounds.high / bounds.width - offset)


def apply_fold(engine: Engine, x: Matrix, fold: Fold, threshold: float) -> Matrix:
    return engine.product(x, x, threshold, fold.square, [(fold.linear, x)], fold.constant)


def apply_quintic(engine: Engine, x: Matrix, quintic: Quintic, threshold: float) -> Matrix:
    """X - X^2 is small, so that screening leaves little of the products after the first."""
    with engine.part_of_progress(0, 0.7):
        d = engine.product(x, x, threshold, -1, [(1, x)])
    with engine.part_of_progress(0.7, 0.75):
        d = engine.product(d, d, threshold, quintic.square, [(quintic.linear, d)])
    with engine.part_of_progress(0.75, 1):
        return engine.product(d, x, threshold, 2, [(1, x), (-1, d)])


def fold_about(window: Interval, sharpness: float, lowering: bool | None = None) -> Fold:
    """The fold of one side of the window: by default, of that which is further from its goal."""
    lowering = window.low > 1 - window.high if lowering is None else lowering
    edge = window.low if lowering else 1 - window.high
    edge = max(sharpness * edge, min(SHARP * edge, _SMALL_EDGE))
    return Fold.lowering(edge) if lowering else Fold.raising(1 - edge)


def folds_to_widen(gap: float, goal: float) -> float:
    """Each fold widens a narrow gap by about 1.6."""
    return math.log(max(goal / max(gap, EPSILON), 1)) / math.log(1.6)


def expected_folds(gap: float, error: float) -> int:
    """About how many folds a gap takes: once it is open, two of them square the error."""
    return math.ceil(folds_to_widen(gap, 1) + 2 * math.log2(math.log2(1 / error)) - 2)


class Idempotency(NamedTuple):
    """X - X^2 has no negative eigenvalues, so its largest element is on its diagonal."""

    trace: float
    #: Tr(X - X^2), which measures how many states are still far from both 0 and 1.
    undecided: float
    largest: float

    @property
    def counts_states(self) -> bool:
        """Whether the trace is a number of states, as it is if hardly any is undecided."""
        return max(abs(self.trace - round(self.trace)), abs(self.undecided) / 2) < 0.3


def idempotency(engine: Engine, xs: Sequence[Matrix]) -> Idempotency:
    """Of the spin channels together."""
    comm, diagonals = engine.layout.comm, np.array([engine.diagonal(x) for x in xs])
    defects = diagonals - np.array([engine.diagonal_of_square(x) for x in xs])
    trace, undecided = comm.sum(np.array([diagonals.sum(), defects.sum()]))
    return Idempotency(trace, undecided, comm.max(float(np.abs(defects).max(initial=0))))
