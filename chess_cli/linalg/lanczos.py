"""Lanczos recurrences from random vectors, whose Ritz values bound a spectrum and its gaps.

beta_k v_k+1 = (A - alpha_k) v_k - beta_k-1 v_k-1
"""

from collections.abc import Sequence

import numpy as np

from ..chebyshev.quadrature import Tridiagonals, ritz_values
from ..chebyshev.series import Interval, hull
from ..engine import vector_blocks
from ..engine.interface import Operator
from ..engine.memory import zeros_like
from ..engine.shapes import BUNDLE

# Lanczos has found an invariant subspace when the next vector is this small. Matrices are O(1).
_BREAKDOWN = 1e-13


class Lanczos:
    """Independent Lanczos recurrences, one a vector, which can be taken further at any time.

    They are not orthogonalised again: losing orthogonality repeats Ritz values but keeps weights.
    """

    def __init__(
        self,
        operator: Operator,
        seed: int = 0,
        start: np.ndarray | None = None,
        count: int = BUNDLE,
    ) -> None:
        self._operator, self._layout = operator, operator.layout
        start = self._layout.random_vectors(count, seed) if start is None else start
        self.vectors, self._previous = zeros_like(start), zeros_like(start)
        np.divide(start, np.sqrt(self._layout.dots(start, start)), out=self.vectors)
        self._alphas: list[np.ndarray] = []
        self._betas: list[np.ndarray] = []

    @property
    def steps(self) -> int:
        return len(self._alphas)

    @property
    def exhausted(self) -> bool:
        """Whether the Ritz values are exact."""
        return bool(self._betas) and not self._betas[-1].any()

    def extend(self, steps: int) -> Tridiagonals:
        """The coefficients after `steps` steps in all, or more."""
        while self.steps < steps and not self.exhausted:
            self._step()
        alphas, betas = np.array(self._alphas).T, np.array(self._betas).T
        # A recurrence that has ended early is padded with a Ritz value that it already has.
        for v in np.flatnonzero(~betas[:, :-1].all(axis=1)):
            size = betas[v].argmin() + 1
            alphas[v, size:] = ritz_values(alphas[v, :size], betas[v], [0])
        return Tridiagonals(alphas, betas, self._layout.n)

    def _step(self) -> None:
        current, following = self.vectors, self._previous
        if self._betas:
            vector_blocks.scale(following, -self._betas[-1])
        self._operator.multiply(current, 1, 1, following)
        alpha, beta = self._layout.orthogonalise(following, current)
        beta[beta <= _BREAKDOWN] = 0
        vector_blocks.scale(following, np.divide(1, beta, out=np.zeros_like(beta), where=beta > 0))
        self._alphas.append(alpha)
        self._betas.append(beta)
        self.vectors, self._previous = following, current


def ritz_range(recurrences: Sequence[Lanczos], steps: int) -> Interval:
    return hull(*(recurrence.extend(steps).extremes() for recurrence in recurrences))


def gap_around(
    recurrences: Sequence[Lanczos],
    energy: float,
    bounds: Interval,
    accuracy: float,
    most: int,
    narrowest: float = 0,
) -> Interval:
    """The eigenvalues next to `energy`, from outside. An end is infinite if there is none.

    Lanczos goes on until they move by less than `accuracy` of the bounds' width, for at most `most`
    steps, or until the gap is known to be below `narrowest`.
    """
    steps, before = max(recurrences[0].steps, 16), Interval(-np.inf, np.inf)
    while True:
        gaps = [recurrence.extend(steps).gap_around(energy) for recurrence in recurrences]
        low = max(before.low, *(each.low for each in gaps))
        high = min(before.high, *(each.high for each in gaps))
        gap = Interval(low, high).cut_to(bounds)
        moved = max(gap.low - before.low, before.high - gap.high)
        is_exact = all(recurrence.exhausted for recurrence in recurrences)
        is_settled = is_exact or moved <= min(accuracy * bounds.width, gap.width / 50)
        if is_settled or steps >= most or gap.width < narrowest:
            break
        steps, before = min(steps * 3 // 2, most), gap
    return Interval(low if low > bounds.low else -np.inf, high if high < bounds.high else np.inf)
