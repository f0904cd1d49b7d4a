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
from ..engine.interface import Eigenbasis, Operator, Rows
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..linalg.sampling import measure
from ..linalg.vectors import Action, Composed, apply_series
from ..problem.accuracy import ROUNDING, ratio
from .operand import Operand, Support
from .plan import DIRECT_EXPONENTS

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
# Levels nearer than this part of the largest are one level.
_APART = 1e-13
# Thousands of products of two multiples of this, each of order 1, add up exactly.
_LEADING = 2.0**-20


class Error(NamedTuple):
    estimate: float
    #: The part of it that is the rounding of M, which no attempt can lower.
    rounding: float


def measured_error(operand: Operand, support: Support, x: Rows, size: float, cut: float) -> Error:
    """That of x = f(M) / size, in the tolerance's terms.

    Its elements are meant to be right to about `cut`, which is infinite under a buffer pattern.
    """
    space, largest, f = operand.space, x.largest(), operand.f(size)
    rounding, tolerance, seconds = support.rounding(f), space.run.tolerance, {}
    image = (
        Interval(*sorted(f(np.array(support.bounds)))) if _has_residual(operand, support) else None
    )
    if image and cut <= FIRST_ORDER * image.low:
        if (
            rounding > tolerance > 10 * ROUNDING
        ):  # The other routes share that rounding, and cannot tell.
            measured = ratio(_by_residual(operand, x, size, image, exactly=True), largest)
            return Error(
                max(measured, ROUNDING), 0 if measured < tolerance * _IN_REACH else rounding
            )
        passes = 40 + 4 * lyapunov.lyapunov_degree(image, _LYAPUNOV_ERROR)
        passes = 6 if operand.function.exponent == -1 else passes
        seconds["residual"] = passes * forecast.vector_seconds(space, x)
    lapack = forecast.lapack_prediction(space, 1, False, 0)
    if forecast.fits(space.run, lapack.memory):
        seconds["eigenvectors"] = lapack.seconds
    try:
        series = _reference(operand, support, size, _REFERENCE * tolerance * (largest or 1))
        on_vectors = 2 * series.degree * forecast.vector_seconds(space, operand.rows)
        seconds["series"] = 0 if on_vectors < _QUICK_SECONDS else on_vectors
    except DegreeTooHigh:
        if not (seconds or image):
            raise
    route = min(seconds, key=seconds.__getitem__, default="residual")
    if route == "series":
        measured = _against(x, partial(apply_series, operand.rows, series))
        measured += series.error if largest else 0
    elif route == "eigenvectors":
        basis = space.engine.eigh(operand.rows)
        measured = _against(x, partial(basis.apply, f(basis.energies)))
    else:
        assert image
        measured = _by_residual(operand, x, size, image, exactly=False)
    return Error(max(ratio(measured, largest), rounding), rounding)


def _has_residual(operand: Operand, support: Support) -> bool:
    return operand.function.exponent in DIRECT_EXPONENTS and support.bounds.low > 0


def _against(x: Rows, exact: Action) -> float:
    return measure(x.layout, lambda vectors: x @ vectors - exact(vectors), BUNDLE).largest


def error_of_eigenvectors(operand: Operand, basis: Eigenbasis, x: Rows) -> float:
    """That of x = C f(e) C^T. A quick bound; or, if that is too high, to first order

    E = C (F * R) C^T,      R = C^T (M C - C e),      F_ij = (f_i - f_j) / (e_i - e_j)
    """
    layout, e, largest = x.layout, basis.energies, x.largest()
    f = operand.f()(e)
    bound = basis.error(f) * ratio(np.abs(f).max(), largest)
    if bound <= operand.space.run.tolerance or not forecast.fits(
        operand.space.run, 32 * len(e) ** 2
    ):
        return bound
    c = np.ascontiguousarray(basis.vectors())
    r = layout.gram(c, operand.rows @ c - c * e)
    # Levels that only rounding sets apart take the slope towards one that is a little further.
    step = _APART * np.abs(e).max()
    slopes = (operand.f()(e + step * np.sign(e)) - f) / step * np.sign(e)
    for row, energy, value, slope in zip(r, e, f, slopes, strict=True):
        row *= np.divide(
            f - value, e - energy, np.full(len(e), slope), where=abs(e - energy) > step
        )
    measured = measure(layout, lambda v: c @ (r @ layout.comm.sum(c.T @ v)), BUNDLE).largest
    return min(ratio(measured + basis.skew * np.abs(f).max(), largest), bound)


def _reference(operand: Operand, support: Support, size: float, error: float) -> Series:
    """More accurate than the solve's series, and on wider bounds."""
    function, (_, bounds, hole) = operand.function, support
    wider = Interval(0.9 * bounds.low, bounds.high)
    steep = bounds.low > 0 and function.domain != "anywhere"
    bounds = wider if steep and function.is_finite_on(wider, operand.unit) else bounds
    hole = hole and Interval(0.8 * hole.low, 0.8 * hole.high)
    return function.series(operand.unit, size, bounds, hole, error)


def _by_residual(operand: Operand, x: Rows, size: float, image: Interval, exactly: bool) -> float:
    """For X = c M^a + E with its spectrum in `image`, to first order in E:

    a = -1:     E = X (M X / c - I)
    a = -1/2:   X E + E X = X (X M X / c^2 - I) X
    a = 1/2:    X E + E X = X^2 - c^2 M
    """
    a, c = operand.function.exponent, float(operand.f(size)(np.ones(1))[0])
    m = _without_rounding(operand) if exactly else operand.rows
    if a == -1:
        return measure(x.layout, lambda v: x @ (m @ (x @ v) / c - v), HALF_BUNDLE).largest

    def residual(v: np.ndarray) -> np.ndarray:
        xv = x @ v
        return x @ xv - c * c * (m @ v) if a == 0.5 else x @ (x @ (m @ (x @ xv)) / c / c - xv)

    bounds = Interval(0.9 * image.low, 1.02 * image.high)
    kernel = lyapunov.separated_kernel(bounds, _LYAPUNOV_ERROR)
    rough = x.without_small(FIRST_ORDER * image.low)
    error = partial(lyapunov.solve_lyapunov, rough, bounds, kernel, residual)
    return measure(x.layout, error, HALF_BUNDLE).largest / (1 - _LYAPUNOV_ERROR)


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
