"""The method `lapack`: all levels of every k-point. `--verify` compares with it too."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..problem.occupation import DEGENERATE
from ..problem.projections import Projections
from .finder import Finder, Vectors, dealt_out
from .job import Job
from .weights import averaged, with_weights


def stack_weights(
    projections: Projections, crystal: Crystal, points: np.ndarray, stack: stacks.Stack
) -> np.ndarray:
    """[spin, k, level, group], as `Projections.weights` gives them."""
    c = np.array([system.vectors() for system in stack.systems])
    s = crystal.overlap and crystal.overlap.dense_at(points[stack.points])
    return projections.weights(c, s)


class Diagonalised(Finder):
    def __init__(
        self,
        job: Job,
        found: stacks.AllLevels,
        kept: Sequence[stacks.Stack] = (),
        weighed: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        """A single k-point's stack is `kept` on the first rank, if vectors will be asked for.

        Of several k-points only the weights are kept: `weighed` has [spin, k, level, group] for
        each of this rank's stacks, by its first k-point.
        """
        super().__init__(job)
        self._kept, self._weighed = kept, weighed or {}
        self._all, self.cause = found, found.cause or self.cause
        self.middle = stacks.middle_half(found.levels[0])
        for spin, levels in enumerate(found.levels):
            self._widen(spin, (levels.min(), levels[np.isfinite(levels)].max()))

    @classmethod
    def of(cls, job: Job, *_: object) -> "Diagonalised":
        job.opened.clear()  # What the other methods' forecasts have made would only take room.
        whole = job.crystal.gathered(job.run.comm, everywhere=False)
        kept: list[stacks.Stack] = []
        weighed: dict[int, np.ndarray] = {}

        def use(stack: stacks.Stack) -> None:
            if job.is_single:
                kept.append(stack)
            elif job.projections:
                first = stack.points.start
                weighed[first] = stack_weights(job.projections, whole, job.points, stack)

        keep = use if job.is_eigs or job.needs_vectors else None
        found = stacks.Stacks(job.run, whole, job.points, job.overlap_threshold).all_levels(keep)
        return cls(replace(job, crystal=whole), found, kept, weighed)

    @classmethod
    def to_verify(cls, finder: Finder) -> Finder | None:
        """With --verify, LAPACK's levels for the same job, if the dense matrices fit."""
        if not finder.run.options.verify:
            return None
        if isinstance(finder, cls):
            return finder
        fits = stacks.can_verify(finder.run, finder.crystal, finder.points)
        return (
            cls.of(replace(finder.job, warm=WarmStart(), opened={}, projections=None))
            if fits
            else None
        )

    @property
    def size(self) -> int:
        """Directions of S that were dropped have no level."""
        return int(np.isfinite(self._all.levels[0]).sum(axis=1).max())

    def around(self, spin: int, count: int) -> range:
        return range(1, self.crystal.n + 1)

    def likely_count(self, spin: int, energy: float) -> int:
        return int(np.searchsorted(self._all.levels[spin, 0], energy))

    def _find(self, spin: int, indices: list[int]) -> np.ndarray:
        places = np.array(indices) - 1
        levels, errors = self._all.levels[spin][:, places], self._all.errors[spin][:, places]
        errors = np.where(np.isfinite(levels), errors, 0)
        return np.stack((levels, errors, np.full_like(levels, np.nan)), axis=-1)

    def weights(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        """They are NaN where a direction of S was dropped."""
        levels, errors = self._all.levels[spin], self._all.errors[spin]
        errors, close = np.where(np.isfinite(levels), errors, 0), DEGENERATE * self.bulk
        places, own = np.array(indices, int) - 1, [np.empty((0, len(indices), self.job.groups))]
        if not len(indices):
            return np.empty((len(self.points), 0, self.job.groups))

        def weigh(some: list[int]) -> np.ndarray:
            assert self.job.projections
            c = self._kept[0].systems[spin].vectors(np.array(some) - 1)[0]
            return self.job.projections.weights(c, self.crystal.at(self.points[0])[1])

        with self.run.comm.together():
            if self._kept:
                found = with_weights(
                    indices, self.crystal.n, close, lambda some: self._find(spin, some)[0], weigh
                )
                own.append(found[None, :, 3:])
            for first, weights in sorted(self._weighed.items()):
                k = slice(first, first + weights.shape[1])
                own.append(averaged(weights[spin], levels[k], errors[k], close)[:, places])
        weights = self.run.comm.concatenate(np.concatenate(own))
        return np.where(np.isfinite(levels[:, places, None]), weights, np.nan)

    def residuals(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        return self.eigenvectors(spin, indices).residuals

    def eigenvectors(self, spin: int, indices: Sequence[int]) -> Vectors:
        places, found = np.array(indices, int) - 1, None
        if self._kept:
            c = self._kept[0].systems[spin].vectors(places)[0]
            hamiltonians, s = self.crystal.at(self.points[0])
            weighted = (c if s is None else s @ c) * self._all.levels[spin, 0, places]
            found = c, np.linalg.norm(hamiltonians[spin] @ c - weighted, axis=0)
        return dealt_out(self.run.comm, found)

    def describe(self) -> dict[str, Any]:
        return self._all.facts
