"""The paper's eigenvalues: number i is the mu at which the smeared count of states is i - 1/2.

sum_j erfc((e_j - mu) / width) / 2 = i - 1/2

The sum is taken over the quadrature of the Chebyshev moments Tr T_k, which serves every mu.
"""

import math

import numpy as np

from ..chebyshev.series import EPSILON, MAX_DEGREE, DegreeTooHigh, Function, Interval, Series, fit
from ..chebyshev.smearing import ERF
from ..chebyshev.spectrum import Spectrum

#: The series' error in a count of states. It moves a lone level by under a hundredth of the width.
COUNT_ERROR = 3e-4
# The same degree fits a Gaussian up to this many times worse than it fits erf.
_GAUSSIAN_ERROR = 16
# Beyond this many widths, a Gaussian and the tail of erf are zero to rounding.
_REACH = 6.0


def count_series(bounds: Interval, width: float, n: int) -> Series:
    """The occupation about mid-spectrum, which takes a higher degree than that about any mu."""
    error = COUNT_ERROR / n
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
