"""A single k-point goes straight to the solver of one matrix, whose result is the whole K(k)."""

from collections.abc import Callable
from typing import Any, TypeVar

from scipy.sparse import csc_array

from ..errors import OverlapError
from ..k_loop import own_range
from ..kpoints import Mesh
from ..linalg.overlap_faults import refusal
from ..problem.crystal import accept_crystal, is_periodic, no_cells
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
        matrices = [_share(run, h) for h in channels], None if s is None else _share(run, s)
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


def _share(run: Run, whole: csc_array) -> csc_array:
    """M(R) is whole on every rank, even where plain matrices would be shares."""
    if not run.options.distributed or run.comm.size == 1:
        return whole
    own = own_range(whole.shape[1], run.comm)
    starts = whole.indptr.clip(whole.indptr[own.start], whole.indptr[own.stop])
    entries = slice(starts[0], starts[-1])
    return csc_array((whole.data[entries], whole.indices[entries], starts - starts[0]), whole.shape)
