"""What Ritz values say about where the levels lie, and so where to put a shift."""

import math
from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import Interval
from ..engine.direct import SparsePencil
from ..linalg.bounds import padded
from ..linalg.shift_invert import block_lanczos
from ..linalg.sparse_cholesky import OverlapFactor

# The first estimate of the whole spectrum. Its ends come out to about a hundredth of the width.
_ESTIMATE_BLOCK, _ESTIMATE_STEPS = 4, 24
#: A Ritz value whose residual is this part of its distance from the shift is a level.
CONVERGED = 1e-3
# The weight of one level scatters up to this. Above it, the level has copies that were not found.
_ONE_LEVEL = 3.0
# A shift that falls short of the wanted levels costs another factor, and one that overshoots only
# a few steps. So it aims this many levels past them, and this part of their distance more.
_MARGIN, _MARGIN_GROWTH, _MOST_MARGIN = 10, 0.1, 28
# A shift may move by this many levels, to lie in a wider gap.
_PLAY = 4
# A shift can be placed where there are _RESOLVED Ritz values per level. Up to _IN_SIGHT levels from
# its own shift, Lanczos reaches that for less than another factorisation costs.
_RESOLVED, _IN_SIGHT = 0.4, 400


@dataclass(frozen=True)
class RitzSpectrum:
    """Ritz values in ascending order. Each stands for `weights` levels, which `counts` add up."""

    energies: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    #: The exact count from which the others were added up. It is infinite if there is none.
    count_at_shift: float = math.inf

    @classmethod
    def estimate(cls, pencil: SparsePencil, cholesky: OverlapFactor) -> "RitzSpectrum":
        """Over the whole spectrum, by Lanczos on S^-1 H."""
        h, s, unit = pencil.hamiltonian, pencil.overlap, pencil.largest or 1.0
        start = cholesky.random_states(_ESTIMATE_BLOCK, seed=0).astype(pencil.dtype)
        # Without its mean, a spectrum far from zero is not lost in the rounding of S's factor.
        mean = np.vdot(start, h(start)).real / np.vdot(start, s(start)).real

        def operator(block: np.ndarray, weighted: np.ndarray) -> np.ndarray:
            return cholesky.solve((h(block) - mean * weighted) / unit)

        *_, krylov = block_lanczos(operator, s, start, _ESTIMATE_STEPS)
        values, residuals, rotation = krylov.ritz()
        weights = krylov.weights(rotation)
        return cls(mean + unit * values, unit * residuals, weights, np.cumsum(weights))

    @classmethod
    def of_levels(cls, levels: dict[int, float]) -> "RitzSpectrum":
        """From the levels of similar matrices, continued at the same spacing beyond both ends."""
        numbers, energies = sorted(levels), np.sort(list(levels.values()))
        near = min(len(levels) - 1, _MARGIN)
        steps = (energies[[0, -1]] - energies[[near, -1 - near]]) / max(near, 1) * _MOST_MARGIN
        energies = np.concatenate(([energies[0] + steps[0]], energies, [energies[-1] + steps[1]]))
        counts = np.array([numbers[0] - _MOST_MARGIN, *numbers, numbers[-1] + _MOST_MARGIN], float)
        return cls(energies, np.full(len(counts), np.inf), np.ones(len(counts)), counts)

    @classmethod
    def about(cls, shift: float, count: int, nodes: np.ndarray) -> "RitzSpectrum":
        """From rows of energies, residuals and weights, and the exact count below a shift."""
        energies, residuals, weights = nodes[:, np.argsort(nodes[0])]
        single = (residuals < CONVERGED * np.abs(energies - shift)) & (weights < _ONE_LEVEL)
        weights = np.where(single, 1, weights)
        counts = count + np.cumsum(weights) - weights[energies < shift].sum()
        return cls(energies, residuals, weights, counts, count)

    @property
    def ends(self) -> Interval:
        return Interval(float(self.energies[0]), float(self.energies[-1]))

    @property
    def bounds(self) -> Interval:
        """For the `estimate`, an interval that encloses the spectrum."""
        low, high = self.energies[[0, -1]] + self.residuals[[0, -1]] * [-1, 1]
        return padded(Interval(float(low), float(high)))

    def distance(self, index: int) -> float:
        """How many levels lie between this one and the energy with the exact count."""
        return abs(index - self.count_at_shift)

    def energy(self, index: float) -> float:
        return float(np.interp(index - 0.5, self.counts - self.weights / 2, self.energies))

    def _node(self, index: float) -> int:
        return min(int(np.searchsorted(self.counts, index - 0.5)), len(self.counts) - 1)

    def could_resolve(self, index: int) -> bool:
        """Whether a level is unresolved, but so near the shift that more steps would help."""
        nodes = self._node(index + _MARGIN) - self._node(index - _MARGIN)
        return nodes < _RESOLVED * 2 * _MARGIN and self.distance(index) < _IN_SIGHT

    def past(self, index: int, sign: int) -> float:
        """A place for a count beyond a level: in a wide gap that is known, or at a safe margin."""
        offsets = np.arange(_MOST_MARGIN + _PLAY + 1)
        places = (index + sign * offsets).tolist()
        energies = np.array([self.energy(k) for k in places])
        residuals = self.residuals[[self._node(k) for k in places]]
        gaps, offsets = np.abs(np.diff(energies)), offsets[:-1]
        known = np.maximum.accumulate(residuals)[1:] < gaps.mean() / 4
        # Take a wide gap between well-resolved levels, or one that spans most of the range.
        allowed = known & (gaps > gaps.mean() / 2) | (gaps > gaps.sum() / 2)
        if not allowed.any():
            margin = _MARGIN + _MARGIN_GROWTH * self.distance(index)
            margin = min(margin, _MOST_MARGIN) if math.isfinite(margin) else _MARGIN
            allowed = np.abs(offsets - margin) <= _PLAY
            allowed |= gaps[allowed].max() < gaps.mean() / 8  # A cluster is no place for a shift.
        best = int(np.argmax(np.where(allowed, gaps / (1 + offsets / _MARGIN), -1)))
        return off_centre(*energies[best : best + 2])

    def among_unconverged(self, low: float, high: float) -> float:
        """Beside the median of the unconverged Ritz values, or NaN if there are none."""
        weights = self.weights * (self.residuals > 0)
        totals = np.cumsum(weights * (low < self.energies) * (self.energies < high))
        middle = int(np.searchsorted(totals, totals[-1] / 2))
        near = self.energies[max(middle - 2, 0) : middle + 3].clip(low, high)
        if not (totals[-1] and np.ptp(near)):
            return math.nan
        widest = int(np.argmax(np.diff(near)))
        return off_centre(self.energies[middle], off_centre(*near[widest : widest + 2]))

    def degenerate(self, index: int, copies: int, tolerance: float) -> float | None:
        """The level's energy, if so many copies of it have converged."""
        energy = self.energies[self._node(index)]
        same = (np.abs(self.energies - energy) < tolerance / 8) & (self.residuals < tolerance)
        return float(energy) if same.sum() >= copies else None


def off_centre(low: float, high: float) -> float:
    """Near the middle, but not at it, since the levels of a model often lie at round energies."""
    return float(low + 0.49 * (high - low))
