"""The functions that can be applied to a matrix, and their series on a spectrum."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..arguments import choice, number
from ..chebyshev.series import (
    MAX_DEGREE,
    DegreeTooHigh,
    Function,
    Interval,
    Series,
    fit,
    gapped_step,
    power_degree,
    step_degree,
)
from ..errors import InputError


@dataclass(frozen=True)
class ScalarFunction:
    name: str
    values: Function
    #: Where it is defined. It is smooth there, except at 0. Of a user's own, that is unknown.
    domain: Literal["anywhere", "positive", "nonnegative", "nonzero", "unknown"]
    inverse: Function | None = None
    #: For a power.
    exponent: float | None = None

    @classmethod
    def power(cls, exponent: Any) -> "ScalarFunction":
        a = number(exponent, "The exponent")
        name = f"the power {a:g}"
        inverse = (lambda y: np.sign(y) * np.abs(y) ** (1 / a)) if a else None
        if a == round(a):
            return cls(name, lambda x: x**a, "nonzero" if a < 0 else "anywhere", inverse, a)
        if a < 0:
            return cls(name, lambda x: x**a, "positive", inverse, a)
        # Rounding may put an eigenvalue 0 just below.
        return cls(name, lambda x: np.maximum(x, 0) ** a, "nonnegative", inverse, a)

    @classmethod
    def named(cls, function: Any) -> "ScalarFunction":
        if callable(function):
            return cls("the function", _vectorised(function), "unknown")
        choice(function, ("exp", "log", "sign", "sqrt"), "--function")
        return {
            "exp": cls("exp", np.exp, "anywhere", np.log),
            "log": cls("log", np.log, "positive", np.exp),
            "sign": cls("sign", np.sign, "nonzero"),
            "sqrt": replace(cls.power(0.5), name="sqrt"),
        }[function]

    @property
    def needs_definite(self) -> bool:
        """Whether it has no real value below 0."""
        return self.domain in ("positive", "nonnegative")

    @property
    def is_singular_at_zero(self) -> bool:
        return self.needs_definite or self.domain == "nonzero"

    @property
    def is_power_of_root(self) -> bool:
        """Whether it is a power, and no polynomial."""
        return self.exponent is not None and self.domain != "anywhere"

    @property
    def is_root_or_inverse(self) -> bool:
        return self.exponent in (-1, -0.5, 0.5)

    def scaled(self, unit: float, size: float) -> Function:
        """x -> f(unit x) / size"""

        def values(x: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                result = self.values(unit * x) / size
            if not np.isfinite(result).all():
                raise InputError(
                    f"At {unit * x[np.argmin(np.isfinite(result))]:.6g}, which is within the "
                    f"matrix's spectrum, {self.name} is not finite. Scale or shift the matrix."
                )
            return result

        return values

    def is_finite_on(self, interval: Interval, unit: float) -> bool:
        try:
            self.scaled(unit, 1)(np.append(interval.nodes(257), interval))
        except InputError:
            return False
        return True

    def series(
        self, unit: float, size: float, bounds: Interval, hole: Interval | None, error: float
    ) -> Series:
        """The series of `scaled`. There is no eigenvalue in the `hole`, which lies around 0."""
        values = self.scaled(unit, size)
        if hole is None:
            steep = bounds.low > 0 and self.domain != "anywhere" and (self.exponent or 0) < 0
            return fit(values, bounds, error, power_degree(bounds, error) / 2 if steep else 0)
        if self.exponent is None:
            if (degree := step_degree(bounds, hole, error / 2)) > MAX_DEGREE:
                raise DegreeTooHigh(degree, "An eigenvalue is too near 0: shift the matrix.")
            step = gapped_step(bounds, hole, error * size / 2)
            coefficients = -2 * step.coefficients
            coefficients[0] += 1
            return Series(coefficients / size, bounds, 2 * step.error / size)
        # The pole of a negative power is cancelled by a factor that is 1 outside the hole.
        edge = min(-hole.low, hole.high)
        peak, order = abs(values(np.array([edge]))[0]), math.ceil(-self.exponent / 2)
        width = edge / math.sqrt(math.log(max(4 * order * peak / error, 10)))

        def smooth(x: np.ndarray) -> np.ndarray:
            return values(np.where(x == 0, 1e-30, x)) * (-np.expm1(-((x / width) ** 2))) ** order

        return fit(smooth, bounds, error / 2, 4 * bounds.radius / width)


def _vectorised(function: Any) -> Function:
    """A user's function of numbers or of arrays, with NaN wherever it has no real value."""

    def one(x: float) -> Any:
        try:
            return function(x)
        except (ArithmeticError, ValueError):
            return math.nan

    def values(x: np.ndarray) -> np.ndarray:
        try:
            result = np.broadcast_to(function(x), x.shape)
        except (TypeError, ValueError):
            result = np.array([one(each) for each in x.ravel().tolist()]).reshape(x.shape)
        if result.dtype.kind not in "biufc" or np.iscomplex(result).any():
            raise InputError(
                "The function must have real values. Apply its real and imaginary parts in turn."
            )
        return result.real.astype(float)

    return values
