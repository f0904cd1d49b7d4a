"""The density kernel of a crystal on a mesh of k-points, with one mu.

    K(k) = sum_i f(e_ki) c_ki c_ki^H        K(R) = sum_k w_k K(k) exp(-2 pi i k.R)

K(R) is kept on the pattern of H and S, which is all that the count, the energy and forces need.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ...control.accuracy import ratio
from ...control.forecast import Prediction
from ...control.retry import missed_tolerance
from ...kpoints import Mesh
from ...periodic import PeriodicMatrix, on_one_periodic_pattern
from ...problem.crystal import Crystal, one_cell
from ...problem.filling import Request
from ...results import DensityResult
from ...runtime.run import Run
from ..density.result import Extras
from . import dense
from .choice import plan, predicted
from .kernel_by_lapack import by_lapack, kept_numbers
from .kernel_by_points import at_point, by_points
from .points import hardest, sampling
from .sums import Solution


def solve(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    request: Request,
    extras: Extras,
    threshold: float | None,
) -> DensityResult:
    """On a single k-point, which is no mesh, the result is the whole of K(k)."""

    def chebyshev() -> Prediction:
        task, k = (list(range(crystal.spins)), request), hardest(crystal, mesh.points)
        one = predicted(run, at_point(run, crystal, mesh, k, task, dry_run=True).report)
        # With a smearing, the levels that give mu cost about as much again.
        return replace(one, seconds=one.seconds * (2 if request.width and not request.mu else 1))

    kept = kept_numbers(run, crystal, mesh.points)
    method = plan(run, crystal, mesh.points, threshold, chebyshev, vectors=True, kept=kept).method
    place = sampling(crystal, mesh)
    if run.options.dry_run:
        return DensityResult(run.report({"method": method}, place))
    crystal = crystal.gathered(run.comm)
    *hamiltonians, s = _on_the_pattern(crystal, mesh)
    if method == "lapack":
        solution = by_lapack(run, crystal, mesh, request, s, threshold)
    else:
        solution = by_points(run, crystal, mesh, request, s, extras.spectrum)
    errors = {"estimate": solution.estimate}
    if run.options.verify and dense.can_verify(run, crystal, mesh.points):
        exact = by_lapack(run, crystal, mesh, request, s, threshold).sums.values[0]
        errors["lapack"] = ratio(np.abs(solution.sums.values[0] - exact).max(), np.abs(exact).max())

    kernels = solution.sums.values
    populations = np.array([_by_row(s, kernel, s) for kernel in kernels[0]])
    energy = sum(_by_row(s, *pair).sum() for pair in zip(kernels[0], hamiltonians, strict=True))
    facts = _physics(solution, request, populations.sum(axis=1), energy)
    facts |= {"nnz": len(s.values), "converged": solution.estimate <= run.tolerance}
    spins = 0 if crystal.spins == 1 else slice(None)
    by_atom = extras.atoms is not None and [np.bincount(extras.atoms, p) for p in populations]
    result = DensityResult(
        run.report(solution.facts, facts, place, {"errors": errors}),
        _delivered(run, mesh, s, kernels[0]),
        _delivered(run, mesh, s, kernels[1]) if request.energy_kernel else None,
        populations[spins],
        np.array(by_atom)[spins] if by_atom else None,
        solution.spectrum if extras.spectrum else None,
    )
    if not facts["converged"]:
        what = f"the error is {solution.estimate:.1e}"
        raise missed_tolerance(run.tolerance, solution.estimate, what, solution.cause, result)
    return result


def _on_the_pattern(crystal: Crystal, mesh: Mesh) -> list[PeriodicMatrix]:
    """Each spin's H and then S, padded to the result's pattern. One k-point's is full."""
    n, structure = crystal.n, crystal.hamiltonians[0].structure
    s = crystal.overlap or one_cell(scipy.sparse.eye_array(n, format="csc"))
    matrices = [*crystal.hamiltonians, s]
    if mesh.shape is not None:
        return [replace(m, structure=structure) for m in on_one_periodic_pattern(matrices)]
    full = one_cell(scipy.sparse.csc_array(np.ones((n, n))))
    return [full.with_values(m.dense_at(mesh.points)[0].ravel("F")) for m in matrices]


def _by_row(pattern: PeriodicMatrix, kernel: np.ndarray, other: PeriodicMatrix) -> np.ndarray:
    """The diagonal of K(k) M(k), averaged over the mesh: the sum of K(R) conj(M(R)) in each row."""
    rows = pattern.stacked.indices // len(pattern.cells)
    return np.bincount(rows, (kernel * other.values.conj()).real, pattern.n)


def _physics(
    solution: Solution, request: Request, counts: np.ndarray, band_energy: float
) -> dict[str, Any]:
    """Counts and energies are those of K as it is written."""
    electrons = counts.sum() if request.electrons is None else request.electrons
    entropy_term = solution.facts["entropy_term"]
    return {
        "electrons": electrons,
        "band_energy": band_energy,
        "free_energy": None if entropy_term is None else band_energy + entropy_term,
        "spin_degeneracy": request.per_state,
        "moment": counts[0] - counts[1] if len(counts) == 2 else None,
        "errors": {"charge": counts.sum() - electrons},
    }


def _delivered(run: Run, mesh: Mesh, pattern: PeriodicMatrix, values: np.ndarray) -> Any:
    """M(R) is whole on every rank. Of a single matrix in shares, the first rank has all."""
    matrices: list[Any] = [pattern.with_values(each) for each in values]
    if mesh.shape is None:
        empty = run.options.distributed and run.comm.rank > 0
        matrices = [m.stacked for m in matrices]
        matrices = [
            scipy.sparse.csc_array(m.shape, dtype=m.dtype) if empty else m for m in matrices
        ]
    return matrices[0] if len(matrices) == 1 else tuple(matrices)
