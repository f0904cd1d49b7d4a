"""The energies at which a density of states is wanted, and its values there."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ...chebyshev.series import Interval
from ...engine.layout import Layout
from ...errors import InputError
from ..options import ordered_pair, positive

# The default range goes this many widths beyond the spectrum, with this many points to a width.
_MARGIN, _POINTS_A_WIDTH = 4, 4
# Enough for a smooth plot of a short range, and far more than any width allows to be resolved.
_FEWEST_POINTS, _MOST_POINTS = 101, 1_000_000


class Grid:
    """The width and the energies, in the user's units."""

    def __init__(self, width: float | None, points: int | None, interval: Any) -> None:
        self._width = None if width is None else positive(width, "--width")
        self._span = None if interval is None else Interval(*ordered_pair(interval, "--interval"))
        whole = isinstance(points, numbers.Integral)
        if points is not None and not (whole and 2 <= points <= _MOST_POINTS):
            raise InputError(f"--points is {points}. Give a whole number from 2 to {_MOST_POINTS}.")
        self._points = points
        self.settings = [self._width, points, self._span]

    def choose_width(self, spectrum: float, quartiles: float) -> None:
        """The default follows the middle half of the states, which core levels do not stretch."""
        width = max(quartiles / 40, spectrum / 1000)
        if self._span:
            width = min(width, max(self._span.width / 20, spectrum / 2000))
        self.width = self._width or _round_down(width)

    def lay(self, ends: Interval) -> None:
        """Ends on whole widths give the same energies on any number of ranks."""
        low, high = math.floor(ends.low / self.width), math.ceil(ends.high / self.width)
        span = self._span or Interval(self.width * (low - _MARGIN), self.width * (high + _MARGIN))
        points = round(_POINTS_A_WIDTH * span.width / self.width) + 1
        points = self._points or min(max(points, _FEWEST_POINTS), _MOST_POINTS)
        self.energies = np.linspace(*span, points)


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(float(f"{d}e{power}") for d in (0.5, 1, 2, 5) if d * 10.0**power <= value)


class Projections:
    """Labelled groups of basis functions."""

    def __init__(self, projections: Any, n: int) -> None:
        if projections is not None and not isinstance(projections, Mapping):
            raise InputError("projections must map each label to its basis functions, from 0.")
        self.labels, members = list(projections or ()), [np.empty(0, int)]
        for label, functions in (projections or {}).items():
            found = np.array(list(functions) if np.iterable(functions) else [functions])
            if found.size and (found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= n):
                raise InputError(
                    f"The projection {label!r} must list basis functions, "
                    f"as integers from 0 to {n - 1}."
                )
            members.append(np.unique(found).astype(int))
        columns, starts = np.concatenate(members), np.cumsum([len(each) for each in members])
        shape = (len(self.labels), n)
        self._groups = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
        self.digest = hash((*starts.tolist(), *columns.tolist()))

    def own(self, layout: Layout) -> scipy.sparse.csr_array | None:
        """A row for each group, with ones at this rank's rows of its functions."""
        return self._groups[:, layout.order[layout.own] // layout.unit] if self.labels else None


@dataclass
class Curves:
    """[spin, energy, curve] has the sums of exp(-x^2): first the total, then each projection."""

    values: np.ndarray
    #: Its errors, relative to the highest peak.
    polynomial: float = 0.0
    screening: float = 0.0
    noise: float = 0.0

    @property
    def peak(self) -> float:
        """A range without any level is held to the height that one level would have."""
        return max(float(self.values[..., 0].max()), 1.0)

    @property
    def error(self) -> float:
        return self.polynomial + self.screening + self.noise
