"""Which eigenvalues were asked for: `7`, `151-156`, `1,5,9-12` or `homo-2:lumo+2`."""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import ordered_pair, positive
from ..chebyshev.series import Interval
from ..errors import InputError
from ..problem.crystal import Crystal
from ..problem.filling import checked_electrons, electrons_per_state
from ..runtime.run import Run

#: In parts of the spectrum's width. The paper's mean error is 6e-5.
DEFAULT_TOLERANCE, REFINED = 5e-5, 1e-8
# Up to this size the moments of the default width take about a second, and they place not even a
# lone level better than this.
_LARGEST_FOR_MOMENTS, _FINEST_FOR_MOMENTS = 500, 1e-5
# Until the spectrum has been seen, an interval is taken to hold this many levels.
_LEVELS_IN_AN_INTERVAL = 40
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

    def existing(self, n: int, occupied: int) -> list[int]:
        """The indices in ascending order, each once, when the HOMO is state `occupied`."""
        ends = ((first.index(occupied), last.index(occupied)) for first, last in self.ranges)
        return sorted({i for first, last in ends for i in range(max(first, 1), min(last, n) + 1)})

    def resolve(self, n: int, occupied: int = 0, other_spin: int | None = None) -> list[int]:
        """As `existing`, but each end of a range has to exist: here, or in the other spin."""
        counts = [occupied] if other_spin is None else [occupied, other_spin]
        homo = f" The HOMO is number {occupied}." if self.needs_electrons else ""
        for pair in self.ranges:
            first, last = (place.index(occupied) for place in pair)
            for place, index in zip(pair, (first, last), strict=True):
                if not any(1 <= place.index(count) <= n for count in counts):
                    raise InputError(
                        f"{self._name}: there is no eigenvalue {index}.{homo} "
                        f"Give indices from 1 to {n}."
                    )
            if all(pair[0].index(count) > pair[1].index(count) for count in counts):
                raise InputError(
                    f"{self._name}: the range from {first} to {last} falls.{homo} "
                    "Give the lower index first."
                )
        return self.existing(n, occupied)


def _is_integer(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


def occupied_states(electrons: float, per_state: int) -> int:
    """A partly filled state counts; one that is filled only by rounding does not."""
    return math.ceil(electrons / per_state - 1e-6)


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


class Request:
    """A question that has been checked against the inputs. It also sets the run's tolerance."""

    def __init__(self, question: Question, run: Run, crystal: Crystal, points: np.ndarray) -> None:
        if (question.indices is None) == (question.interval is None):
            raise InputError("Give either --indices or --interval, and not both.")
        self._selection = selection = (
            None if question.indices is None else Selection(question.indices)
        )
        interval = None if selection else ordered_pair(question.interval, "--interval")
        self.interval = Interval(*interval) if interval else None
        self.width = None if question.width is None else positive(question.width, "--width")
        refine = question.refine or question.vectors
        if refine:
            run.tolerance = min(run.tolerance, REFINED)
        self._n, spins = crystal.n, crystal.spins
        size = crystal.n * (1 + crystal.is_complex_at(points))
        # A width or the series, when asked for, is the user's choice of accuracy.
        chosen = self.width is not None or run.options.follows_paper
        cheap = size <= _LARGEST_FOR_MOMENTS and run.tolerance >= _FINEST_FOR_MOMENTS
        #: Whether the tolerance has to be met.
        self.held = refine or run.options.tolerance is not None or not chosen
        self.by_moments = not refine and (chosen or (cheap and run.options.is_auto))
        needs_electrons = bool(selection and selection.needs_electrons)
        #: Whether two spins have to find their HOMOs from a common Fermi level.
        self.shares_mu = needs_electrons and spins == 2
        #: The states that hold electrons, in all spins together.
        self.occupied = 0
        per_state = electrons_per_state(question.spin_degeneracy, spins)
        if needs_electrons:
            if question.electrons is None:
                raise InputError(
                    "homo and lumo need the electron count. Give --electrons, or number the "
                    "eigenvalues from 1."
                )
            electrons = checked_electrons(question.electrons, per_state * spins * crystal.n)
            self.occupied = occupied_states(electrons, per_state)
        if selection and not self.shares_mu:
            selection.resolve(crystal.n, self.occupied)
        self.likely_indices = self.about(self.occupied // spins)
        #: Its repr identifies the job in checkpoints, and so has to stay.
        self.settings = [selection.ranges if selection else interval, self.occupied, self.width]
        self.settings += [refine, self.held]

    def about(self, homo: int) -> list[int]:
        """The indices that are wanted if the HOMO has this number. For an interval, a guess."""
        if self._selection:
            return self._selection.existing(self._n, homo)
        return list(range(1, min(_LEVELS_IN_AN_INTERVAL, self._n) + 1))

    def indices(self, n: int, homos: Sequence[int], note: Callable[[str], None]) -> list[list[int]]:
        """The indices for each spin. An empty or a full spin gives only those that exist."""
        assert self._selection is not None
        pairs = zip(homos, reversed(homos), strict=True)
        found = [self._selection.resolve(n, *pair) for pair in pairs]
        for name, homo in zip(("up", "down"), homos, strict=False):
            if self.shares_mu and homo in (0, n):
                state, lacking = ("full", "LUMO") if homo else ("empty", "HOMO")
                note(f"Spin {name} is {state}, and has no {lacking}.")
        return found


def settings_for(indices: Sequence[int], refine: bool) -> list[Any]:
    """`Request.settings` for the levels that another command needs."""
    return [[(Place(int(index)),) * 2 for index in indices], 0, None, refine, True]
