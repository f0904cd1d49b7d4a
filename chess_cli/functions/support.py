"""Where the spectrum of a matrix lies, as closely as the function needs to know it.

A function that is singular at 0 needs the eigenvalues next to 0, to a small part of themselves.
Lanczos finds them in about sqrt(cond) steps. On a full matrix, a Cholesky factor is faster.
"""

from contextlib import suppress
from typing import NamedTuple, NoReturn

import numpy as np

from ..chebyshev.series import EPSILON, Function, Interval
from ..engine.interface import DOUBLE, ExactFactor
from ..engine.shapes import HALF_BUNDLE
from ..errors import InputError
from ..linalg.bounds import (
    SINGULAR,
    bounds_from_factor,
    checked_bounds,
    padded,
    positive_bounds,
    steps_for_bounds,
)
from ..linalg.lanczos import Lanczos, gap_around
from ..problem.accuracy import ROUNDING, ratio
from .operand import Operand

# Lanczos steps for a dry run, for an eigenvalue that an error names, and for a gap about 0 in a
# full matrix. A gap that these do not resolve makes the series slower than diagonalising.
_MANY_STEPS = 400
# Otherwise the search for that gap takes at most this many, at the first attempt.
_MOST_STEPS = 20_000


class Support(NamedTuple):
    """The Ritz range, the bounds, and a stretch around 0 that has no eigenvalue, if f needs one."""

    inner: Interval
    bounds: Interval
    hole: Interval | None = None

    @property
    def is_positive(self) -> bool:
        return self.bounds.low > 0

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest points at which there may be eigenvalues."""
        x = np.clip(x, *self.inner)
        if self.hole is None:
            return x
        return np.where(x < 0, np.minimum(x, self.hole.low), np.maximum(x, self.hole.high))

    def rounding(self, f: Function) -> float:
        """What rounding the matrix alone may change, in the tolerance's terms."""
        edges = 1.01 * np.array([*self.inner, *(self.hole or ())])
        x = np.unique(self.nearest(np.concatenate([np.linspace(*self.inner, 999), edges, [0]])))
        values = f(x)
        slope = np.abs(np.diff(values) / np.diff(x)).max(initial=0)
        return ROUNDING + EPSILON / 8 * ratio(slope * np.abs(x).max(), np.abs(values).max())

    def image(self, f: Function) -> Interval:
        """The bounds of the spectrum of f(M), if f is monotonic."""
        return Interval(*sorted(f(np.array(self.bounds))))


def support_of_levels(operand: Operand, levels: np.ndarray) -> Support:
    """From all eigenvalues, in ascending order. Raises InputError if f is not defined there."""
    inner, function = Interval(levels[0], levels[-1]), operand.function
    if function.needs_definite and inner.low <= SINGULAR * inner.high:
        return _semidefinite(operand, inner)
    if function.domain == "nonzero" and np.abs(levels).min() <= SINGULAR * np.abs(levels).max():
        _refuse_singular(operand)
    (low, high), hole = padded(inner), None
    if function.domain == "nonzero" and inner.low < 0 < inner.high:
        hole = Interval(levels[levels < 0][-1], levels[levels > 0][0])
    bounds = Interval(max(low, 0.9 * inner.low) if inner.low > 0 else low, high)
    return Support(inner, bounds, hole)


def find_support(operand: Operand, more: int) -> tuple[Support, ExactFactor | None]:
    """Collective. Also the Cholesky factor, if one was made. Lanczos takes `more` times its steps.

    Raises InputError if the function is not defined on the spectrum.
    """
    space, function = operand.space, operand.function
    lanczos = Lanczos(operand.rows, count=HALF_BUNDLE)
    factorises = function.is_singular_at_zero and not space.engine.screens
    if factorises and (z := _factor(operand, 0)):
        inner, bounds = bounds_from_factor(operand.rows, z, DOUBLE, more)
        if inner.low > SINGULAR * inner.high:
            _guess(operand, inner)
            return Support(inner, bounds), z
    if factorises and function.needs_definite:
        inner = lanczos.extend(_MANY_STEPS).extremes()
        # Lanczos may miss a slightly negative eigenvalue, but a shifted factor cannot.
        if not _factor(operand, SINGULAR * (inner.high or 1)):
            _refuse_indefinite(operand, inner)
        return _semidefinite(operand, inner), None
    return _by_lanczos(operand, lanczos, more, may_be_definite=not factorises), None


def _factor(operand: Operand, shift: float) -> ExactFactor | None:
    with suppress(np.linalg.LinAlgError):
        return operand.space.engine.inverse_factor(operand.rows, shift)
    return None


def _by_lanczos(operand: Operand, lanczos: Lanczos, more: int, may_be_definite: bool) -> Support:
    space, function = operand.space, operand.function
    inner = lanczos.extend(steps_for_bounds(space.size, more)).extremes()
    outer, hole, needs_definite = padded(inner), None, function.needs_definite
    if function.domain == "unknown" and inner.low > 0:
        needs_definite = not function.is_finite_on(outer, operand.unit)
    if needs_definite or (function.domain == "nonzero" and inner.low > 0 and may_be_definite):
        limit = {"most": _MANY_STEPS} if space.run.options.dry_run else {}
        inner, positive = positive_bounds(lanczos, space.size, more, **limit)
        if positive is None and needs_definite:
            return _semidefinite(operand, inner)
        outer = positive or padded(inner)
    if function.domain == "nonzero" and (outer.low <= 0 or not may_be_definite):
        outer, hole = _about_zero(operand, lanczos, inner, outer, more)
    bounds = checked_bounds([operand.rows], inner, outer, _guess(operand, inner))
    return Support(inner, bounds, hole)


def _about_zero(
    operand: Operand, lanczos: Lanczos, inner: Interval, outer: Interval, more: int
) -> tuple[Interval, Interval]:
    """Bounds on both sides of 0, and the hole."""
    space, options = operand.space, operand.space.run.options
    low = min(outer.low, -outer.high / 50)
    outer = Interval(low, max(outer.high, -low / 50))
    most = more * min(25 * space.size + 50, _MOST_STEPS)
    has_rival = options.is_auto and not space.engine.screens and more == 1
    if not space.is_small_and_dense and (has_rival or options.dry_run):
        most = _MANY_STEPS
    gap = gap_around([lanczos], 0.0, outer, 1e-5, most)
    nearest = min(-gap.low, gap.high)
    if nearest < 10 * SINGULAR * outer.width or not any(inner):
        _refuse_singular(operand)
    hole = Interval(*(0.9**more * end for end in gap.cut_to(outer)))
    return Interval(min(outer.low, -1.1 * nearest), max(outer.high, 1.1 * nearest)), hole


def _guess(operand: Operand, inner: Interval) -> Interval | None:
    """The user's bounds, which say nothing of an equilibrated matrix."""
    run = operand.space.run
    if (guess := run.options.guessed_bounds) is None or operand.equilibration is not None:
        return None
    low, high = sorted(operand.scale * end / operand.unit for end in guess)
    if low > inner.low or high < inner.high:
        run.note("The bounds that were given do not enclose the spectrum and were widened.")
    return Interval(low, high)


def _semidefinite(operand: Operand, inner: Interval) -> Support:
    """For a matrix that is not clearly definite. Only a positive power may still be defined."""
    if operand.function.domain != "nonnegative" or inner.low < -SINGULAR * inner.high:
        _refuse_indefinite(operand, inner)
    inner = Interval(0.0, inner.high)
    return Support(inner, Interval(0.0, padded(inner).high))


def _refuse_indefinite(operand: Operand, inner: Interval) -> NoReturn:
    function, lowest = operand.function, inner.low * operand.unit
    what = "The matrix" if operand.scale == 1 else "The matrix times --scale"
    fault = f"not positive definite: its lowest eigenvalue is {lowest:.6g}"
    if inner.low >= -1e-10 * abs(inner.high):
        fault = "singular to rounding, or slightly indefinite: its lowest eigenvalue is "
        fault += f"{lowest:.2g} or less"
    need = "at or above 0" if function.domain == "nonnegative" else "above 0"
    raise InputError(
        f"{what} is {fault}. {function.name.capitalize()} needs every eigenvalue {need}. "
        "Check that it is the right matrix, or shift it."
    )


def _refuse_singular(operand: Operand) -> NoReturn:
    raise InputError(
        f"The matrix is singular to rounding, so {operand.function.name} of it is not defined. "
        "Shift the matrix, or remove its null space."
    )
