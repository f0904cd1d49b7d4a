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
from ..chebyshev.series import Interval, hull
from ..check import verify
from ..choose import Budget
from ..k_loop import PointRun, at_each, merged, turns, works_together
from ..linalg.estimate import SpectralEstimate
from ..linalg.reduction import Reduction
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.accuracy import Accuracy
from ..problem.crystal import accepted_at
from ..problem.occupation import DEGENERATE, span_of
from .filter import Filtered
from .finder import Finder, Vectors, label
from .job import Job
from .moments import HalfOccupation
from .selection import REFINED, checkpoint_key_for
from .weights import with_weights

# The default width of half occupation, in parts of the spectrum's. It is half of the paper's.
_WIDTH = 1 / 3000
# The Lanczos steps of the spectral estimate that forecasts are made from.
_ESTIMATE_STEPS = 40


class OpenPoint:
    """H and S of one k-point in an engine. Work on them goes inside `with point.run`."""

    def __init__(self, job: Job, k: int, indices: Sequence[int], spin: int | None = None) -> None:
        """Without a `spin` it holds all. On a mesh that is for estimates, and has no checkpoint."""
        changes = {} if job.is_single or spin is not None else {"checkpoint": None}
        self.run = PointRun(job.run, job.crystal, job.points, k, "eigs", **changes)
        self.run.tolerance = job.tolerance
        settings = job.checkpoint_key or checkpoint_key_for(indices, self.run.options.follows_paper)
        with self.run as run:
            inputs = accepted_at(run, job.crystal, job.points[k], None if spin is None else [spin])
            screens = forecast.should_screen(run, inputs)
            warm = job.warm if job.is_single else WarmStart()
            self.pencil, self.basis = open_pencil(run, inputs, screens, settings, warm)
        self._width, self.space = job.width, self.pencil.space
        #: That of the filters. A small problem is always refined, which costs next to nothing.
        self.tolerance = (
            min(job.tolerance, REFINED) if self.space.is_small_and_dense else job.tolerance
        )

    @classmethod
    def first(cls, job: Job) -> "OpenPoint":
        """Collective. The first k-point, which stays open unless another method takes the job."""
        if cls not in job.opened:
            job.opened[cls] = cls(job, 0, job.indices)
        return job.opened[cls]  # type: ignore[no-any-return]

    @cached_property
    def estimate(self) -> SpectralEstimate:
        threshold = 1e-4 / self.space.size**0.5
        return SpectralEstimate.of_pencil(self.pencil, self.basis, _ESTIMATE_STEPS, 0, threshold)

    @cached_property
    def width(self) -> float:
        """The smearing of half occupation, in the user's units."""
        default = _WIDTH * self.estimate.bounds.width * self.pencil.energy_unit
        return self._width or float(self.space.stages.remember("Width", lambda: default))


def foreseen(job: Job) -> dict[str, Any]:
    """Collective. What the report of a dry run can say, if polynomials have been priced."""
    point = job.opened.get(OpenPoint)
    return point.space.stages.describe() | point.basis.describe() if point else {}


class ByPolynomials(Finder):
    def __init__(self, job: Job, accuracy: Accuracy, budget: Budget) -> None:
        super().__init__(job)
        parts = turns(self.run, self.crystal, self.points)
        self._budget = budget if job.is_single else budget.divided(parts)
        #: What the report says of each k-point and request.
        self._facts: list[dict[str, Any]] = []
        self.is_held_to_tolerance = job.is_held_to_tolerance
        # The first attempt may use half occupation. After a miss, --method series narrows its
        # width, and any other method turns to filters.
        tightening, follows_paper = accuracy.target / job.tolerance, self.run.options.follows_paper
        self._width_factor = None  # None stands for filters.
        if job.by_moments and (tightening == 1 or follows_paper):
            self._width_factor = tightening**0.5
            self.can_improve = not (follows_paper and job.width)
            self.cause = "Half occupation does not resolve levels this close. Use --refine."

    @cached_property
    def _first(self) -> tuple[OpenPoint, list[Filtered | HalfOccupation]]:
        point = OpenPoint.first(self.job)
        spins = self._spins_of(point)
        for spin, ends in enumerate(self.run.comm.broadcast([each.ends for each in spins])):
            self._widen(spin, ends)
        return point, spins

    def _spins_of(self, point: OpenPoint) -> list[Filtered | HalfOccupation]:
        budget = self._budget if self.job.is_single else copy(self._budget)
        reduction = Reduction(point.pencil, point.basis, budget)
        spins, vectors = range(len(point.pencil.hamiltonians)), self.job.needs_vectors
        with point.run:
            if factor := self._width_factor:
                return [HalfOccupation(reduction, spin, point.width, factor) for spin in spins]
            return [Filtered(reduction, spin, point.tolerance, vectors) for spin in spins]

    def enclosure(self) -> Interval:
        return self.run.comm.broadcast(hull(*(each.ends for each in self._first[1])))

    def likely_count(self, spin: int, energy: float) -> int:
        return self.run.comm.broadcast(self._first[1][spin].likely_count(energy))

    def _find(self, spin: int, indices: list[int]) -> np.ndarray:
        if self.job.is_single:
            point, spins = self._first
            with point.run:
                return self._at_point(0, point, spins[spin], indices)[None]

        def work(k: int) -> tuple[np.ndarray, Interval, dict[str, Any]]:
            point = OpenPoint(self.job, k, indices, spin)
            (own,) = self._spins_of(point)
            with point.run:
                return self._at_point(k, point, own, indices), own.ends, own.describe()

        together = works_together(self.run, self.crystal, self.points)
        found = at_each(self.run, label(indices), len(self.points), work, together)
        levels, ends, facts = zip(*found, strict=True)
        self._widen(spin, *ends)
        self._facts += facts
        return np.array(levels)

    def _at_point(
        self, k: int, point: OpenPoint, own: Filtered | HalfOccupation, indices: list[int]
    ) -> np.ndarray:
        """[index, field], by the ranks that share this point."""
        projections, comm = self.job.projections, point.run.comm

        def find(some: list[int]) -> np.ndarray:
            return np.array(own.find(some))

        def weigh(some: list[int]) -> np.ndarray:
            assert projections and isinstance(own, Filtered)
            block, rows, _ = own.eigenvectors(some)
            c = comm.concatenate(block)[np.argsort(comm.concatenate(rows))]
            s = self.crystal.at(self.points[k])[1]
            weights = projections.weights(c, s)
            # Weights are linear in S, so those from the ranks' shares of it add up.
            return comm.sum(weights.copy()) if self.crystal.in_shares and s is not None else weights

        if not self.job.groups:
            return find(indices)
        return with_weights(indices, self.size, DEGENERATE * span_of(*own.ends), find, weigh)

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
