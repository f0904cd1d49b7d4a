"""The Chebyshev expansion of one matrix: its moments, and any series of it.

    f(A) = sum c_k T_k(x),      T_k+1 = 2 x T_k - T_k-1,      x = (A - centre) / radius

A sparse result is built column by column by the paper's recurrence, storing no polynomial. A result
that is nearly full takes about 2 sqrt(degree) products, by Paterson and Stockmeyer's evaluation
(SIAM J. Comput. 2, 60 (1973)) in the form of Liang et al., whom the paper cites.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import Interval, Series
from ..chebyshev.spectrum import moments_from_traces
from ..engine.interface import Engine, Matrix, ScreeningEngine
from ..parallel.resources import available_memory

# The errors of a recurrence's steps add in quadrature; a threshold is meant for about this many.
_STEPS_PER_THRESHOLD = 16
# However little a polynomial counts, it stays accurate enough to be a polynomial of the matrix.
_LEAST_INFLUENCE = 0.02
# A recurrence of plain products is stable this long. Then errors grow by up to 1.8 a step.
_SHORT_CHAIN = 20
# Above this degree the recurrence in T_m amplifies the errors of the stored polynomials, so those
# are screened more finely, and only their first few products are plain.
_LOW_DEGREE, _SHORTEST_CHAIN = 128, 4
# The result is taken to be full, for the choice of a method, from this fraction of blocks on.
FULL = 0.6


@dataclass(eq=False)
class Expansion(ABC):
    engine: Engine
    matrix: Matrix
    interval: Interval

    @abstractmethod
    def moments(self, degree: int, threshold: float, like: Series | None = None) -> np.ndarray:
        """Tr T_k for k = 0 to at least `degree`.

        If the moments serve only a series much `like` a known one, late steps are screened harder.
        """

    @abstractmethod
    def evaluate(self, series: Series, threshold: float) -> Matrix:
        """The matrix of a series on `interval`, whose values are O(1)."""


def expand(
    engine: Engine,
    matrix: Matrix,
    interval: Interval,
    mask: Matrix | None = None,
    fill: float = 0,
) -> Expansion:
    """The cheaper expansion for a result with about this `fill`."""
    if isinstance(engine, ScreeningEngine) and (mask is not None or fill < FULL):
        return Recurrence(engine, matrix, interval, mask)
    return Stored(engine, matrix, interval)


def _per_step(threshold: float, degree: int) -> float:
    return threshold * min(1, math.sqrt(_STEPS_PER_THRESHOLD / max(degree, 1)))


def _slack(like: Series | None, k: int) -> float:
    """How many times the usual threshold T_k can be made with."""
    return 1 / min(max(like.influence(k), _LEAST_INFLUENCE), 1) if like else 1


@dataclass(eq=False)
class Recurrence(Expansion):
    engine: ScreeningEngine
    mask: Matrix | None

    def _steps(self, count: int, threshold: float) -> np.ndarray:
        """X' = 2 x X - X_before for the matrix x scaled to [-1, 1]; the first step has X = 0."""
        scale = 2 / self.interval.radius
        steps = np.tile([scale, -scale * self.interval.centre, -1, 0, threshold], (count, 1))
        steps[0, :2] = 0
        return steps

    def moments(self, degree: int, threshold: float, like: Series | None = None) -> np.ndarray:
        steps = self._steps(max(degree + 1, 2) // 2 + 1, _per_step(threshold, degree // 2))
        steps[:, 4] *= [_slack(like, k) for k in range(len(steps))]
        steps[0, 3] = 1
        steps[1, :2] /= 2
        return moments_from_traces(self.engine.recurrence_traces(self.matrix, steps, self.mask))

    def evaluate(self, series: Series, threshold: float) -> Matrix:
        # In Clenshaw's order, an error made at a step is a change of that step's coefficient, and
        # does not grow. The first steps are small, and so are screened hard.
        steps = self._steps(series.degree + 1, _per_step(threshold, series.degree))
        steps[:, 3] = series.coefficients[::-1]
        steps[-1, :2] /= 2
        return self.engine.recurrence(self.matrix, steps, self.mask)


class Stored(Expansion):
    """Keeps T_1 to T_m. Since T_jm = T_j(T_m), all higher ones follow from a recurrence in T_m."""

    def __init__(self, engine: Engine, matrix: Matrix, interval: Interval) -> None:
        super().__init__(engine, matrix, interval)
        self._stored: list[Matrix] = []
        self._threshold = math.inf
        self._chain = _SHORT_CHAIN

    def _set_for(self, degree: int, threshold: float) -> float:
        """Choose how many products in a row may be plain. Returns the threshold of one."""
        self._chain = _SHORT_CHAIN if degree <= _LOW_DEGREE else _SHORTEST_CHAIN
        return _per_step(threshold, degree) * min(1, _LOW_DEGREE / max(degree, 1))

    def _store(self, degree: int, threshold: float, like: Series | None) -> list[Matrix]:
        """T_1 to T_m, for the m that makes a series of this degree cheapest."""
        engine = self.engine
        if threshold < self._threshold / 2:
            scale = 1 / self.interval.radius
            first = engine.combine(
                [(scale, self.matrix)], threshold / 10, -scale * self.interval.centre
            )
            self._stored, self._threshold = [first], threshold
        stored, comm = self._stored, engine.layout.comm
        full_bytes = engine.bytes_for(1, self.matrix.dtype)
        # Multiplying by T_1 is cheaper than by T_m as far as it is sparser.
        saving = max(full_bytes / max(engine.size_in_bytes(stored[0]), 1), 1)
        room = comm.min(available_memory(comm)) * comm.size / 2 / full_bytes + len(stored)
        sizes = np.arange(1, max(min(degree, int(room) - 4), 1) + 1)
        products = sizes + (np.maximum(sizes - self._chain, 0) if engine.screens else 0)
        wanted = sizes[np.argmin(products / saving + 2 * np.ceil(degree / sizes))]
        while len(stored) < wanted:
            k = len(stored) + 1
            before = stored[-2] if k > 2 else None
            stored.append(
                self._next(stored[0], stored[-1], before, k, self._threshold * _slack(like, k))
            )
            engine.progress(k / wanted / 2)
        return stored

    def _next(
        self, x: Matrix, last: Matrix, before: Matrix | None, k: int, threshold: float
    ) -> Matrix:
        """T_k(x) from the two before it, of which None is the identity."""
        plus, shift = ([], -1) if before is None else ([(-1.0, before)], 0)
        with self.engine.part_of_progress(0, 0):
            return self._product(k)(x, last, threshold, 2, plus, shift)

    def _product(self, link: int) -> Callable[..., Matrix]:
        return self.engine.product if link <= self._chain else self.engine.averaged_product

    def moments(self, degree: int, threshold: float, like: Series | None = None) -> np.ndarray:
        engine, threshold = self.engine, self._set_for(degree, threshold)
        stored = self._store(degree, threshold, like)
        m = len(stored)
        diagonals = [engine.diagonal(each).sum() for each in stored]
        moments = [engine.layout.n, *engine.layout.comm.sum(np.array(diagonals))]
        # With `highest` = T_top, the next m moments follow from T_top+k = 2 T_top T_k - T_top-k.
        highest, before = stored[-1], None
        while len(moments) <= degree:
            top = len(moments) - 1
            if top > m:
                own = threshold * _slack(like, top)
                highest, before = self._next(stored[-1], highest, before, top // m, own), highest
            traces = engine.product_traces(highest, stored)
            moments += [2 * trace - moments[top - k] for k, trace in enumerate(traces, 1)]
            engine.progress(0.5 + len(moments) / degree / 2)
        return np.array(moments)

    def evaluate(self, series: Series, threshold: float) -> Matrix:
        engine, threshold = self.engine, self._set_for(series.degree, threshold)
        can_reuse = threshold >= self._threshold / 2 and len(self._stored) > 1
        stored = self._stored if can_reuse else self._store(series.degree, threshold, series)
        table = _paterson_stockmeyer_table(series.coefficients, len(stored))
        # Clenshaw's recurrence in T_m, whose coefficients are the sums over a row of the table.
        current: Matrix | None = None
        before = None
        for j in range(len(table) - 1, -1, -1):
            terms = [(c, each) for c, each in zip(table[j, 1:], stored, strict=True) if c]
            terms += [] if before is None else [(-1.0, before)]
            with engine.part_of_progress(1 - (j + 1) / len(table) / 2, 1 - j / len(table) / 2):
                if current is None:
                    following = engine.combine(terms or [(0, stored[0])], threshold, table[j, 0])
                else:
                    alpha = 2 if j else 1
                    following = self._product(len(table) - j)(
                        stored[-1], current, threshold, alpha, terms, table[j, 0]
                    )
            current, before = following, current
        assert current is not None
        return current


def _paterson_stockmeyer_table(coefficients: np.ndarray, m: int) -> np.ndarray:
    """table[j, i] for which sum c_k T_k = sum table[j, i] T_i T_jm, with i from 0 to m."""
    rows = max(math.ceil((len(coefficients) - 1) / m), 1)
    rest = np.pad(coefficients, (0, rows * m + 1 - len(coefficients)))
    table = np.zeros((rows, m + 1))
    for j in range(rows - 1, 0, -1):  # T_(jm + i) = 2 T_i T_jm - T_(jm - i)
        high = rest[j * m + 1 : (j + 1) * m + 1]
        table[j, 1:] = 2 * high
        rest[(j - 1) * m : j * m] -= high[::-1]
    table[0] = rest[: m + 1]
    return table
