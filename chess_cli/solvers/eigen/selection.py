"""Which eigenvalues were asked for: `7`, `151-156`, `1,5,9-12` or `homo-2:lumo+2`."""

import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError

_FORMS = "Write it as 7, 151-156, 1,5,9-12 or homo-2:lumo+2."
_PLACE = r"(?:\d{1,18}|(?:homo|lumo)(?: *[+-] *\d{1,18})?)"
_RANGE = re.compile(rf"({_PLACE})(?: *[-:] *({_PLACE}))?", re.ASCII)


@dataclass(frozen=True)
class Place:
    """An index, or a number of steps up from the HOMO."""

    steps: int
    from_homo: bool = False

    @classmethod
    def parse(cls, text: str) -> "Place":
        if text.isdigit():
            return cls(int(text))
        return cls(int(text[4:].replace(" ", "") or 0) + text.startswith("lumo"), True)

    def index(self, occupied: int) -> int:
        return self.steps + self.from_homo * occupied


class Selection:
    """Ranges of indices, from the command line's text or from integers."""

    def __init__(self, indices: Any) -> None:
        if isinstance(indices, str):
            self._name = f"--indices {indices}"
            self.ranges = [self._parse(part.strip()) for part in indices.lower().split(",")]
            return
        self._name = "indices"
        items = list(indices) if np.iterable(indices) else [indices]
        if not items or not all(map(_is_integer, items)):
            raise InputError(
                "indices must be one or more integers, counted from 1, or text such as '151-156'."
            )
        self.ranges = [(Place(int(item)),) * 2 for item in items]

    def _parse(self, part: str) -> tuple[Place, Place]:
        match = _RANGE.fullmatch(part)
        if match is None:
            raise InputError(f"{self._name}: '{part}' is not understood. {_FORMS}")
        return Place.parse(match[1]), Place.parse(match[2] or match[1])

    @property
    def needs_electrons(self) -> bool:
        return any(place.from_homo for pair in self.ranges for place in pair)

    def resolve(self, n: int, occupied: int = 0) -> list[int]:
        """The indices in ascending order, each once, when the HOMO is state `occupied`."""
        chosen: set[int] = set()
        homo = f" The HOMO is number {occupied}." if self.needs_electrons else ""
        for pair in self.ranges:
            first, last = (place.index(occupied) for place in pair)
            for index in (first, last):
                if not 1 <= index <= n:
                    raise InputError(
                        f"{self._name}: there is no eigenvalue {index}.{homo} "
                        f"Give indices from 1 to {n}."
                    )
            if first > last:
                raise InputError(
                    f"{self._name}: the range from {first} to {last} falls.{homo} "
                    "Give the lower index first."
                )
            chosen.update(range(first, last + 1))
        return sorted(chosen)


def _is_integer(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


def occupied_states(electrons: float, per_state: int) -> int:
    """A partly filled state counts; one that is filled only by rounding does not."""
    return math.ceil(electrons / per_state - 1e-6)
