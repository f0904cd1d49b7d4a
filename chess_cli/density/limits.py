"""How wide a window should be, and how many levels it may hold.

A wider window is purified in fewer products, and has more levels to be found as vectors.
"""

import math
from dataclasses import dataclass

from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import Interval
from ..chebyshev.smearing import FERMI, step_width
from ..problem.filling import Filling
from ..problem.space import SMALL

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


def reach(filling: Filling, error: float) -> float:
    """How far from mu the occupation differs from a step by more than `error`."""
    return (filling.width or 0) / step_width(filling.smearing, 2, error)


def fall(filling: Filling) -> float:
    """The range over which most of a smearing's occupation falls."""
    return (filling.width or 0) * (10 if filling.smearing is FERMI else 4)


def spread(quadrature: Quadrature, filling: Filling, bounds: Interval) -> float:
    """The range of the quarter of the states around the Fermi level.

    Unlike the spectrum's width, it is not stretched by core levels or high virtual ones.
    """
    states, total = filling.states, quadrature.weights.sum()
    if states is None:
        states = quadrature.weight(Interval(-math.inf, filling.mu or 0))
    low, high = (quadrature.quantile(0.75 * states + more) for more in (0, total / 4))
    found, close = min(high, bounds.high) - low, 1e-4 * bounds.width
    if found > close:
        return found
    # They are one degenerate level, and what matters is how far the next one is.
    distances = abs(quadrature.nodes[quadrature.weights > 0.01] - low)
    return float(distances[distances > close].min(initial=bounds.width))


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
    def of(
        cls, quadrature: Quadrature, filling: Filling, bounds: Interval, error: float, spins: int
    ) -> "Limits":
        total, around = round(quadrature.weights.sum()), spread(quadrature, filling, bounds)
        narrowest, most = _NARROWEST * around, min(_METALLIC * total, _MOST_LEVELS)
        most = max(most, min(FEW, total / 2))
        if filling.width:
            narrowest = max(narrowest, (1 + _OFF_CENTRE) * reach(filling, error) / RESOLVED_PART)
        elif total <= spins * SMALL:  # Here any degenerate level can be resolved.
            most = math.inf
        # Fermi's function falls over four times the range of the others.
        width = _DEFAULT_WIDTH * around / (4 if filling.smearing is FERMI else 1)
        return cls(narrowest, total, most, width)

    def comfortable(self, fill: float) -> float:
        """The cheapest number of levels for a window, if the fraction `fill` of X is stored."""
        return min(max(FEW, _FEW_PER_ENTRY * fill * self.total), self.total / 4, self.most)
