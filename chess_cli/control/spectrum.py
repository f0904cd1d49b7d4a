"""What Lanczos sees of orthogonalised Hamiltonians: their bounds, rough counts, and gaps."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..algorithms.bounds import checked_bounds, padded, steps_for_bounds
from ..algorithms.lanczos import Lanczos, gap_around, ritz_range
from ..algorithms.vectors import Remade
from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import Interval
from ..chebyshev.spectrum import Spectrum
from ..engine.interface import SINGLE, Matrix, Operator
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..problem.occupation import DEGENERATE
from ..problem.space import SMALL, Space
from .accuracy import WIDE_GAP, Accuracy

#: Elements below this part of the gap are left out, which moves levels by up to six times as much.
LANCZOS_THRESHOLD, _LEVEL_SHIFT = 2e-4, 6
# The edges of a large system's gap are found to this part of the width, in at most so many steps.
_EDGE_ACCURACY, _MOST_STEPS = 1e-3, 400
# Rounding to float32 leaves a gap of this part of the spectrum clear.
_SINGLE_GAP = 3e-4


class SpectrumEstimate:
    def __init__(
        self, space: Space, matrices: Sequence[Matrix], accuracy: Accuracy, guess: Interval | None
    ) -> None:
        """The spin channels in `matrices` are taken as one spectrum. `guess` is at its bounds."""
        self.space, self.total, run = space, space.size * len(matrices), space.run
        #: Whether long recurrences on whole matrices cost next to nothing.
        self.small = space.size <= SMALL
        self.steps = steps_for_bounds(space.size, accuracy.lanczos_factor)
        threshold = self.threshold_for(accuracy.gap) / accuracy.lanczos_factor
        self._dtype = matrices[0].dtype if self.small or accuracy.gap < _SINGLE_GAP else SINGLE
        #: How far rounding, and with it leaving out small elements, may move a level, in widths.
        self.rounding = max(3 * float(np.finfo(self._dtype).eps), 1e-10)
        self.blur = _LEVEL_SHIFT * threshold + self.rounding
        with run.timed("bounds", "Bounding H"):
            self._operators = [Remade(self._maker(matrix, threshold)) for matrix in matrices]
            self.recurrences = [self.lanczos(operator, 0) for operator in self._operators]
            self.inner = inner = ritz_range(self.recurrences, self.steps)
            outer = padded(inner) if inner.width else Interval(-1.0, 1.0).moved(inner.low)
            if guess is not None and (guess.low > inner.low or guess.high < inner.high):
                run.note("The bounds that were given do not enclose the spectrum and were widened.")
            bounds = space.stages.remember(
                "Bounds of H", lambda: checked_bounds(self._operators, inner, outer, guess)
            )
        self.bounds = Interval(*bounds)

    def threshold_for(self, gap: float) -> float:
        """That of an operator whose gap, of this part of its spectrum, is to be seen clearly."""
        screens = self.space.engine.screens and not self.small
        return LANCZOS_THRESHOLD * min(gap, WIDE_GAP) if screens else 0.0

    def _maker(self, matrix: Matrix, threshold: float) -> Callable[[], Operator]:
        engine = self.space.engine
        halves = self._dtype == SINGLE and not engine.screens  # Half as much to read.
        return lambda: engine.operator(engine.cast(matrix, SINGLE) if halves else matrix, threshold)

    def release(self) -> None:
        """Make room for products: a sparse matrix's operator is up to twice as large as itself."""
        if self.space.engine.screens:
            for operator in self._operators:
                operator.release()

    def lanczos(self, operator: Operator, seed: int) -> Lanczos:
        return Lanczos(operator, seed, count=BUNDLE if self.small else HALF_BUNDLE)

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature([recurrence.extend(self.steps) for recurrence in self.recurrences])

    def spectrum(self, steps: int) -> Spectrum:
        return Quadrature([recurrence.extend(steps) for recurrence in self.recurrences]).spectrum

    def ends(self) -> Interval:
        """The lowest and the highest eigenvalue."""
        return ritz_range(self.recurrences, 4 * self.steps)

    @property
    def edge_search(self) -> tuple[float, int]:
        """The accuracy of a gap's edges, as a part of the width, and the most steps for them."""
        small = DEGENERATE, 3 * self.space.size + 100
        return small if self.small else (_EDGE_ACCURACY, _MOST_STEPS)

    def gap_around(self, energy: float, narrowest: float = 0) -> Interval:
        """The eigenvalues next to `energy`. An end is infinite if there is none on its side."""

        def find() -> Interval:
            return gap_around(self.recurrences, energy, self.bounds, *self.edge_search, narrowest)

        with self.space.run.timed("gap"):
            return Interval(*self.space.stages.remember(f"Gap around {energy:.9g}", find))
