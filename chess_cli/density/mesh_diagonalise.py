"""The density kernel on a mesh, from LAPACK's eigenvectors at each k."""

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.spectrum import Spectrum
from ..choose import Cost, fits
from ..levels import fermi
from ..linalg import stacks
from .mesh_sums import MeshJob, MeshSolution, Sums
from .physics import FilledStates

# Vectors wait for mu only if they take no more than this part of the free memory.
_ROOM = 0.25


def _kept_numbers(job: MeshJob) -> int:
    """Collective. The real numbers in an eigenvector, if all are kept until mu is known; else 0."""
    run, n, count = job.run, job.crystal.n, len(job.mesh.points)
    size = 16 * n * n * job.crystal.spins * count / run.comm.size
    return 2 * n if count > run.comm.size and fits(run, size / _ROOM) else 0


def cost(job: MeshJob) -> Cost:
    return Cost(*stacks.cost(job.run, job.crystal, job.mesh.points, True, _kept_numbers(job)))


def solve(job: MeshJob, *_: object) -> MeshSolution:
    """mu needs the levels of all k. The vectors wait for it if they fit, or are found again."""
    run, crystal, mesh, request = job.run, job.whole, job.mesh, job.request
    loop = stacks.Stacks(run, crystal, mesh.points, job.overlap_threshold)
    kept: dict[int, stacks.Stack] = {}
    keeps = len(mesh.points) <= run.comm.size or _kept_numbers(job)
    keep = (lambda stack: kept.update({stack.points.start: stack})) if keeps else None
    found = loop.all_levels(keep)
    filled = fermi.Search(run, crystal, mesh, request).solve(found).value
    by_spin, sums = [each.level for each in filled for _ in each.spins], Sums(job)

    def work(chosen: slice) -> None:
        stack = kept.pop(chosen.start, None) or loop.solve(chosen, vectors=True)
        for spin, (level, system) in enumerate(zip(by_spin, stack.systems, strict=True)):
            f = request.per_state * level.occupation(system.levels)
            sums.add(0, spin, chosen, *system.kernels(f))
            if request.energy_kernel:
                energies = np.where(np.isinf(system.levels), 0, system.levels)
                sums.add(1, spin, chosen, *system.kernels(f * energies))

    loop.for_each("Summing over k", work)
    excess = sums.finish() / run.tolerance
    weights = np.broadcast_to(mesh.weights[:, None] / mesh.size, found.levels.shape)
    states = FilledStates(
        [each.level for each in filled],
        Interval(*found.facts["bounds"]),
        sum(each.entropy_term for each in filled),
        [Spectrum(found.levels, weights)],
    )
    is_metallic = any(each.crosses for each in filled)
    return MeshSolution(sums.values, excess, states, is_metallic, found.facts, found.cause)
