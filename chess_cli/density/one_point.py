"""The density kernel of a molecule, or the whole K(k) of a crystal at one k-point."""

from typing import Any

from ..choose import missed_tolerance
from ..errors import OverlapError
from ..kpoints import Mesh
from ..linalg.overlap_faults import refusal
from ..linalg.warm_start import WarmStart
from ..problem.crystal import accept_crystal, is_periodic, no_cells
from ..problem.filling import Request
from ..problem.inputs import accept, own_columns
from ..results import DensityResult
from ..runtime.run import Run
from . import cost
from .records import Extras
from .result import cause_of_a_miss, density_result
from .solve import METHODS, checked, prepare, solve


def at_one_point(
    run: Run,
    hamiltonian: Any,
    overlap: Any,
    patterns: tuple[Any, Any],
    kpoint: Any,
    request: Request,
    extras: Extras,
    warm: WarmStart,
) -> DensityResult:
    """Collective. The arguments are the user's, and `patterns` are the pattern and its buffer."""
    crystal, point, h, s = None, Mesh.single(kpoint).points[0], hamiltonian, overlap
    if is_periodic(hamiltonian) or is_periodic(overlap):
        crystal = accept_crystal(run, hamiltonian, overlap)
        h, s = crystal.at(crystal.mesh(run, kpoint, None).points[0])
        if run.options.distributed:  # M(R) is whole on every rank, even so.
            h = [own_columns(each, run.comm) for each in h]
            s = None if s is None else own_columns(s, run.comm)
    elif (point % 1).any():
        raise no_cells("--kpoint")
    inputs = accept(run, h, s, *patterns, known=warm.found.get("patterns", {}))
    request, extras = checked(run, request, extras, inputs.n, len(inputs.channels))
    try:
        job = prepare(run, inputs, request, extras, warm)
        del inputs  # The engine has its own copy.
        warm.found["patterns"] = job.patterns.take_over(warm.found.get("patterns", {}))
        method, solution = solve(job, warm)
    except OverlapError as error:  # The refusal counts the directions in which S fails.
        crystal = crystal or accept_crystal(run, hamiltonian, overlap)
        raise refusal(run, crystal, point, error) from None

    if solution is None:
        precision = cost.precision(job, METHODS[method].is_chebyshev)
        facts = {"method": method, "precision": precision.name}
        result = DensityResult(run.report(job.space.stages.describe(), job.basis.describe(), facts))
    else:
        result = density_result(job, method, solution)
    if crystal:
        result.report["kpoint"] = point.tolist()
    if solution and solution.excess > 1:
        what, cause = solution.errors.text(run.tolerance), cause_of_a_miss(job, solution)
        raise missed_tolerance(run, solution.errors.estimate, what, cause, result)
    return result
