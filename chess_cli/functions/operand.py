"""The matrix that a function is applied to, scaled to order 1, and where its spectrum lies."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from ..chebyshev.series import EPSILON, Function, Interval
from ..engine.interface import DOUBLE, SINGLE, ExactFactor, Operator, Rows
from ..engine.shapes import HALF_BUNDLE
from ..errors import InputError
from ..linalg.bounds import (
    SINGULAR,
    NotPositive,
    checked_bounds,
    padded,
    positive_bounds,
    steps_for_bounds,
)
from ..linalg.lanczos import Lanczos, gap_around
from ..linalg.vectors import Composed
from ..problem.accuracy import ROUNDING, ratio
from ..problem.inputs import Share
from ..problem.space import Space
from .scalar import ScalarFunction

# Lanczos steps for the top of a full matrix or of its inverse, and the margin that so few need.
# They take one vector, which costs a third of several, and miss the worst lone state once in 1000.
_FEW_STEPS, _FEW_STEPS_MARGIN = 28, 1.05
# From this condition number on, Lanczos takes longer than a factor even on a small matrix. Up to
# the second, a factor in float32 has the lowest eigenvalue to a per cent.
_ILL_CONDITIONED, _SINGLE_CONDITION = 100, 1e5
# Lanczos steps for an eigenvalue that an error names, or for a gap about 0. A gap that these do not
# resolve makes the series dearer than diagonalising a full matrix of the second size or more.
_LONG_LOOK, _DIAGONALISED = 400, 2500


class Support(NamedTuple):
    """The Ritz range, the bounds, and a stretch around 0 that has no eigenvalue, if f needs one."""

    inner: Interval
    bounds: Interval
    hole: Interval | None = None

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


@dataclass(frozen=True)
class Operand:
    """`rows` is scale * matrix / `unit`."""

    space: Space
    rows: Rows
    function: ScalarFunction
    scale: float
    unit: float
    #: What keeps its stages apart from the other spin's.
    part: str
    #: The factor that the bounds were found with, until the inverse is made of it.
    _factors: list[ExactFactor] = field(default_factory=list)

    @classmethod
    def of(
        cls, space: Space, share: Share, function: ScalarFunction, scale: float, part: str
    ) -> "Operand":
        rows = space.rows(share)
        largest = abs(scale) * rows.largest()
        unit = 2.0 ** math.floor(math.log2(largest)) if largest else 1.0
        rows.rescale(scale / unit)
        return cls(space, rows, function, scale, unit, part)

    def f(self, size: float = 1) -> Function:
        """The function of the eigenvalues of `rows`, over `size`."""
        return self.function.scaled(self.unit, size)

    def take_factor(self) -> ExactFactor:
        return self._factors.pop() if self._factors else self.factor_of(0)

    def factor_of(self, shift: float, dtype: np.dtype = DOUBLE) -> ExactFactor:
        """That of rows + shift I, on the dense engine."""
        factor = self.space.engine.inverse_factor(self.rows, shift, dtype)
        assert factor is not None
        return factor

    def users_bounds(self, bounds: Interval) -> list[float]:
        return sorted(self.unit * end / (self.scale or 1) for end in bounds)

    def support(self, lanczos_factor: int = 1) -> Support:
        """Raises InputError if the function is not defined there."""
        stages = self.space.stages
        with self.space.run.timed("bounds", "Bounding the spectrum"), stages.part(self.part):
            found = stages.remember(
                f"Bounds, {lanczos_factor}", lambda: self._bound(lanczos_factor)
            )
        return Support(*(each and Interval(*each) for each in found))

    def support_of(self, levels: np.ndarray) -> Support:
        """From all eigenvalues, in ascending order."""
        inner, domain = Interval(levels[0], levels[-1]), self.function.domain
        if domain == "positive" and inner.low <= SINGULAR * inner.high:
            self._refuse(*inner)
        if domain == "nonzero" and np.abs(levels).min() <= SINGULAR * np.abs(levels).max():
            self._refuse_singular()
        low, high = padded(inner)
        return Support(inner, Interval(max(low, 0.9 * inner.low) if inner.low > 0 else low, high))

    def _bound(self, more: int) -> Support:
        space, function, n = self.space, self.function, self.space.size
        lanczos, domain = Lanczos(self.rows, count=HALF_BUNDLE), function.domain
        factorise = domain in ("positive", "nonzero") and not space.engine.screens
        if factorise and space.exact:
            inner = lanczos.extend(steps_for_bounds(n, more)).extremes()
            factorise = 0 < _ILL_CONDITIONED * inner.low < inner.high
        if factorise and (found := self._bound_by_factor(more)):
            return found
        if factorise and domain == "positive":
            low, high = lanczos.extend(_LONG_LOOK).extremes()
            self._refuse(low, high)
        inner = lanczos.extend(steps_for_bounds(n, more)).extremes()
        outer, hole = padded(inner), None
        if domain == "unknown" and not function.is_finite_on(outer, self.unit) and inner.low > 0:
            domain = "positive"
        if domain == "positive" or (domain == "nonzero" and inner.low > 0 and not factorise):
            try:
                inner, outer = positive_bounds(lanczos, n, more)
            except NotPositive as seen:
                if domain == "positive":
                    self._refuse(seen.lowest, seen.highest)
                inner = Interval(seen.lowest, seen.highest)
                outer = padded(inner)
        if domain == "nonzero" and (outer.low <= 0 or factorise):
            outer, hole = self._about_zero(lanczos, inner, outer, more)
        guess = self._guess(inner)
        return Support(inner, checked_bounds([self.rows], inner, outer, guess), hole)

    def _bound_by_factor(self, more: int) -> Support | None:
        """The lowest eigenvalue is the inverse's highest. None unless it is clearly above 0."""
        layout = self.rows.layout

        def highest(operator: Operator) -> float:
            count = HALF_BUNDLE if more > 1 or self.space.exact else 1
            return Lanczos(operator, count=count).extend(more * _FEW_STEPS).extremes().high

        def lowest(z: ExactFactor, dtype: np.dtype) -> float:
            def solve(v: np.ndarray) -> np.ndarray:
                return z.times(z.transpose_times(v.astype(dtype))).astype(DOUBLE)

            return 1 / highest(Composed(layout, solve))

        # The inverse needs the factor in float64 anyway.
        inverts = self.function.exponent == -1
        for dtype in (DOUBLE,) if inverts or self.space.exact else (SINGLE, DOUBLE):
            try:
                z = self.factor_of(0, dtype)
            except np.linalg.LinAlgError:
                continue
            inner = Interval(lowest(z, dtype), highest(self.rows))
            if inner.low > inner.high * (1 / _SINGLE_CONDITION if dtype == SINGLE else SINGULAR):
                self._factors[:] = [z] if inverts else []
                self._guess(inner)
                margin = _FEW_STEPS_MARGIN
                return Support(inner, Interval(inner.low / margin, inner.high * margin))
        return None

    def _about_zero(
        self, lanczos: Lanczos, inner: Interval, outer: Interval, more: int
    ) -> tuple[Interval, Interval]:
        """Bounds on both sides of 0, and the hole."""
        space = self.space
        low = min(outer.low, -outer.high / 50)
        outer = Interval(low, max(outer.high, -low / 50))
        most = more * min(25 * space.size + 50, 20_000)
        if space.run.options.is_auto and not space.engine.screens and more == 1:
            most = _LONG_LOOK if space.size > _DIAGONALISED else most
        gap = gap_around([lanczos], 0.0, outer, 1e-5, most)
        nearest = min(-gap.low, gap.high)
        if nearest < 10 * SINGULAR * outer.width or not any(inner):
            self._refuse_singular()
        hole = Interval(*(0.9**more * end for end in gap.cut_to(outer)))
        return Interval(min(outer.low, -1.1 * nearest), max(outer.high, 1.1 * nearest)), hole

    def _guess(self, inner: Interval) -> Interval | None:
        run = self.space.run
        if (guess := run.options.guessed_bounds) is None:
            return None
        low, high = sorted(self.scale * end / self.unit for end in guess)
        if low > inner.low or high < inner.high:
            run.note("The bounds that were given do not enclose the spectrum and were widened.")
        return Interval(low, high)

    def _refuse(self, lowest: float, highest: float) -> NoReturn:
        what = "The matrix" if self.scale == 1 else "The matrix times --scale"
        fault = f"not positive definite: its lowest eigenvalue is {lowest * self.unit:.6g}"
        if lowest >= -1e-10 * abs(highest):
            fault = "singular to rounding, or slightly indefinite: its lowest eigenvalue is "
            fault += f"{lowest * self.unit:.2g} or less"
        raise InputError(
            f"{what} is {fault}. {self.function.name.capitalize()} needs every eigenvalue above 0. "
            "Check that it is the right matrix, or shift it."
        )

    def _refuse_singular(self) -> NoReturn:
        raise InputError(
            f"The matrix is singular to rounding, so {self.function.name} of it is not defined. "
            "Shift the matrix, or remove its null space."
        )
