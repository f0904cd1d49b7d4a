"""The method `series`: levels from Chebyshev polynomials of A = Z^T H Z, at each k-point afresh.

They come from filtered subspaces (`filter.py`), or from the paper's half occupation
(`moments.py`), which is tried first where it is cheap or asked for.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .. import forecast
from ..chebyshev.series import Interval
from ..check import verify
from ..choose import Budget
from ..k_loop import PointRun, at_each, merged, turns, works_together
from ..linalg.reduction import Reduction
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.accuracy import Accuracy
from ..problem.crystal import accepted_at
from .filter import Filtered
from .finder import Finder, Vectors, hull, label
from .job import Job
from .moments import HalfOccupation
from .selection import REFINED, settings_for


class Point:
    """H and S of one k-point in an engine. Work on them goes inside `with point.run`."""

    def __init__(
        self, job: Job, k: int, indices: Sequence[int], spin: int | None = None, **changes: Any
    ) -> None:
        """Without a `spin` it holds all of them. `changes` replace options of the job's run."""
        self.run = PointRun(job.run, job.crystal, job.points, k, "eigs", **changes)
        self.run.tolerance = job.tolerance
        settings = job.settings or settings_for(indices, self.run.options.follows_paper)
        with self.run as run:
            inputs = accepted_at(run, job.crystal, job.points[k], None if spin is None else [spin])
            screens = forecast.should_screen(run, inputs)
            warm = job.warm if job.is_single else WarmStart()
            self.pencil, self.basis = open_pencil(run, inputs, screens, settings, warm)
        #: The smearing of half occupation, in the user's units. `cost.py` sets its default.
        self.width = job.width

    @classmethod
    def first(cls, job: Job) -> "Point":
        """Collective. The first k-point, which stays open for the whole job."""
        if cls not in job.opened:
            changes = {} if job.is_single else {"checkpoint": None}
            job.opened[cls] = cls(job, 0, job.indices, **changes)
        return job.opened[cls]  # type: ignore[no-any-return]


class ByPolynomials(Finder):
    def __init__(self, job: Job, accuracy: Accuracy, budget: Budget) -> None:
        super().__init__(job)
        parts = turns(self.run, self.crystal, self.points)
        self._budget = budget if job.is_single else budget.divided(parts)
        #: What the report says of each k-point and request.
        self._facts: list[dict[str, Any]] = []
        # After a miss the paper's method narrows its width, and any other turns to filters.
        tightening, follows_paper = accuracy.target / job.tolerance, self.run.options.follows_paper
        self._narrowing = None  # The factor on that width. None stands for filters.
        if job.by_moments and (tightening == 1 or follows_paper):
            self._narrowing = tightening**0.5
            self.can_improve = not (follows_paper and job.width)
            self.cause = "Half occupation does not resolve levels this close. Use --refine."

    @cached_property
    def _first(self) -> tuple[Point, list[Filtered | HalfOccupation]]:
        point = Point.first(self.job)
        spins = self._spins_of(point)
        for spin, ends in enumerate(self.run.comm.broadcast([each.ends for each in spins])):
            self._widen(spin, ends)
        return point, spins

    def _spins_of(self, point: Point) -> list[Filtered | HalfOccupation]:
        budget = self._budget if self.job.is_single else copy(self._budget)
        reduction = Reduction(point.pencil, point.basis, budget)
        spins, job = range(len(point.pencil.hamiltonians)), self.job
        with point.run:
            if self._narrowing and point.width:
                return [
                    HalfOccupation(reduction, spin, point.width, self._narrowing) for spin in spins
                ]
            # The last digits of a small problem cost next to nothing.
            tolerance = min(job.tolerance, REFINED) if point.pencil.space.exact else job.tolerance
            return [Filtered(reduction, spin, tolerance, job.vectors) for spin in spins]

    def enclosure(self) -> Interval:
        return self.run.comm.broadcast(hull(*(each.ends for each in self._first[1])))

    def likely_count(self, spin: int, energy: float) -> int:
        return self.run.comm.broadcast(self._first[1][spin].likely_count(energy))

    def _find(self, spin: int, indices: list[int]) -> np.ndarray:
        if self.job.is_single:
            point, spins = self._first
            with point.run:
                return np.array([spins[spin].find(indices)])

        def work(k: int) -> tuple[list[Any], Interval, dict[str, Any]]:
            point = Point(self.job, k, indices, spin)
            (own,) = self._spins_of(point)
            with point.run:
                return own.find(indices), own.ends, own.describe()

        together = works_together(self.run, self.crystal, self.points)
        found = at_each(self.run, label(indices), len(self.points), work, together)
        levels, ends, facts = zip(*found, strict=True)
        self._widen(spin, *ends)
        self._facts += facts
        return np.array(levels)

    def eigenvectors(self, spin: int, indices: Sequence[int]) -> Vectors:
        filtered = self._first[1][spin]
        assert isinstance(filtered, Filtered)
        return filtered.eigenvectors(indices)

    def round_trip(self) -> dict[str, Any]:
        point = self._first[0]
        return verify.round_trip_of_factor(point.pencil, point.basis)

    def describe(self) -> dict[str, Any]:
        if not self.job.is_single:
            return merged(self._facts)
        facts = [each.describe() for each in self._first[1]]
        return facts[0] | merged(facts)
