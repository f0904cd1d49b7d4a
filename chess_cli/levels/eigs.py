"""The command `eigs`: levels of one k-point, by their numbers or in an interval."""

from functools import partial
from typing import Any

import numpy as np

from ..check import verify
from ..k_loop import sampling
from ..kpoints import Mesh
from ..linalg.warm_start import WarmStart
from ..problem import filling
from ..problem.crystal import Crystal
from ..results import EigenvalueResult
from ..runtime.run import Run
from .diagonalise import Diagonalised
from .fermi import fill_bands
from .finder import Finder, Vectors
from .job import Job
from .selection import Question, Request
from .solve import Answer, solve

# Levels within this many of the HOMO are found together with it.
_NEAR_HOMO = 32

#: An answer whose value lists the numbers of the chosen levels, for each spin.
Chosen = Answer[list[list[int]]]


def eigenvalues(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    question: Question,
    overlap_threshold: float | None,
    warm: WarmStart,
) -> EigenvalueResult:
    request = Request(question, run, crystal, mesh.points)
    job = Job(
        run, crystal, mesh.points, request.likely_indices, run.tolerance, overlap_threshold, warm
    )
    job.interval, job.vectors, job.settings = request.interval, question.vectors, request.settings
    job.by_moments, job.width = request.by_moments, request.width
    method, answer = solve(job, partial(_chosen, request))

    facts: dict[str, Any] = dict.fromkeys(("spins", "residuals", "width"))
    facts |= {"indices": [], "eigenvalues": [], "overlap": {"npl": 0, "bounds": None, "stages": []}}
    facts |= sampling(crystal, mesh) | {"method": method}
    if answer is None:
        return EigenvalueResult(run.report(facts, job.foreseen))
    result = _result(answer, facts | {"nnz": crystal.nnz_at(mesh.points[0], run.comm)})
    low, high = result.report["overlap"]["bounds"] or (1, 1)
    if result.report["width"] is None and crystal.overlap is not None:
        answer.finder.cause += f" The overlap's condition number, {high / low:.1e}, amplifies it."
    answer.require_tolerance(result)
    return result


def _chosen(request: Request, finder: Finder) -> Chosen:
    """Number the levels that were asked for. Asking for their errors makes the finder solve."""
    spins, errors = range(finder.crystal.spins), [0.0]
    if request.interval:
        found = [finder.within(spin, request.interval) for spin in spins]
        indices, errors = [own for own, _ in found], [intrusion for _, intrusion in found]
    else:
        homos = (
            _common_homos(request, finder) if request.shares_mu else [request.occupied] * len(spins)
        )
        indices = request.indices(finder.size, homos, finder.run.note)
    errors += [finder.error(spin, indices[spin]) for spin in spins]
    return Answer(finder, indices, max(errors), request.held)


def _common_homos(request: Request, finder: Finder) -> list[int]:
    """The HOMO numbers of two spins with one Fermi level. Equal levels are shared evenly."""
    states, n = request.occupied, finder.size
    for spin, homo in enumerate(finder.likely_homos([0, 1], states)):
        near = {homo, homo + 1, *(i for i in request.about(homo) if abs(i - homo) < _NEAR_HOMO)}
        finder.get(spin, sorted(i for i in near if 1 <= i <= n))
    at_zero_kelvin = filling.Request(states, None, None, 1, None, None, None, False)
    (filled,) = fill_bands(finder, Mesh(finder.points, np.ones(1, int)), at_zero_kelvin)
    ups = int(filled.states[0] + 0.5 + 1e-3)
    return [ups, states - ups]


def _result(answer: Chosen, facts: dict[str, Any]) -> EigenvalueResult:
    finder, by_spin = answer.finder, list(enumerate(answer.value))
    run, crystal = finder.run, finder.crystal
    values = np.concatenate([finder.get(*each)[0] for each in by_spin])
    indices = np.concatenate(answer.value).astype(int)
    spins = np.repeat([1, 2], list(map(len, answer.value))) if crystal.spins == 2 else None
    vectors = rows = None
    if finder.job.vectors:
        with run.timed("assembly"):
            vectors, rows, residuals = _assembled(
                finder, [finder.eigenvectors(*e) for e in by_spin]
            )
    else:
        residuals = np.concatenate([finder.residuals(*each) for each in by_spin])
    facts |= finder.describe()
    errors = {"estimate": answer.error}
    errors["tolerance"] = run.tolerance if answer.is_held_to_tolerance else None  # type: ignore[assignment]
    if run.options.verify:
        errors |= _verified(answer, values)
    found = {
        "indices": indices,
        "eigenvalues": values,
        "spins": spins,
        "residuals": None if facts["width"] else residuals,
        "converged": answer.excess <= 1,
        "errors": errors,
    }
    return EigenvalueResult(run.report(facts, found), values, indices, vectors, rows, spins)


def _verified(answer: Chosen, values: np.ndarray) -> dict[str, Any]:
    """The round trip Z^T S Z = I, and the paper's measure: the mean difference from LAPACK."""
    errors = verify.not_measured("lapack") | answer.finder.round_trip()
    if exact := Diagonalised.to_compare_with(answer.finder):
        theirs = np.concatenate([exact.get(*each)[0] for each in enumerate(answer.value)])
        differences = np.abs(values - theirs)
        errors["lapack"] = differences.max(initial=0)
        errors["lapack_mean"] = differences.sum() / max(len(values), 1)
    return errors


def _assembled(finder: Finder, by_spin: list[Vectors]) -> Vectors:
    """All spins' eigenvectors in the user's order, each with its largest element positive."""
    comm, rows = finder.run.comm, by_spin[0].rows
    dtype = complex if finder.crystal.is_complex_at(finder.points) else float
    vectors = np.hstack([each.block for each in by_spin], dtype=dtype)

    def largest(block: np.ndarray) -> np.ndarray:
        return np.take_along_axis(block, np.abs(block).argmax(axis=0)[None], axis=0)

    (peaks,) = largest(np.concatenate(comm.allgather(largest(vectors) if len(rows) else vectors)))
    vectors /= peaks / np.abs(peaks)
    if not finder.run.options.distributed:
        rows, vectors = comm.concatenate(rows), comm.concatenate(vectors)
    order = np.argsort(rows)
    return Vectors(vectors[order], rows[order], np.concatenate([e.residuals for e in by_spin]))
