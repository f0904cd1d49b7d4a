"""A spectrum as weights at energies, so that the trace of any function of the matrix is a sum.

Built from Chebyshev moments Tr T_k, it gives mu, energies and entropy with no more matrix products.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .series import Function, Interval, cosine_sum, power_of_two
from .smearing import ERF, Smearing


def bisect(is_past: Callable[[float], bool], low: float, high: float) -> float:
    """Where `is_past` turns true. Unlike faster root finders, it is at home on noisy plateaus."""
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (low, middle) if is_past(middle) else (middle, high)
    return (low + high) / 2


@dataclass(frozen=True)
class Spectrum:
    energies: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_moments(cls, moments: np.ndarray, interval: Interval) -> "Spectrum":
        """The trace of f comes out as that of its series, cut off at the moments' degree."""
        count = power_of_two(max(2 * len(moments), 256))
        doubled = np.concatenate((moments[:1], 2 * moments[1:]))
        return cls(interval.nodes(count), cosine_sum(doubled, count) / count)

    def trace(self, function: Function) -> float:
        return float(self.weights @ function(self.energies))

    def count(self, smearing: Smearing, mu: float, width: float) -> float:
        return self.trace(smearing.about(mu, width))

    def chemical_potential(
        self, smearing: Smearing, width: float, states: float, noise: float
    ) -> float:
        """The mu that fills `states` states, where counts are only known to within `noise`.

        It is halfway between the mu for `states - noise` and that for `states + noise`. In a metal
        that is the root; in a gap it is where the tails of the two bands balance.
        """
        if not smearing.monotonic:
            start = self.chemical_potential(ERF, width, states, noise)
            return self._nearest_root(smearing, width, states, noise, start)
        reach = smearing.reach * width
        low, high = self.energies.min() - reach, self.energies.max() + reach

        def filling(target: float) -> float:
            return bisect(lambda mu: self.count(smearing, mu, width) > target, low, high)

        return (filling(states - noise) + filling(states + noise)) / 2

    def _nearest_root(
        self, smearing: Smearing, width: float, states: float, noise: float, start: float
    ) -> float:
        def excess(mu: float) -> float:
            return self.count(smearing, mu, width) - states

        first = excess(start)
        if abs(first) <= noise:
            return start
        step = width / 16  # Roots come from the lobes of the smearing, about a width apart.
        span = np.ptp(self.energies) + 2 * smearing.reach * width
        for k in range(1, math.ceil(span / step)):
            roots = [
                bisect(lambda mu: excess(mu) * first <= 0, start + side * (k - 1), start + side * k)
                for side in (step, -step)
                if excess(start + side * k) * first <= 0
            ]
            if roots:
                return min(roots, key=lambda mu: abs(mu - start))
        return start


def moments_from_traces(traces: np.ndarray) -> np.ndarray:
    """Tr T_0 to Tr T_2m from rows (Tr T_k T_k, Tr T_k T_k-1) for k = 0 to m.

    T_2k = 2 T_k T_k - T_0 and T_2k-1 = 2 T_k T_k-1 - T_1, so a product gives two moments.
    """
    moments = np.empty(2 * len(traces) - 1)
    moments[0::2] = 2 * traces[:, 0] - traces[0, 0]
    moments[1::2] = 2 * traces[1:, 1] - traces[1:2, 1]
    return moments


def escaping_sides(moments: np.ndarray, noise: float) -> tuple[bool, bool]:
    """Whether the penalty function finds eigenvalues below, and above, the interval.

    The paper's penalty (equation 6) is split into its two terms, which could cancel, and each is
    multiplied by the distance to its bound: (1 - x) exp(a (x - 1)) is positive inside and plunges
    outside, so a negative trace is proof.
    """
    if not np.isfinite(moments).all():
        return True, True
    spectrum = Spectrum.from_moments(moments, Interval(-1, 1))
    steepness = (len(moments) - 1) ** 2 / 60  # The series is then cut off at exp(-30).
    allowed = -(noise + 1e-9 * moments[0])

    def escapes(side: int) -> bool:
        penalty = spectrum.trace(lambda x: (1 - side * x) * np.exp(steepness * (side * x - 1)))
        return penalty < allowed

    return escapes(-1), escapes(1)
