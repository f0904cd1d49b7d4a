"""The density of states from all the levels of every k-point."""

import threading

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Budget, Cost
from ..levels.diagonalise import stack_weights
from ..linalg import stacks
from ..problem.accuracy import ROUNDING, Accuracy
from .curves import SLOPE, Curves, broadened, with_total
from .job import Job


def cost(job: Job) -> Cost:
    groups = len(job.projections.labels)
    return Cost(*stacks.cost(job.run, job.crystal, job.mesh.points, groups > 0, groups))


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Curves:
    job.only_point = None
    job.levels_warm.forget()
    return diagonalised(job)


def diagonalised(job: Job, like: Curves | None = None) -> Curves:
    """Collective. At the energies and with the width of the curves `like`, if any."""
    run, mesh, grid, groups = job.run, job.mesh, job.grid, len(job.projections.labels)
    crystal = job.crystal.gathered(run.comm, everywhere=False)
    loop = stacks.Stacks(run, crystal, mesh.points, job.overlap_threshold)
    # By a stack's first k-point, the weights of its levels as [spin, k, level, curve].
    projected: dict[int, np.ndarray] = {}

    def project(stack: stacks.Stack) -> None:
        weights = stack_weights(job.projections, crystal, mesh.points, stack)
        projected[stack.points.start] = with_total(weights)

    found = loop.all_levels(project if groups else None)
    if like is None:
        width = grid.narrowed(job.expected_width(found), job.find_gap(found))
        energies = grid.energies(Interval(*found.facts["bounds"]), width)
    else:
        width, energies = like.width, like.energies
    own, lock = np.zeros((crystal.spins, len(energies), 1 + groups)), threading.Lock()
    shares = mesh.weights[:, None, None] / mesh.size

    def add(chosen: slice) -> None:
        for spin, levels in enumerate(found.levels[:, chosen]):
            weights = projected[chosen.start][spin] if groups else np.ones((*levels.shape, 1))
            rule = levels.ravel(), (shares[chosen] * weights).reshape(levels.size, -1)
            curves = broadened([rule], energies, width)
            with lock:
                own[spin] += curves

    loop.for_each("Summing", add)
    error = max(SLOPE * found.errors[np.isfinite(found.levels)].max() / width, ROUNDING)
    return Curves(energies, width, run.comm.sum(own), error, run.tolerance, found.facts)
