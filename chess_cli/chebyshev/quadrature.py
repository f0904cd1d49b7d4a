"""What the Lanczos coefficients of a few random vectors say about a spectrum.

Random vectors see every state, even a lone one in a gap, but count states only roughly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .series import Interval
from .spectrum import Spectrum

# Up to this size NumPy's dense solver takes less time than importing SciPy's tridiagonal one.
_DENSE_STEPS = 160
#: Lanczos puts nodes of little weight inside gaps, so a gap may seem to hold this much of a state.
STRAY = 0.3


@dataclass(frozen=True)
class Tridiagonals:
    """Row v has the Lanczos coefficients of vector v. The last beta leads out of its matrix."""

    alphas: np.ndarray
    betas: np.ndarray
    #: The size of the matrix that they came from.
    n: int

    def matrices(self) -> np.ndarray:
        """The lower triangles."""
        count, steps = self.alphas.shape
        matrices, k = np.zeros((count, steps, steps)), np.arange(steps)
        matrices[:, k, k], matrices[:, k[1:], k[:-1]] = self.alphas, self.betas[:, :-1]
        return matrices

    def extremes(self) -> Interval:
        """The lowest and the highest Ritz value. Both lie inside the spectrum."""
        ends, pairs = [0, self.alphas.shape[1] - 1], zip(self.alphas, self.betas, strict=True)
        values = [ritz_values(alphas, betas, ends) for alphas, betas in pairs]
        return Interval(float(np.min(values)), float(np.max(values)))

    def gap_around(self, energy: float) -> Interval:
        """Eigenvalues lie between `energy` and each end, and the ends close in on the nearest ones.

        They are the harmonic Ritz values: the neighbours of `energy` in the Gauss-Radau rule that
        has a node there. Unlike plain Ritz values, they never fall inside a gap. An end is infinite
        if nothing has been seen on its side.
        """
        pivots, below = np.ones(len(self.alphas)), np.zeros(len(self.alphas), int)
        squares = np.pad(self.betas**2, ((0, 0), (1, 0)))
        with np.errstate(over="ignore"):
            for alpha, square in zip(self.alphas.T, squares.T, strict=False):
                pivots = alpha - energy - square / pivots
                pivots[pivots == 0] = 1e-150
                below += pivots < 0
        last = np.clip(energy + squares[:, -1] / pivots, -1e8, 1e8)
        low, high, steps = -np.inf, np.inf, self.alphas.shape[1]
        with_node = np.column_stack((self.alphas, last))
        for alphas, betas, k in zip(with_node, self.betas, below, strict=True):
            lower, upper = ritz_values(alphas, betas, [max(k - 1, 0), min(k + 1, steps)])
            low = max(low, lower) if k > 0 else low
            high = min(high, upper) if k < steps else high
        return Interval(float(low), float(high))


def ritz_values(alphas: np.ndarray, betas: np.ndarray, numbers: list[int]) -> np.ndarray:
    """Some eigenvalues of a tridiagonal matrix, numbered from 0. Surplus betas are left out."""
    betas = betas[: len(alphas) - 1]
    if len(alphas) <= _DENSE_STEPS:
        return np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas, -1))[numbers]
    from scipy.linalg import eigvalsh_tridiagonal

    return np.ravel([eigvalsh_tridiagonal(alphas, betas, "i", (k, k), tol=1e-300) for k in numbers])


class Quadrature:
    """Gauss quadratures of the spectra of one or more matrices, taken as one spectrum."""

    def __init__(self, runs: Sequence[Tridiagonals]) -> None:
        rules, curves = [], []
        for run in runs:
            nodes, vectors = np.linalg.eigh(run.matrices())
            weights = vectors[:, 0] ** 2 * run.n / len(nodes)
            rules.append(np.reshape((nodes, weights), (2, -1)))
            curves += _counting_curves(nodes, weights, np.abs(vectors[:, -1] * run.betas[:, -1:]))
        self.nodes, self.weights = np.hstack(rules)
        #: The states of all the matrices, and the random vectors that each was sampled with.
        self.total, self.vectors = sum(run.n for run in runs), len(runs[0].alphas)
        #: The corners of a continuous curve of the count of states.
        self.energies = np.sort(np.concatenate([energies for energies, _ in curves]))
        self._counts = np.sum([np.interp(self.energies, *curve) for curve in curves], axis=0)

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.nodes, self.weights)

    def counts_below(self, energies: Any) -> Any:
        """About how many states lie below an energy, or below each of several."""
        return np.interp(energies, self.energies, self._counts)

    def energy_at(self, count: float) -> float:
        """The inverse of `counts_below`."""
        return float(np.interp(count, self._counts, self.energies))

    def between(self, low: float, high: float) -> Interval:
        """The energies with from `low` to `high` states below them."""
        return Interval(self.energy_at(low), self.energy_at(high))

    @property
    def middle_half(self) -> Interval:
        """Unlike the whole spectrum, it is not stretched by core levels or high virtual ones."""
        return self.between(0.25 * self.total, 0.75 * self.total)

    def states_in(self, interval: Interval) -> float:
        return float(np.ptp(self.counts_below(interval)))

    def deviation(self, states: float) -> float:
        """The standard deviation of a count of that many states."""
        return math.sqrt(2 * max(states * (self.total - states), 0) / self.total / self.vectors)

    def highest_peak(self, width: float, within: Interval) -> float:
        """About the most states in any stretch of this `width` whose centre lies `within`."""
        centres = self.energies.clip(*within)
        above, below = (self.counts_below(centres + side * width / 2) for side in (1, -1))
        return float((above - below).max())

    def widest(
        self, within: Interval, states: float = STRAY, energy: float | None = None
    ) -> Interval:
        """The widest stretch that meets `within` and holds no more than so many states.

        With an `energy`, it has to hold that instead. It is a single point if there is none.
        """
        order = np.argsort(self.nodes)
        nodes, counts = self.nodes[order], np.cumsum(self.weights[order])
        following = nodes[np.minimum(np.searchsorted(counts, counts + states), len(nodes) - 1)]
        meets = (following >= within.low) & (nodes <= within.high)
        if energy is not None:
            meets = (nodes < energy) & (energy < following)
        best = int(np.argmax(np.where(meets, following - nodes, 0)))
        return Interval(float(nodes[best]), float((following if meets[best] else nodes)[best]))


def _counting_curves(
    nodes: np.ndarray, weights: np.ndarray, residuals: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each vector, energies and the counts below them.

    A node stands for the states up to halfway to the next, or for one level if it has converged.
    """
    spacing = np.diff(nodes, prepend=-np.inf, append=np.inf)
    spacing = np.clip(np.minimum(spacing[:, :-1], spacing[:, 1:]), 1e-12, 1e12)
    spread = np.minimum(spacing / 2, residuals**2 / spacing) + 1e-9
    edges = np.stack((nodes - spread, nodes + spread), axis=2).reshape(len(nodes), -1)
    totals = np.repeat(np.pad(np.cumsum(weights, axis=1), ((0, 0), (1, 0))), 2, axis=1)[:, 1:-1]
    return list(zip(np.sort(edges), totals, strict=True))
