"""The density kernel of a crystal on a mesh of k-points, with one mu.

    K(k) = sum_i f(e_ki) c_ki c_ki^H        K(R) = sum_k w_k K(k) exp(-2 pi i k.R)

K(R) is kept on the pattern of H and S, which is all that the count, the energy and forces need.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .. import choose
from ..choose import Method, missed_tolerance
from ..k_loop import check_overlap_threshold, sampling
from ..kpoints import Mesh
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..periodic import PeriodicMatrix
from ..problem.accuracy import Accuracy, ratio
from ..problem.crystal import Crystal
from ..problem.filling import Request
from ..results import DensityResult
from ..runtime.run import Run
from . import mesh_diagonalise
from .mesh_points import at_each_point
from .mesh_sums import MeshJob, MeshSolution
from .records import Extras
from .solve import METHODS

# The Chebyshev methods take each k-point in turn. LAPACK takes them in stacks.
MESH_METHODS: dict[str, Method[MeshJob, MeshSolution]] = {
    name: at_each_point(name)
    if method.is_chebyshev
    else Method(mesh_diagonalise.cost, mesh_diagonalise.solve, is_chebyshev=False)
    for name, method in METHODS.items()
}


def solve(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    request: Request,
    extras: Extras,
    threshold: float | None,
    warm: WarmStart,
) -> DensityResult:
    """On a single k-point, which is no mesh, the result is the whole of K(k)."""
    check_overlap_threshold(run, threshold)
    job = MeshJob(run, crystal, mesh, request, extras, threshold, warm.found.setdefault("mesh", {}))
    accuracy, has_many = Accuracy(run.tolerance), len(mesh.points) > 1
    method, solution = choose.solve(run, MESH_METHODS, job, accuracy, takes_fastest=has_many)
    place = sampling(crystal, mesh)
    if solution is None:
        return DensityResult(run.report({"method": method}, place))
    *hamiltonians, s = job.on_the_pattern
    errors = {"estimate": solution.estimate}
    if run.options.verify and stacks.can_verify(run, crystal, mesh.points):
        exact = mesh_diagonalise.solve(job).sums.values[0]
        errors["lapack"] = ratio(np.abs(solution.sums.values[0] - exact).max(), np.abs(exact).max())

    kernels = solution.sums.values
    populations = np.array([_by_row(s, kernel, s) for kernel in kernels[0]])
    energy = sum(_by_row(s, *pair).sum() for pair in zip(kernels[0], hamiltonians, strict=True))
    facts = _physics(solution, request, populations.sum(axis=1), energy)
    facts |= {"nnz": len(s.values), "converged": solution.estimate <= run.tolerance}
    spins = 0 if crystal.spins == 1 else slice(None)
    by_atom = extras.atoms is not None and [np.bincount(extras.atoms, p) for p in populations]
    result = DensityResult(
        run.report(solution.facts, facts, {"method": method}, place, {"errors": errors}),
        _delivered(run, mesh, s, kernels[0]),
        _delivered(run, mesh, s, kernels[1]) if request.energy_kernel else None,
        populations[spins],
        np.array(by_atom)[spins] if by_atom else None,
        solution.spectrum if extras.spectrum else None,
    )
    if not facts["converged"]:
        what = f"the error is {solution.estimate:.1e}"
        raise missed_tolerance(run, solution.estimate, what, solution.cause, result)
    return result


def _by_row(pattern: PeriodicMatrix, kernel: np.ndarray, other: PeriodicMatrix) -> np.ndarray:
    """The diagonal of K(k) M(k), averaged over the mesh: the sum of K(R) conj(M(R)) in each row."""
    rows = pattern.stacked.indices // len(pattern.cells)
    return np.bincount(rows, (kernel * other.values.conj()).real, pattern.n)


def _physics(
    solution: MeshSolution, request: Request, counts: np.ndarray, band_energy: float
) -> dict[str, Any]:
    """Counts and energies are those of K as it is written."""
    electrons = counts.sum() if request.electrons is None else request.electrons
    entropy_term = solution.facts["entropy_term"]
    return {
        "electrons": electrons,
        "band_energy": band_energy,
        "free_energy": None if entropy_term is None else band_energy + entropy_term,
        "spin_degeneracy": request.per_state,
        "window_levels": None,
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
