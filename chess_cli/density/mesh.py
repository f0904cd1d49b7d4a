"""The density kernel of a crystal on a mesh of k-points, with one mu.

    K(k) = sum_i f(e_ki) c_ki c_ki^H        K(R) = sum_k w_k K(k) exp(-2 pi i k.R)

K(R) is kept on the pattern of H and S, which is all that the count, the energy and forces need.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .. import choose
from ..analysis.bonds import Bonding, of_full_kernels
from ..choose import Method, missed_tolerance
from ..errors import InputError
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
from .job import Extras
from .mesh_points import at_each_point
from .mesh_sums import MeshJob, MeshSolution
from .result import ROUNDING_CAUSE, with_extras
from .solve import METHODS, checked

# The Chebyshev methods take each k-point in turn. LAPACK takes them in stacks.
MESH_METHODS: dict[str, Method[MeshJob, MeshSolution]] = {
    name: at_each_point(name)
    if method.is_chebyshev
    else Method(mesh_diagonalise.cost, mesh_diagonalise.solve, is_chebyshev=False)
    for name, method in METHODS.items()
}


def on_a_mesh(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    request: Request,
    extras: Extras,
    threshold: float | None,
    warm: WarmStart,
) -> DensityResult:
    """On a single k-point, which is no mesh, the result is the whole of K(k)."""
    if (option := extras.question.option) and mesh.shape is not None:
        raise InputError(
            f"{option} needs all of K, but with --kmesh K(R) is kept only where H or S has an "
            "entry. Leave out --kmesh, and take a supercell that is large enough for one k-point."
        )
    request, extras = checked(run, request, extras, crystal.n, crystal.spins)
    check_overlap_threshold(run, threshold)
    if warm.found.get("k-points") != (mesh.shape, mesh.shift):  # Another mesh's guesses are no use.
        warm.found |= {"k-points": (mesh.shape, mesh.shift), "mesh": {}}
    job = MeshJob(run, crystal, mesh, request, extras, threshold, warm.found["mesh"])
    accuracy, has_many = Accuracy(run.tolerance), len(mesh.points) > 1
    method, solution = choose.solve(run, MESH_METHODS, job, accuracy, takes_fastest=has_many)
    facts = {"method": method} | sampling(crystal, mesh)
    if solution is None:
        return DensityResult(run.report(facts))
    if solution.is_metallic and request.width is None:
        run.warn(
            "There is no gap at the Fermi level: a band is partly filled. This is the "
            "zero-temperature result at these k-points. For a metal, give --width or --temperature."
        )
    kernels, estimate = solution.kernels, solution.excess * run.tolerance
    errors = {"estimate": estimate}
    if run.options.verify and stacks.can_verify(run, crystal, mesh.points):
        exact = mesh_diagonalise.solve(job).kernels[0]
        errors["lapack"] = ratio(np.abs(kernels[0] - exact).max(), np.abs(exact).max())

    *hamiltonians, s = job.on_the_pattern
    populations = np.array([_by_row(s, kernel, s) for kernel in kernels[0]])
    energy = sum(_by_row(s, *pair).sum() for pair in zip(kernels[0], hamiltonians, strict=True))
    physics = solution.states.describe(request, populations.sum(axis=1), energy, run.tolerance)
    facts |= {"metallic": solution.is_metallic, "nnz": len(s.values)}
    facts |= {"converged": solution.excess <= 1, "errors": errors}
    matrices = [_delivered(run, mesh, s, each) for each in kernels]
    bonding = Bonding()
    if extras.question.option and extras.atoms is not None:
        with run.timed("analysis", "Bond orders"):
            *full, overlap = (each.reshape(s.n, s.n).T for each in (*kernels[0], s.values))
            asked = request.per_state, extras.atoms, extras.question
            bonding = of_full_kernels(run.comm, full, overlap, *asked)
    result = DensityResult(run.report(solution.facts, physics, facts, bonding.facts), *matrices)
    result = with_extras(result, extras, populations, solution.states, bonding)
    if not facts["converged"]:
        what, cause = f"the error is {estimate:.1e}", solution.cause or ROUNDING_CAUSE
        raise missed_tolerance(run, estimate, what, cause, result)
    return result


def _by_row(pattern: PeriodicMatrix, kernel: np.ndarray, other: PeriodicMatrix) -> np.ndarray:
    """The diagonal of K(k) M(k), averaged over the mesh: the sum of K(R) conj(M(R)) in each row."""
    rows = pattern.stacked.indices // len(pattern.cells)
    return np.bincount(rows, (kernel * other.values.conj()).real, pattern.n)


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
