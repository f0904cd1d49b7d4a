"""The command `eigs`: levels of one k-point, by their numbers or in an interval."""

from functools import partial
from typing import Any

import numpy as np

from ..arguments import ordered_pair, positive
from ..chebyshev.series import Interval
from ..check import verify
from ..errors import InputError
from ..k_loop import sampling
from ..kpoints import Mesh
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..problem.filling import Request, checked_electrons, electrons_per_state
from ..problem.projections import Projections
from ..results import EigenvalueResult
from ..runtime.run import Run
from .diagonalise import Diagonalised
from .fermi import fill_bands, likely_homos
from .finder import Finder, Vectors
from .job import Job
from .polynomials import foreseen
from .selection import REFINED, Numbers, Question, Selection, flattened, occupied_states
from .solve import Answer, solve
from .weights import localisation

# Up to this size, half occupation at the default width takes about a second. It cannot meet a finer
# tolerance than the second figure, even for an isolated level.
_LARGEST_FOR_MOMENTS, _FINEST_FOR_MOMENTS = 500, 1e-5
# Until the spectrum has been seen, an interval is taken to hold so many levels.
_LEVELS_IN_AN_INTERVAL = "1-40"
# Levels within this many of the HOMO are found together with it.
_NEAR_HOMO = 32


def eigenvalues(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    question: Question,
    overlap_threshold: float | None,
    warm: WarmStart,
    projections: Projections | None = None,
    atoms: np.ndarray | None = None,
) -> EigenvalueResult:
    """With `projections`, even empty ones, `atoms` also give the atoms that each level lives on."""
    if (question.indices is None) == (question.interval is None):
        raise InputError("Give either --indices or --interval, and not both.")
    interval = None if question.interval is None else ordered_pair(question.interval, "--interval")
    selection = Selection(_LEVELS_IN_AN_INTERVAL if interval else question.indices)
    width = None if question.width is None else positive(question.width, "--width")
    occupied = _occupied(question, selection, crystal)
    if not (interval or _shares_mu(selection, crystal)):
        selection.check(crystal.n, [occupied])

    if projections and atoms is not None:
        projections = projections.with_atoms(atoms)
    if refine := question.refine or question.vectors or bool(projections and projections.count):
        run.tolerance = min(run.tolerance, REFINED)
    # With --width or --method series, half occupation's error is only reported, unless a tolerance
    # or a refinement was asked for too.
    wants_moments = width is not None or run.options.follows_paper
    is_held = refine or run.options.tolerance is not None or not wants_moments
    size = crystal.n * (1 + crystal.is_complex_at(mesh.points))
    moments_suffice = size <= _LARGEST_FOR_MOMENTS and run.tolerance >= _FINEST_FOR_MOMENTS
    job = Job(
        run,
        crystal,
        mesh.points,
        selection.existing(crystal.n, occupied // crystal.spins),
        run.tolerance,
        overlap_threshold,
        warm,
        projections=projections,
        interval=Interval(*interval) if interval else None,
        vectors=question.vectors,
        by_moments=not refine and (wants_moments or (moments_suffice and run.options.is_auto)),
        width=width,
        is_held_to_tolerance=is_held,
        checkpoint_key=[interval or selection.ranges, occupied, width, refine, is_held],
    )
    method, answer = solve(job, _in_interval if interval else partial(_chosen, selection, occupied))

    facts: dict[str, Any] = dict.fromkeys(("spins", "residuals", "width"))
    facts |= {"indices": [], "eigenvalues": [], "overlap": {"npl": 0, "bounds": None, "stages": []}}
    facts |= sampling(crystal, mesh) | {"method": method}
    if answer is None:
        return EigenvalueResult(run.report(facts, foreseen(job)))
    result = _result(answer, facts | {"nnz": crystal.nnz_at(mesh.points[0], run.comm)})
    low, high = result.report["overlap"]["bounds"] or (1, 1)
    if result.report["width"] is None and crystal.overlap is not None:
        answer.finder.cause += f" The overlap's condition number, {high / low:.1e}, amplifies it."
    answer.require_tolerance(result)
    return result


def _occupied(question: Question, selection: Selection, crystal: Crystal) -> int:
    """The states that hold electrons in all spins together, or 0 if the selection needs none."""
    per_state = electrons_per_state(question.spin_degeneracy, crystal.spins)
    if not selection.needs_electrons:
        return 0
    if question.electrons is None:
        raise InputError(
            "homo and lumo need the electron count. Give --electrons, or number the "
            "eigenvalues from 1."
        )
    electrons = checked_electrons(question.electrons, per_state * crystal.spins * crystal.n)
    return occupied_states(electrons / per_state)


def _shares_mu(selection: Selection, crystal: Crystal) -> bool:
    """Whether two spins have to find their HOMOs from a common Fermi level."""
    return selection.needs_electrons and crystal.spins == 2


def _in_interval(finder: Finder) -> Answer[Numbers]:
    assert finder.job.interval
    found = [finder.within(spin, finder.job.interval) for spin in range(finder.crystal.spins)]
    numbers, intrusion = [own for own, _ in found], max(each for _, each in found)
    return Answer(finder, numbers, max(intrusion, finder.largest_error(numbers)))


def _chosen(selection: Selection, occupied: int, finder: Finder) -> Answer[Numbers]:
    """Number the levels that were asked for. Asking for their error makes the finder solve."""
    n, shares_mu = finder.size, _shares_mu(selection, finder.crystal)
    homos = [occupied] * finder.crystal.spins
    if shares_mu:
        homos = _common_homos(selection, occupied, finder)
    selection.check(n, homos)
    for name, homo in zip(("up", "down"), homos, strict=False):
        if shares_mu and homo in (0, n):
            state, lacking = ("full", "LUMO") if homo else ("empty", "HOMO")
            finder.run.note(f"Spin {name} is {state}, and has no {lacking}.")
    numbers = [selection.existing(n, homo) for homo in homos]
    return Answer(finder, numbers, finder.largest_error(numbers))


def _common_homos(selection: Selection, occupied: int, finder: Finder) -> list[int]:
    """The HOMO numbers of two spins with one Fermi level. Equal levels are shared evenly."""
    n = finder.size
    for spin, homo in enumerate(likely_homos(finder, [0, 1], occupied)):
        wanted = {homo, homo + 1, *selection.existing(n, homo)}
        finder.get(spin, sorted(i for i in wanted if 1 <= i <= n and abs(i - homo) < _NEAR_HOMO))
    mesh = Mesh(finder.points, np.ones(1, int))
    (filled,) = fill_bands(finder, mesh, Request(occupied, spin_degeneracy=1))
    ups = int(filled.states[0] + 0.5 + 1e-3)  # The nearest whole number. A tie goes to spin up.
    return [ups, occupied - ups]


def _result(answer: Answer[Numbers], facts: dict[str, Any]) -> EigenvalueResult:
    finder, numbers, job = answer.finder, answer.value, answer.finder.job
    (values,), (indices, spins) = finder.table(numbers), flattened(numbers)
    vectors = rows = None
    if job.vectors:
        with job.run.timed("assembly"):
            vectors, rows, residuals = _eigenvectors(finder, numbers)
    else:
        residuals = np.concatenate([finder.residuals(*each) for each in enumerate(numbers)])
    facts |= answer.describe() | {"indices": indices, "eigenvalues": values, "spins": spins}
    facts["residuals"] = None if facts["width"] else residuals
    if job.projections and job.groups:
        (by_group,), labelled = finder.weights_table(numbers), len(job.projections.labels)
        facts["weights"] = job.projections.by_label(by_group)
        facts |= localisation(by_group[:, labelled:]) if job.groups > labelled else {}
    errors = {"tolerance": job.tolerance if finder.is_held_to_tolerance else None}
    if job.run.options.verify:
        errors |= verify.not_measured("lapack") | finder.round_trip()
    if exact := Diagonalised.to_verify(finder):
        # The paper's measure is the mean difference.
        differences = np.abs(values - exact.table(numbers)[0])
        errors["lapack"] = differences.max(initial=0)
        errors["lapack_mean"] = differences.sum() / max(len(values), 1)
    report = job.run.report(facts, {"errors": errors})
    weighed = facts.get("weights", {}), facts.get("participation")
    return EigenvalueResult(report, values, indices, vectors, rows, spins, *weighed)


def _eigenvectors(finder: Finder, numbers: Numbers) -> Vectors:
    """Those of all spins in the user's order, each with its largest element positive."""
    by_spin = [finder.eigenvectors(*each) for each in enumerate(numbers)]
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
