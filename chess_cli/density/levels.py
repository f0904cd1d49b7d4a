"""The few levels inside a window, from the purified X.

X - X^2 is small on the states outside the window, and large on those inside. A Chebyshev filter of
it draws those out of random vectors, and the exact H and S resolve their span into levels.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..algorithms.vectors import Composed, polynomials
from ..chebyshev.folds import Composition
from ..chebyshev.series import Interval
from ..engine.interface import Operator
from ..engine.shapes import HALF_BUNDLE
from ..linalg.rayleigh_ritz import gram, mixed, orthonormalised, ritz_pairs, rough_solution
from ..problem.occupation import FermiLevel
from .reduction import Group

#: In ripples, how far from 0 and 1 the x of a resolved state lies. The others have no clean vector,
#: and must not be given an energy.
RESOLVED = 2.5
# The block is large enough once it reaches states with this little x - x^2, in ripples.
_MARGIN = 1.3
# A degree of the filter gains at least this factor for the states near the window's centre.
_GAIN = 20
# The block is orthonormalised before any state has gained this much, which float32 would not bear.
_MOST_GAIN = 1e6
# A refinement shrinks the error of the vectors to this part.
_REFINEMENT = 0.05


def undecided_states(
    group: Group, x: Operator, ripple: float, expected: float, start: np.ndarray | None
) -> np.ndarray | None:
    """Orthonormal eigenvectors of X for the resolved states; None if there are too many.

    The states outside the window are within `ripple` of 0 or 1.
    """
    layout, most = x.layout, min(2 * group.limits.most, x.layout.n)
    d = Composed(layout, lambda vectors: x @ (vectors - x @ vectors))
    needed = math.ceil(math.log(1 / group.accuracy.threshold) / math.log(_GAIN))
    block = np.empty((len(layout.rows), 0)) if start is None else start
    size, degree = min(_bundles(1.2 * max(expected, block.shape[1]) + 4), layout.n), 0
    longest_run = max(int(math.log(_MOST_GAIN) / math.log(1 / ripple)), 1)
    while True:
        if not degree:
            block = np.hstack((block, layout.random_vectors(size - block.shape[1], size)))
        run = min(needed - degree, longest_run)
        *_, block = itertools.islice(polynomials(d, Interval(0, ripple), block), run + 1)
        block, degree = orthonormalised(layout, block), degree + run
        image = x @ block
        overlaps, in_x = gram(layout, block, block), gram(layout, block, image)
        in_d = in_x - gram(layout, image, image)
        defects, turn = ritz_pairs(layout, in_d, overlaps)
        if len(defects) == size < layout.n and defects[0] > _MARGIN * ripple:
            if size >= most:
                return None
            size, degree = min(_bundles(1.6 * size), layout.n), 0
        elif degree >= needed:
            break
    # X - X^2 does not tell an x near 0 from one near 1, but X does.
    turn = turn[:, defects > _MARGIN * ripple]
    values, further = ritz_pairs(layout, turn.T @ in_x @ turn, turn.T @ overlaps @ turn)
    turn = turn @ further
    least = RESOLVED * ripple
    resolved = np.einsum("ij,ij->j", turn, in_d @ turn) > least * (1 - least)
    values, turn = values[resolved], turn[:, resolved]
    if not len(values):
        return block[:, :0]
    # One more product, which is in hand, removes what a vector has from the far side of the window.
    far = np.where(values < 0.5, 1 - ripple / 2, ripple / 2)
    turn = turn / (values - far)
    return mixed(layout, image, turn) - mixed(layout, block, turn * far)


def _bundles(count: float) -> int:
    return HALF_BUNDLE * math.ceil(count / HALF_BUNDLE)


@dataclass(frozen=True)
class Levels:
    """One spin's Ritz pairs of the exact H and S."""

    energies: np.ndarray
    #: The vectors U in the orthonormal basis, and C = Z U.
    orthonormal: np.ndarray
    vectors: np.ndarray
    #: H C - S C e
    residuals: np.ndarray

    @classmethod
    def in_span(cls, group: Group, spin: int, block: np.ndarray) -> "Levels":
        pencil, layout = group.job.pencil, group.job.pencil.layout
        if not block.shape[1]:
            return cls(np.empty(0), block, block, block)
        c = group.reduction.z.accurate_times(block, group.accuracy.threshold)
        hc, sc = pencil.hamiltonians[spin] @ c, pencil.times_overlap(c)
        energies, turn = ritz_pairs(layout, gram(layout, c, hc), gram(layout, c, sc))
        residuals = mixed(layout, hc, turn) - mixed(layout, sc, turn * energies)
        return cls(energies, mixed(layout, block, turn), mixed(layout, c, turn), residuals)

    def error(self, group: Group, level: FermiLevel, p: Composition) -> float:
        """About what the residuals would add to an element of the kernel.

        They are added to X = p(A).
        """
        layout, distance, energies = group.job.pencil.layout, group.bounds.width / 4, self.energies
        if not len(energies):
            return 0.0
        f, step = level.occupation(energies), (level.width or 1) / 8
        slopes = (level.occupation(energies - step) - level.occupation(energies + step)) / (
            2 * step
        )
        peaks = [np.abs(each).max(axis=0, initial=0) for each in (self.residuals, self.orthonormal)]
        residual, size = layout.comm.max(np.array(peaks))
        # A level brings its own noise into the kernel as far as its occupation is changed.
        first = np.abs(f - p(energies)) * residual * size / distance
        # Residuals couple the levels in second order, which matters if two lie very close.
        couplings = np.abs(gram(layout, self.residuals, self.residuals)) / distance
        apart = np.abs(self.energies[:, None] - self.energies)
        is_apart = apart > group.scale.close
        steps = np.abs(f[:, None] - f) / np.where(is_apart, apart, 1)
        second = (
            couplings
            * np.where(is_apart, steps, np.abs(slopes) * bool(level.width))
            * np.outer(size, size)
        )
        return float(max(first.max(), second.max()))

    def refined(self, group: Group, spin: int, x: Operator, resolved: Interval) -> "Levels":
        """After a step of the correction equation (A - e) d = -r, outside the levels' span.

        There |A - e| is (A - e) (1 - 2 X), and is no less than half of the `resolved` range.
        """
        layout, u, centre = x.layout, self.orthonormal, resolved.centre
        if not len(self.energies):
            return self
        threshold = group.spectrum.threshold_for(resolved.width / group.bounds.width)
        a = group.engine.operator(group.reduction.matrices[spin], threshold)

        def sign(vectors: np.ndarray) -> np.ndarray:
            return vectors - 2 * (x @ vectors)

        def absolute(vectors: np.ndarray) -> np.ndarray:
            signed = sign(vectors)
            return a @ signed - centre * signed

        furthest = max(group.bounds.high - centre, centre - group.bounds.low, resolved.width)
        bounds = Interval(0.8 * resolved.radius, 1.05 * furthest)
        residuals = group.reduction.z.transpose_times(self.residuals)
        change = sign(rough_solution(Composed(layout, absolute), bounds, residuals, _REFINEMENT))
        return Levels.in_span(group, spin, u - change + mixed(layout, u, gram(layout, u, change)))
