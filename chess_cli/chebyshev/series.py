"""Chebyshev series of a function on an interval, with the degree chosen from the error allowed.

    f(e) = sum_k c_k T_k(x),   x = (e - centre) / radius

c_0 is not halved, unlike in equation 1 of the paper (Mohr et al., the CheSS library).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import ToleranceError

Function = Callable[[np.ndarray], np.ndarray]

# Fifty times the paper's highest degree. Beyond it, the recurrence's rounding is above 1e-10.
MAX_DEGREE = 200_000
EPSILON = float(np.finfo(float).eps)
# Enough samples that no feature wider than a thousandth of the interval falls between them.
_FEWEST_NODES = 2048


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> float:
        return (self.high - self.low) / 2

    @property
    def width(self) -> float:
        return self.high - self.low

    def nodes(self, count: int) -> np.ndarray:
        """The zeros of T_count, in falling order. Those next to an end keep their precision."""
        angles = np.pi * (np.arange(count) + 0.5) / count / 2
        from_low, from_high = self.width * np.cos(angles) ** 2, self.width * np.sin(angles) ** 2
        return np.where(from_low < from_high, self.low + from_low, self.high - from_high)

    def moved(self, step: float) -> "Interval":
        return Interval(self.low + step, self.high + step)

    def scaled(self, factor: float) -> "Interval":
        """About its centre."""
        return Interval.about(self.centre, factor * self.radius)

    @classmethod
    def about(cls, centre: float, radius: float) -> "Interval":
        return cls(centre - radius, centre + radius)

    def cut_to(self, outer: "Interval") -> "Interval":
        return Interval(*(min(max(end, outer.low), outer.high) for end in self))

    def angle(self, energy: float) -> float:
        return math.acos(min(max((energy - self.centre) / self.radius, -1), 1))


def hull(*intervals: Sequence[float]) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return Interval(float(min(lows)), float(max(highs)))


class DegreeTooHigh(ToleranceError):
    """No series of an allowed degree is accurate enough."""

    def __init__(self, degree: float, remedy: str = "Use a looser --tolerance.") -> None:
        need = f"of about {degree:.2g}" if math.isfinite(degree) else "without bound"
        super().__init__(
            f"This takes a polynomial degree {need}, and the limit is {MAX_DEGREE}. {remedy}"
        )
        self.degree = degree

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ToleranceError, (str(self),)


@dataclass(frozen=True)
class Series:
    coefficients: np.ndarray
    interval: Interval
    #: The largest difference from the function that it stands for.
    error: float = 0.0

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, energies: np.ndarray) -> np.ndarray:
        x = (energies - self.interval.centre) / self.interval.radius
        return np.polynomial.chebyshev.chebval(x, self.coefficients)

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """Energies so close that no wiggle falls between them, and the values there."""
        count = max(_FEWEST_NODES, power_of_two(8 * self.degree))
        return self.interval.nodes(count), cosine_sum(self.coefficients, count)

    @cached_property
    def sensitivity(self) -> float:
        """About the error of the sum for a relative error of 1 in the matrix and in the terms."""
        energies, values = self.sampled()
        slopes = np.abs(np.diff(values[::4]) / np.diff(energies[::4]))
        return float(np.abs(values).max() + slopes.max() * max(map(abs, self.interval)))

    def influence(self, k: int) -> float:
        """About how much of an error in T_k reaches the sum, through it and all that follow it."""
        return float(np.abs(self.coefficients[k:]).sum())


def power_of_two(least: float) -> int:
    return 1 << max(math.ceil(math.log2(max(least, 1))), 0)


def interpolate(values: np.ndarray) -> np.ndarray:
    """The coefficients of the polynomial with these values at `Interval.nodes` (equation 5).

    It is a cosine transform, done by NumPy's FFT because importing SciPy's takes longer.
    """
    count = len(values)
    spectrum = np.fft.rfft(np.concatenate((values, values[::-1])))[:count]
    coefficients = (spectrum * np.exp(-0.5j * np.pi * np.arange(count) / count)).real / count
    coefficients[0] /= 2
    return coefficients


def cosine_sum(coefficients: np.ndarray, count: int) -> np.ndarray:
    """The values of a series at `Interval.nodes(count)`: the inverse of `interpolate`."""
    phases = np.exp(-0.5j * np.pi * np.arange(len(coefficients)) / count)
    return np.fft.fft(coefficients * phases, 2 * count)[:count].real


def fit(function: Function, interval: Interval, error: float, degree_hint: float = 0) -> Series:
    """The series of lowest degree within `error` of the function (equation 7), or of rounding."""
    if degree_hint > MAX_DEGREE:
        raise DegreeTooHigh(degree_hint)
    count = max(_FEWEST_NODES, power_of_two(2 * degree_hint))
    while True:
        values = function(interval.nodes(count))
        coefficients = interpolate(values)
        rounding = EPSILON * np.abs(values).max()
        sizes = np.where(np.abs(coefficients) > rounding, np.abs(coefficients), 0)
        tails = np.cumsum(sizes[::-1])[::-1]  # tails[k] bounds the error of stopping before k.
        if tails[3 * count // 4] <= error / 8:
            break
        if count > 2 * MAX_DEGREE:
            raise DegreeTooHigh(_extrapolate(tails, error))
        count *= 2

    def actual(terms: int) -> float:
        return float(np.abs(cosine_sum(coefficients[:terms], count) - values).max())

    enough, too_few = max(int(np.argmax(tails <= error)), 1), 0
    while enough - too_few > 1 + enough // 100:  # The bound is pessimistic where terms cancel.
        terms = (enough + max(too_few, enough // 2)) // 2
        enough, too_few = (terms, too_few) if terms and actual(terms) <= error else (enough, terms)
    if enough > MAX_DEGREE:
        raise DegreeTooHigh(enough)
    return Series(coefficients[:enough].copy(), interval, actual(enough))


def _extrapolate(tails: np.ndarray, error: float) -> float:
    """The degree at which geometrically falling tails reach `error`."""
    early, late = len(tails) // 8, len(tails) // 4
    rate = math.log(tails[early] / tails[late]) / (late - early)
    return max(late + math.log(tails[late] / error) / rate, len(tails)) if rate > 0 else math.inf


def gapped_step(interval: Interval, gap: Interval, error: float, most: int = MAX_DEGREE) -> Series:
    """1 below the gap and 0 above it, to within `error`, or as near as degree `most` gets.

    The step's series under Kaiser's window is free to do anything inside the gap. It needs two
    thirds of the degree of the narrowest error function that would do.
    """
    below, above = interval.angle(gap.low), interval.angle(gap.high)
    degree = min(step_degree(interval, gap, error), most)
    while True:
        k = np.arange(1, degree + 1)
        shape = degree * (below - above) / 2
        shape = math.sqrt(max(min(shape, 40) ** 2 - _MAIN_LOBE**2, 0))
        window = np.i0(shape * np.sqrt(1 - (k / (degree + 1)) ** 2)) / np.i0(shape)
        middle = (below + above) / 2
        terms = -2 / np.pi * np.sin(k * middle) / k * window
        series = Series(np.concatenate(([1 - middle / np.pi], terms)), interval)
        energies, values = series.sampled()
        wrong = np.abs(values - (energies < gap.centre))
        outside = wrong[(energies <= gap.low) | (energies >= gap.high)].max(initial=0)
        edges = np.cos(np.outer((below, above), np.arange(degree + 1))) @ series.coefficients
        worst = float(max(outside, abs(edges[0] - 1), abs(edges[1])))
        if worst <= max(error, 4 * EPSILON * degree) or degree >= most:
            return Series(series.coefficients, interval, worst)
        degree = min(degree + 1 + degree // 30, most)


# The main lobe of Kaiser's window of shape b is about sqrt(b^2 + this^2) / degree wide each way.
_MAIN_LOBE = 2.0


def step_degree(interval: Interval, gap: Interval, error: float) -> int:
    """A lower estimate of the degree of `gapped_step`, from Kaiser's design rule."""
    opening = max(interval.angle(gap.low) - interval.angle(gap.high), 1e-16)
    return math.ceil(2 * max(math.log(1 / max(error, EPSILON)) - 1.5, 0.5) / opening)


def power_degree(interval: Interval, error: float) -> float:
    """About the degree that a power takes on a positive interval, for a relative `error`."""
    return math.sqrt(interval.high / interval.low) / 2 * math.log(1 / max(error, EPSILON))
