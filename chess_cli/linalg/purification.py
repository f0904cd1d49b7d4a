"""Purification: quadratics of X that take its eigenvalues to 0 and 1.

    X_0 = (high - A) / (high - low),      X_k+1 = a_k X_k^2 + b_k X_k + c_k

X_0 has its spectrum in [0, 1], with the occupied states at the top. Each step, a fold, maps that
range onto itself and widens a window about mu. States keep their order inside the window and their
side outside it, so that X tends to the projector onto the states below some energy.

X^2 and 2 X - X^2 are the steps of SP2 (Niklasson, Phys. Rev. B 66, 155115). Steps that are scaled
to the ends of a window are those of scale-and-fold (Rubensson, J. Chem. Theory Comput. 7, 1233).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..chebyshev.folds import Composition, Fold, Quintic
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


def apply_quintic(engine: Engine, x: Matrix, quintic: Quintic, threshold: float) -> Matrix:
    """X - X^2 is small, so that screening leaves little of the products after the first."""
    with engine.part_of_progress(0, 0.7):
        d = engine.product(x, x, threshold, -1, [(1, x)])
    with engine.part_of_progress(0.7, 0.75):
        d = engine.product(d, d, threshold, quintic.square, [(quintic.linear, d)])
    with engine.part_of_progress(0.75, 1):
        return engine.product(d, x, threshold, 2, [(1, x), (-1, d)])


def fold_about(window: Interval, sharpness: float) -> Fold:
    """The fold of that side of the window which is further from its goal."""
    lowering = window.low > 1 - window.high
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


class Purification:
    """X = p(A) for the A of some spins, and the polynomial p. All methods are collective.

    The caller chooses each fold and its threshold. With a `dtype`, the result gets that precision.
    """

    def __init__(self, engine: Engine, bounds: Interval) -> None:
        self.engine, self.polynomial = engine, Composition(bounds)
        #: These hold X - `offset` I.
        self.matrices: list[Matrix] = []
        self.offset = 0.0

    def begin(
        self, matrices: Sequence[Matrix], threshold: float, dtype: np.dtype | None = None
    ) -> None:
        engine, bounds = self.engine, self.polynomial.bounds
        scale, shift = -1 / bounds.width, bounds.high / bounds.width - self.offset
        first = (engine.combine([(scale, a)], threshold, shift) for a in matrices)
        self.matrices = [engine.cast(x, dtype or x.dtype) for x in first]

    def apply(
        self, fold: Fold, threshold: float, offset: float = 0, dtype: np.dtype | None = None
    ) -> None:
        engine, (a, b, c) = self.engine, fold.between(self.offset, offset)
        self.polynomial, self.offset = self.polynomial.then(fold), offset
        folded = (engine.product(x, x, threshold, a, [(b, x)], c) for x in self.matrices)
        self.matrices = [engine.cast(x, dtype or x.dtype) for x in folded]

    @property
    def dtype(self) -> np.dtype:
        return self.matrices[0].dtype

    def trace(self) -> float:
        return sum(map(self.engine.trace, self.matrices))

    def fill(self) -> float:
        """The fraction of their blocks that the matrices have, on average."""
        full = self.engine.bytes_for(len(self.matrices), self.dtype)
        return sum(map(self.engine.size_in_bytes, self.matrices)) / full

    def idempotency(self) -> Idempotency:
        engine, comm = self.engine, self.engine.layout.comm
        diagonals = np.array([engine.diagonal(x) for x in self.matrices])
        defects = diagonals - np.array([engine.diagonal_of_square(x) for x in self.matrices])
        trace, undecided = comm.sum(np.array([diagonals.sum(), defects.sum()]))
        return Idempotency(trace, undecided, comm.max(float(np.abs(defects).max(initial=0))))
