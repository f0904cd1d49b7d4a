"""The paper's eigenvalues by half occupation: number i is the mu that solves

    sum_j erfc((e_j - mu) / width) / 2 = i - 1/2

The sum is taken over the quadrature of the Chebyshev moments Tr T_k(A), which serves every mu
(Mohr et al., J. Chem. Theory Comput. 13, 4684).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chebyshev.series import EPSILON, MAX_DEGREE, DegreeTooHigh, Function, Interval, Series, fit
from ..chebyshev.smearing import ERF
from ..chebyshev.spectrum import Spectrum, bisect
from ..errors import ToleranceError
from ..linalg.estimate import SpectralEstimate
from ..linalg.expansion import expand
from ..linalg.reduction import Reduction
from ..problem.accuracy import ROUNDING, Accuracy
from ..problem.space import Space
from .finder import Level

# The series' error in a count of states. It moves a lone level by under a hundredth of the width.
_COUNT_ERROR = 3e-4
# The same degree fits a Gaussian up to this many times worse than it fits erf.
_GAUSSIAN_ERROR = 16
# Beyond this many widths, a Gaussian and the tail of erf are zero to rounding.
_REACH = 6.0
# The threshold, in widths. Screening then moves levels by a few hundredths of a width.
_THRESHOLD = 1e-3
# A single level may be moved by this many times what random vectors see on average.
_WORST_SHIFT = 4
# A high degree magnifies any state outside the bounds, and these steps cost little beside it.
_LANCZOS_STEPS = 120
# From this degree on the polynomials are full, and storing some saves most products. That pays
# only if a rank can store dozens of matrices, here of up to 250 MB each.
_FULL_DEGREE, _MOST_ELEMENTS = 100, 1e8


def stores_polynomials(space: Space, degree: float) -> bool:
    """Whether to store full polynomials for Paterson-Stockmeyer evaluation, or go by columns."""
    fits = space.size**2 <= _MOST_ELEMENTS * space.run.comm.size
    return not space.engine.screens or (degree >= _FULL_DEGREE and fits)


class HalfOccupation:
    """The levels of one spin at one k-point. All methods are collective."""

    def __init__(self, reduction: Reduction, spin: int, width: float, narrowing: float) -> None:
        """`width` is in the user's units. It is narrowed by that factor, if the degree allows."""
        self._reduction, self._pencil = reduction, reduction.pencil
        pencil, space = self._pencil, self._pencil.space
        self._width = width / pencil.energy_unit
        reduction.sharpen(_THRESHOLD * min(narrowing * self._width, 0.01))
        with space.stages.part(f"Spin {spin + 1}: "):
            seen = SpectralEstimate.of_matrices(
                pencil, [reduction.matrices[spin]], Accuracy(1), _LANCZOS_STEPS
            )
        #: From the lowest level to the highest, in the user's units.
        self.ends, self.n = pencil.in_users_units(seen.inner), space.n
        narrowest = ERF.degree(seen.bounds, 1, _COUNT_ERROR / space.n) / MAX_DEGREE
        self._width = max(narrowing * self._width, min(narrowest, self._width))
        self._series = count_series(seen.bounds, self._width, space.n)
        self.degree = self._series.degree + 2
        falling = Spectrum.from_moments(self._moments(spin) / space.copies, seen.bounds)
        self._energies, self._weights = falling.energies[::-1].copy(), falling.weights[::-1]
        self._states_below = np.append(0, np.cumsum(self._weights))
        rounding, condition = float(np.finfo(reduction.dtype).eps), reduction.basis.condition
        reach = abs(pencil.offset) + max(map(abs, seen.bounds))
        self._noise = _COUNT_ERROR + space.n * rounding
        #: How far screening and rounding may have moved a level.
        self._matrix_error = (
            _WORST_SHIFT * reduction.perturbation(spin, seen.bounds) + reduction.threshold
        )
        self._matrix_error += (
            4 * rounding + ROUNDING + EPSILON * (condition / 2 + condition**0.5 * reach)
        )

    def _moments(self, spin: int) -> np.ndarray:
        reduction, space, degree = self._reduction, self._pencil.space, self.degree
        a, bounds = reduction.matrices[spin], self._series.interval

        def compute() -> np.ndarray:
            expansion = expand(space.engine, a, bounds, fill=stores_polynomials(space, degree))
            return expansion.moments(degree, reduction.threshold)[: degree + 1]

        name = f"Moments to degree {degree}"
        name += f", spin {spin + 1}" if len(reduction.matrices) > 1 else ""
        with space.run.timed("moments"), space.stages.stage(name, degree, a.dtype):
            moments = np.array(space.stages.remember(f"{name}, {reduction.threshold:g}", compute))
        if not np.abs(moments).max() <= 1.01 * moments[0]:  # |T_k| <= 1 inside the bounds.
            raise ToleranceError(
                "The Chebyshev moments grow, so a state lies outside of the bounds that were "
                "found. --refine needs no moments."
            )
        return moments

    def likely_count(self, energy: float) -> int:
        return round(self._sum(ERF.occupation, self._pencil.from_user(energy)))

    def find(self, indices: Sequence[int]) -> list[Level]:
        mus = map(self._half_occupied, indices)
        return [Level.of(self._pencil, mu, self._error(mu) + self._matrix_error) for mu in mus]

    def describe(self) -> dict[str, Any]:
        pencil, series = self._pencil, self._series
        return self._reduction.describe() | {
            "npl": self.degree,
            "bounds": pencil.in_users_units(series.interval),
            "width": self._width * pencil.energy_unit,
            "errors": {"polynomial": series.error},
        }

    def _sum(self, f: Function, mu: float) -> float:
        """sum_j f((e_j - mu) / width), for an f that is flat far from 0."""
        reach = _REACH * self._width
        first, stop = np.searchsorted(self._energies, (mu - reach, mu + reach))
        values = f(np.append(-_REACH, (self._energies[first:stop] - mu) / self._width))
        return float(values[0] * self._states_below[first] + values[1:] @ self._weights[first:stop])

    def _half_occupied(self, index: int) -> float:
        low, high = self._energies[[0, -1]] + _REACH * self._width * np.array([-1, 1])
        return bisect(lambda mu: self._sum(ERF.occupation, mu) >= index - 0.5, low, high)

    def _error(self, mu: float) -> float:
        """A bound on the distance, of t widths, from a mu of half occupation to its level.

        Half an electron is missing from that level and those beyond it. One at x >= t lacks
        erfc(x) / 2 <= erfcx(t) exp(-x^2) / 2, so erfcx(t) G >= 1 for the sum G of exp(-x^2) over
        all levels. A lone level has G = 1, and so t = 0. Also n erfc(t) >= 1.
        """
        from scipy.special import erfcinv

        missing = max(1 - 2 * self._noise, EPSILON)
        crowd = self._sum(lambda x: np.exp(-x * x), mu) + _GAUSSIAN_ERROR * self._noise
        crowd = max(crowd, 1) / missing
        # erfcx(t) <= 2 / (sqrt(pi) t + sqrt(pi t^2 + 4))
        t = min((crowd - 1 / crowd) / math.sqrt(math.pi), float(erfcinv(missing / self.n)))
        return t * self._width


def count_series(bounds: Interval, width: float, n: int) -> Series:
    """The occupation about mid-spectrum, which takes a higher degree than that about any mu."""
    error = _COUNT_ERROR / n
    if (degree := 0.8 * ERF.degree(bounds, width, error)) > MAX_DEGREE:
        raise DegreeTooHigh(degree, "Give a larger --width, or use --refine.")
    return fit(ERF.about(bounds.centre, width), bounds, error, degree)
