"""A single k-point goes straight to the solver of one matrix, whose result is the whole K(k)."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..errors import OverlapError
from ..kpoints import Mesh
from ..linalg.overlap_faults import refusal
from ..problem.crystal import accept_crystal, is_periodic, no_cells
from ..problem.inputs import own_columns
from ..results import Result
from ..runtime.run import Run

Found = TypeVar("Found", bound=Result)


def at_one_point(
    run: Run, hamiltonian: Any, overlap: Any, kpoint: Any, solve: Callable[[Any, Any], Found]
) -> Found:
    """Collective. `solve(H, S)`, with an error that counts the directions in which S fails."""
    crystal, mesh, matrices = None, Mesh.single(kpoint), (hamiltonian, overlap)
    if is_periodic(hamiltonian) or is_periodic(overlap):
        crystal = accept_crystal(run, hamiltonian, overlap)
        channels, s = crystal.at(crystal.mesh(run, kpoint, None).points[0])
        if run.options.distributed:  # M(R) is whole on every rank, even so.
            channels = [own_columns(h, run.comm) for h in channels]
            s = None if s is None else own_columns(s, run.comm)
        matrices = channels, s
    elif (mesh.points % 1).any():
        raise no_cells("--kpoint")
    try:
        result = solve(*matrices)
    except OverlapError as error:
        crystal = crystal or accept_crystal(run, hamiltonian, overlap)
        raise refusal(run, crystal, mesh.points[0], error) from None
    if crystal:
        result.report["kpoint"] = mesh.points[0].tolist()
    return result
