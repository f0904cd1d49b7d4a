"""Which eigenvalues were asked for: `7`, `151-156`, `1,5,9-12` or `homo-2:lumo+2`."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError

#: In parts of the spectrum's width. The paper's mean error is 6e-5.
DEFAULT_TOLERANCE, REFINED = 5e-5, 1e-8
_FORMS = "Write it as 7, 151-156, 1,5,9-12 or homo-2:lumo+2."
_PLACE = r"(?:\d{1,18}|(?:homo|lumo)(?: *[+-] *\d{1,18})?)"
_RANGE = re.compile(rf"({_PLACE})(?: *[-:] *({_PLACE}))?", re.ASCII)

#: For each spin, the numbers of some levels in ascending order.
Numbers = list[list[int]]


@dataclass(frozen=True)
class Place:
    """An index, or a number of steps up from the HOMO. Its repr is part of checkpoints."""

    steps: int
    from_homo: bool = False

    @classmethod
    def parse(cls, text: str) -> "Place":
        if text.isdigit():
            return cls(int(text))
        return cls(int(text[4:].replace(" ", "") or 0) + text.startswith("lumo"), True)

    def index(self, homo: int) -> int:
        return self.steps + self.from_homo * homo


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

    def existing(self, n: int, homo: int) -> list[int]:
        """Those of the indices that lie from 1 to n, in ascending order and each once."""
        ends = ((first.index(homo), last.index(homo)) for first, last in self.ranges)
        return sorted({i for first, last in ends for i in range(max(first, 1), min(last, n) + 1)})

    def check(self, n: int, homos: Sequence[int]) -> None:
        """Each range has to rise, and each of its ends to exist, in one of the spins at least."""
        homo = homos[0]
        hint = f" The HOMO is number {homo}." if self.needs_electrons else ""
        for first, last in self.ranges:
            for place in (first, last):
                if not any(1 <= place.index(each) <= n for each in homos):
                    raise InputError(
                        f"{self._name}: there is no eigenvalue {place.index(homo)}.{hint} "
                        f"Give indices from 1 to {n}."
                    )
            if all(first.index(each) > last.index(each) for each in homos):
                raise InputError(
                    f"{self._name}: the range from {first.index(homo)} to {last.index(homo)} "
                    f"falls.{hint} Give the lower index first."
                )


def _is_integer(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


def occupied_states(states: float) -> int:
    """A partly filled state counts; one that is filled only by rounding does not."""
    return math.ceil(states - 1e-6)


def flattened(by_spin: Numbers) -> tuple[np.ndarray, np.ndarray | None]:
    """All the numbers, those of spin up first; and with two spins the spin of each, as 1 or 2."""
    spins = np.repeat([1, 2], list(map(len, by_spin))) if len(by_spin) == 2 else None
    return np.concatenate(by_spin).astype(int), spins


@dataclass(frozen=True)
class Question:
    """The arguments of `eigenvalues`, but for the matrices."""

    indices: Any
    interval: Any
    electrons: float | None
    spin_degeneracy: int | None
    width: float | None
    refine: bool
    vectors: bool


def checkpoint_key_for(indices: Sequence[int], refine: bool) -> list[Any]:
    """The `Job.checkpoint_key` that `eigs` would have for the levels that another command needs."""
    return [[(Place(int(index)),) * 2 for index in indices], 0, None, refine, True]
