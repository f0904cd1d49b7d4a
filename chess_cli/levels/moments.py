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
from ..chebyshev.spectrum import Spectrum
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
        self.ends, self.n = Interval(*map(pencil.to_user, seen.inner)), space.n
        narrowest = ERF.degree(seen.bounds, 1, _COUNT_ERROR / space.n) / MAX_DEGREE
        self._width = max(narrowing * self._width, min(narrowest, self._width))
        self._series = count_series(seen.bounds, self._width, space.n)
        self.degree = self._series.degree + 2
        falling = Spectrum.from_moments(self._moments(spin) / space.copies, seen.bounds)
        self._spectrum = Spectrum(falling.energies[::-1], falling.weights[::-1])
        rounding, condition = float(np.finfo(reduction.dtype).eps), reduction.basis.condition
        reach = abs(pencil.shift / pencil.energy_unit) + max(map(abs, seen.bounds))
        self._noise = _COUNT_ERROR + space.n * rounding
        #: How far screening and rounding may have moved a level.
        self._shift = _WORST_SHIFT * reduction.perturbation(spin, seen.bounds) + reduction.threshold
        self._shift += 4 * rounding + ROUNDING + EPSILON * (condition / 2 + condition**0.5 * reach)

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
        mus = np.array([self._pencil.from_user(energy)])
        return round(smeared_sum(self._spectrum, ERF.occupation, mus, self._width)[0])

    def find(self, indices: Sequence[int]) -> list[Level]:
        mus = half_occupied(self._spectrum, np.array(indices), self._width)
        errors = distance_to_level(self._spectrum, mus, self._width, self.n, self._noise)
        return [
            Level.of(self._pencil, *each) for each in zip(mus, errors + self._shift, strict=True)
        ]

    def describe(self) -> dict[str, Any]:
        pencil, series = self._pencil, self._series
        return self._reduction.describe() | {
            "npl": self.degree,
            "bounds": [*map(pencil.to_user, series.interval)],
            "width": self._width * pencil.energy_unit,
            "errors": {"polynomial": series.error},
        }


def count_series(bounds: Interval, width: float, n: int) -> Series:
    """The occupation about mid-spectrum, which takes a higher degree than that about any mu."""
    error = _COUNT_ERROR / n
    if (degree := 0.8 * ERF.degree(bounds, width, error)) > MAX_DEGREE:
        raise DegreeTooHigh(degree, "Give a larger --width, or use --refine.")
    return fit(ERF.about(bounds.centre, width), bounds, error, degree)


def smeared_sum(spectrum: Spectrum, f: Function, mus: np.ndarray, width: float) -> np.ndarray:
    """sum_j f((e_j - mu) / width) for each mu. The energies ascend, and f is flat far from 0."""
    energies, weights = spectrum.energies, spectrum.weights
    first, stop = (np.searchsorted(energies, mus + side * _REACH * width) for side in (-1, 1))
    total = f(np.array([-_REACH])) * np.append(0, np.cumsum(weights))[first]
    for k, (mu, near) in enumerate(zip(mus, map(slice, first, stop), strict=True)):
        total[k] += weights[near] @ f((energies[near] - mu) / width)
    return np.asarray(total)


def half_occupied(spectrum: Spectrum, indices: np.ndarray, width: float) -> np.ndarray:
    """The mu of each index, by bisection."""
    ends = Interval(*spectrum.energies[[0, -1]])
    mus, step = np.full(len(indices), ends.centre), ends.radius + _REACH * width
    while step > 1e-7 * width:
        step /= 2
        short = smeared_sum(spectrum, ERF.occupation, mus, width) < indices - 0.5
        mus += np.where(short, step, -step)
    return mus


def distance_to_level(
    spectrum: Spectrum, mus: np.ndarray, width: float, n: int, noise: float
) -> np.ndarray:
    """A bound on the distance t from each mu to its level, if counts have that `noise`.

    Half an electron is missing from that level and those beyond it. One at x >= t widths lacks
    erfc(x) / 2 <= erfcx(t) exp(-x^2) / 2, so erfcx(t) G >= 1 for the sum G of exp(-x^2) over all
    levels. A lone level has G = 1, and so t = 0. Also n erfc(t) >= 1.
    """
    from scipy.special import erfcinv

    missing = max(1 - 2 * noise, EPSILON)
    crowd = smeared_sum(spectrum, lambda x: np.exp(-x * x), mus, width) + _GAUSSIAN_ERROR * noise
    crowd = np.maximum(crowd, 1) / missing
    # erfcx(t) <= 2 / (sqrt(pi) t + sqrt(pi t^2 + 4))
    return np.asarray(
        width * np.minimum((crowd - 1 / crowd) / math.sqrt(math.pi), erfcinv(missing / n))
    )
