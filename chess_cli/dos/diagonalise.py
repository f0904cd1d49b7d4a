"""The density of states from all the levels of every k-point."""

import threading

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Budget, Cost
from ..linalg import stacks
from ..linalg.mulliken import mulliken_weights
from ..problem.accuracy import ROUNDING, Accuracy
from .curves import SLOPE, Curves, broadened
from .job import Job


def cost(job: Job) -> Cost:
    groups = len(job.projections.labels)
    return Cost(*stacks.cost(job.run, job.crystal, job.mesh.points, groups > 0, groups))


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Curves:
    job.close()
    job.fermi.warm.forget()
    return diagonalised(job)


def diagonalised(job: Job, like: Curves | None = None) -> Curves:
    """Collective. At the energies and with the width of the curves `like`, if any."""
    run, mesh, grid, threshold = job.run, job.mesh, job.grid, job.overlap_threshold
    crystal = job.crystal.gathered(run.comm, everywhere=False)
    points, groups = mesh.points, job.projections.groups
    parts: dict[int, np.ndarray] = {}

    def project(stack: stacks.Stack) -> None:
        """Mulliken's part of each level on each group, as [spin, k, level, group]."""
        c, s = np.array([system.vectors() for system in stack.systems]), crystal.overlap
        overlap_times_c = c if s is None else s.dense_at(points[stack.points]) @ c
        parts[stack.points.start] = mulliken_weights(groups, c, overlap_times_c)

    found = stacks.all_levels(run, crystal, points, threshold, project if groups.shape[0] else None)
    kept, shares = np.isfinite(found.levels), mesh.weights / mesh.size
    if like is None:
        width = grid.width_with_gap(grid.width_for_levels(found, mesh), job.fermi.gap(found))
        energies = grid.energies(Interval(*found.facts["bounds"]), width)
    else:
        width, energies = like.width, like.energies

    own, lock = np.zeros((crystal.spins, len(energies), 1 + groups.shape[0])), threading.Lock()

    def work(chosen: slice) -> None:
        levels = found.levels[:, chosen]
        weights = np.ones((*levels.shape, 1))
        if parts:
            weights = np.concatenate((weights, parts.pop(chosen.start)), axis=-1)
        weights = (weights * shares[chosen, None, None]).reshape(len(levels), levels[0].size, -1)
        rules = zip(levels.reshape(len(levels), -1), weights, strict=True)
        curves = [broadened([rule], energies, width) for rule in rules]
        with lock:
            own[:] += curves

    stacks.over_stacks(run, crystal, len(points), "Summing", work)
    values = run.comm.sum(own)
    error = max(SLOPE * found.errors[kept].max() / width, ROUNDING)
    return Curves(energies, width, values, error, run.tolerance, found.facts)
