"""The density of states in an interval, from the few levels in it and next to it.

Sparse factorisations count these levels and find each one (`levels/slicing.py`). All others lie so
many widths away that their Gaussians add up to a small part of the tolerance.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Budget, Cost
from ..levels import cost as levels_cost
from ..levels.direct import Factorised
from ..levels.fermi import DEFAULT_TOLERANCE
from ..levels.finder import Finder
from ..levels.job import Job as LevelsJob
from ..problem.accuracy import Accuracy
from .curves import SLOPE, Curves, broadened, peak
from .job import Job

# The part of the tolerance for the levels that are left out. Those that are found have the rest.
_TAILS = 0.5


def least(job: Job) -> float:
    return levels_cost.least_of_direct(_levels_job(job)) if _applies(job) else 0.0


def cost(job: Job) -> Cost | None:
    if not _applies(job):
        return None
    n, searched = job.crystal.n, np.array(_with_tails(job, job.expected_width()))
    with job.at(0) as point:
        counts = point.estimate.quadrature.counts_below(point.pencil.from_user(searched))
    below, above = (round(n * each / point.estimate.total) for each in counts)
    indices = set(range(max(below, 1), min(above + 1, n) + 1))
    indices.update(job.search.job.indices if job.search else ())
    return levels_cost.of_direct(_levels_job(job, sorted(indices)))


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Curves:
    assert job.grid.interval
    expected = job.expected_width()
    job.only_point = None
    finder: Finder = Factorised(_levels_job(job))
    width = job.grid.narrowed(expected, job.find_gap(finder))
    energies, searched = job.grid.energies(job.grid.interval, width), _with_tails(job, width)
    allowed = (1 - _TAILS) * accuracy.target * width / SLOPE
    finder.job.tolerance = min(DEFAULT_TOLERANCE, allowed / finder.span)
    by_spin, level_error = [], 0.0
    for spin in range(job.crystal.spins):
        indices, _ = finder.within(spin, searched)
        (levels,) = finder.get(spin, indices)
        weights, residual = _weights(job, finder, spin, indices)
        by_spin.append(broadened([(levels, weights)], energies, width))
        # A residual mixes a vector with the others, which moves a curve as much as a shift would.
        level_error = max(level_error, finder.error(spin, indices), residual)
    values, tolerance = np.array(by_spin), job.run.tolerance
    error = SLOPE * level_error / width + _TAILS * tolerance / peak(values)
    return Curves(energies, width, values, error, tolerance, finder.describe())


def _applies(job: Job) -> bool:
    return job.is_single and job.grid.interval is not None and job.overlap_threshold is None


def _levels_job(job: Job, indices: Sequence[int] = ()) -> LevelsJob:
    points, vectors, warm = job.mesh.points, bool(job.projections.labels), job.levels_warm
    return LevelsJob(
        job.run, job.crystal, points, indices, DEFAULT_TOLERANCE, warm=warm, vectors=vectors
    )


def _with_tails(job: Job, width: float) -> Interval:
    """Even if all n levels lay at its ends, they would add no more than their share."""
    assert job.grid.interval
    reach = width * math.sqrt(math.log(job.crystal.n / (_TAILS * job.run.tolerance)))
    return Interval(job.grid.interval.low - reach, job.grid.interval.high + reach)


def _weights(job: Job, finder: Finder, spin: int, indices: list[int]) -> tuple[np.ndarray, float]:
    """[level, curve], and the largest residual of the vectors that they come from."""
    if not job.projections.labels:
        return np.ones((len(indices), 1)), 0.0
    found, crystal, comm = finder.eigenvectors(spin, indices), job.crystal, job.run.comm
    c = comm.concatenate(found.block)[np.argsort(comm.concatenate(found.rows))]
    s = crystal.overlap and crystal.overlap_at(job.mesh.points[0], comm)
    return job.projections.weights(c, s), float(found.residuals.max(initial=0))
