"""A rough count of the states below any energy: the Gauss quadrature of Lanczos, made smooth.

(Lin, Saad and Yang, SIAM Rev. 58, 34 (2016))
"""

import math
from collections.abc import Iterator

import numpy as np

from ..chebyshev.quadrature import Tridiagonals
from ..chebyshev.series import Interval


class RoughCount:
    def __init__(self, lanczos: Tridiagonals, states: int) -> None:
        nodes, vectors = np.linalg.eigh(lanczos.matrices())
        self.states, self._vectors = states, len(nodes)
        weights = vectors[:, 0] ** 2 * states / len(nodes)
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

    def below(self, energy: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(energy, self.energies, self._counts))

    def energy(self, count: float) -> float:
        return float(np.interp(count, self._counts, self.energies))

    def doubt(self, count: float) -> float:
        """The standard deviation of a count."""
        variance = 2 * max(count * (self.states - count), 0) / self.states
        return math.sqrt(variance / self._vectors)

    def gaps(self, low: float, high: float, narrowest: float) -> Iterator[Interval]:
        """Stretches without a state, with from `low` to `high` states below; the widest first."""
        counts = np.arange(max(low, 0.5), min(high, self.states - 0.5), 0.25)
        # Nodes of little weight lie inside gaps; half a state passes them over.
        lows, highs = (np.interp(counts + s, self._counts, self.energies) for s in (-0.25, 0.25))
        widths = highs - lows
        while widths.max(initial=0) > narrowest:
            best = int(np.argmax(widths))
            yield Interval(float(lows[best]), float(highs[best]))
            widths[max(best - 2, 0) : best + 3] = 0
