"""A smeared occupation as a Chebyshev series, whose moments give mu with no more products.

The paper's method is one series of A. After folds, a far shorter one of the folded X does the same.
A series' own error has one sign over whole bands, so it is held to one threshold.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..chebyshev.series import Series
from ..chebyshev.smearing import ERF
from ..chebyshev.spectrum import Spectrum, escaping_sides
from ..engine.interface import Matrix
from ..linalg.expansion import Expansion
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel
from .records import Filled
from .reduction import Group

# With this many states right at mu, a large system is not searched for a gap.
_CROWDED = 0.1


class Expansions:
    """The Chebyshev expansions of the spin channels that share a mu."""

    def __init__(self, group: Group, expansions: Sequence[Expansion]) -> None:
        self._group, self._expansions, self._space = group, expansions, group.space
        self._threshold, self._total = group.accuracy.threshold, group.spectrum.total
        #: A lone state at the Fermi level takes the whole error of the count. Where that is cheap
        #: it is allowed for at once; elsewhere the check calls for it.
        self.count_error = self._threshold / (self._total if self._space.exact else 1)

    def spectrum(self, name: str, degree: int, like: Series | None = None) -> Spectrum | None:
        """From the moments up to that degree; None if a state lies outside the bounds."""

        def compute() -> np.ndarray:
            by_spin = [e.moments(degree, self._threshold, like=like) for e in self._expansions]
            return np.sum([moments[: degree + 1] for moments in by_spin], axis=0)

        name, stages, first = f"{name} to degree {degree}", self._space.stages, self._expansions[0]
        with self._space.run.timed("moments"), stages.stage(name, degree, first.matrix.dtype):
            moments = np.array(stages.remember(name, compute))
        if any(escaping_sides(moments, 1e-4 * self._total)):
            return None
        return Spectrum.from_moments(moments, first.interval)

    def mu_in(self, spectrum: Spectrum) -> float:
        filling, total = self._group.filling, self._total
        assert filling.width
        room = math.inf if filling.states is None else min(filling.states, total - filling.states)
        noise = min(total * self.count_error * (1 if self._space.exact else 0.1), room / 10)
        return filling.mu_in(spectrum, filling.smearing, filling.width, noise)

    def error_for(self, mu: float) -> float:
        """The tolerance is relative to the occupations, which far below the spectrum are tiny."""
        filling, energies = self._group.filling, self._group.bounds.nodes(256)
        assert filling.width
        largest = float(np.abs(filling.smearing.about(mu, filling.width)(energies)).max())
        return self._threshold * min(largest, 1.0)

    def summed(self, name: str, series: Series) -> list[Matrix]:
        def compute() -> list[Matrix]:
            return [each.evaluate(series, self._threshold) for each in self._expansions]

        with self._space.run.timed("expansion"):
            return self._space.stages.matrices(name, compute, series.degree)

    def filled(
        self, name: str, series: Series, spectrum: Spectrum, mu: float, sharpest: float
    ) -> Filled:
        """`sharpest` is the width of the narrowest erf with which the spectrum can count states."""
        filling = self._group.filling
        smearing, width = filling.smearing, filling.width
        assert width
        level = FermiLevel(mu, *self._edges(spectrum, mu, sharpest), smearing, width)
        above, below = (spectrum.count(smearing, mu + k * width, width) for k in (0.25, -0.25))
        slope = None if filling.states is None else 2 * abs(above - below) / width
        return Filled(
            Claim(level, self._group.bounds, slope=slope),
            entropy_term=-width * spectrum.entropy(smearing, mu, width),
            matrices=self.summed(name, series),
            degree=series.degree,
            polynomial_error=series.error,
        )

    def _edges(self, spectrum: Spectrum, mu: float, sharpest: float) -> tuple[float, float]:
        """The HOMO and the LUMO, if the moments resolve a gap with the right count below it."""
        filling, estimate, unknown = self._group.filling, self._group.spectrum, (math.nan,) * 2
        below, above = (spectrum.count(ERF, mu + k * sharpest, sharpest) for k in (-0.25, 0.25))
        if not filling.may_have_gap or (above - below > _CROWDED and not estimate.small):
            return unknown
        gap = estimate.gap_around(mu, narrowest=3 * sharpest)
        if not 3 * sharpest <= gap.width < np.inf:
            return unknown
        count = spectrum.count(ERF, gap.centre, sharpest)
        return gap if filling.states is None or abs(count - filling.states) < 0.4 else unknown
