"""The window about mu: what it holds, how wide it should be, and where Lanczos puts it.

A wider window is purified in fewer products, and has more levels to be found as vectors. Random
vectors see every state, but count them only to within tens or hundreds. So the window that they
give is a guess, which the traces of a purification confirm or correct.
"""

import math
from dataclasses import dataclass
from enum import Enum

from ..chebyshev.quadrature import STRAY, Quadrature
from ..chebyshev.series import Interval
from ..chebyshev.smearing import FERMI, step_width
from ..linalg.estimate import SpectralEstimate
from ..problem.filling import Filling

#: The levels in about this middle part of a window are resolved.
RESOLVED_PART = 0.75
# mu may lie this part of a smearing's reach from the window's centre.
_OFF_CENTRE = 0.3
# In parts of the range of the states around the Fermi level: the radius of the narrowest window at
# zero temperature, and the width that a system is smeared over if even that one is crowded.
_NARROWEST, _DEFAULT_WIDTH = 0.01, 0.02
#: So many vectors cost about as much as the products that a window of half the width would add:
#: FEW, or _FEW_PER_ENTRY times the entries in a column of the result if that is more.
FEW, _FEW_PER_ENTRY = 64, 1 / 4
# With more of all levels than this part inside the window, a system is treated as a metal.
_METALLIC, _MOST_LEVELS = 0.04, 3000
# In standard deviations of the estimated count of states. A gap is sought within _SEARCHED, which
# misses once in 16,000 times. It is trusted if it is half as wide as the range within _LIKELY.
_SEARCHED, _LIKELY = 4.0, 2.5


class Holds(Enum):
    """What is expected inside a window, which decides how the purification ends."""

    #: Nothing. The window is a gap, and purification gives the projector itself.
    NO_LEVEL = 0
    #: Few enough levels to be found one by one, and filled exactly.
    FEW_LEVELS = 1
    #: Those of a metal, which a series fills.
    MANY_LEVELS = 2


@dataclass(frozen=True)
class Window:
    """Energies about mu. Purification fills the states below them and empties those above."""

    ends: Interval
    holds: Holds
    #: About how many levels lie inside.
    levels: float = 0.0

    def moved_to(self, centre: float) -> "Window":
        return Window(Interval.about(centre, self.ends.radius), self.holds, self.levels)


@dataclass(frozen=True)
class Misplaced:
    """The window missed mu or its smearing, held too many levels, or X did not converge."""

    #: An energy nearer to mu, if the levels have shown one: mu itself, or the edge of its band.
    nearer: float | None = None
    is_crowded: bool = False


def smearing_radius(filling: Filling, error: float) -> float:
    """How far from mu the occupation differs from a step by more than `error`."""
    return filling.smearing_width / step_width(filling.smearing, 2, error)


def step_range(filling: Filling) -> float:
    """The range over which most of a smearing's occupation falls."""
    return filling.smearing_width * (10 if filling.smearing is FERMI else 4)


def _states_below_mu(quadrature: Quadrature, filling: Filling) -> float:
    return quadrature.counts_below(filling.mu) if filling.states is None else filling.states


def where_mu_lies(quadrature: Quadrature, filling: Filling, deviations: float) -> Interval:
    """The energies between which the Fermi level lies, if the count is within `deviations`."""
    states = _states_below_mu(quadrature, filling)
    margin = STRAY if filling.states is None else deviations * quadrature.deviation(states) + 0.05
    return quadrature.between(states - margin, states + margin)


def _spread(estimate: SpectralEstimate, filling: Filling) -> float:
    """The range of the quarter of the states around the Fermi level."""
    quadrature, width = estimate.quadrature, estimate.bounds.width
    first = 0.75 * _states_below_mu(quadrature, filling)
    quarter = quadrature.between(first, first + quadrature.total / 4)
    if quarter.width > 1e-4 * width:
        return quarter.width
    # They are one degenerate level, and what matters is how far the next one is.
    distances = abs(quadrature.nodes[quadrature.weights > 0.01] - quarter.low)
    return float(distances[distances > 1e-4 * width].min(initial=width))


@dataclass(frozen=True)
class Limits:
    #: The radius of the narrowest window.
    narrowest: float
    #: The states of all the spins in hand, and how many of them a window may hold.
    total: int
    most: float
    #: The width of the smearing for a metal that was given none.
    default_width: float

    @classmethod
    def of(cls, estimate: SpectralEstimate, filling: Filling, error: float) -> "Limits":
        total, around = estimate.total, _spread(estimate, filling)
        narrowest, most = _NARROWEST * around, min(_METALLIC * total, _MOST_LEVELS)
        most = max(most, min(FEW, total / 2))
        if filling.width:
            narrowest = max(
                narrowest, (1 + _OFF_CENTRE) * smearing_radius(filling, error) / RESOLVED_PART
            )
        elif estimate.small:  # Here any degenerate level can be resolved.
            most = math.inf
        # Fermi's function falls over a longer range than the others of the same width.
        width = _DEFAULT_WIDTH * around / (4 if filling.smearing is FERMI else 1)
        return cls(narrowest, total, most, width)

    def cheapest_count(self, fill: float) -> float:
        """The cheapest number of levels for a window, if the fraction `fill` of X is stored."""
        return min(max(FEW, _FEW_PER_ENTRY * fill * self.total), self.total / 4, self.most)


def likely_window(estimate: SpectralEstimate, filling: Filling, error: float) -> Window:
    """The gap at the Fermi level; or else a stretch with few levels; or else the narrowest one."""
    quadrature, limits = estimate.quadrature, Limits.of(estimate, filling, error)
    searched, likely = (where_mu_lies(quadrature, filling, each) for each in (_SEARCHED, _LIKELY))
    gap = quadrature.widest(searched, energy=filling.mu)
    is_seen = estimate.resolves(gap) or limits.total <= estimate.steps
    fits = gap.radius > smearing_radius(filling, error) and filling.may_have_gap
    if is_seen and fits and gap.width >= likely.width / 2:
        return Window(gap, Holds.NO_LEVEL)
    few = limits.cheapest_count(0)
    sparse = quadrature.widest(searched, few, filling.mu)
    if estimate.resolves(sparse) and sparse.radius > 2 * limits.narrowest:
        middle = sparse.scaled(0.5)
        return Window(middle, Holds.FEW_LEVELS, quadrature.states_in(middle))
    # Otherwise only the density of states is known, as an average over a few Ritz values.
    centre = quadrature.energy_at(filling.states or 0) if filling.mu is None else filling.mu
    averaged = Interval.about(centre, max(limits.narrowest, estimate.bounds.width / estimate.steps))
    density = quadrature.states_in(averaged) / averaged.width
    radius = max(limits.narrowest, few / (2 * density + few / averaged.radius))
    levels = 2 * radius * density
    holds = Holds.MANY_LEVELS if levels > limits.most else Holds.FEW_LEVELS
    return Window(Interval.about(centre, radius), holds, levels)
