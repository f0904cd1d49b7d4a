"""The options that every solver takes, and checks of numbers given by users."""

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError

METHODS = ("auto", "series", "nested", "lapack")
#: One Hartree in each unit of energy (CODATA 2018).
HARTREE = {"hartree": 1.0, "rydberg": 2.0, "ev": 27.211386245988}


@dataclass(frozen=True)
class Options:
    """See `chess_cli.api` for their meanings."""

    tolerance: float | None = None
    method: str = "auto"
    units: str = "hartree"
    bounds: tuple[float, float] | None = None
    restart: Any = None
    verify: bool = False
    threads: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    dry_run: bool = False
    comm: Any = None
    distributed: bool = False
    progress: Callable[[str, float], None] | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and not 0 < number(self.tolerance, "--tolerance") < 1:
            raise InputError(f"--tolerance is {self.tolerance}. Give a number between 0 and 1.")
        choice(self.method, METHODS, "--method")
        choice(self.units, HARTREE, "--units")
        if self.bounds is not None:
            ordered_pair(self.bounds, "--bounds")
        if self.restart is not None and not isinstance(self._earlier_report, Mapping):
            raise InputError("restart must be an earlier result, or the report of one.")

    @property
    def _earlier_report(self) -> Any:
        return getattr(self.restart, "report", self.restart)

    def earlier(self, key: str) -> Any:
        """A finite number, or a pair of them, from the report to restart from; else None."""
        value = (self._earlier_report or {}).get(key)
        parts = value if isinstance(value, list | tuple) and key == "bounds" else [value]
        usable = all(isinstance(x, numbers.Real) and math.isfinite(x) for x in parts)
        return value if usable and len(parts) == 1 + (key == "bounds") else None


def number(value: Any, name: str) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}. Give a finite real number.")


def positive(value: Any, name: str) -> float:
    if number(value, name) <= 0:
        raise InputError(f"{name} is {value}. Give a number above 0.")
    return float(value)


def choice(value: Any, allowed: Collection[Any], name: str) -> None:
    if value not in list(allowed):
        raise InputError(f"{name} is {value!r}. Give one of: {', '.join(map(str, allowed))}.")


def ordered_pair(value: Any, name: str) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give two numbers, the lower first.") from None
    if not number(low, name) < number(high, name):
        raise InputError(f"{name} is {low} {high}. Give the lower number first.")
    return float(low), float(high)
