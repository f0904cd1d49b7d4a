"""What a survey says of the states around the Fermi level."""

from functools import cached_property

import numpy as np

from ...chebyshev.series import Interval
from ...chebyshev.smearing import ERF, step_width
from ..survey import Survey
from .occupancy import DEGENERATE, Occupancy

# Lanczos steps that resolve a twentieth of the spread.
_METAL_STEPS = 150


class FermiRegion:
    def __init__(self, survey: Survey, wanted: Occupancy, error: float) -> None:
        """A smearing within `error` of a step counts as a step."""
        self.survey, self.wanted, self.bounds = survey, wanted, survey.bounds
        self.total = survey.n * len(survey.rows)
        #: The narrowest gap that is filled as a step.
        self.narrowest_gap = DEGENERATE * self.bounds.width
        if wanted.width:
            self.narrowest_gap = wanted.width / step_width(wanted.smearing, 1, error / 10)

    @cached_property
    def window(self) -> Interval:
        """An interval that probably holds the HOMO and the LUMO."""
        quadrature, wanted = self.survey.quadrature, self.wanted
        if wanted.states is None:
            assert wanted.mu is not None
            return quadrature.around(wanted.mu).cut_to(self.bounds)
        return quadrature.around_count(wanted.states).cut_to(self.bounds)

    @cached_property
    def spread(self) -> float:
        """The range of the quarter of the states around the Fermi level.

        Unlike the spectrum's width, it is not stretched by core levels or high virtual ones.
        """
        quadrature, states = self.survey.quadrature, self.wanted.states
        if states is None:
            states = quadrature.weight(Interval(-np.inf, self.wanted.mu or 0))
        low, high = (quadrature.quantile(0.75 * states + more) for more in (0, self.total / 4))
        spread, close = min(high, self.bounds.high) - low, 1e-4 * self.bounds.width
        if spread > close:
            return spread
        # They are one degenerate level, and what matters is how far the next one is.
        distances = np.abs(quadrature.nodes[quadrature.weights > 0.01] - low)
        return float(distances[distances > close].min(initial=self.bounds.width))

    def is_no_gap(self, ends: Interval) -> bool:
        """The verdict on a HOMO and a LUMO that lie within `ends`.

        A small system is resolved down to degeneracy. A large one is a metal if its gap is a few
        spacings of its levels, with many states close by on both sides.
        """
        if ends.width < self.narrowest_gap:
            return True
        if self.survey.small or ends.width > self.spread * min(12 / self.total, 0.01):
            return False
        spectrum, reach = self.survey.spectrum(_METAL_STEPS), self.spread / 20
        counts = [
            spectrum.count(ERF, ends.centre + k * reach, reach / 2) for k in (-2, -0.5, 0.5, 2)
        ]
        # A tenth of what an even spread of the states would put there.
        return min(counts[1] - counts[0], counts[3] - counts[2]) > 0.002 * self.total
