"""The error E of a kernel K that is a projector but for a few levels C in a window about mu.

With M = H - c S for the window's centre c, the error outside the span of C solves Lyapunov's
equation to first order:

    |M| E S + S E |M| = M K S + S K M - 2 S K M K S,      |M| = M - 2 M K S.

The right side is computed exactly. The left only scales the error, so screened copies do. With C
projected out, the lowest eigenvalue of |M| is half of the window's width, however close the levels
inside it lie. It is positive if, and only if, K holds the states below the window and none above.

The rest of the error is E S C = K S C - C f. For that, C is corrected by its own exact residuals,
and the occupations f are found again from the corrected levels.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import Operator, Rows
from ..engine.shapes import HALF_BUNDLE
from ..linalg.basis import Basis
from ..linalg.lanczos import Lanczos
from ..linalg.rayleigh_ritz import rayleigh_ritz
from ..linalg.sampling import largest_in_columns
from ..linalg.vectors import Composed, chebyshev_solve
from ..problem.kernel import Claim
from ..problem.pencil import Pencil
from . import lyapunov

# The relative error of the solves with |M|, which only size the error.
_SIZING_ERROR = 0.2
# Leaving out elements below this part of the scales of |M| changes its eigenvalues by about a
# tenth. Its lowest is trusted to lie within a factor _SPREAD of what Lanczos sees.
_NEGLIGIBLE, _SPREAD = 3e-3, 1.25
# Below this threshold, screened copies in float32 are not accurate enough.
_SINGLE_THRESHOLD = 3e-7


class ProjectorError:
    """E for one spin. It can be applied only if `holds_the_right_states`, and after `fill`."""

    def __init__(
        self, pencil: Pencil, basis: Basis, spin: int, kernel: Rows, claim: Claim, c: np.ndarray
    ) -> None:
        """`c` has the vectors of the levels inside the window."""
        assert claim.window is not None
        self._pencil, self._kernel, self._h = pencil, kernel, pencil.hamiltonians[spin]
        self._layout = pencil.layout
        self._z, self._z_transposed = basis.approximate_actions(pencil.space)
        # An end of the window is infinite if no state lies beyond it.
        bounds, window = claim.bounds, claim.window
        finite = window.cut_to(Interval(bounds.low - bounds.width, bounds.high + bounds.width))
        mu = claim.level.mu
        if c.shape[1] and (room := min(mu - finite.low, finite.high - mu)) > 0:
            # The levels are corrected as if they lay at the centre, so that has to be near mu.
            finite = finite.cut_to(Interval.about(mu, 3 * room))
        self._centre, radius = finite.centre, finite.radius
        # The bounds are those of the screened Hamiltonian, and this is the exact one.
        reach = max(bounds.high - self._centre, self._centre - bounds.low) + 0.01 * bounds.width
        low = radius / _SPREAD
        self._make_screened_copies(basis, low, reach)
        self._take_levels(c)
        self._b = Composed(self._layout, lambda vectors: self._absolute(vectors, radius))

        # Enough steps to amplify one state that lies as far below 0 as the others do above it.
        steps = math.ceil((math.log(self._layout.n) + 3) * math.sqrt(reach / low / 32)) + 4
        seen = Lanczos(self._b, 5, count=HALF_BUNDLE).extend(steps).extremes()
        self.holds_the_right_states = seen.low > 0
        #: The part of the claimed window in which no other level has been seen.
        self.window = window
        if seen.low < low:
            self.window = Interval.about(self._centre, _SPREAD * seen.low)
        self._bounds = Interval(min(low, 0.8 * seen.low), 1.05 * max(seen.high, 2 * low))
        if self.holds_the_right_states and c.shape[1]:
            self._take_levels(self._c + self._corrections())
        self._ksc = kernel @ self._sc if c.shape[1] else c

    @property
    def states_in_levels(self) -> float:
        """The part of Tr(K S) that the levels inside the window hold."""
        return float(self._layout.dots(self._sc, self._ksc).sum()) if len(self.energies) else 0.0

    def _make_screened_copies(self, basis: Basis, low: float, reach: float) -> None:
        pencil, narrowness = self._pencil, math.sqrt(low / reach)
        fine = _NEGLIGIBLE * min(low, narrowness) * basis.bounds.low
        coarse = _NEGLIGIBLE * narrowness / basis.bounds.high
        self._m = _screened(pencil.shifted(self._h, self._centre), fine)
        self._s = _screened(pencil.overlap.rows, fine) if pencil.overlap else None
        self._k = _screened(self._kernel, coarse if fine >= _SINGLE_THRESHOLD else fine)

    def _take_levels(self, c: np.ndarray) -> None:
        """The Ritz pairs of the exact H and S in the span of `c`."""
        self.energies, self._c, self._sc, self._residuals = np.empty(0), c, c, c
        if c.shape[1]:
            times_s = self._pencil.times_overlap
            pairs = rayleigh_ritz(self._h.__matmul__, times_s, c, self._layout)
            self.energies, self._c, self._residuals = pairs.values, pairs.vectors, pairs.residuals
            self._sc = times_s(self._c)

    def _corrections(self) -> np.ndarray:
        """-M^-1 times the levels' residuals, outside their span."""
        residuals = self._z_transposed(self._residuals)
        solved = self._z(chebyshev_solve(self._b, self._bounds, residuals, _SIZING_ERROR))
        return -self._sign(self._outside(solved))

    def _low_rank(self, left: np.ndarray, right: np.ndarray, vectors: np.ndarray) -> Any:
        """left right^T vectors, which is 0 if the window holds no levels."""
        return self._layout.mixed(left, self._layout.gram(right, vectors)) if left.shape[1] else 0

    def _outside(self, vectors: np.ndarray) -> np.ndarray:
        """(1 - C C^T S) vectors"""
        return vectors - self._low_rank(self._c, self._sc, vectors)

    def _outside_transposed(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._low_rank(self._sc, self._c, vectors)

    def _sign(self, u: np.ndarray) -> np.ndarray:
        """(1 - 2 K S) u, from the screened copies."""
        return u - 2 * (self._k @ (self._s @ u if self._s else u))

    def _absolute(self, vectors: np.ndarray, of_levels: float) -> np.ndarray:
        """Z^T |M| Z vectors, with the eigenvalue `of_levels` on the span of C."""
        u = self._z(vectors)
        image = self._outside_transposed(self._m @ self._sign(self._outside(u)))
        return self._z_transposed(image + of_levels * self._low_rank(self._sc, self._sc, u))

    def _residual(self, vectors: np.ndarray) -> np.ndarray:
        """The right side of Lyapunov's equation, between Z^T and Z."""
        h, kernel, times_s, centre = self._h, self._kernel, self._pencil.times_overlap, self._centre
        u = self._outside(self._z(vectors))
        su = times_s(u)
        ksu = kernel @ su
        mksu = h @ ksu - centre * times_s(ksu)
        image = mksu + times_s(kernel @ (h @ u - centre * su - 2 * mksu))
        return self._z_transposed(self._outside_transposed(image))

    def fill(self, occupations: np.ndarray) -> float:
        """Give the levels their right occupations. Returns the largest error that involves them.

        Random vectors may lose sight of a single element, as between two levels.
        """
        c, wrong = self._c, self._ksc - self._c * occupations
        half = wrong - self._low_rank(c, self._sc, wrong) / 2
        self._of_levels = partial(self._low_rank, np.hstack((half, c)), np.hstack((c, half)))
        if not len(occupations):
            return 0.0
        sizes, scale = np.linalg.norm(wrong, axis=1), self._pencil.scale
        return largest_in_columns(self._layout, self._of_levels, sizes, HALF_BUNDLE, scale)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """E vectors"""
        weights = lyapunov.separated_inverse_sum(self._bounds, _SIZING_ERROR)
        start = self._z_transposed(self._outside_transposed(vectors))
        solved = lyapunov.solve_lyapunov(self._b, self._bounds, weights, self._residual, start)
        return self._outside(self._z(solved)) + self._of_levels(vectors)

    def for_traces(self, vectors: np.ndarray) -> np.ndarray:
        """The same without the part of E that mixes full and empty states. It needs no solve.

        That part changes no trace with H or S. Within the bands, E is (2 K S - 1) (K S - 1) K.
        """
        kernel, times_s = self._kernel, self._pencil.times_overlap
        outside = self._outside_transposed(vectors)
        defect = kernel @ (times_s(kernel @ outside) - outside)
        return self._outside(2 * (kernel @ times_s(defect)) - defect) + self._of_levels(vectors)


def _screened(rows: Rows, threshold: float) -> Operator:
    return rows.without_small(threshold) if threshold >= _SINGLE_THRESHOLD else rows
