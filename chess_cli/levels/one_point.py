"""One k-point of a crystal, or plain matrices, for the solvers that know no k."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csc_array

from ..errors import OverlapError
from ..forecast import Prediction, announce
from ..k_loop import PartRun, own_range, sampling
from ..kpoints import Mesh
from ..linalg import bloch, stacks
from ..linalg.overlap_faults import refusal
from ..problem.crystal import accept_crystal, is_periodic, no_cells
from ..results import EigenvalueResult, Result
from ..runtime.run import Run
from .choice import check_threshold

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


def without_null_space(
    run: Run,
    hamiltonian: Any,
    overlap: Any,
    kpoint: Any,
    threshold: float,
    solve: Callable[[Run, Any], EigenvalueResult],
) -> EigenvalueResult:
    """Collective. `solve(run, Z^H H Z)`, where Z spans the directions of S above the threshold."""
    check_threshold(run, threshold)
    crystal = accept_crystal(run, hamiltonian, overlap).gathered(run.comm)
    mesh = crystal.mesh(run, kpoint, None)
    announce(run, Prediction("lapack", 0, *stacks.cost(run, crystal, mesh.points, True)))
    if run.options.dry_run:
        return EigenvalueResult(run.report({"method": "lapack"}))

    def kept_directions(chosen: slice) -> np.ndarray:
        s = (
            np.eye(crystal.n)[None]
            if crystal.overlap is None
            else crystal.overlap.dense_at(mesh.points)
        )
        bases = stacks.checked_bases(run, crystal, mesh.points, s, threshold)
        return bases.z[0, :, : crystal.n - bases.dropped[0]]

    found = stacks.over_stacks(run, crystal, 1, "Diagonalising S", kept_directions)
    z = run.comm.broadcast(found[0] if found else None)
    reduced = [bloch.adjoint(z) @ (h @ z) for h in crystal.at(mesh.points[0])[0]]
    with PartRun(run, run.command, method="lapack", distributed=False) as own:
        result = solve(own, [(h + bloch.adjoint(h)) / 2 for h in reduced])
    facts = stacks.tell_of_dropped(run, crystal, mesh.points, threshold, np.diff(z.shape[::-1]))
    theirs = result.report.keys() - {"n", "warnings", "timings", "prediction", "peak_memory_bytes"}
    report = run.report({key: result.report[key] for key in theirs}, facts, sampling(crystal, mesh))
    if result.vectors is None:
        return replace(result, report=report)
    rows = np.array(own_range(crystal.n, run.comm) if run.options.distributed else range(crystal.n))
    return replace(result, report=report, vectors=z[rows] @ result.vectors, rows=rows)
