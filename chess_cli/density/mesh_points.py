"""The density kernel on a mesh, from the solver of one matrix at each k.

An insulator has the same count of electrons at every k, and the gaps that are found prove it.
Otherwise mu comes first, from the levels next to it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..choose import Budget, Cost, Method, fits
from ..errors import ToleranceError
from ..k_loop import (
    CALL_SECONDS,
    PointRun,
    at_each,
    hardest,
    merged,
    turns,
    works_together,
)
from ..kpoints import Mesh
from ..levels import fermi
from ..linalg.warm_start import WarmStart
from ..parallel.resources import peak_memory
from ..problem.accuracy import Accuracy
from ..problem.crystal import Crystal, accepted_at
from ..problem.filling import Request, band_edges
from ..problem.occupation import DEGENERATE
from ..results import DensityResult
from ..runtime.options import AUTO
from ..runtime.run import Run
from .mesh_sums import MeshJob, MeshSolution, Sums, physics
from .records import Extras
from .solve import METHODS, prepare, solve

# The errors of K(k) are added as if they never cancelled, and K(R) can be smaller than K(k).
_SHARE = 0.5
# The band edges that come with a kernel are good to this part of the spectrum's width.
_EDGE_ERROR = 1e-3
# Levels this accurate, beside the spectrum's width, fix mu within a narrow smearing.
_LEVEL_TOLERANCE = 1e-10
# The steepest slope of any smearing, in units of its width.
_STEEPEST = 0.9
# The k-points' factors of S and windows are kept for the next step of a loop, as long as this many
# times the memory that has been used is still free.
_ROOM = 2
# The keys of the report's `work` that are summed over the k-points.
_WORK = ("gflop", "kernel_seconds")

#: Some spins, and what to solve for them at each k.
Tasks = list[tuple[list[int], Request]]


def at_each_point(name: str) -> Method[MeshJob, MeshSolution]:
    """The method of that name, for one matrix, as one for a whole mesh."""
    return Method(partial(_cost, name), partial(_solve, name), least=_least)


def _cost(name: str, job: MeshJob) -> Cost | None:
    run, crystal, points, request = job.run, job.crystal, job.mesh.points, job.request
    if job.overlap_threshold is not None:
        return None
    k = hardest(crystal, points)
    warm = job.warm_starts.setdefault((k, *range(crystal.spins)), WarmStart())
    with PointRun(run, crystal, points, k, "foe", dry_run=True, method=name) as own:
        one_job = prepare(own, accepted_at(own, crystal, points[k]), request, Extras(), warm)
        one = run.comm.broadcast(METHODS[name].cost(one_job))
    if one is None:
        return None
    # With a smearing, the levels that give mu cost about as much again.
    seconds = one.seconds * turns(run, crystal, points)
    seconds *= 2 if request.width and request.mu is None else 1
    return replace(one, seconds=max(seconds, _least(job)))


def _least(job: MeshJob) -> float:
    return CALL_SECONDS * turns(job.run, job.crystal, job.mesh.points) * job.crystal.spins


def _solve(name: str, job: MeshJob, accuracy: Accuracy, budget: Budget) -> MeshSolution:
    run, crystal, request = job.run, job.whole, job.request
    states, tolerance = (request.electrons or 0) / request.per_state, _SHARE * accuracy.target
    may_be_insulator = request.width is None and request.moment is None and states.is_integer()
    if request.mu is not None or may_be_insulator:
        tasks = [(list(range(crystal.spins)), request)]
        solution = _summed(job, name, tasks, tolerance, request.mu is None)
        if solution is not None and (request.width or not _touches_mu(solution.facts)):
            return solution
        run.note("The bands meet or overlap, so they are filled from the levels of all k-points.")
    tasks, facts, from_mu = _tasks_with_one_mu(run, crystal, job.mesh, request)
    solution = _summed(job, name, tasks, tolerance, False)
    assert solution is not None
    return replace(solution, facts=solution.facts | facts, from_mu=from_mu)


def _at_point(
    job: MeshJob, k: int, task: tuple[list[int], Request], **changes: Any
) -> DensityResult:
    (spins, request), points = task, job.mesh.points
    warm = job.warm_starts.setdefault((k, *spins), WarmStart())
    with PointRun(job.run, job.whole, points, k, "foe", **changes) as own:
        held = [accepted_at(own, job.whole, points[k], spins)]
        try:
            result = solve(own, held, request, Extras(spectrum=job.extras.spectrum), warm)
        except ToleranceError as missed:  # Its measured error counts in the sum's.
            if missed.result is None:
                raise
            result = missed.result
        if not fits(own, _ROOM * peak_memory()):
            job.warm_starts.clear()
    return result


def _touches_mu(facts: dict[str, Any]) -> bool:
    """Whether a band edge lies on mu, on the scale of the whole spectrum.

    Where the hoppings cancel, H(k) is tiny. Its solver then takes a degenerate level for two.
    """
    close = DEGENERATE * np.ptp(facts["bounds"])
    return any(abs(facts[edge] - facts["mu"]) < close for edge in ("homo", "lumo"))


def _tasks_with_one_mu(
    run: Run, crystal: Crystal, mesh: Mesh, request: Request
) -> tuple[Tasks, dict[str, Any], float]:
    """Find mu first. Returns tasks at that mu, the report's physics, and mu's error in K."""
    search = fermi.Search(run, crystal, mesh, request, tolerance=_LEVEL_TOLERANCE, method=AUTO)
    answer = search.solve()
    tasks, from_mu = [], 0.0
    for each in answer.value:
        level = each.level
        fixed = replace(request, electrons=None, moment=None, mu=level.mu, width=level.width)
        tasks.append((each.spins, fixed))
        from_mu = max(from_mu, _STEEPEST * each.error / (level.width or math.inf))
    return tasks, physics(run, answer.value, request, answer.finder.span), from_mu


def _summed(
    job: MeshJob, method: str, tasks: Tasks, tolerance: float, proves_gap: bool
) -> MeshSolution | None:
    """Solve the tasks at every k, and sum the kernels.

    With `proves_gap`, the result is None as soon as the k-points are seen to share no gap.
    """
    run, crystal, mesh = job.run, job.whole, job.mesh
    sums = Sums(job.on_the_pattern[-1], crystal, mesh, tasks[0][1])
    together, common_gap = works_together(run, crystal, mesh.points), [-math.inf, math.inf]

    done = np.zeros((len(_WORK), 1))

    def work(k: int) -> list[tuple[dict[str, Any], Any]]:
        found = []
        for task in tasks if common_gap[0] < common_gap[1] else []:
            result = _at_point(job, k, task, method=method, tolerance=tolerance)
            if run.comm.rank == 0 or not together:
                _add(sums, k, task[0], result)
            if proves_gap:
                homo, lumo = _edges(result.report, crystal.n * crystal.spins)
                common_gap[:] = max(common_gap[0], homo), min(common_gap[1], lumo)
            for row, key in zip(done, _WORK, strict=True):
                row += result.report["work"][key][run.comm.rank if together else 0]
            found.append((result.report, result.spectrum))
        return found

    found = at_each(run, "Kernels at k-points", len(mesh.points), work, together)
    if run.comm.max(common_gap[0]) >= run.comm.min(common_gap[1]):
        return None
    weights = np.repeat(mesh.weights / mesh.size, len(tasks))
    reports, spectra = zip(*(each for at_k in found for each in at_k), strict=True)
    facts = merged(reports) | _common_physics(reports, weights, tasks[0][1])
    facts["work"] = dict(zip(_WORK, np.hstack(run.comm.allgather(done)), strict=True))
    spectrum = _mean(spectra, weights) if job.extras.spectrum else None
    return MeshSolution(sums.over_ranks(run), run.tolerance, facts, spectrum=spectrum)


def _add(sums: Sums, k: int, spins: list[int], result: DensityResult) -> None:
    estimate = result.report["errors"]["estimate"]
    for which, pair in enumerate([result.matrix, result.energy_kernel][: len(sums.values)]):
        matrices = pair if isinstance(pair, tuple) else (pair,)
        error = estimate * max(np.abs(each.data).max(initial=0) for each in matrices)
        for spin, matrix in zip(spins, matrices, strict=True):
            sums.add(which, spin, slice(k, k + 1), [matrix], [error])


def _edges(report: dict[str, Any], states: int) -> tuple[float, float]:
    """Two energies that surely lie in the gap. Without a gap, the first is above the second."""
    if report["electrons"] in (0, states * report["spin_degeneracy"]):
        return -math.inf, math.inf
    if report["gap"] is None:
        return math.inf, -math.inf
    margin = _EDGE_ERROR * np.ptp(report["bounds"])
    return report["homo"] + margin, report["lumo"] - margin


def _common_physics(reports: Any, weights: np.ndarray, request: Request) -> dict[str, Any]:
    def each(key: str) -> np.ndarray:
        return np.array([report[key] for report in reports], float)

    counts, homo, lumo = (
        each("electrons"),
        np.fmax.reduce(each("homo")),
        np.fmin.reduce(each("lumo")),
    )
    crosses = bool(np.ptp(counts) > 0.5 or (np.isnan(each("homo")) & np.isnan(each("lumo"))).any())
    smeared = np.isfinite(each("entropy_term")).any()
    middle = (homo + lumo) / 2 if np.isfinite(homo + lumo) else reports[0]["mu"]
    return {
        **band_edges([middle if request.mu is None else request.mu], [homo], [lumo]),
        "metallic": crosses,
        "smearing": request.smearing,
        "width": request.width or each("width").min(),
        "entropy_term": np.nansum(weights * each("entropy_term")) if smeared else None,
    }


def _mean(spectra: Any, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weighted mean of the k-points' rough densities of states and occupations."""
    low, high = min(each[0][0] for each in spectra), max(each[0][-1] for each in spectra)
    energies = np.linspace(low, high, len(spectra[0][0]))
    density = weights @ [np.interp(energies, e, d, 0, 0) for e, d, _ in spectra]
    occupation = weights @ [np.interp(energies, e, f) for e, _, f in spectra] / weights.sum()
    return energies, density, occupation
