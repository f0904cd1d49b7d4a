"""Z = Q_1 Q_2 ... Q_k with Z^T S Z = I, where each Q is symmetric.

With a low condition number that is the paper's single series of S^-1/2. With a high one, earlier
factors precondition, S <- Q S Q (Rubensson, Bock, Holmstrom and Niklasson, J. Chem. Phys. 128,
104105 (2008)). They are kept apart, since multiplying them out would make the errors of one grow in
the next. A preconditioning factor may be inexact, as long as Q S Q is formed accurately.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..chebyshev.folds import Preconditioner
from ..chebyshev.series import Interval, Series, fit, power_degree
from ..engine.interface import Engine, Factor, Matrix, Operator, Rows
from ..runtime.stages import Record, Stages
from .expansion import expand

# Up to this degree one series is cheaper than a preconditioning step and a shorter series.
LONGEST_SERIES = 64
# This degree divides the condition number by about a hundred.
_PRECONDITIONER_DEGREE = 10
# Thresholds are set for about this condition number; a higher one amplifies errors in proportion.
BENIGN_CONDITION = 8.0
# Leaving out elements below this part of the least eigenvalue of a factor changes it by about 1%.
_NEGLIGIBLE = 3e-4


def tightened(threshold: float, bounds: Interval, removed: float = 1) -> float:
    """The threshold for a matrix with these bounds, which falls as `removed` / its condition."""
    return threshold * min(1.0, BENIGN_CONDITION / (bounds.high / bounds.low / removed))


def plan(
    bounds: Interval, error: float, fewest: int = 0, longest: float = LONGEST_SERIES
) -> list[Series]:
    """The polynomials whose product is x^-1/2 to within a relative `error`.

    At least `fewest` of them precondition, and more while the last one's degree is over `longest`.
    """
    steps: list[Series] = []
    while len(steps) < fewest or power_degree(bounds, error) > longest:
        degree = min(_PRECONDITIONER_DEGREE, 1 + int((bounds.high / bounds.low) ** 0.5))
        q = Preconditioner.of(bounds, degree)
        steps.append(q.series)
        bounds = q.image
    return [*steps, root_series(bounds, error)]


def root_series(bounds: Interval, error: float) -> Series:
    error /= bounds.high**0.5
    return fit(lambda x: x**-0.5, bounds, error, power_degree(bounds, error) / 2)


def symmetric_root(
    stages: Stages,
    s: Matrix,
    steps: list[Series],
    threshold: float,
    mask: Matrix | None = None,
    listed_in: list[Record] | None = None,
) -> "InverseRoot":
    """S^-1/2 as the product of the planned polynomials, each a stage."""
    engine, factors = stages.engine, []

    def compute(s: Matrix, series: Series) -> list[Matrix]:
        own = tightened(threshold, series.interval)
        q = expand(engine, s, series.interval, mask).evaluate(series, own)
        return [q] if series is steps[-1] else [q, engine.sandwich(q, s, own)]

    for number, series in enumerate(steps, 1):
        name, degree = f"Squeeze {number}", 2 * series.degree + 1
        if series is steps[-1]:
            name, degree = "S^-1/2", series.degree
        made = stages.matrices(name, partial(compute, s, series), degree, listed_in=listed_in)
        factors.append(made[0])
        s = made[-1]
    return InverseRoot(engine, factors, [series.interval for series in steps])


@dataclass(eq=False)
class InverseRoot(Factor[Matrix]):
    """With no factors, Z = I."""

    engine: Engine
    factors: Sequence[Matrix]
    #: For each factor, the bounds of the matrix that it was made for.
    bounds: Sequence[Interval]
    #: The condition number that an approximate factor removes without amplifying errors.
    removed: float = 1

    def __post_init__(self) -> None:
        # The factors as operators, and the threshold that those were made with.
        self._accurate: tuple[float, list[Operator]] = 0.0, []

    def to_orthonormal(self, rows: Rows, threshold: float, dtype: np.dtype) -> Matrix:
        engine, count = self.engine, len(self.factors)
        thresholds = [tightened(threshold, each, self.removed) for each in self.bounds]
        first = self.factors[0].dtype if self.factors else dtype
        matrix = engine.load(rows, min(thresholds, default=threshold) / 8, first)
        for k, (factor, own) in enumerate(zip(self.factors, thresholds, strict=True)):
            matrix = engine.cast(matrix, factor.dtype)
            with engine.part_of_progress(k / count, (k + 1) / count):
                matrix = engine.sandwich(factor, matrix, own)
        return engine.cast(matrix, dtype)

    def from_orthonormal(self, matrix: Matrix, threshold: float) -> Matrix:
        engine, count = self.engine, len(self.factors)
        for k, factor in enumerate(reversed(self.factors)):
            with engine.part_of_progress(k / count, (k + 1) / count):
                matrix = engine.sandwich(engine.cast(factor, matrix.dtype), matrix, threshold)
        return matrix

    @cached_property
    def _coarse_operators(self) -> list[Operator]:
        pairs = zip(self.factors, self.bounds, strict=True)
        return [self.engine.operator(q, _NEGLIGIBLE * bounds.high**-0.5) for q, bounds in pairs]

    def _operators(self, threshold: float | None) -> list[Operator]:
        if threshold is None:
            return self._coarse_operators
        if not threshold / 2 <= self._accurate[0] <= 2 * threshold:
            pairs = zip(self.factors, self.bounds, strict=True)
            operators = [self.engine.operator(q, tightened(threshold, ends)) for q, ends in pairs]
            self._accurate = threshold, operators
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
