"""The total and projected density of states of H c = e S c:

    D(E) = sum_k w_k sum_i p_ki exp(-((e_ki - E) / W)^2) / (W sqrt(pi))

p is the number of electrons a state, times the state's Mulliken weight for a projection.
`choose.solve` picks one of the methods below, and runs it until its measured error is small enough.
"""

import math
from typing import Any

import numpy as np

from .. import choose
from ..choose import Method, missed_tolerance
from ..k_loop import check_overlap_threshold, sampling
from ..kpoints import Mesh
from ..levels.solve import METHODS as LEVELS
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..problem.accuracy import Accuracy
from ..problem.crystal import Crystal
from ..problem.filling import Request
from ..problem.projections import Projections
from ..results import DensityOfStatesResult
from ..runtime.run import Run
from . import cost, diagonalise, few_levels, series
from .curves import Curves, Grid, peak
from .job import Job

METHODS: dict[str, Method[Job, Curves]] = {
    "series": Method(cost.of_series, series.solve, least=cost.least_of_series),
    "direct": few_levels.found_by(LEVELS["direct"]),
    "subspace": few_levels.found_by(LEVELS["subspace"]),
    "lapack": Method(diagonalise.cost, diagonalise.solve, is_chebyshev=False),
}
#: What the eye can tell apart in a plot.
DEFAULT_TOLERANCE = 1e-2


def solve(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    grid: Grid,
    projections: Projections,
    per_state: int,
    overlap_threshold: float | None,
    warm: WarmStart,
    electrons: float | None = None,
    mu: float | None = None,
) -> DensityOfStatesResult:
    check_overlap_threshold(run, overlap_threshold)
    if mesh.is_paired and (reversal := crystal.spinor_reversal):
        # What a function has at -k, its other component has at k.
        projections.groups = (projections.groups + projections.groups[:, reversal.partners]) / 2
    request = None
    if electrons is not None or mu is not None:
        request = Request(electrons, mu, spin_degeneracy=per_state)
        request = request.checked(crystal.n, crystal.spins, run.options.units)
    job = Job(run, crystal, mesh, grid, projections, overlap_threshold, request, warm)
    remedy = "Use a larger --width or a larger memory request"
    remedy += "." if job.is_single else ", or give a coarser --kmesh."
    method, curves = choose.solve(
        run, METHODS, job, Accuracy(run.tolerance), takes_fastest=not job.is_single, remedy=remedy
    )
    entries = len(crystal.hamiltonians[0].values)
    facts = sampling(crystal, mesh) | {
        "method": method,
        "nnz": run.comm.sum(entries) if crystal.in_shares else entries,
        "spin_degeneracy": per_state,
        "probes": None,
    }
    if curves is None:
        width = job.expected_width() if METHODS[method].is_chebyshev else grid.width
        return DensityOfStatesResult(run.report(facts, {"width": width}))
    return _result(job, curves, per_state, facts)


def _result(
    job: Job, curves: Curves, per_state: int, facts: dict[str, Any]
) -> DensityOfStatesResult:
    run, errors = job.run, {"estimate": curves.error}
    if run.options.verify and stacks.can_verify(run, job.crystal, job.mesh.points):
        exact = diagonalise.diagonalised(job, like=curves).values
        differences = np.abs(curves.values - exact) / peak(exact, 1 / job.mesh.size)
        errors |= {"lapack": differences.max(), "lapack_mean": differences.mean()}
    outcome = {"width": curves.width, "converged": curves.excess <= 1, "errors": errors}
    report = run.report(facts, curves.facts, job.edges, outcome)

    values = curves.values * per_state / (curves.width * math.sqrt(math.pi))
    by_curve = np.moveaxis(values[0] if job.crystal.spins == 1 else values, -1, 0).copy()
    projected = dict(zip(job.projections.labels, by_curve[1:], strict=True))
    result = DensityOfStatesResult(report, curves.energies, by_curve[0], projected)
    if not report["converged"]:
        cause = "Rounding sets the limit, the more so the narrower the width."
        what = f"the error is {curves.error:.1e}"
        raise missed_tolerance(run, curves.error, what, cause, result)
    return result
