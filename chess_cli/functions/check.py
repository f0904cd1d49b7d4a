"""The error E of a finished X = f(M), as an action on vectors, from the user's own M in float64.

There are three routes, and the cheapest is taken, so that the check costs less than the solve: a
better series applied to the vectors, the residual of an inverse or a root, and the eigenvectors.
"""

from functools import partial

import numpy as np

from .. import forecast
from ..chebyshev.series import DegreeTooHigh, Interval, Series
from ..check import lyapunov
from ..choose import fits
from ..engine.interface import Operator, Rows
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..linalg.sampling import measure
from ..linalg.vectors import Action, Composed, apply_series
from ..problem.accuracy import ROUNDING, ratio
from .operand import Operand
from .support import Support

# The reference is this much better than the tolerance.
_REFERENCE = 0.02
# The relative error of the solution of Lyapunov's equation, which only sizes the error.
_LYAPUNOV_ERROR = 0.15
#: A residual shows the error while that, in elements, is below this part of X's least eigenvalue.
FIRST_ORDER = 1e-4
# A series on vectors that takes less than this is taken without looking at the other routes.
_QUICK_SECONDS = 0.1
# An error that rounding could explain is worth another attempt up to this many tolerances.
_IN_REACH = 2
# Once rounding is beyond the tolerance, an error this near it is as good as any attempt will get.
_NEAR_ROUNDING = 4
# Thousands of products of two multiples of this, each of order 1, add up exactly.
_LEADING = 2.0**-20


class Check:
    """Of x = f(rows) / size. Errors are in the tolerance's terms, and all methods collective."""

    def __init__(self, operand: Operand, support: Support, x: Rows, size: float = 1) -> None:
        self._operand, self._support, self._x, self._size = operand, support, x, size
        self._tolerance = operand.space.run.tolerance
        self.largest = x.largest(operand.equilibration)
        #: What the rounding of M may change, which no attempt can lower.
        self.rounding = support.rounding(operand.f(size))
        self.has_residual = operand.function.is_root_or_inverse and support.is_positive
        # Beyond rounding only an exact residual can show the tolerance. Other routes share it.
        self._needs_more_digits = (
            self.has_residual
            and self.rounding > self._tolerance > 10 * ROUNDING
            and not operand.is_rounded
        )

    def excess(self, error: float) -> float:
        """The error over what another attempt could reach."""
        is_in_reach = self._needs_more_digits and error < _IN_REACH * self._tolerance
        if is_in_reach or self.rounding < self._tolerance:
            return error / self._tolerance
        return error / (_NEAR_ROUNDING * self.rounding)

    def error(self, cut: float) -> float:
        """The elements of x are meant to be right to about `cut`, which a buffer makes infinite."""
        operand, space, f = self._operand, self._operand.space, self._operand.f(self._size)
        seconds = {}
        if self.has_residual and cut <= FIRST_ORDER * (image := self._support.image(f)).low:
            if self._needs_more_digits:
                return self.by_residual()
            passes = 40 + 4 * lyapunov.lyapunov_degree(image, _LYAPUNOV_ERROR)
            passes = 6 if operand.function.exponent == -1 else passes
            seconds["residual"] = passes * forecast.vector_seconds(space, self._x)
        lapack = forecast.lapack_cost(space, 1, False, 0)
        if fits(space.run, lapack.memory):
            seconds["eigenvectors"] = lapack.seconds
        try:
            allowed = _REFERENCE * self._tolerance * (self.largest or 1)
            series = reference_series(operand, self._support, self._size, allowed)
            on_vectors = 2 * series.degree * forecast.vector_seconds(space, operand.rows)
            seconds["series"] = 0 if on_vectors < _QUICK_SECONDS else on_vectors
        except DegreeTooHigh:
            if not (seconds or self.has_residual):
                raise
        route = min(seconds, key=seconds.__getitem__, default="residual")
        if route == "series":
            own = series.error / self.largest if self.largest else 0
            return self._against(partial(apply_series, operand.rows, series), own)
        if route == "eigenvectors":
            basis = space.engine.eigh(operand.rows)
            return self._against(partial(basis.apply, f(basis.energies)))
        return self.by_residual()

    def measured(self, error: Action, count: int = BUNDLE) -> float:
        """The largest element of D E D, for the operand's equilibration D."""
        found = measure(self._x.layout, error, count, self._operand.equilibration)
        return ratio(found.largest, self.largest)

    def _against(self, reference: Action, its_error: float = 0) -> float:
        difference = self.measured(lambda vectors: self._x @ vectors - reference(vectors))
        return max(difference + its_error, self.rounding)

    def by_residual(self) -> float:
        """For X = c M^a + E, to first order in E:

        a = -1:     E = X (M X / c - I)
        a = -1/2:   X E + E X = X (X M X / c^2 - I) X
        a = 1/2:    X E + E X = X^2 - c^2 M
        """
        operand, x = self._operand, self._x
        a, c = operand.function.exponent, operand.f_of_one(self._size)
        m = _without_rounding(operand) if self._needs_more_digits else operand.rows
        least = ROUNDING if self._needs_more_digits else self.rounding
        if a == -1:
            return max(self.measured(lambda v: x @ (m @ (x @ v) / c - v), HALF_BUNDLE), least)

        def residual(v: np.ndarray) -> np.ndarray:
            xv = x @ v
            return x @ xv - c * c * (m @ v) if a == 0.5 else x @ (x @ (m @ (x @ xv)) / c / c - xv)

        image = self._support.image(operand.f(self._size))
        bounds = Interval(0.9 * image.low, 1.02 * image.high)
        kernel = lyapunov.separated_inverse_sum(bounds, _LYAPUNOV_ERROR)
        screened = x.without_small(FIRST_ORDER * image.low)
        error = partial(lyapunov.solve_lyapunov, screened, bounds, kernel, residual)
        return max(self.measured(error, HALF_BUNDLE) / (1 - _LYAPUNOV_ERROR), least)


def reference_series(operand: Operand, support: Support, size: float, error: float) -> Series:
    """More accurate than the solve's series, and on wider bounds."""
    function, (_, bounds, hole) = operand.function, support
    wider = Interval(0.9 * bounds.low, bounds.high)
    steep = bounds.low > 0 and function.domain != "anywhere"
    bounds = wider if steep and function.is_finite_on(wider, operand.unit) else bounds
    hole = hole and Interval(0.8 * hole.low, 0.8 * hole.high)
    return function.series(operand.unit, size, bounds, hole, error)


def _without_rounding(operand: Operand) -> Operator:
    """M, with six more digits in products that cancel: those of its leading bits and the vectors'
    are exact. Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59, 95 (2012)."""
    layout, share = operand.rows.layout, operand.rows.share()
    share.data = np.round(share.data / _LEADING) * _LEADING
    leading = operand.space.engine.distribute(share)
    rest = operand.rows.plus(-1, leading)

    def product(vectors: np.ndarray) -> np.ndarray:
        largest = layout.comm.max(np.abs(vectors).max(axis=0, initial=0))
        grid = np.ldexp(_LEADING, np.frexp(largest)[1])
        head = np.round(vectors / grid) * grid
        return leading @ head + (leading @ (vectors - head) + rest @ vectors)

    return Composed(layout, product)
