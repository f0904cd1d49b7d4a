"""The error E of a finished X = f(M), as an action on vectors, from the user's own M in float64.

There are three routes, and the cheapest is taken, so that the check costs less than the solve: a
better series applied to the vectors, the residual of an inverse or a root, and the eigenvectors.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .. import forecast
from ..chebyshev.series import DegreeTooHigh, Interval, Series
from ..check import lyapunov
from ..choose import fits
from ..engine.interface import Eigenbasis, Operator, Rows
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
# Levels nearer than this part of the largest are one level.
_APART = 1e-13
# Thousands of products of two multiples of this, each of order 1, add up exactly.
_LEADING = 2.0**-20


class Error(NamedTuple):
    estimate: float
    #: The part of it that is the rounding of M, which no attempt can lower.
    rounding: float

    def excess(self, tolerance: float) -> float:
        """The error over what another attempt could reach."""
        reachable = tolerance if self.rounding < tolerance else _NEAR_ROUNDING * self.rounding
        return self.estimate / reachable


def measured_error(operand: Operand, support: Support, x: Rows, size: float, cut: float) -> Error:
    """Collective. That of x = f(rows) / size, in the tolerance's terms for the user's result.

    Its elements are meant to be right to about `cut`, which is infinite under a buffer pattern.
    """
    rounding = support.rounding(operand.f(size))
    with operand.space.run.timed("check", "Measuring the error"):
        image = _image(operand, support, size)
        shows_error = image is not None and cut <= FIRST_ORDER * image.low
        if image and shows_error and _needs_more_digits(operand, rounding):
            return _error_from_residual(operand, x, size, image, rounding)
        largest = x.largest(operand.equilibration)
        measured = _by_cheapest_route(operand, support, x, size, largest, shows_error)
    return Error(max(ratio(measured, largest), rounding), rounding)


def _image(operand: Operand, support: Support, size: float) -> Interval | None:
    """The bounds of the result's spectrum, if it has a residual."""
    if not (operand.function.is_root_or_inverse and support.is_positive):
        return None
    return Interval(*sorted(operand.f(size)(np.array(support.bounds))))


def _needs_more_digits(operand: Operand, rounding: float) -> bool:
    """Whether only an exact residual can show the tolerance. Other routes share the rounding."""
    return rounding > operand.space.run.tolerance > 10 * ROUNDING and not operand.is_rounded


def _error_from_residual(
    operand: Operand, x: Rows, size: float, image: Interval, rounding: float
) -> Error:
    exactly = _needs_more_digits(operand, rounding)
    largest = x.largest(operand.equilibration)
    measured = ratio(_by_residual(operand, x, size, image, exactly), largest)
    if not exactly:
        return Error(max(measured, rounding), rounding)
    is_in_reach = measured < operand.space.run.tolerance * _IN_REACH
    return Error(max(measured, ROUNDING), 0 if is_in_reach else rounding)


def _by_cheapest_route(
    operand: Operand, support: Support, x: Rows, size: float, largest: float, by_residual: bool
) -> float:
    """The largest element of the error. Without `by_residual`, that route is the last resort."""
    space, image, seconds = operand.space, _image(operand, support, size), {}
    if image and by_residual:
        passes = 40 + 4 * lyapunov.lyapunov_degree(image, _LYAPUNOV_ERROR)
        passes = 6 if operand.function.exponent == -1 else passes
        seconds["residual"] = passes * forecast.vector_seconds(space, x)
    lapack = forecast.lapack_cost(space, 1, False, 0)
    if fits(space.run, lapack.memory):
        seconds["eigenvectors"] = lapack.seconds
    try:
        error = _REFERENCE * space.run.tolerance * (largest or 1)
        series = reference_series(operand, support, size, error)
        on_vectors = 2 * series.degree * forecast.vector_seconds(space, operand.rows)
        seconds["polynomial"] = 0 if on_vectors < _QUICK_SECONDS else on_vectors
    except DegreeTooHigh:
        if not (seconds or image):
            raise
    route = min(seconds, key=seconds.__getitem__, default="residual")
    if route == "polynomial":
        measured = _against(operand, x, partial(apply_series, operand.rows, series))
        return measured + (series.error if largest else 0)
    if route == "eigenvectors":
        basis = space.engine.eigh(operand.rows)
        return _against(operand, x, partial(basis.apply, operand.f(size)(basis.energies)))
    assert image
    return _by_residual(operand, x, size, image, exactly=False)


def _against(operand: Operand, x: Rows, exact: Action) -> float:
    return _largest(operand, lambda vectors: x @ vectors - exact(vectors), BUNDLE)


def _largest(operand: Operand, error: Action, count: int) -> float:
    """The largest element of D E D, for the operand's equilibration D."""
    return measure(operand.rows.layout, error, count, operand.equilibration).largest


def error_of_eigenvectors(
    operand: Operand, support: Support, basis: Eigenbasis, e: np.ndarray, x: Rows
) -> Error:
    """Collective. That of x = C f(e) C^T: a quick bound, or a measure if that is too high."""
    run, f, rounding = operand.space.run, operand.f()(e), support.rounding(operand.f())
    with run.timed("check", "Measuring the error"):
        largest = x.largest(operand.equilibration)
        estimate = basis.error(f) * ratio(np.abs(f).max(), largest)
        if max(estimate, rounding) > run.tolerance and (image := _image(operand, support, 1)):
            return _error_from_residual(operand, x, 1, image, rounding)
        if estimate > run.tolerance and fits(run, 32 * len(e) ** 2):
            estimate = min(estimate, ratio(_to_first_order(operand, basis, e), largest))
    return Error(max(estimate, rounding), rounding)


def _to_first_order(operand: Operand, basis: Eigenbasis, e: np.ndarray) -> float:
    """E = C (F * R) C^T,      R = C^T (M C - C e),      F_ij = (f_i - f_j) / (e_i - e_j)"""
    layout, f = operand.rows.layout, operand.f()(e)
    c = np.ascontiguousarray(basis.vectors())
    r = layout.gram(c, operand.rows @ c - c * e)
    # Levels that only rounding sets apart take the slope towards one that is a little further.
    step = _APART * np.abs(e).max()
    slopes = (operand.f()(e + step * np.sign(e)) - f) / step * np.sign(e)
    for row, energy, value, slope in zip(r, e, f, slopes, strict=True):
        row *= np.divide(
            f - value, e - energy, np.full(len(e), slope), where=abs(e - energy) > step
        )
    measured = _largest(operand, lambda v: c @ (r @ layout.comm.sum(c.T @ v)), BUNDLE)
    return float(measured + basis.skew * np.abs(f).max())


def reference_series(operand: Operand, support: Support, size: float, error: float) -> Series:
    """More accurate than the solve's series, and on wider bounds."""
    function, (inner, bounds, hole) = operand.function, support
    wider = Interval(0.9 * bounds.low, bounds.high)
    steep = bounds.low > 0 and function.domain != "anywhere"
    bounds = wider if steep and function.is_finite_on(wider, operand.unit) else bounds
    hole = hole and Interval(0.8 * hole.low, 0.8 * hole.high)
    return Support(inner, bounds, hole).series(operand, size, error)


def _by_residual(operand: Operand, x: Rows, size: float, image: Interval, exactly: bool) -> float:
    """For X = c M^a + E with its spectrum in `image`, to first order in E:

    a = -1:     E = X (M X / c - I)
    a = -1/2:   X E + E X = X (X M X / c^2 - I) X
    a = 1/2:    X E + E X = X^2 - c^2 M
    """
    a, c = operand.function.exponent, operand.f_of_one(size)
    m = _without_rounding(operand) if exactly else operand.rows
    if a == -1:
        return _largest(operand, lambda v: x @ (m @ (x @ v) / c - v), HALF_BUNDLE)

    def residual(v: np.ndarray) -> np.ndarray:
        xv = x @ v
        return x @ xv - c * c * (m @ v) if a == 0.5 else x @ (x @ (m @ (x @ xv)) / c / c - xv)

    bounds = Interval(0.9 * image.low, 1.02 * image.high)
    kernel = lyapunov.separated_kernel(bounds, _LYAPUNOV_ERROR)
    rough = x.without_small(FIRST_ORDER * image.low)
    error = partial(lyapunov.solve_lyapunov, rough, bounds, kernel, residual)
    return _largest(operand, error, HALF_BUNDLE) / (1 - _LYAPUNOV_ERROR)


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
