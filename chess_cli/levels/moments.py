"""Levels by half occupation, from the exact Chebyshev moments of A."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chebyshev.series import EPSILON
from ..chebyshev.smearing import ERF
from ..chebyshev.spectrum import Spectrum
from ..errors import ToleranceError
from ..linalg.estimate import SpectralEstimate
from ..linalg.expansion import expand
from ..linalg.reduction import Reduction
from ..problem.accuracy import ROUNDING, Accuracy
from ..problem.space import Space
from .finder import Finder, Level
from .half_occupation import (
    COUNT_ERROR,
    count_series,
    distance_to_level,
    half_occupied,
    smeared_sum,
)

# The threshold, in widths. Screening then moves levels by a few hundredths of a width.
_THRESHOLD = 1e-3
# A single level may be moved by this many times what random vectors see on average.
_WORST_BLUR = 4
# A high degree magnifies any state outside the bounds, and these steps cost little beside it.
_LANCZOS_STEPS = 120
# From this degree on the polynomials are full, and strides save most of the products. They pay
# only if a rank can store dozens of matrices, here of up to 250 MB each.
_FULL_DEGREE, _MOST_ELEMENTS = 100, 1e8


def in_strides(space: Space, degree: float) -> bool:
    """Whether to store full polynomials for Liang's summation, rather than go column by column."""
    fits = space.size**2 <= _MOST_ELEMENTS * space.run.comm.size
    return not space.engine.screens or (degree >= _FULL_DEGREE and fits)


class HalfOccupation(Finder):
    def __init__(self, reduction: Reduction, spin: int, width: float) -> None:
        """`width` is in the user's units."""
        self._reduction, self._pencil, self.width = reduction, reduction.pencil, width
        pencil, space = self._pencil, self._pencil.space
        self._width = width / pencil.energy_unit
        reduction.sharpen(_THRESHOLD * min(self._width, 0.01))
        with space.stages.part(f"Spin {spin + 1}: "):
            seen = SpectralEstimate.of_matrices(
                pencil, [reduction.matrices[spin]], Accuracy(1), _LANCZOS_STEPS
            )
        super().__init__(space.n, map(pencil.to_user, seen.inner), map(pencil.to_user, seen.bounds))
        self._series = count_series(seen.bounds, self._width, space.n)
        self.degree = self._series.degree + 2
        falling = Spectrum.from_moments(self._moments(spin) / space.copies, seen.bounds)
        self._spectrum = Spectrum(falling.energies[::-1], falling.weights[::-1])
        rounding, condition = float(np.finfo(reduction.dtype).eps), reduction.basis.condition
        reach = abs(pencil.shift / pencil.energy_unit) + max(map(abs, seen.bounds))
        self._noise = COUNT_ERROR + space.n * rounding
        self._blur = _WORST_BLUR * reduction.perturbation(spin, seen.bounds) + reduction.threshold
        self._blur += 4 * rounding + ROUNDING + EPSILON * (condition / 2 + condition**0.5 * reach)

    def _moments(self, spin: int) -> np.ndarray:
        reduction, space, degree = self._reduction, self._pencil.space, self.degree
        a, bounds = reduction.matrices[spin], self._series.interval

        def compute() -> np.ndarray:
            expansion = expand(space.engine, a, bounds, fill=in_strides(space, degree))
            return expansion.moments(degree, reduction.threshold)[: degree + 1]

        name = f"Moments to degree {degree}"
        name += f", spin {spin + 1}" if len(reduction.matrices) > 1 else ""
        with space.run.timed("moments"), space.stages.stage(name, degree, a.dtype):
            moments = np.array(space.stages.remember(f"{name}, {reduction.threshold:g}", compute))
        if not np.abs(moments).max() <= 1.01 * moments[0]:  # |T_k| <= 1 inside the bounds.
            raise ToleranceError(
                "The Chebyshev moments grow, so a state lies outside of the bounds that were "
                "found. Use --refine, or --method lapack."
            )
        return moments

    def likely_count(self, energy: float) -> int:
        mus = np.array([self._pencil.from_user(energy)])
        return round(smeared_sum(self._spectrum, ERF.occupation, mus, self._width)[0])

    def find(self, indices: Sequence[int]) -> None:
        missing = [index for index in indices if index not in self.levels]
        mus = half_occupied(self._spectrum, np.array(missing), self._width)
        errors = distance_to_level(self._spectrum, mus, self._width, self.n, self._noise)
        for index, mu, error in zip(missing, mus, errors + self._blur, strict=True):
            self.levels[index] = Level.of(self._pencil, mu, error)

    def describe(self) -> dict[str, Any]:
        facts = {"width": self.width, "errors": {"polynomial": self._series.error}}
        return self._reduction.describe() | {"method": "series"} | facts
