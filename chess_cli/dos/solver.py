"""The total and projected density of states, and its report."""

import math
from typing import Any

import numpy as np

from ..choose import missed_tolerance
from ..k_loop import sampling
from ..kpoints import Mesh
from ..levels.choice import plan
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..results import DensityOfStatesResult
from ..runtime.run import Run
from .by_lapack import by_lapack
from .by_polynomials import ByPolynomials
from .curves import Grid, Projections, peak
from .fermi_level import FermiSearch

#: What the eye can tell apart in a plot.
DEFAULT_TOLERANCE = 1e-2


def solve(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    grid: Grid,
    projections: Projections,
    per_state: int,
    threshold: float | None,
    warm: WarmStart,
    electrons: float | None = None,
    mu: float | None = None,
) -> DensityOfStatesResult:
    run.options.refuse_method("nested", "is no way to a density of states")
    run.options.refuse_method("direct", "finds single levels and no density of states")
    if mesh.shape is not None and (reversal := crystal.spinor_reversal):
        # What a function has at -k, its other component has at k.
        projections.groups = (projections.groups + projections.groups[:, reversal.partners]) / 2
    fermi = FermiSearch(run, crystal, mesh, per_state, electrons, mu)
    polynomials = ByPolynomials(run, crystal, mesh, grid, projections, warm, fermi)
    needs: dict[str, Any] = {"vectors": bool(projections.labels), "kept": len(projections.labels)}
    method = plan(run, crystal, mesh.points, threshold, polynomials.predict, **needs).method
    entries = len(crystal.hamiltonians[0].values)
    facts = sampling(crystal, mesh) | {"spin_degeneracy": per_state, "probes": None}
    facts["nnz"] = run.comm.sum(entries) if crystal.in_shares else entries
    if run.options.dry_run:
        return DensityOfStatesResult(
            run.report(facts, {"method": method, "width": polynomials.width})
        )
    if method == "lapack":
        polynomials.forget()
        curves = by_lapack(run, crystal, mesh, grid, projections, threshold, fermi)
    else:
        curves = polynomials.curves()

    errors = {"estimate": curves.error}
    if run.options.verify and stacks.can_verify(run, crystal, mesh.points):
        exact = by_lapack(run, crystal, mesh, grid, projections, threshold, fermi, curves).values
        differences = np.abs(curves.values - exact) / peak(exact, 1 / mesh.size)
        errors |= {"lapack": differences.max(), "lapack_mean": differences.mean()}
    outcome = {"width": curves.width, "converged": curves.error <= run.tolerance, "errors": errors}
    values = curves.values * per_state / (curves.width * math.sqrt(math.pi))
    total, *parts = np.moveaxis(values[0] if crystal.spins == 1 else values, -1, 0).copy()
    projected = dict(zip(projections.labels, parts, strict=True))
    report = run.report(facts, curves.facts, fermi.facts, outcome)
    result = DensityOfStatesResult(report, curves.energies, total, projected)
    if not report["converged"]:
        cause = "Rounding sets the limit, the more so the narrower the width."
        what = f"the error is {curves.error:.1e}"
        raise missed_tolerance(run, curves.error, what, cause, result)
    return result
