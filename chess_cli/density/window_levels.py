"""The few levels inside a window, from the purified X.

X - X^2 is small on the states outside the window, and large on those inside. A Chebyshev filter of
it draws those out of random vectors, and the exact H and S resolve their span into levels.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..chebyshev.folds import Composition
from ..chebyshev.series import Interval
from ..engine.interface import Operator
from ..engine.layout import Layout
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..linalg.estimate import threshold_to_see
from ..linalg.rayleigh_ritz import orthonormalised, projected_eigenpairs, rayleigh_ritz
from ..linalg.vectors import Composed, chebyshev_solve, polynomials
from ..problem.occupation import FermiLevel
from .group import Group

#: The ripple is how far from 0 or 1 the eigenvalues x of X may lie outside the window. A state is
#: resolved if its x is this many ripples away. The others mix with the bands, and get no energy.
RESOLVED = 2.5
# The block is large enough once it reaches states with this little x - x^2, in ripples.
_MARGIN = 1.15
# A degree of the filter gains at least this factor for the states near the window's centre.
_GAIN = 20
# The block is orthonormalised before any state has gained this much, which float32 would not bear.
_MOST_GAIN = 1e6
# The states at the window's ends converge more slowly. They are filtered until their residuals are
# within so many thresholds, up to this many times the degree that the others need.
_RESIDUAL, _LONGER = 200, 4
# A window with this many times the levels that were expected is cheaper to place anew.
_UNEXPECTED = 6
# A refinement shrinks the error of the vectors to this part.
_REFINEMENT = 0.05


def undecided_states(
    group: Group, x: Operator, ripple: float, expected: float, start: np.ndarray | None
) -> np.ndarray | None:
    """Orthonormal eigenvectors of X for the resolved states; None if there are too many.

    The states outside the window are within `ripple` of 0 or 1.
    """
    layout, threshold = x.layout, group.accuracy.threshold
    d = Composed(layout, lambda vectors: x @ (vectors - x @ vectors))
    needed = math.ceil(math.log(1 / threshold) / math.log(_GAIN))
    longest_run = max(int(math.log(_MOST_GAIN) / math.log(1 / ripple)), 1)
    block = np.empty((len(layout.rows), 0)) if start is None else start
    size, degree = min(_bundles(max(1.2 * expected, 1.6 * block.shape[1]) + 4), layout.n), 0
    while True:
        if not degree:
            block = np.hstack((block, layout.random_vectors(size - block.shape[1], size)))
        run = min(needed - degree if degree < needed else 2, longest_run)
        *_, block = itertools.islice(polynomials(d, Interval(0, ripple), block), run + 1)
        block, degree = orthonormalised(layout, block), degree + run
        image = x @ block
        least, defect_vectors, values, level_vectors = _resolved(layout, block, image, ripple)
        if block.shape[1] == size < layout.n and least > _MARGIN * ripple:
            if size >= min(2 * group.limits.most, _UNEXPECTED * (expected + BUNDLE)):
                return None
            size, degree = min(_bundles(1.6 * size), layout.n), 0
        elif degree >= needed:
            if not len(values):
                return block[:, :0]
            vectors = layout.mixed(block, level_vectors)
            residuals = layout.mixed(image, level_vectors) - vectors * values
            largest = math.sqrt(layout.dots(residuals, residuals).max())
            if largest <= _RESIDUAL * threshold or degree >= _LONGER * needed:
                # One more product with X, or with X - I if x < 1/2, damps the further band.
                return vectors + residuals / (values - np.where(values < 0.5, 1, 0))
        # Otherwise the rounding of the states that gain most would swamp those that gain least.
        block = layout.mixed(block, defect_vectors)


def _resolved(
    layout: Layout, block: np.ndarray, image: np.ndarray, ripple: float
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """From a block and its `image` under X: the least Ritz value of X - X^2, the coefficients of
    its Ritz vectors, and the Ritz values and coefficients of X for the resolved states."""
    overlaps, in_x = layout.gram(block, block), layout.gram(block, image)
    in_d = in_x - layout.gram(image, image)
    defects, defect_vectors = projected_eigenpairs(layout, in_d, overlaps)
    # X - X^2 does not tell an x near 0 from one near 1, but X does.
    level_vectors = defect_vectors[:, defects > _MARGIN * ripple]
    values, further = projected_eigenpairs(
        layout, level_vectors.T @ in_x @ level_vectors, level_vectors.T @ overlaps @ level_vectors
    )
    level_vectors, edge = level_vectors @ further, RESOLVED * ripple
    is_resolved = np.einsum("ij,ij->j", level_vectors, in_d @ level_vectors) > edge * (1 - edge)
    return (
        float(defects.min(initial=1)),
        defect_vectors,
        values[is_resolved],
        level_vectors[:, is_resolved],
    )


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
        c = group.reduction.z.times(block, group.accuracy.threshold)
        pairs = rayleigh_ritz(pencil.hamiltonians[spin].__matmul__, pencil.times_overlap, c, layout)
        u = layout.mixed(block, pairs.coefficients)
        return cls(pairs.values, u, pairs.vectors, pairs.residuals)

    def error(self, group: Group, level: FermiLevel, p: Composition) -> float:
        """About what the residuals add to an element of K, once the levels join X = p(A).

        With d the distance to the bands, it is the larger of (f_i - p(e_i)) r_i u_i^T / d and
        (f_i - f_j) / (e_i - e_j) (r_i . r_j / d) u_i u_j^T.
        """
        layout, distance, energies = group.job.pencil.layout, group.bounds.width / 4, self.energies
        if not len(energies):
            return 0.0
        f, step = level.occupation(energies), (level.width or 1) / 8
        below, above = level.occupation(energies - step), level.occupation(energies + step)
        # At zero temperature, levels that coincide have one occupation.
        slopes = np.abs(below - above) / (2 * step) if level.width else 0
        peaks = [np.abs(each).max(axis=0, initial=0) for each in (self.residuals, self.orthonormal)]
        residual, size = layout.comm.max(np.array(peaks))
        # A level brings its own noise into the kernel as far as its occupation is changed.
        first = np.abs(f - p(energies)) * residual * size / distance
        # Residuals couple the levels in second order, which matters if two lie very close.
        couplings = np.abs(layout.gram(self.residuals, self.residuals)) / distance
        apart = np.abs(self.energies[:, None] - self.energies)
        is_apart = apart > group.scale.close
        steps = np.abs(f[:, None] - f) / np.where(is_apart, apart, 1)
        second = couplings * np.where(is_apart, steps, slopes) * np.outer(size, size)
        return float(max(first.max(), second.max()))

    def refined(self, group: Group, spin: int, x: Operator, resolved: Interval) -> "Levels":
        """After a step of the correction equation (A - e) d = -r, outside the levels' span.

        There |A - e| is (A - e) (1 - 2 X), and is no less than half of the `resolved` range.
        """
        layout, u, centre = x.layout, self.orthonormal, resolved.centre
        if not len(self.energies):
            return self
        threshold = threshold_to_see(group.space, resolved.width / group.bounds.width)
        a = group.engine.operator(group.reduction.matrices[spin], threshold)

        def sign(vectors: np.ndarray) -> np.ndarray:
            return vectors - 2 * (x @ vectors)

        def absolute(vectors: np.ndarray) -> np.ndarray:
            signed = sign(vectors)
            return a @ signed - centre * signed

        furthest = max(group.bounds.high - centre, centre - group.bounds.low, resolved.width)
        bounds = Interval(0.8 * resolved.radius, 1.05 * furthest)
        residuals = group.reduction.z.transpose_times(self.residuals)
        change = sign(chebyshev_solve(Composed(layout, absolute), bounds, residuals, _REFINEMENT))
        return Levels.in_span(group, spin, u - change + layout.mixed(u, layout.gram(u, change)))
