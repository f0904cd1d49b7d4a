"""Polynomials of low degree whose composition does the work of one of very high degree."""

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

    def __call__(self, x: float) -> float:
        return (self.square * x + self.linear) * x + self.constant

    def between(self, before: float, after: float) -> "Fold":
        """The same map, from x - before to its image less `after`."""
        return Fold(self.square, self.linear + 2 * self.square * before, self(before) - after)

    def undo(self, y: Any) -> Any:
        """The x on the rising side that is mapped to y, for a number or an array."""
        root = np.maximum(self.linear**2 - 4 * self.square * (self.constant - y), 0) ** 0.5
        return (root - self.linear) / (2 * self.square)


class Quintic(NamedTuple):
    """x -> x + (2 x - 1) (linear d + square d^2) with d = x - x^2: a step, near 0 and 1."""

    linear: float
    square: float
    #: How far from them it leaves the points that it was made for.
    error: float

    @classmethod
    def within(cls, distance: float) -> "Quintic":
        """The step itself has ((1 - 4 d)^-1/2 - 1) / 2 in place of the last bracket."""
        top = distance * (1 - distance)
        d = top * np.array([0.464, 0.928, 1])  # The first two level the error of d^3.
        root = np.sqrt(1 - 4 * d)
        exact = 2 / (root * (1 + root))
        square = (exact[1] - exact[0]) / (d[1] - d[0])
        linear = exact[0] - square * d[0]
        return cls(float(linear), float(square), float(top * abs(exact[2] - linear - square * top)))


@dataclass(frozen=True)
class Squeeze:
    """A polynomial q for which x q(x)^2 has a far lower condition number than x."""

    series: Series
    image: Interval

    @classmethod
    def of(cls, interval: Interval, degree: int) -> "Squeeze":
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
