"""A rough count of the states below any energy, by which the search for eigenvalues is planned."""

import math

import numpy as np

from ...chebyshev.series import Interval
from ..survey import Survey
from .orthonormal import ROUGH, Orthonormal, widen

# Resolves a hundredth of the spectrum's width, and much less beside a gap.
_STEPS = 100
# Lanczos leaves stretches of pi / 2 / _STEPS of the width without a node even inside a band, so
# candidates for a gap are looked at more closely. Only this many are.
_CANDIDATES = 2
#: A gap is wide from this part of the spectrum's width on.
WIDE = 0.01


class Census(Survey):
    def __init__(self, basis: Orthonormal, spin: int) -> None:
        super().__init__(basis.pencil, [basis.matrices[spin]], ROUGH)
        self.states = basis.pencil.space.n
        with self.run.timed("bounds"):
            lanczos = self._recurrences[0].extend(_STEPS)
        nodes, vectors = np.linalg.eigh(lanczos.matrices())
        widen(self, Interval(float(nodes.min()), float(nodes.max())))
        self._vectors = len(nodes)
        weights = vectors[:, 0] ** 2 * self.states / len(nodes)
        # A node stands for the states up to halfway to the next, or for one level if converged.
        spacing = np.diff(nodes, prepend=-np.inf, append=np.inf)
        spacing = np.maximum(np.minimum(spacing[:, :-1], spacing[:, 1:]), 1e-12)
        residuals = np.abs(vectors[:, -1] * lanczos.betas[:, -1:])
        spread = np.minimum(spacing / 2, residuals**2 / spacing) + 1e-9
        edges = np.stack((nodes - spread, nodes + spread), axis=2).reshape(len(nodes), -1)
        totals = np.repeat(np.pad(np.cumsum(weights, axis=1), ((0, 0), (1, 0))), 2, axis=1)[:, 1:-1]
        self.energies = np.sort(edges, axis=None)
        curves = zip(np.sort(edges), totals, strict=True)
        self._counts = np.sum([np.interp(self.energies, *curve) for curve in curves], axis=0)

    def count(self, energy: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(energy, self.energies, self._counts))

    def energy(self, count: float) -> float:
        return float(np.interp(count, self._counts, self.energies))

    def doubt(self, count: float) -> float:
        """The standard deviation of a count."""
        variance = 2 * max(count * (self.states - count), 0) / self.states
        return math.sqrt(variance / self._vectors)

    def wide_gap(self, low: float, high: float) -> Interval | None:
        """A wide gap that has between `low` and `high` states below it, if one is seen."""
        counts = np.arange(max(low, 0.5), min(high, self.states - 0.5), 0.25)
        # Nodes of little weight lie inside gaps; half a state passes them over.
        lows, highs = (np.interp(counts + s, self._counts, self.energies) for s in (-0.25, 0.25))
        widths, narrowest = highs - lows, WIDE * self.bounds.width
        for _ in range(_CANDIDATES):
            if not widths.max(initial=0) > narrowest:
                break
            best = int(np.argmax(widths))
            gap = self.gap_around((lows[best] + highs[best]) / 2, _STEPS, narrowest)
            if narrowest < gap.width < np.inf:
                return gap
            widths[max(best - 2, 0) : best + 3] = 0
        return None
