"""The options that every solver takes."""

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import LARGEST, METHODS, checked_threads, choice, number, ordered_pair
from ..errors import InputError
from .wording import for_caller

AUTO = "auto"
#: One Hartree in each unit of energy (CODATA 2018).
HARTREE = {"hartree": 1.0, "rydberg": 2.0, "ev": 27.211386245988}
_SYMBOLS = {"ha": "hartree", "ry": "rydberg"}


@dataclass(frozen=True)
class Options:
    """See `chess_cli.Solver` for their meanings."""

    tolerance: float | None = None
    method: str = AUTO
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
        try:
            self._check()
        except InputError as error:
            raise InputError(for_caller(str(error))) from None

    def _check(self) -> None:
        if self.tolerance is not None and not 0 < number(self.tolerance, "--tolerance") < 1:
            raise InputError(f"--tolerance is {self.tolerance}. Give a number between 0 and 1.")
        choice(self.method, METHODS, "--method")
        object.__setattr__(self, "threads", checked_threads(self.threads))
        units = str(self.units).lower()
        object.__setattr__(self, "units", _SYMBOLS.get(units, units))
        choice(self.units, HARTREE, "--units")
        if self.bounds is not None:
            pair = ordered_pair(self.bounds, "--bounds")
            if isinstance(self.bounds, np.ndarray):
                object.__setattr__(self, "bounds", pair)
        if self.restart is not None and not isinstance(self._earlier_report, Mapping):
            raise InputError("restart must be an earlier result, or the report of one.")

    @property
    def is_auto(self) -> bool:
        return self.method == AUTO

    @property
    def follows_paper(self) -> bool:
        """Whether the paper's own steps are asked for, such as S^-1/2 from one series."""
        return self.method == "series"

    @property
    def diagonalises(self) -> bool:
        return self.method == "lapack"

    @property
    def _earlier_report(self) -> Any:
        return getattr(self.restart, "report", self.restart)

    def earlier(self, key: str) -> Any:
        """A usable number, or a pair of them, from the report to restart from; else None."""
        value = (self._earlier_report or {}).get(key)
        parts = value if isinstance(value, list | tuple) and key == "bounds" else [value]
        usable = all(_is_usable(x) for x in parts)
        return value if usable and len(parts) == 1 + (key == "bounds") else None

    @property
    def guessed_bounds(self) -> tuple[float, float] | None:
        return self.bounds or self.earlier("bounds")


def _is_usable(guess: Any) -> bool:
    size: Any = abs(guess) if isinstance(guess, numbers.Real) else None
    return size is not None and bool(size <= LARGEST)
