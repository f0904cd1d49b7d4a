"""The energies at which a density of states is wanted, and its values there."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import ordered_pair, positive
from ..chebyshev.series import Interval
from ..errors import InputError, ToleranceError

#: Nodes, and [node, curve]: the weights of the total, and then of each group.
Rule = tuple[np.ndarray, np.ndarray]

# The default range goes this many widths beyond the spectrum, with this many points to a width.
_MARGIN, _POINTS_A_WIDTH = 4, 4
# Enough for a smooth plot of a short range, and far more than any width allows to be resolved.
_FEWEST_POINTS, _MOST_POINTS = 101, 1_000_000
#: Beyond this many widths, a Gaussian is zero to rounding.
REACH = 6.0
# The largest slope of exp(-x^2).
SLOPE = 0.86
# A gap shows as one if it is this many widths wide. The default width narrows for that, but by no
# more than the second factor, since the cost of a series grows as the width falls.
_WIDTHS_A_GAP, _MOST_NARROWING = 5, 20
# Few enough that most of the levels within reach of one are within reach of all.
_ENERGIES_AT_ONCE = 32


@dataclass(frozen=True)
class Grid:
    """The width and the energies that were asked for, in the user's units."""

    width: float | None
    points: int | None
    interval: Interval | None

    @classmethod
    def checked(cls, width: float | None, points: int | None, interval: Any) -> "Grid":
        whole = isinstance(points, numbers.Integral)
        if points is not None and not (whole and 2 <= points <= _MOST_POINTS):
            raise InputError(f"--points is {points}. Give a whole number from 2 to {_MOST_POINTS}.")
        span = None if interval is None else Interval(*ordered_pair(interval, "--interval"))
        if span and not 1e-50 <= span.width <= 1e50:
            raise InputError(
                f"--interval is {span.low:g} {span.high:g}. "
                "Give a range of energies in the units of H."
            )
        return cls(None if width is None else positive(width, "--width"), points, span)

    def width_for(self, span: float, middle: float) -> float:
        """The default follows the `middle` half of the states, which far levels do not stretch."""
        shown = self.interval.width if self.interval else math.inf
        width = min(max(middle / 40, min(span, shown) / 1000), shown / 20)
        return self.width or _round_down(width)

    def narrowed(self, width: float, gap: float | None) -> float:
        """The default `width`, narrowed so that it leaves a gap open."""
        if self.width or gap is None or not width / _MOST_NARROWING <= gap / _WIDTHS_A_GAP < width:
            return width
        return _round_down(gap / _WIDTHS_A_GAP)

    def energies(self, ends: Interval, width: float) -> np.ndarray:
        """Ends on whole widths give the same energies on any number of ranks."""
        low, high = math.floor(ends.low / width) - _MARGIN, math.ceil(ends.high / width) + _MARGIN
        span = self.interval or Interval(width * low, width * high)
        points = self.points or max(round(_POINTS_A_WIDTH * span.width / width) + 1, _FEWEST_POINTS)
        if points > _POINTS_A_WIDTH * _MOST_POINTS:
            raise ToleranceError(
                f"Peaks of width {width:g} would fall between {_MOST_POINTS:,} energies. Give a "
                "larger --width, or a shorter --interval."
            )
        return np.linspace(*span, min(points, _MOST_POINTS))


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(float(f"{d}e{power}") for d in (0.5, 1, 2, 5) if d * 10.0**power <= value)


def with_total(weights: np.ndarray) -> np.ndarray:
    """From levels' weights as [..., group], [..., curve]. Each counts once in the total."""
    return np.insert(weights, 0, 1, axis=-1)


def broadened(rules: Iterable[Rule], energies: np.ndarray, width: float) -> np.ndarray:
    """[energy, curve]: the sum of weight exp(-((node - energy) / width)^2), at rising energies."""
    nodes, weights = map(np.concatenate, zip(*rules, strict=True))
    order = np.argsort(nodes)
    nodes, sums = nodes[order], np.empty((len(energies), weights.shape[1]))
    for first in range(0, len(energies), _ENERGIES_AT_ONCE):
        some = energies[first : first + _ENERGIES_AT_ONCE]
        near = slice(*nodes.searchsorted([some[0] - REACH * width, some[-1] + REACH * width]))
        squares = np.minimum(((some[:, None] - nodes[near]) / width) ** 2, 2 * REACH**2)
        sums[first : first + len(some)] = np.exp(-squares) @ weights[order[near]]
    return sums


def peak(values: np.ndarray, least: float = 1.0) -> float:
    """A range without any level is held to the height that one level would have."""
    return max(float(values[..., 0].max()), least)


@dataclass(frozen=True)
class Curves:
    energies: np.ndarray
    width: float
    #: [spin, energy, curve] has the sums of exp(-x^2) a cell: the total, then each projection.
    values: np.ndarray
    #: The largest error, over the highest peak.
    error: float
    tolerance: float
    #: What goes in the report.
    facts: dict[str, Any]

    @property
    def excess(self) -> float:
        return self.error / self.tolerance
