"""The density kernel on a mesh, from LAPACK's eigenvectors at each k."""

import math

import numpy as np

from ..choose import Cost, fits
from ..kpoints import Mesh
from ..levels import fermi
from ..linalg import stacks
from ..problem.crystal import Crystal
from ..problem.occupation import FermiLevel
from ..runtime.run import Run
from .mesh_sums import ROUNDING_CAUSE, MeshJob, MeshSolution, Sums, physics

# Vectors wait for mu only if they take no more than this part of the free memory.
_ROOM = 0.25
# The rough density of states of a plot: its points, and its width as a part of the spectrum's.
_PLOT_POINTS, _PLOT_WIDTH = 600, 0.012


def kept_numbers(run: Run, crystal: Crystal, points: np.ndarray) -> int:
    """Collective. The real numbers in an eigenvector, if all are kept until mu is known; else 0."""
    numbers = 2 * crystal.n
    size = 8 * numbers * crystal.spins * crystal.n * len(points) / run.comm.size
    return numbers if len(points) > run.comm.size and fits(run, size / _ROOM) else 0


def cost(job: MeshJob) -> Cost:
    run, crystal, points = job.run, job.crystal, job.mesh.points
    return Cost(*stacks.cost(run, crystal, points, True, kept_numbers(run, crystal, points)))


def solve(job: MeshJob, *_: object) -> MeshSolution:
    """mu needs the levels of all k. The vectors wait for it if they fit, or are found again."""
    run, crystal, mesh, request = job.run, job.whole, job.mesh, job.request
    pattern, threshold = job.on_the_pattern[-1], job.overlap_threshold
    points, kept = mesh.points, dict[int, stacks.Stack]()
    keeps = len(points) <= run.comm.size or kept_numbers(run, crystal, points)
    keep = (lambda stack: kept.update({stack.points.start: stack})) if keeps else None
    found = stacks.all_levels(run, crystal, points, threshold, keep)
    filled = fermi.Search(run, crystal, mesh, request).solve(found).value
    by_spin = [each.level for each in filled for _ in each.spins]
    sums = Sums(pattern, crystal, mesh, request)
    solver = stacks.StackSolver(run, crystal, points, threshold)

    def work(chosen: slice) -> None:
        stack = kept.pop(chosen.start, None) or solver.solve(chosen, vectors=True)
        for spin, (level, system) in enumerate(zip(by_spin, stack.systems, strict=True)):
            f = request.per_state * level.occupation(system.levels)
            sums.add(0, spin, chosen, *system.kernels(f))
            if request.energy_kernel:
                energies = np.where(np.isinf(system.levels), 0, system.levels)
                sums.add(1, spin, chosen, *system.kernels(f * energies))

    stacks.over_stacks(run, crystal, len(points), "Summing over k", work)
    facts = found.facts | physics(run, filled, request, found.span)
    spectrum = _for_plot(found, mesh, by_spin, request.per_state)
    cause = found.cause or ROUNDING_CAUSE
    return MeshSolution(sums.over_ranks(run), run.tolerance, facts, cause, 0.0, spectrum)


def _for_plot(
    found: stacks.AllLevels, mesh: Mesh, by_spin: list[FermiLevel], per_state: int
) -> tuple[np.ndarray, ...]:
    (low, high), width = found.facts["bounds"], _PLOT_WIDTH * found.span
    edges = np.linspace(low - 3 * width, high + 3 * width, _PLOT_POINTS + 1)
    weights = np.broadcast_to(mesh.weights[:, None] / mesh.size, found.levels.shape)
    counts = np.histogram(found.levels, _PLOT_POINTS, (edges[0], edges[-1]), weights=weights)[0]
    energies = (edges[1:] + edges[:-1]) / 2
    peaks = np.exp(-(((energies[:, None] - energies) / width) ** 2)) / (width * math.sqrt(math.pi))
    occupation = np.mean([level.occupation(energies) for level in by_spin], axis=0)
    return energies, per_state * peaks @ counts, occupation
