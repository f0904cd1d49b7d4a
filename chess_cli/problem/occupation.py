"""The one filler: from levels and their weights to mu, the occupations, the edges and the entropy.

    sum over k and i of w_k f((e_ki - mu) / width) = states

The levels may be all those of a matrix or of a mesh of k-points, or the few in a window about mu.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.smearing import ERF, Smearing
from ..chebyshev.spectrum import Spectrum, bisect
from .accuracy import Accuracy
from .filling import Filling

#: Levels closer than this part of the spectrum's width are one degenerate level.
DEGENERATE = 1e-7
# Where no state is filled, or none is empty, mu lies this part of the spectrum's width beyond it.
_BEYOND = 0.01


def span_of(low: float, high: float) -> float:
    """The spectrum's width, or its size where it is one point to rounding."""
    size = max(abs(low), abs(high))
    return high - low if high - low > 1e-12 * size else size or 1.0


class EnergyScale(NamedTuple):
    #: The spectrum's width, and the distance below which two levels are one.
    span: float
    close: float
    #: The states by which a count may be off, if a smearing has no exact root in a gap.
    slack: float = 0.0

    @classmethod
    def of(cls, span: float, tolerance: float) -> "EnergyScale":
        return cls(span, DEGENERATE * span, Accuracy(tolerance).threshold)


@dataclass(frozen=True)
class FermiLevel:
    mu: float
    #: At zero temperature, the last level that holds electrons and the first that has room. They
    #: are equal where a level is partly filled, infinite where there is none, and NaN if unknown.
    homo: float
    lumo: float
    smearing: Smearing
    #: None for a step. A partly filled level gets a width that reaches no other level.
    width: float | None

    @property
    def has_gap(self) -> bool:
        return self.homo < self.lumo

    def reported_mu(self, width: float | None) -> float:
        """With no `width` asked for, mu is the limit at zero temperature: a partly filled level."""
        return self.homo if self.homo == self.lumo and not width else self.mu

    def occupation(self, energies: np.ndarray) -> np.ndarray:
        if self.width is None:
            return (energies < self.mu).astype(float)
        return self.smearing.occupation(self._reduced(energies))

    def entropy_term(self, energies: np.ndarray) -> np.ndarray:
        """-TS of each state."""
        if self.width is None:
            return np.zeros_like(energies)
        return -self.width * self.smearing.entropy(self._reduced(energies))

    def _reduced(self, energies: np.ndarray) -> np.ndarray:
        reach = 2 * self.smearing.reach
        return np.clip((energies - self.mu) / self.width, -reach, reach)


def fill(
    energies: np.ndarray, weights: np.ndarray, wanted: Filling, scale: EnergyScale
) -> FermiLevel:
    """Fill levels that hold `weights` states each."""
    weights = np.broadcast_to(weights, energies.shape)[np.isfinite(energies)]
    energies = energies[np.isfinite(energies)]
    order = np.argsort(energies)
    levels = Spectrum(energies[order], weights[order])
    smearing, width, (span, close, slack) = wanted.smearing, wanted.width, scale
    homo, lumo = _edges(levels, wanted, close)
    if wanted.mu is None and math.isinf(lumo - homo):
        margin = _BEYOND * span + smearing.reach * (width or 0)
        mu = lumo - margin if math.isinf(homo) else homo + margin
        return FermiLevel(mu, homo, lumo, smearing, width)
    if width is None and homo == lumo:
        distances = np.abs(levels.energies - homo)
        width = float(distances[distances > close].min(initial=span)) / (2 * smearing.reach)
    if wanted.mu is not None:
        return FermiLevel(wanted.mu, homo, lumo, smearing, width)
    if width is None:
        return FermiLevel((homo + lumo) / 2, homo, lumo, smearing, None)
    assert wanted.states is not None
    mu = _smeared_mu(levels, wanted.states, Interval(homo, lumo), smearing, width, slack)
    return FermiLevel(mu, homo, lumo, smearing, width)


def fill_window(
    energies: np.ndarray, below: int, window: Interval, wanted: Filling, scale: EnergyScale
) -> FermiLevel:
    """Fill the levels inside a window, under which lie `below` states.

    Each finite end of the window stands for the next level outside. `spill` tells whether those are
    really left full and empty.
    """
    levels = np.concatenate(([window.low], energies, [window.high]))
    if wanted.states is not None:
        states = wanted.states - below + math.isfinite(window.low)
        wanted = replace(wanted, states=min(max(states, 0), int(np.isfinite(levels).sum())))
    return fill(levels, np.ones(1), wanted, scale)


def spill(level: FermiLevel, window: Interval) -> float:
    """How far the occupation is from 1 just below a window, or from 0 just above it."""
    ends = np.array(window)
    # The tail of a smearing may pass through 0, so it is also looked at a little further out.
    further = np.array([[-1], [1]]) * (level.width or 0) * np.array([0, 0.25, 0.5, 1])
    wrong = np.abs(level.occupation(ends[:, None] + further) - [[1], [0]])
    return float(wrong[np.isfinite(ends)].max(initial=0))


def _edges(levels: Spectrum, wanted: Filling, close: float) -> tuple[float, float]:
    """The HOMO and the LUMO at zero temperature. Levels nearer than `close` count as one."""
    energies = np.concatenate(([-np.inf], levels.energies, [np.inf]))
    if wanted.mu is not None:
        above = int(np.searchsorted(energies, wanted.mu))
        homo, lumo = float(energies[above - 1]), float(energies[above])
        on_a_level = min(wanted.mu - homo, lumo - wanted.mu) < close
        return (wanted.mu, wanted.mu) if on_a_level else (homo, lumo)
    states = wanted.states if wanted.whole_states is None else wanted.whole_states
    counts = np.concatenate(([0], np.cumsum(levels.weights)))
    homo, lumo = (float(energies[counts.searchsorted(states or 0, s)]) for s in ("left", "right"))
    return (homo, lumo) if lumo - homo >= close else (homo, homo)


def _smeared_mu(
    levels: Spectrum, states: float, edges: Interval, smearing: Smearing, width: float, slack: float
) -> float:
    """Only the levels near the edges count. In a gap, mu is where the bands' tails balance."""
    reach = 2 * smearing.reach * width
    first, stop = levels.energies.searchsorted([edges.low - reach, edges.high + reach])
    near = Spectrum(levels.energies[first:stop], levels.weights[first:stop])
    states -= levels.weights[:first].sum()
    mu = _balance(near, states, edges.centre, smearing if smearing.monotonic else ERF, width)
    if smearing.monotonic:
        return mu
    noise = np.finfo(float).eps * math.sqrt(len(near.energies)) * near.weights.sum()
    return near._nearest_root(smearing, width, states, max(16 * noise, slack), mu)


def _balance(
    levels: Spectrum, states: float, pivot: float, smearing: Smearing, width: float
) -> float:
    """mu by bisection, for a smearing with 1 - f(x) = f(-x). Holes and electrons are summed apart
    from the filled states, beside which they would be lost in rounding."""
    signs = np.where(levels.energies < pivot, -1, 1)
    weights, missing = signs * levels.weights, states - levels.weights[signs < 0].sum()
    missing = missing if abs(missing) > 1e-12 * states else 0

    def excess(mu: float) -> float:
        return float(
            weights @ smearing.occupation(signs * (levels.energies - mu) / width) - missing
        )

    if excess(pivot) == 0:  # The gap is so wide that no tail reaches its middle.
        return pivot
    reach = smearing.reach * width
    low, high = levels.energies[0] - reach, levels.energies[-1] + reach
    return float(bisect(lambda mu: excess(mu) > 0, low, high))
