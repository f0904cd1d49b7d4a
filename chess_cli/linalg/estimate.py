"""The spectral estimate: what Lanczos from a few random vectors shows of a spectrum.

    Tr f(A) ~ n sum_j w_j f(x_j)

The nodes x are the Ritz values, and the weights w the squares of the first elements of their
vectors (Lin, Saad and Yang, SIAM Rev. 58, 34). That gives the bounds, approximate counts of states,
and gaps. The matrices of two spins are taken as one spectrum.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import Interval, hull
from ..engine.interface import SINGLE, Matrix, Operator, Rows
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..problem.accuracy import WIDE_GAP, Accuracy
from ..problem.occupation import DEGENERATE
from ..problem.pencil import Pencil
from ..problem.space import SMALL, Space
from .basis import Basis
from .bounds import checked_bounds, padded, steps_for_bounds
from .lanczos import Lanczos, gap_around, ritz_range
from .vectors import Composed, Remade

#: Enough Lanczos steps to see a gap of a tenth of the spectrum.
FEW_STEPS = 18
# Elements below this part of a gap are left out, which moves levels by up to six times as much.
_GAP_THRESHOLD = 2e-4
# Before A is formed, elements of H below this part of the lowest eigenvalue of S are left out.
_H_THRESHOLD = 4e-3
# The edges of a large system's gap are found to this part of the width, in at most so many steps.
_EDGE_ACCURACY, _MOST_STEPS = 1e-3, 400
# Rounding to float32 leaves a gap of this part of the spectrum clear.
_SINGLE_GAP = 3e-4
# Between two Ritz values lies a gap only if they are this many times their usual spacing apart.
_RESOLVED = 1.15


class SpectralEstimate:
    """All methods are collective."""

    def __init__(self, space: Space, operators: Sequence[Operator], steps: int = FEW_STEPS) -> None:
        self.space, self.operators = space, operators
        #: The states of all the operators.
        self.total = space.size * len(operators)
        #: Whether long recurrences cost next to nothing.
        self.small = space.size <= SMALL
        count = BUNDLE if self.small else HALF_BUNDLE
        self.recurrences = [Lanczos(operator, count=count) for operator in operators]
        #: These probably enclose the spectrum, and surely do after `confirm_bounds`.
        self.bounds = Interval(np.inf, -np.inf)
        self.extend(steps)

    @classmethod
    def of_pencil(
        cls,
        pencil: Pencil,
        basis: Basis,
        steps: int = FEW_STEPS,
        about: float = 0,
        threshold: float = _H_THRESHOLD,
    ) -> "SpectralEstimate":
        """From an approximate factor of S, which moves those levels least that lie near `about`."""
        z, z_transposed = basis.approximate_actions(pencil.space)

        def reduced(h: Rows) -> Operator:
            h = pencil.shifted(h, about) if about else h
            screened = h.without_small(threshold * basis.bounds.low)
            return Composed(pencil.layout, lambda v: z_transposed(screened @ z(v)) + about * v)

        return cls(pencil.space, [reduced(h) for h in pencil.hamiltonians], steps)

    @classmethod
    def of_matrices(
        cls, pencil: Pencil, matrices: Sequence[Matrix], accuracy: Accuracy, steps: int = 0
    ) -> "SpectralEstimate":
        """Of A itself, with confirmed bounds, and sharp enough to show `accuracy.gap`."""
        space, engine = pencil.space, pencil.space.engine
        threshold = threshold_to_see(space, accuracy.gap) / accuracy.lanczos_factor
        # A full matrix in float32 is half as much to read.
        halves = not engine.screens and space.size > SMALL and accuracy.gap >= _SINGLE_GAP

        def operator(matrix: Matrix) -> Operator:
            return engine.operator(engine.cast(matrix, SINGLE) if halves else matrix, threshold)

        with space.run.timed("bounds", "Bounding H"):
            steps = max(steps, steps_for_bounds(space.size, accuracy.lanczos_factor))
            estimate = cls(space, [Remade(partial(operator, each)) for each in matrices], steps)
            estimate.confirm_bounds(pencil.guessed_bounds())
        return estimate

    def extend(self, steps: int) -> None:
        """Base the estimate on that many steps in all."""
        self.steps = steps
        #: From the lowest Ritz value to the highest. Both lie inside the spectrum.
        self.inner = inner = ritz_range(self.recurrences, steps)
        outer = padded(inner) if inner.width > 1e-12 else Interval(-1.0, 1.0).moved(inner.low)
        self.bounds = hull(outer, self.bounds)
        vars(self).pop("quadrature", None)

    def confirm_bounds(self, guess: Interval | None) -> None:
        """By the paper's penalty function. The user's `guess` is taken where it holds."""
        inner, space = self.inner, self.space
        if guess is not None and (guess.low > inner.low or guess.high < inner.high):
            space.run.note(
                "The bounds that were given do not enclose the spectrum and were widened."
            )
        check = partial(checked_bounds, self.operators, inner, self.bounds, guess)
        self.bounds = Interval(*space.stages.remember("Bounds of H", check))

    @cached_property
    def quadrature(self) -> Quadrature:
        return self.quadrature_after(self.steps)

    def quadrature_after(self, steps: int) -> Quadrature:
        return Quadrature([recurrence.extend(steps) for recurrence in self.recurrences])

    def resolves(self, gap: Interval) -> bool:
        """Whether a gap is wider than the spacing of the Ritz values, which is even in angle."""
        angle = self.bounds.angle(gap.low) - self.bounds.angle(gap.high)
        return angle * self.steps / math.pi > _RESOLVED

    def ends(self) -> Interval:
        """The lowest and the highest eigenvalue."""
        return ritz_range(self.recurrences, 4 * self.steps)

    def gap_around(self, energy: float, narrowest: float = 0, roughly: bool = False) -> Interval:
        """The eigenvalues next to `energy`. An end is infinite if there is none on its side."""
        accuracy, most = _EDGE_ACCURACY, _MOST_STEPS
        if self.small and not roughly:
            accuracy, most = DEGENERATE, 3 * self.space.size + 100
        find = partial(gap_around, self.recurrences, energy, self.bounds, accuracy, most, narrowest)
        with self.space.run.timed("gap"):
            return Interval(*self.space.stages.remember(f"Gap around {energy:.9g}", find))

    def release(self) -> None:
        """Make room for products: a sparse matrix's operator is up to twice as large as itself."""
        for operator in self.operators:
            if isinstance(operator, Remade) and self.space.engine.screens:
                operator.release()


def threshold_to_see(space: Space, gap: float) -> float:
    """The screening threshold that leaves a gap of this part of the spectrum clear."""
    return _GAP_THRESHOLD * min(gap, WIDE_GAP) if space.size > SMALL else 0
