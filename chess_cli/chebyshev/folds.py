"""Polynomials of low degree whose composition does the work of one of very high degree."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .series import Interval, Series, interpolate


class Fold(NamedTuple):
    """x -> square x^2 + linear x + constant: T_2, scaled to map [0, 1] onto itself."""

    square: float
    linear: float
    constant: float

    @classmethod
    def lowering(cls, edge: float) -> "Fold":
        """Folds [0, edge] onto itself near 0, and rises to 1 (Rubensson's scale-and-fold)."""
        scale = 2 / (2 - edge)
        return cls(scale**2, 2 * scale * (1 - scale), (1 - scale) ** 2)

    @classmethod
    def raising(cls, edge: float) -> "Fold":
        """The mirror image: folds [edge, 1] onto itself near 1."""
        scale = 2 / (1 + edge)
        return cls(-(scale**2), 2 * scale, 0.0)

    def __call__(self, x: Any) -> Any:
        return (self.square * x + self.linear) * x + self.constant

    def between(self, before: float, after: float) -> "Fold":
        """The same map, from x - before to its image less `after`."""
        return Fold(self.square, self.linear + 2 * self.square * before, self(before) - after)

    def undo(self, y: Any) -> Any:
        """The x on the rising side that is mapped to y, for a number or an array."""
        root = np.maximum(self.linear**2 - 4 * self.square * (self.constant - y), 0) ** 0.5
        return (root - self.linear) / (2 * self.square)


#: The two steps of SP2, X^2 and 2 X - X^2.
SP2 = Fold.lowering(0.0), Fold.raising(1.0)


class Quintic(NamedTuple):
    """x -> x + (2 x - 1) (linear d + square d^2) with d = x - x^2: a step, near 0 and 1."""

    linear: float
    square: float
    #: How far from them it leaves the points that it was made for.
    error: float

    @classmethod
    def within(cls, distance: float) -> "Quintic":
        """The step itself has ((1 - 4 d)^-1/2 - 1) / 2 in place of the last bracket."""
        top = max(distance * (1 - distance), 1e-7)  # From there the error is below rounding.
        d = top * np.array([0.464, 0.928, 1])  # The first two level the error of d^3.
        root = np.sqrt(1 - 4 * d)
        exact = 2 / (root * (1 + root))
        square = (exact[1] - exact[0]) / (d[1] - d[0])
        linear = exact[0] - square * d[0]
        return cls(float(linear), float(square), float(top * abs(exact[2] - linear - square * top)))

    def __call__(self, x: Any) -> Any:
        d = x - x * x
        return x + (2 * x - 1) * (self.linear + self.square * d) * d


@dataclass(frozen=True)
class Composition:
    """The polynomial of a purification: x = (high - e) / (high - low), and then each step."""

    bounds: Interval
    steps: tuple[Fold | Quintic, ...] = ()

    def __call__(self, energies: Any) -> Any:
        x = (self.bounds.high - energies) / self.bounds.width
        for step in self.steps:
            x = step(x)
        return x

    @property
    def degree(self) -> int:
        return math.prod(2 if isinstance(step, Fold) else 5 for step in self.steps)

    def then(self, step: Fold | Quintic) -> "Composition":
        return Composition(self.bounds, (*self.steps, step))

    def image(self, window: Interval) -> Interval:
        """Of energies in the range that no step has folded over."""
        return Interval(self(window.high), self(window.low)).cut_to(Interval(0.0, 1.0))

    def undo(self, x: Any) -> Any:
        """The energy in that range which is mapped to x."""
        for step in reversed(self.steps):
            assert isinstance(step, Fold)
            x = step.undo(x)
        return self.bounds.high - self.bounds.width * x


@dataclass(frozen=True)
class Preconditioner:
    """A polynomial q for which x q(x)^2 has a far lower condition number than x."""

    series: Series
    image: Interval

    @classmethod
    def of(cls, interval: Interval, degree: int) -> "Preconditioner":
        """With y = sqrt(x), y q is the series of sign(y): it rises steeply to 1 and stays there."""
        odd = np.zeros(2 * degree + 2)
        k = np.arange(degree + 1)
        odd[1::2] = 4 / np.pi * (-1.0) ** k / (2 * k + 1)

        def sign(x: np.ndarray) -> np.ndarray:
            return np.polynomial.chebyshev.chebval(np.sqrt(x / interval.high), odd)

        nodes = interval.nodes(degree + 1)
        series = Series(interpolate(sign(nodes) / np.sqrt(nodes)), interval)
        image = sign(np.append(interval.nodes(1024), interval)) ** 2
        # The margins cover the screening of the matrices.
        return cls(series, Interval(0.98 * float(image.min()), 1.01 * float(image.max())))
