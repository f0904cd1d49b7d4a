"""The density of states in an interval, from the few bands in it and next to it.

A method of `levels/` numbers these bands and finds each one at every k. All others lie so many
widths away that their Gaussians add up to a small part of the tolerance.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Budget, Cost, Method
from ..levels.cost import likely_numbers
from ..levels.fermi import DEFAULT_TOLERANCE
from ..levels.finder import Finder
from ..levels.job import Job as LevelsJob
from ..problem.accuracy import Accuracy
from .curves import SLOPE, Curves, broadened, peak, with_total
from .job import Job

# The part of the tolerance for the levels that are left out. Those that are found have the rest.
_TAILS = 0.5

Levels = Method[LevelsJob, Any]


def found_by(levels: Levels) -> Method[Job, Curves]:
    """A method that finds levels, as one for the density of states."""
    cost, solve = partial(_cost, levels), partial(_solve, levels)
    return Method(cost, solve, is_chebyshev=False, least=partial(_least, levels))


def _least(levels: Levels, job: Job) -> float:
    return levels.least(_levels_job(job)) if _applies(job) else 0.0


def _cost(levels: Levels, job: Job) -> Cost | None:
    if not _applies(job):
        return None
    searched = _with_tails(job, job.expected_width())
    with job.at(0) as point:
        indices = set(
            job.run.comm.broadcast(likely_numbers(point.pencil, point.estimate, searched))
        )
    indices.update(job.search.job.indices if job.search else ())
    return levels.cost(_levels_job(job, sorted(indices)))


def _solve(levels: Levels, job: Job, accuracy: Accuracy, budget: Budget) -> Curves:
    assert job.grid.interval
    width, spins = job.expected_width(), range(job.crystal.spins)
    job.only_point = None
    finder = levels.solve(_levels_job(job), accuracy, budget)
    assert isinstance(finder, Finder)

    def bands(width: float) -> list[list[int]]:
        allowed = (1 - _TAILS) * accuracy.target * width / SLOPE
        finder.job.tolerance = min(DEFAULT_TOLERANCE, allowed / finder.span)
        return [finder.within(spin, _with_tails(job, width))[0] for spin in spins]

    if not job.is_single:  # The search for the gap may then need no other pass over the k-points.
        bands(width)
    width = job.grid.narrowed(width, job.find_gap(finder))
    energies, by_spin, level_error = job.grid.energies(job.grid.interval, width), [], 0.0
    for spin, indices in enumerate(bands(width)):
        weights = with_total(finder.weights(spin, indices))
        weights *= job.mesh.weights[:, None, None] / job.mesh.size
        by_spin.append(
            broadened(zip(finder.get(spin, indices), weights, strict=True), energies, width)
        )
        level_error = max(level_error, finder.error(spin, indices))
        if finder.job.groups:  # A residual mixes a vector with others, as much as a shift would.
            level_error = finder.residuals(spin, indices).max(initial=level_error)
    values, tolerance, least = np.array(by_spin), job.run.tolerance, 1 / job.mesh.size
    error = SLOPE * level_error / width + _TAILS * tolerance * least / peak(values, least)
    return Curves(energies, width, values, error, tolerance, finder.describe())


def _applies(job: Job) -> bool:
    return job.grid.interval is not None and job.overlap_threshold is None


def _levels_job(job: Job, indices: Sequence[int] = ()) -> LevelsJob:
    where = job.run, job.crystal, job.mesh.points, indices, DEFAULT_TOLERANCE
    projects = bool(job.projections.labels)
    return LevelsJob(*where, warm=job.levels_warm, vectors=projects, projections=job.projections)


def _with_tails(job: Job, width: float) -> Interval:
    """Even if all levels of all k lay at its ends, they would add no more than their share."""
    assert job.grid.interval
    levels = job.crystal.n * job.mesh.size
    reach = width * math.sqrt(math.log(levels / (_TAILS * job.run.tolerance)))
    return Interval(job.grid.interval.low - reach, job.grid.interval.high + reach)
