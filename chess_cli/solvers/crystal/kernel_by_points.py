"""The density kernel on a mesh, from the solver of one matrix at each k.

An insulator has the same count of electrons at every k, and the gaps that are found prove it.
Otherwise mu comes first, from the levels next to it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...control.memory import Memory
from ...errors import ToleranceError
from ...kpoints import Mesh
from ...periodic import PeriodicMatrix
from ...problem.crystal import Crystal, accepted_at
from ...problem.crystal_filling import DEGENERATE
from ...problem.filling import Request, band_edges
from ...results import DensityResult
from ...runtime.run import Run
from ..density import solver as density
from ..density.result import Extras
from . import fermi
from .levels import plan_bands
from .points import PartRun, PointRun, at_each, merged, works_together
from .sums import Solution, Sums, physics

# The errors of K(k) are added as if they never cancelled, and K(R) can be smaller than K(k).
_SHARE = 0.5
# The band edges that come with a kernel are good to this part of the spectrum's width.
_EDGE_ERROR = 1e-3
# Levels this accurate, beside the spectrum's width, fix mu within a narrow smearing.
_LEVEL_TOLERANCE = 1e-10
# The steepest slope of any smearing, in units of its width.
_STEEPEST = 0.9

#: Some spins, and what to solve for them at each k.
Tasks = list[tuple[list[int], Request]]


def at_point(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    k: int,
    task: tuple[list[int], Request],
    spectrum: bool = False,
    **changes: Any,
) -> DensityResult:
    with PointRun(run, crystal, mesh.points, k, "foe", **changes) as own:
        held = [accepted_at(own, crystal, mesh.points[k], task[0])]
        try:
            return density.solve(own, held, task[1], Extras(spectrum=spectrum), Memory())
        except ToleranceError as missed:  # Its measured error counts in the sum's.
            if missed.result is None:
                raise
            return missed.result


def by_points(
    run: Run, crystal: Crystal, mesh: Mesh, request: Request, pattern: PeriodicMatrix, plot: bool
) -> Solution:
    def summed(tasks: Tasks, proves_gap: bool = False) -> Solution | None:
        first = _summed(run, crystal, mesh, tasks, pattern, _SHARE, proves_gap, plot)
        if first is None or (excess := first.estimate / run.tolerance) <= 1:
            return first
        run.attempts += 1
        run.note(f"The measured error is {excess:.2g} times what is allowed. Tightening.")
        return _summed(run, crystal, mesh, tasks, pattern, _SHARE**2 / excess, proves_gap, plot)

    states = (request.electrons or 0) / request.per_state
    may_be_insulator = request.width is None and request.moment is None and states.is_integer()
    if request.mu is not None or may_be_insulator:
        solution = summed([(list(range(crystal.spins)), request)], request.mu is None)
        if solution is not None and (request.width or not _touches_mu(solution.facts)):
            return solution
        run.note("The bands meet or overlap, so they are filled from the levels of all k-points.")
    tasks, facts, from_mu = _tasks_with_one_mu(run, crystal, mesh, request)
    solution = summed(tasks)
    assert solution is not None
    return replace(solution, facts=solution.facts | facts, from_mu=from_mu)


def _touches_mu(facts: dict[str, Any]) -> bool:
    """Whether a band edge lies on mu, on the scale of the whole spectrum.

    Where the hoppings cancel, H(k) is tiny. Its solver then takes a degenerate level for two.
    """
    close = DEGENERATE * np.ptp(facts["bounds"])
    return any(abs(facts[edge] - facts["mu"]) < close for edge in ("homo", "lumo"))


def _tasks_with_one_mu(
    run: Run, crystal: Crystal, mesh: Mesh, request: Request
) -> tuple[Tasks, dict[str, Any], float]:
    """Also the physics for the report, and the error that mu's own brings to the kernel."""
    with PartRun(run, "fermi", method="auto", verify=False) as own:
        bands = plan_bands(own, crystal, mesh.points, None, fermi.near_edge(crystal, request))[1]()
        bands.tolerance = _LEVEL_TOLERANCE
        filled = fermi.fill_bands(bands, mesh, request)
    tasks, from_mu = [], 0.0
    for each in filled:
        level = each.level
        fixed = replace(request, electrons=None, moment=None, mu=level.mu, width=level.width)
        tasks.append((each.spins, fixed))
        from_mu = max(from_mu, _STEEPEST * each.error / (level.width or math.inf))
    return tasks, physics(run, filled, request, bands.span), from_mu


def _summed(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    tasks: Tasks,
    pattern: PeriodicMatrix,
    share: float,
    proves_gap: bool,
    plot: bool,
) -> Solution | None:
    """None, as soon as it is seen, if the k-points have to share a gap and do not."""
    sums = Sums(pattern, crystal, mesh, tasks[0][1])
    together, edges = works_together(run, crystal, mesh.points), [-math.inf, math.inf]

    def work(k: int) -> list[tuple[dict[str, Any], Any]]:
        found = []
        for task in tasks if edges[0] < edges[1] else []:
            result = at_point(run, crystal, mesh, k, task, plot, tolerance=share * run.tolerance)
            if run.comm.rank == 0 or not together:
                _add(sums, k, task[0], result)
            if proves_gap:
                homo, lumo = _edges(result.report, crystal.n * crystal.spins)
                edges[:] = max(edges[0], homo), min(edges[1], lumo)
            found.append((result.report, result.spectrum))
        return found

    found = at_each(run, "Kernels at k-points", len(mesh.points), work, together)
    if run.comm.max(edges[0]) >= run.comm.min(edges[1]):
        return None
    weights = np.repeat(mesh.weights / mesh.size, len(tasks))
    reports, spectra = zip(*(each for at_k in found for each in at_k), strict=True)
    facts = merged(reports) | _common_physics(reports, weights, tasks[0][1])
    return Solution(sums.over_ranks(run), facts, spectrum=_mean(spectra, weights) if plot else None)


def _add(sums: Sums, k: int, spins: list[int], result: DensityResult) -> None:
    estimate = result.report["errors"]["estimate"]
    for which, pair in enumerate([result.matrix, result.energy_kernel][: len(sums.values)]):
        matrices = pair if isinstance(pair, tuple) else (pair,)
        error = estimate * max(np.abs(each.data).max(initial=0) for each in matrices)
        for spin, matrix in zip(spins, matrices, strict=True):
            sums.add(which, spin, slice(k, k + 1), [matrix], [error])


def _edges(report: dict[str, Any], states: int) -> tuple[float, float]:
    """Ends that surely lie in the gap; or the wrong way round, if there is none."""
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
    """Of the k-points' rough densities of states and occupations."""
    low, high = min(each[0][0] for each in spectra), max(each[0][-1] for each in spectra)
    energies = np.linspace(low, high, len(spectra[0][0]))
    density = weights @ [np.interp(energies, e, d, 0, 0) for e, d, _ in spectra]
    occupation = weights @ [np.interp(energies, e, f) for e, _, f in spectra] / weights.sum()
    return energies, density, occupation
