"""The paper's eigenvalues: number i is the mu at which the smeared count of states is i - 1/2."""

import math
from collections.abc import Sequence

import numpy as np

from ...chebyshev.series import EPSILON, MAX_DEGREE, DegreeTooHigh, Interval, Series, fit
from ...chebyshev.smearing import ERF
from ..survey import Survey
from .levels import Level
from .moments import REACH, Broadening, exact_moments, gaussian
from .orthonormal import Orthonormal

# The series' error in a count of states. It moves a lone level by under a hundredth of the width.
COUNT_ERROR = 3e-4
# The same degree fits a Gaussian up to this many times worse than it fits erf.
_GAUSSIAN_ERROR = 16
# The floor, in widths. Screening then moves levels by a few hundredths of a width.
FLOOR = 1e-3
# A single level may be moved by this many times what random vectors see on average.
_WORST_BLUR = 4


def count_series(bounds: Interval, width: float, n: int) -> Series:
    """The occupation about mid-spectrum, which takes a higher degree than that about any mu."""
    error = COUNT_ERROR / n
    if (degree := 0.8 * ERF.degree(bounds, width, error)) > MAX_DEGREE:
        raise DegreeTooHigh(degree, "Give a larger --width, or use --refine.")
    return fit(ERF.about(bounds.centre, width), bounds, error, degree)


class HalfOccupation:
    def __init__(self, basis: Orthonormal, spin: int, survey: Survey, width: float) -> None:
        self.levels: dict[int, Level] = {}
        self.bounds, self.ends, self.width = survey.bounds, survey.inner, width
        self._n = n = basis.pencil.space.n
        series = count_series(self.bounds, width, n)
        self.degree, self.polynomial_error = series.degree + 2, series.error
        basis.sharpen(FLOOR * min(width, 0.01))
        moments = exact_moments(basis, spin, self.bounds, self.degree)
        self._spectrum = Broadening(moments, self.bounds, width)
        rounding = float(np.finfo(basis.run.algebra.dtype).eps)
        self._noise = COUNT_ERROR + n * rounding
        self._blur = _WORST_BLUR * basis.blur(spin, basis.rows(spin), self.bounds)
        self._blur += basis.pencil.rounding(self.bounds, 1) + basis.floor + 4 * rounding

    def _count(self, energies: np.ndarray) -> np.ndarray:
        return self._spectrum.sum(ERF.occupation, energies, 1)

    def likely_count(self, energy: float) -> int:
        return round(self._count(np.array([energy]))[0])

    def find(self, indices: Sequence[int]) -> None:
        wanted = np.array(indices)
        reach = REACH * self.width
        mu, step = np.full(len(wanted), self.bounds.centre), self.bounds.radius + reach
        while step > 1e-7 * self.width:
            step /= 2
            mu += np.where(self._count(mu) < wanted - 0.5, step, -step)
        levels = map(Level, mu.tolist(), self._errors(mu).tolist())
        self.levels.update(zip(indices, levels, strict=True))

    def _errors(self, mu: np.ndarray) -> np.ndarray:
        """A bound on the distance t, in widths, from each mu to its level.

        Half an electron is missing from that level and those beyond it. One at x >= t lacks
        erfc(x) / 2 <= erfcx(t) exp(-x^2) / 2, so erfcx(t) G >= 1 for the sum G of exp(-x^2) over
        all levels. A lone level has G = 1, and so t = 0. Also n erfc(t) >= 1.
        """
        from scipy.special import erfcinv

        missing = max(1 - 2 * self._noise, EPSILON)
        crowd = (self._spectrum.sum(gaussian, mu) + _GAUSSIAN_ERROR * self._noise) / missing
        crowd = np.maximum(crowd, 1 / missing)
        # erfcx(t) <= 2 / (sqrt(pi) t + sqrt(pi t^2 + 4))
        widths = np.minimum((crowd - 1 / crowd) / math.sqrt(math.pi), erfcinv(missing / self._n))
        return np.asarray(widths * self.width + self._blur)

    def within(self, interval: Interval) -> list[int]:
        """The next level on each side is found too, since its error may reach inside."""
        below, up_to = map(self.likely_count, interval)
        self.find(range(max(below, 1), min(up_to + 1, self._n) + 1))
        return list(range(below + 1, up_to + 1))
