"""What the Lanczos coefficients of a few random vectors say about a spectrum.

Random vectors see every state, even a lone one in a gap, but count states only roughly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .series import EPSILON, Interval
from .spectrum import Spectrum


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
        if self.alphas.shape[1] <= _DENSE_STEPS:
            values = np.linalg.eigvalsh(self.matrices())
            return Interval(float(values.min()), float(values.max()))
        last = self.alphas.shape[1] - 1
        pairs = list(zip(self.alphas, self.betas[:, :-1], strict=True))
        low, high = ([_eigenvalues(*pair, k, k)[0] for pair in pairs] for k in (0, last))
        return Interval(float(min(low)), float(max(high)))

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
        for alphas, betas, k in zip(
            np.column_stack((self.alphas, last)), self.betas, below, strict=True
        ):
            nodes = _eigenvalues(alphas, betas, max(k - 1, 0), min(k + 1, steps))
            low = max(low, nodes[0]) if k > 0 else low
            high = min(high, nodes[-1]) if k < steps else high
        return Interval(float(low), float(high))


# Up to this size NumPy's dense solver takes less time than importing SciPy's tridiagonal one.
_DENSE_STEPS = 160


def _eigenvalues(alphas: np.ndarray, betas: np.ndarray, first: int, last: int) -> np.ndarray:
    if len(alphas) <= _DENSE_STEPS:
        return np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas, -1))[first : last + 1]
    from scipy.linalg import eigvalsh_tridiagonal

    return eigvalsh_tridiagonal(alphas, betas, select="i", select_range=(first, last), tol=1e-300)


class Quadrature:
    """Gauss quadratures of the spectra of one or more matrices, taken as one spectrum."""

    def __init__(self, runs: Sequence[Tridiagonals]) -> None:
        parts = []
        for run in runs:
            nodes, vectors = np.linalg.eigh(run.matrices())
            weights = vectors[:, 0] ** 2 * run.n / len(nodes)
            # A node's weight lies between its neighbours (Chebyshev, Markov and Stieltjes), and
            # once it has converged, within about its residual.
            blur = 2 * np.abs(vectors[:, -1] * run.betas[:, -1:])
            spacing = np.diff(nodes, prepend=-np.inf, append=np.inf)
            lowest = nodes - np.minimum(blur, spacing[:, :-1])
            highest = nodes + np.minimum(blur, spacing[:, 1:])
            parts.append(np.reshape((nodes, weights, lowest, highest), (4, -1)))
        self.nodes, self.weights, self._lowest, self._highest = np.hstack(parts)
        self.vectors = len(runs[0].alphas)

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.nodes, self.weights)

    def weight(self, interval: Interval) -> float:
        """About how many states lie in the interval."""
        return float(self.weights[(self.nodes > interval.low) & (self.nodes < interval.high)].sum())

    def counts_below(self, energies: np.ndarray) -> np.ndarray:
        """Likewise, but continuous: a node's weight is spread over half of its blur."""
        low, high = ((self.nodes + end) / 2 for end in (self._lowest, self._highest))
        parts = (energies[:, None] - low) / np.maximum(high - low, EPSILON)
        return np.clip(parts, 0, 1) @ self.weights

    def highest_peak(self, width: float) -> float:
        """About the most states within any `width`. A node's weight is spread over its blur."""
        blur = np.maximum((self._highest - self._lowest) / 2, width)
        near = np.abs(self.nodes[:, None] - self.nodes) <= blur / 2
        return float((near @ (self.weights * width / blur)).max())

    def quantile(self, states: float) -> float:
        """About the energy below which that many states lie."""
        return _crossing(self.nodes, self.weights, states)

    def around(self, energy: float, states: float = 0.3) -> Interval:
        """An interval that surely has more than `states` on each side of `energy`, if any has."""
        below, above = self._highest < energy, self._lowest > energy
        low = -_crossing(-self._lowest[below], self.weights[below], states)
        return Interval(low, _crossing(self._highest[above], self.weights[above], states))

    def deviation(self, states: float) -> float:
        """The standard deviation of a count of that many states."""
        total = self.weights.sum()
        return float(np.sqrt(2 * max(states * (total - states), 0) / total / self.vectors))

    def around_count(self, states: float) -> Interval:
        """An interval that probably holds the `states`-th lowest eigenvalue and the next."""
        margin = 2 * self.deviation(states) + 0.05
        low = _crossing(self._lowest, self.weights, states - margin)
        return Interval(low, _crossing(self._highest, self.weights, states + margin))

    def widest(self, within: Interval, states: float, energy: float | None = None) -> Interval:
        """The widest stretch that starts `within` and holds no more than so many states.

        With an `energy`, it has to hold that too. It is a single point if there is none.
        """
        order = np.argsort(self.nodes)
        nodes, counts = self.nodes[order], np.cumsum(self.weights[order])
        following = nodes[np.minimum(np.searchsorted(counts, counts + states), len(nodes) - 1)]
        meets = (following >= within.low) & (nodes <= within.high)
        if energy is not None:
            meets = (nodes < energy) & (energy < following)
        best = int(np.argmax(np.where(meets, following - nodes, 0)))
        return Interval(float(nodes[best]), float((following if meets[best] else nodes)[best]))


def _crossing(values: np.ndarray, weights: np.ndarray, total: float) -> float:
    """The value at which the weights, added from below, pass `total`; infinity if they never do."""
    order = np.argsort(values)
    place = np.searchsorted(np.cumsum(weights[order]), total, side="right")
    return float(values[order[place]]) if place < len(order) else np.inf
