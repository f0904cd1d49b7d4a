"""The density kernel on a mesh, from the solver of one matrix at each k.

An insulator has the same count of electrons at every k, and the gaps that are found prove it.
Otherwise mu comes first, from the levels next to it.
"""

import itertools
import math
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.smearing import SMEARINGS
from ..chebyshev.spectrum import Spectrum
from ..choose import OVERSPENT, Budget, Cost, Method, fits
from ..errors import ToleranceError
from ..k_loop import CALL_SECONDS, PointRun, at_each, hardest, merged, turns, works_together
from ..levels import fermi
from ..linalg.warm_start import WarmStart
from ..parallel.resources import peak_memory
from ..problem.accuracy import Accuracy
from ..problem.crystal import accepted_at
from ..problem.filling import Request
from ..problem.occupation import DEGENERATE, FermiLevel
from ..results import DensityResult
from ..runtime.options import AUTO
from .job import Extras
from .mesh_sums import MeshJob, MeshSolution, Sums
from .physics import FilledStates
from .result import density_result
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
    run, request, tolerance = job.run, job.request, _SHARE * accuracy.target
    states = (request.electrons or 0) / request.per_state
    may_be_insulator = request.width is None and request.moment is None and states.is_integer()
    if request.mu is not None or may_be_insulator:
        sweep = _Sweep(job, name, tolerance, budget, needs_gap=request.width is None)
        solution = sweep.solve([(list(range(job.crystal.spins)), request)])
        if request.width or _has_common_gap(solution.states, request):
            return solution
        run.note("The bands meet or overlap, so they are filled from the levels of all k-points.")

    search = fermi.Search(
        run, job.whole, job.mesh, request, tolerance=_LEVEL_TOLERANCE, method=AUTO
    )
    filled, no_count = search.solve().value, replace(request, electrons=None, moment=None)
    tasks = [(f.spins, replace(no_count, mu=f.level.mu, width=f.level.width)) for f in filled]
    solution = _Sweep(job, name, tolerance, budget, needs_gap=False).solve(tasks)
    from_mu = max(_STEEPEST * each.error / (each.level.width or math.inf) for each in filled)
    levels, entropy_term = [f.level for f in filled], sum(f.entropy_term for f in filled)
    return replace(
        solution,
        excess=solution.excess + from_mu / run.tolerance,
        states=replace(solution.states, levels=levels, entropy_term=entropy_term),
        is_metallic=any(each.crosses for each in filled),
    )


def _has_common_gap(states: FilledStates, request: Request) -> bool:
    """Whether mu is clear of the bands at all k, on the scale of the whole spectrum.

    A given mu needs less room, but some: where the hoppings cancel, H(k) is tiny, and its solver
    takes a degenerate level for two.
    """
    (level,) = states.levels
    room = (_EDGE_ERROR if request.mu is None else DEGENERATE) * states.span
    return level.width is None and level.homo + room < level.mu < level.lumo - room


class _Point(NamedTuple):
    """What the ranks tell each other of a k-point."""

    report: dict[str, Any]
    #: mu, the HOMO, the LUMO, and the width or 0.
    level: tuple[float, float, float, float]
    #: Both are multiplied by the k-point's weight.
    entropy_term: float
    spectra: list[Spectrum]


class _Sweep:
    """One pass over the mesh. If it `needs_gap`, it stops once the k-points share none."""

    def __init__(
        self, job: MeshJob, method: str, tolerance: float, budget: Budget, needs_gap: bool
    ) -> None:
        self._job, self._needs_gap = job, needs_gap
        self._options: dict[str, Any] = {"method": method, "tolerance": tolerance}
        # Ranks that work on different k-points have to consult their budgets alone.
        self._budget, self._sums = budget.divided(1), Sums(job)
        self._work = Counter[str]()
        #: The gap that this rank's k-points have shared so far.
        self._homo, self._lumo = -math.inf, math.inf

    def solve(self, tasks: list[tuple[list[int], Request]]) -> MeshSolution:
        """Collective. A task is some spins, and how to fill them at each k."""
        job, run, points = self._job, self._job.run, self._job.mesh.points
        total, done, budget = turns(run, job.whole, points), itertools.count(), self._budget

        def work(k: int) -> list[_Point]:
            if self._needs_gap and not self._homo < self._lumo:
                return []
            if (past := next(done)) and not budget.allows(budget.spent / past * (total - past)):
                raise ToleranceError(OVERSPENT.reason)
            return [self._solve_at(k, *task) for task in tasks]

        together = works_together(run, job.whole, points)
        by_point = at_each(run, "Kernels at k-points", len(points), work, together)
        found = [each for at_k in by_point for each in at_k]
        facts, by_rank = merged([each.report for each in found]), run.comm.allgather(self._work)
        facts["work"] = {key: [each[key] for each in by_rank] for key in _WORK}
        states = FilledStates(
            [_common_level(found, job.request)],
            Interval(*facts["bounds"]),
            sum(each.entropy_term for each in found),
            [spectrum for each in found for spectrum in each.spectra],
        )
        counts_differ = np.ptp([each.report["electrons"] for each in found]) > 0.5
        is_metallic = bool(counts_differ or not states.levels[0].has_gap)
        excess = self._sums.finish() / run.tolerance
        return MeshSolution(self._sums.values, excess, states, is_metallic, facts)

    def _solve_at(self, k: int, spins: list[int], request: Request) -> _Point:
        job, mesh = self._job, self._job.mesh
        warm = job.warm_starts.setdefault((k, *spins), WarmStart())
        extras = Extras(spectrum=job.extras.spectrum)
        with PointRun(job.run, job.whole, mesh.points, k, "foe", **self._options) as own:
            inputs = accepted_at(own, job.whole, mesh.points[k], spins)
            one = prepare(own, inputs, request, extras, warm)
            del inputs  # The engine has its own copy.
            method, solution = solve(one, warm)
            assert solution  # If it has missed its tolerance, the sum's error will show that.
            result = density_result(one, method, solution)
            if not fits(own, _ROOM * peak_memory()):
                job.warm_starts.clear()
        if own.comm.rank == 0:
            _add(self._sums, k, spins, result)
        work = result.report["work"]
        self._work.update({key: work[key][own.comm.rank] for key in _WORK})
        self._budget.spent += one.costs.seconds_for(1e9 * sum(work["gflop"]), solution.dtype)

        states, weight = FilledStates.of(one.pencil, solution.filled), mesh.weights[k] / mesh.size
        (level,) = states.levels
        self._homo = np.maximum(self._homo, level.homo)
        self._lumo = np.minimum(self._lumo, level.lumo)
        return _Point(
            result.report,
            (level.mu, level.homo, level.lumo, level.width or 0),
            weight * states.entropy_term,
            [Spectrum(each.energies, weight * each.weights) for each in states.spectra],
        )


def _add(sums: Sums, k: int, spins: list[int], result: DensityResult) -> None:
    estimate = result.report["errors"]["estimate"]
    for which, pair in enumerate([result.matrix, result.energy_kernel][: len(sums.values)]):
        matrices = pair if isinstance(pair, tuple) else (pair,)
        error = estimate * max(np.abs(each.data).max(initial=0) for each in matrices)
        for spin, matrix in zip(spins, matrices, strict=True):
            sums.add(which, spin, slice(k, k + 1), [matrix], [error])


def _common_level(found: list[_Point], request: Request) -> FermiLevel:
    """The gap that all k-points share. An edge that is unknown at one of them stays unknown."""
    mus, homos, lumos, widths = np.array([each.level for each in found]).T
    homo, lumo = float(homos.max()), float(lumos.min())
    # With no state filled, or all, the gap has no middle.
    mu = np.clip((homo + lumo) / 2, mus.min(), mus.max()) if request.mu is None else request.mu
    return FermiLevel(mu, homo, lumo, SMEARINGS[request.smearing or "erf"], widths.max() or None)
