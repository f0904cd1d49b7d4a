"""A function to be applied to each spin of a matrix, and what its methods return."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..chebyshev.series import DegreeTooHigh, Interval, Series
from ..engine.interface import DOUBLE, ExactFactor, Rows
from ..forecast import Costs
from ..linalg.estimate import FEW_STEPS, SpectralEstimate
from ..linalg.sparsity import Sparsity
from ..problem.accuracy import Accuracy
from ..problem.patterns import Patterns
from ..problem.space import Space
from .operand import Operand
from .scalar import ScalarFunction
from .support import Support, find_support

# A polynomial's own error, in thresholds.
_POLYNOMIAL_ERROR = 2.0


class Spin:
    """An operand, and what is known of it before any matrix is multiplied. All is collective."""

    def __init__(self, distribute: Callable[[], Operand]) -> None:
        self._distribute: Callable[[], Operand] | None = distribute
        self._supports: dict[int, Support] = {}
        #: The factor that the support was found with, until the inverse is made of it.
        self.factor: ExactFactor | None = None

    @cached_property
    def operand(self) -> Operand:
        """Made when it is first used, so that a full matrix is priced before it takes memory."""
        distribute, self._distribute = self._distribute, None
        assert distribute
        return distribute()

    @property
    def is_distributed(self) -> bool:
        return self._distribute is None

    def support(self, lanczos_factor: int = 1) -> Support:
        """Raises InputError if the function is not defined there."""
        operand, stages = self.operand, self.operand.space.stages

        def search() -> Support:
            support, factor = find_support(operand, lanczos_factor)
            self.factor = factor if operand.function.exponent == -1 else None
            return support

        if lanczos_factor not in self._supports:
            with stages.run.timed("bounds", "Bounding the spectrum"), stages.part(operand.part):
                found = stages.remember(f"Bounds, {lanczos_factor}", search)
            self._supports[lanczos_factor] = Support(*(each and Interval(*each) for each in found))
        return self._supports[lanczos_factor]

    @cached_property
    def size(self) -> float:
        """About the least that the result's largest element is: the mean of |f| over the states."""
        space, support, f = self.operand.space, self.support(), self.operand.f()

        def estimated() -> list[float]:
            # Each Lanczos step reads the whole matrix, so a full one gets few.
            steps = FEW_STEPS if space.engine.screens or space.is_small_and_dense else 4
            spectrum = SpectralEstimate(space, [self.operand.rows], steps).quadrature.spectrum
            trace = spectrum.trace(lambda x: np.abs(f(support.nearest(x))))
            return [max(trace, np.abs(f(np.array(support.inner))).max()) / space.size or 1.0]

        with space.run.timed("forecast"), space.stages.part(self.operand.part):
            return float(space.stages.remember("Forecast", estimated)[0])

    @cached_property
    def sparsity(self) -> Sparsity:
        """That of the result, at the first attempt's threshold."""
        space, accuracy = self.operand.space, Accuracy(self.operand.space.run.tolerance)
        if space.engine.screens:
            with suppress(DegreeTooHigh), space.run.timed("forecast"):
                return Sparsity.of(self.operand.rows, self.series(accuracy)[0], accuracy.threshold)
        return Sparsity.uniform(1)

    @cached_property
    def sparsity_of_m(self) -> Sparsity:
        threshold = Accuracy(self.operand.space.run.tolerance).threshold
        return Sparsity.of(
            self.operand.rows, Series(np.array([0.0, 1.0]), Interval(-1, 1)), threshold
        )

    def series(self, accuracy: Accuracy) -> tuple[Series, np.dtype]:
        """That of the function over `size`, and the precision that it needs."""
        _, bounds, hole = self.support(accuracy.lanczos_factor)
        function, error = self.operand.function, _POLYNOMIAL_ERROR * accuracy.threshold
        series = function.series(self.operand.unit, self.size, bounds, hole, error)
        if self.operand.space.is_small_and_dense:
            return series, DOUBLE
        return series, accuracy.dtype(series.sensitivity / 8)


@dataclass(frozen=True)
class Job:
    function: ScalarFunction
    spins: list[Spin]
    patterns: Patterns
    #: The stored entries of the fuller spin.
    entries: int
    #: Whether `auto` may not leave the polynomials, as under a buffer pattern.
    keeps_to_polynomials: bool
    #: Whether the engine that is to be priced screens. A dry run prices one without starting it.
    screens: bool

    @property
    def space(self) -> Space:
        return self.patterns.space

    @property
    def is_auto(self) -> bool:
        return self.space.run.options.is_auto

    @property
    def costs(self) -> Costs:
        """Collective. The prices on that engine."""
        return replace(Costs.of(self.space), screens=self.screens)

    @property
    def accuracy(self) -> Accuracy:
        """That of the first attempt."""
        return Accuracy(self.space.run.tolerance)


@dataclass(frozen=True)
class SpinSolution:
    #: f(scale M) itself, with no scaling left in it.
    rows: Rows
    support: Support
    #: The measured error, and its ratio to what another attempt could reach.
    estimate: float
    excess: float
    degree: int = 0
    polynomial_error: float = 0.0
    dtype: np.dtype = DOUBLE


@dataclass(frozen=True)
class Solution:
    spins: list[SpinSolution]

    @property
    def excess(self) -> float:
        return max(each.excess for each in self.spins)
