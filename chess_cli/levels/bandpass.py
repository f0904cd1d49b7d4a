"""The Chebyshev filter that amplifies the states near an energy: T_k(l((A - centre)^2)).

It is that of Zhou and Saad (J. Comput. Phys. 219, 172 (2006)) on the folded spectrum, applied to
the residuals of a block instead of the block itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..engine.interface import Operator
from ..engine.memory import zeros_like


@dataclass(frozen=True)
class Bandpass:
    """T_k(l(A)), where l is linear in (A - centre)^2.

    It stays within 1 at distances from `edge` to `reach`, and grows towards the centre.
    """

    centre: float
    edge: float
    reach: float

    @property
    def _slope(self) -> float:
        return 2 / (self.reach**2 - self.edge**2)

    def _line(self, distance: float | np.ndarray) -> np.ndarray:
        return np.asarray(1 + self._slope * (self.edge**2 - distance**2))

    def rate(self, distance: float | np.ndarray) -> np.ndarray:
        """The logarithm of the gain at a distance from the centre, for each step."""
        return np.asarray(np.arccosh(np.maximum(self._line(distance), 1)))

    def steps_for(self, gain: float, distance: float) -> int:
        """How many steps amplify the states at a distance by exp(gain)."""
        return math.ceil((gain + math.log(2)) / max(float(self.rate(distance)), 1e-9))

    def on_residuals(
        self, a: Operator, steps: int, d: np.ndarray, r: np.ndarray, progress: Callable[[int], None]
    ) -> np.ndarray:
        """E for which T(A) X = (X + E) T(centre + d), if A X = X (centre + d) + R.

        X itself is not multiplied, so an error in `a` counts only in proportion to R. Iterating
        therefore converges to the exact vectors, however coarsely `a` has been screened.
        """
        slope, line = self._slope, self._line(d)
        source, half, term, current, previous = (zeros_like(r) for _ in range(5))
        a.multiply(r, -slope, 0, source, slope * self.centre)
        source -= slope * d * r  # l(A) X = X l(centre + d) + source
        current[:], gain, before = source, line, np.ones_like(line)
        for step in range(1, steps):
            progress(step)
            a.multiply(current, 1, 0, half, -self.centre)
            np.subtract(np.multiply(source, 2 * gain, out=term), previous, out=previous)
            previous += np.multiply(current, 2 + 2 * slope * self.edge**2, out=term)
            a.multiply(half, -2 * slope, 1, previous, 2 * slope * self.centre)
            current, previous = previous, current
            gain, before = 2 * line * gain - before, gain
        return np.asarray(current / gain)
