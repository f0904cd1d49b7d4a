"""Where the spectrum of a matrix lies, as closely as the function needs to know it.

A function that is singular at 0 needs the eigenvalues next to 0, to a small part of themselves.
Lanczos finds them in about sqrt(cond) steps. On a full matrix, a Cholesky factor is faster: the
lowest eigenvalue is the reciprocal of the inverse's highest.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from ..chebyshev.series import EPSILON, Function, Interval, Series
from ..engine.interface import DOUBLE, SINGLE, ExactFactor, Operator
from ..engine.shapes import HALF_BUNDLE
from ..errors import InputError
from ..linalg.bounds import (
    SINGULAR,
    checked_bounds,
    padded,
    positive_bounds,
    steps_for_bounds,
)
from ..linalg.lanczos import Lanczos, gap_around
from ..linalg.vectors import Composed
from ..problem.accuracy import ROUNDING, ratio
from .operand import Operand

# Lanczos steps for the top of a full matrix or of its inverse, and the margin that so few need.
# They take one vector, which costs a third of several, and miss the worst lone state once in 1000.
_FEW_STEPS, _FEW_STEPS_MARGIN = 28, 1.05
# From this condition number on, Lanczos takes longer than a factor even on a small matrix. Up to
# the second, a factor in float32 has the lowest eigenvalue to a per cent.
_ILL_CONDITIONED, _SINGLE_CONDITION = 100, 1e5
# Lanczos steps for a dry run, and for an eigenvalue that an error names. A gap about 0 that these
# do not resolve makes the series slower than diagonalising a full matrix of the second size.
_MANY_STEPS, _DIAGONALISED = 400, 2500
# The search for a gap about 0 takes at most this many, at the first attempt.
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

    def series(self, operand: Operand, size: float, error: float) -> Series:
        """That of f / size in the operand's rows, for a matrix or for vectors."""
        return operand.function.series(operand.unit, size, self.bounds, self.hole, error)


def support_of_levels(operand: Operand, levels: np.ndarray) -> Support:
    """From all eigenvalues, in ascending order. Raises InputError if f is not defined there."""
    inner, function = Interval(levels[0], levels[-1]), operand.function
    if function.needs_definite and inner.low <= SINGULAR * inner.high:
        return _semidefinite(operand, inner)
    if function.domain == "nonzero" and np.abs(levels).min() <= SINGULAR * np.abs(levels).max():
        _refuse_singular(operand)
    low, high = padded(inner)
    return Support(inner, Interval(max(low, 0.9 * inner.low) if inner.low > 0 else low, high))


@dataclass
class SupportSearch:
    """The search for an operand's support, with what it has found. All methods are collective."""

    operand: Operand
    _found: dict[int, Support] = field(default_factory=dict)
    #: The factor that the bounds were found with, until the inverse is made of it.
    _factor: ExactFactor | None = None

    def support(self, lanczos_factor: int = 1) -> Support:
        """Raises InputError if the function is not defined there."""
        run, stages = self.operand.space.run, self.operand.space.stages
        name = f"Bounds, {lanczos_factor}"
        if lanczos_factor not in self._found:
            with run.timed("bounds", "Bounding the spectrum"), stages.part(self.operand.part):
                found = stages.remember(name, lambda: self._search(lanczos_factor))
            self._found[lanczos_factor] = Support(*(each and Interval(*each) for each in found))
        return self._found[lanczos_factor]

    @property
    def has_begun(self) -> bool:
        return bool(self._found)

    def take_factor(self) -> ExactFactor | None:
        factor, self._factor = self._factor, None
        return factor

    def _search(self, more: int) -> Support:
        """Lanczos takes `more` times its usual steps."""
        operand, space, function = self.operand, self.operand.space, self.operand.function
        lanczos, steps = (
            Lanczos(operand.rows, count=HALF_BUNDLE),
            steps_for_bounds(space.size, more),
        )
        factorises = function.is_singular_at_zero and not space.engine.screens
        if factorises and space.exact:
            inner = lanczos.extend(steps).extremes()
            factorises = 0 < _ILL_CONDITIONED * inner.low < inner.high
        if factorises and (found := self._by_factor(more)):
            return found
        if factorises and function.needs_definite:
            return self._without_factor(lanczos.extend(_MANY_STEPS).extremes())
        inner = lanczos.extend(steps).extremes()
        outer, hole, needs_definite = padded(inner), None, function.needs_definite
        if function.domain == "unknown" and inner.low > 0:
            needs_definite = not function.is_finite_on(outer, operand.unit)
        if needs_definite or (function.domain == "nonzero" and inner.low > 0 and not factorises):
            limit = {"most": _MANY_STEPS} if space.run.options.dry_run else {}
            inner, positive = positive_bounds(lanczos, space.size, more, **limit)
            if positive is None and needs_definite:
                return _semidefinite(operand, inner)
            outer = positive or padded(inner)
        if function.domain == "nonzero" and (outer.low <= 0 or factorises):
            outer, hole = self._about_zero(lanczos, inner, outer, more)
        bounds = checked_bounds([operand.rows], inner, outer, self._guess(inner))
        return Support(inner, bounds, hole)

    def _by_factor(self, more: int) -> Support | None:
        """None unless the lowest eigenvalue is clearly above 0."""
        space, rows = self.operand.space, self.operand.rows

        def highest(operator: Operator) -> float:
            count = HALF_BUNDLE if more > 1 or space.exact else 1
            return Lanczos(operator, count=count).extend(more * _FEW_STEPS).extremes().high

        def lowest(z: ExactFactor, dtype: np.dtype) -> float:
            def solve(v: np.ndarray) -> np.ndarray:
                return z.times(z.transpose_times(v.astype(dtype))).astype(DOUBLE)

            return 1 / highest(Composed(rows.layout, solve))

        # The inverse needs the factor in float64 anyway.
        inverts = self.operand.function.exponent == -1
        for dtype in (DOUBLE,) if inverts or space.exact else (SINGLE, DOUBLE):
            try:
                z = space.engine.inverse_factor(rows, 0, dtype)
            except np.linalg.LinAlgError:
                continue
            assert z
            inner = Interval(lowest(z, dtype), highest(rows))
            if inner.low > inner.high * (1 / _SINGLE_CONDITION if dtype == SINGLE else SINGULAR):
                self._factor = z if inverts else None
                self._guess(inner)
                margin = _FEW_STEPS_MARGIN
                return Support(inner, Interval(inner.low / margin, inner.high * margin))
        return None

    def _without_factor(self, inner: Interval) -> Support:
        """Lanczos may miss a slightly negative eigenvalue, but a shifted factor cannot."""
        operand = self.operand
        try:
            operand.space.engine.inverse_factor(operand.rows, SINGULAR * inner.high, DOUBLE)
        except np.linalg.LinAlgError:
            _refuse_indefinite(operand, inner)
        return _semidefinite(operand, inner)

    def _about_zero(
        self, lanczos: Lanczos, inner: Interval, outer: Interval, more: int
    ) -> tuple[Interval, Interval]:
        """Bounds on both sides of 0, and the hole."""
        space, options = self.operand.space, self.operand.space.run.options
        low = min(outer.low, -outer.high / 50)
        outer = Interval(low, max(outer.high, -low / 50))
        most = more * min(25 * space.size + 50, _MOST_STEPS)
        has_rival = options.is_auto and not space.engine.screens and more == 1
        if space.size > _DIAGONALISED and (has_rival or options.dry_run):
            most = _MANY_STEPS
        gap = gap_around([lanczos], 0.0, outer, 1e-5, most)
        nearest = min(-gap.low, gap.high)
        if nearest < 10 * SINGULAR * outer.width or not any(inner):
            _refuse_singular(self.operand)
        hole = Interval(*(0.9**more * end for end in gap.cut_to(outer)))
        return Interval(min(outer.low, -1.1 * nearest), max(outer.high, 1.1 * nearest)), hole

    def _guess(self, inner: Interval) -> Interval | None:
        """The user's bounds, which say nothing of an equilibrated matrix."""
        operand, run = self.operand, self.operand.space.run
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
