"""Z = Q_1 Q_2 ... Q_k with Z^T S Z = I, where each Q is symmetric.

With a low condition number that is the paper's single series of S^-1/2. With a high one, earlier
factors precondition, S <- Q S Q (Rubensson, Bock, Holmstrom and Niklasson, J. Chem. Phys. 128,
104105 (2008)). They are kept apart, since multiplying them out would make the errors of one grow in
the next. A factor need not be accurate, only what is done with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..chebyshev.folds import Preconditioner
from ..chebyshev.series import Interval, Series, fit, power_degree
from ..engine.interface import Engine, Factor, Matrix, Operator, Rows

# Up to this degree one series is cheaper than a preconditioning step and a shorter series.
LONGEST_SERIES = 64
# This degree divides the condition number by about a hundred.
_PRECONDITIONER_DEGREE = 10
# Thresholds are set for about this condition number; a higher one amplifies errors in proportion.
BENIGN_CONDITION = 8.0
# Newton and Schulz's iteration is screened at this part of the lowest eigenvalue, and at most at
# the second figure. With a looser threshold, what a crystal loses adds up in its smoothest state.
_NEWTON_SCREENING, _NEWTON_THRESHOLD = 5e-4, 2e-4
# The iteration ends when the lowest eigenvalue is this near 1.
_NEWTON_GOAL = 0.97
#: The condition number that one approximate factor removes. Lower eigenvalues are left to the next.
REMOVED_CONDITION = 5e3
# Screened more loosely than this many thresholds, the terms of a series no longer commute.
_MOST_SLACK = 10
# Leaving out elements below this part of the least eigenvalue of a factor changes it by about 1%.
_NEGLIGIBLE = 3e-4


@dataclass(frozen=True)
class Step:
    """One polynomial factor, and the condition number of the matrix that it is a polynomial of."""

    series: Series
    condition: float

    def threshold(self, threshold: float) -> float:
        return threshold * tightening(self.condition)


def tightening(condition: float) -> float:
    return min(1.0, BENIGN_CONDITION / condition)


def plan(
    bounds: Interval, error: float, fewest: int = 0, longest: float = LONGEST_SERIES
) -> list[Step]:
    """The polynomials whose product is x^-1/2 to within a relative `error`.

    At least `fewest` of them precondition, and more while the last one's degree is over `longest`.
    """
    steps: list[Step] = []
    while len(steps) < fewest or power_degree(bounds, error) > longest:
        condition = bounds.high / bounds.low
        q = Preconditioner.of(bounds, min(_PRECONDITIONER_DEGREE, 1 + int(condition**0.5)))
        steps.append(Step(q.series, condition))
        bounds = q.image
    return [*steps, Step(root_series(bounds, error), bounds.high / bounds.low)]


def root_series(bounds: Interval, error: float) -> Series:
    error /= bounds.high**0.5
    return fit(lambda x: x**-0.5, bounds, error, power_degree(bounds, error) / 2)


def approximate_root(engine: Engine, s: Matrix, bounds: Interval, cut: float) -> tuple[Matrix, int]:
    """S^-1/2 to a few per cent, without the blocks below `cut` of its least eigenvalue; its degree.

    Newton and Schulz's iteration P = (3 a - a^3 S) / 2, S <- P S P, with Chen and Chow's scaling a.
    """
    low, degree = max(bounds.low / bounds.high, 1 / REMOVED_CONDITION), 0
    s, root = engine.combine([(1 / bounds.high, s)], 0), None
    steps: list[tuple[float, float]] = []
    while not steps or low < _NEWTON_GOAL:
        a = (3 / (1 + low**0.5 + low)) ** 0.5
        low, degree = low * (1.5 * a - a**3 * low / 2) ** 2, 3 * degree + 1
        steps.append((a, low))
    for k, (a, low) in enumerate(steps):
        p = engine.combine([(-(a**3) / 2, s)], 0, 1.5 * a)
        with engine.part_of_progress(k / len(steps), (k + 0.3) / len(steps)):
            root = p if root is None else engine.product(root, p, _NEWTON_THRESHOLD)
        if low < _NEWTON_GOAL:
            with engine.part_of_progress((k + 0.3) / len(steps), (k + 1) / len(steps)):
                s = engine.sandwich(p, s, min(_NEWTON_SCREENING * low, _NEWTON_THRESHOLD))
    assert root is not None
    scale = bounds.high**-0.5
    return engine.combine([(scale * (2 / (1 + low)) ** 0.5, root)], cut * scale), degree


def series_near_identity(engine: Engine, s: Matrix, series: Series, threshold: float) -> Matrix:
    """A short series of S = I + E, by Horner's rule in E^2.

    Unlike Chebyshev polynomials, the powers of a small E fall fast, and so are screened hard.
    """
    domain = [end - 1 for end in series.interval]
    powers = np.polynomial.Chebyshev(series.coefficients, domain).convert(
        kind=np.polynomial.Polynomial
    )
    c = np.pad(powers.coef, (0, len(powers.coef) % 2))
    e = engine.combine([(1, s)], 0, -1)
    total = engine.combine([(c[-1], e)], threshold, c[-2])
    if len(c) > 2:
        with engine.part_of_progress(0, 0.5):  # It costs about as much as all later products.
            square = engine.product(e, e, threshold)
        # What is summed at the power k is then multiplied by E^k, whose size the spectrum limits.
        size = max(map(abs, domain))
        top = len(c) - 2
        for k in range(top - 2, -1, -2):
            slack = min(size**-k, _MOST_SLACK)
            with engine.part_of_progress(1 - (k + 2) / top / 2, 1 - k / top / 2):
                total = engine.product(square, total, threshold * slack, 1, [(c[k + 1], e)], c[k])
    return total


class InverseRoot(Factor[Matrix]):
    def __init__(
        self,
        engine: Engine,
        factors: Sequence[Matrix],
        bounds: Sequence[Interval],
        approximate: bool = False,
    ) -> None:
        """`bounds` are those of the matrix that each factor was made for. None gives Z = I.

        An `approximate` first factor does most of the work, so later ones hardly amplify errors.
        """
        self.engine, self.factors, self.bounds, self._approximate = (
            engine,
            factors,
            bounds,
            approximate,
        )
        # The factors as operators, and the threshold that those were made with.
        self._accurate: tuple[float, list[Operator]] = 0.0, []

    def to_orthonormal(self, rows: Rows, threshold: float, dtype: np.dtype) -> Matrix:
        engine = self.engine
        taken = REMOVED_CONDITION if self._approximate else 1
        thresholds = [threshold * tightening(high / low / taken) for low, high in self.bounds]
        first = self.factors[0].dtype if self.factors else dtype
        matrix = engine.load(rows, min(thresholds, default=threshold) / 8, first)
        for k, (factor, own) in enumerate(zip(self.factors, thresholds, strict=True)):
            matrix = engine.cast(matrix, factor.dtype)
            with engine.part_of_progress(*self._shares[k : k + 2]):
                matrix = engine.sandwich(factor, matrix, own)
        return engine.cast(matrix, dtype)

    def from_orthonormal(self, matrix: Matrix, threshold: float) -> Matrix:
        engine = self.engine
        for k, factor in reversed(list(enumerate(self.factors))):
            with engine.part_of_progress(1 - self._shares[k + 1], 1 - self._shares[k]):
                matrix = engine.sandwich(engine.cast(factor, matrix.dtype), matrix, threshold)
        return matrix

    @cached_property
    def _shares(self) -> list[float]:
        """Where each factor's part of a progress bar begins. An approximate one takes little."""
        weights = [0.25 if self._approximate else 1.0] * (len(self.factors) - 1) + [1.0]
        return list(np.cumsum([0, *weights]) / sum(weights))

    @cached_property
    def _coarse_operators(self) -> list[Operator]:
        pairs = zip(self.factors, self.bounds, strict=True)
        return [self.engine.operator(q, _NEGLIGIBLE * bounds.high**-0.5) for q, bounds in pairs]

    def _operators(self, threshold: float | None) -> list[Operator]:
        if threshold is None:
            return self._coarse_operators
        if not threshold / 2 <= self._accurate[0] <= 2 * threshold:
            pairs = zip(self.factors, self.bounds, strict=True)
            thresholds = [(q, threshold * tightening(high / low)) for q, (low, high) in pairs]
            self._accurate = threshold, [self.engine.operator(*each) for each in thresholds]
        return self._accurate[1]

    def times(self, vectors: np.ndarray, threshold: float | None = None) -> np.ndarray:
        for factor in reversed(self._operators(threshold)):
            vectors = factor @ vectors
        return vectors

    def transpose_times(self, vectors: np.ndarray, threshold: float | None = None) -> np.ndarray:
        for factor in self._operators(threshold):
            vectors = factor @ vectors
        return vectors

    def inverse(self, threshold: float) -> Matrix:
        """S^-1 = Z Z^T"""
        matrix = self.engine.product(self.factors[-1], self.factors[-1], threshold)
        outer = InverseRoot(self.engine, self.factors[:-1], self.bounds[:-1])
        return outer.from_orthonormal(matrix, threshold)

    def multiplied_out(self, threshold: float) -> Matrix:
        """Z itself. If its factors are polynomials of S, they commute, and it is S^-1/2."""
        product = self.factors[-1]
        for factor in reversed(self.factors[:-1]):
            product = self.engine.product(factor, product, threshold)
        return product
