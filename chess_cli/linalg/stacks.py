"""Diagonalising a cell at many k-points: shared out over ranks, and in stacks over threads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..engine.rates import host_rates
from ..engine.table import ENGINES
from ..engine.team import Team
from ..errors import InputError
from ..forecast import fits
from ..k_loop import own_range
from ..problem.crystal import Crystal
from ..problem.occupation import DEGENERATE, span_of
from ..runtime.run import Run
from . import bloch
from .bounds import SINGULAR
from .overlap_faults import doubt, refusal

Result = TypeVar("Result")

# From this size on, BLAS's threads take one matrix together. Below, each thread takes its own.
_THREADED_LAPACK = 800
# Elements in one stack: enough to hide Python, and few enough to stay near the cache.
_STACK = 2**17
# H, S, Z, Z^H H Z, the eigenvectors, and LAPACK's copy and workspace.
_MATRICES = 8
# Seconds for each element, which LAPACK's unblocked routines and the copies take at small n.
_SMALL_SECONDS = 1e-7
# Seconds for the phase exp(2 pi i k.R) of one cell at one k-point.
_PHASE_SECONDS = 5e-8
# Bytes for each level, with its error and the copies that sorting and filling make; and for each
# k-point besides.
_LEVEL_BYTES, _POINT_BYTES = 110, 40
# With core states, a real spectrum is up to this many times as wide as its middle half.
_BULK = 100
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Stack:
    """The solution at consecutive k-points. Arrays start with [spin, k]."""

    points: slice
    #: Infinite for each direction of S that was dropped.
    levels: np.ndarray
    errors: np.ndarray
    #: [k], as in `bloch.Bases`.
    growth: np.ndarray
    #: With vectors: those, and the row norms of C^H S C - I and C^H H C - diag(e).
    vectors: list[np.ndarray]
    defects: list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class AllLevels:
    """[spin, k, level], on every rank."""

    levels: np.ndarray
    errors: np.ndarray
    #: What goes in the report.
    facts: dict[str, Any]
    #: Why rounding is larger than usual, if it is.
    doubt: str

    @property
    def span(self) -> float:
        return span_of(*self.facts["bounds"])


def middle_half(levels: np.ndarray) -> float:
    return float(np.ptp(np.quantile(levels[np.isfinite(levels)], [0.25, 0.75], method="lower")))


def bulk_of(span: float, middle: float) -> float:
    """The span without far outliers, such as a nearly singular S gives."""
    return min(span, _BULK * middle if middle > 1e-13 * span else span)


def _elements(crystal: Crystal) -> int:
    """What one k-point adds to a stack: a matrix, or a phase for each cell if those are more."""
    return max(crystal.n**2, *(len(matrix.cells) for matrix in crystal.matrices))


def levels_bytes(crystal: Crystal, points: np.ndarray) -> float:
    """What every rank takes to hold all levels of all k-points, and to fill them."""
    return (_LEVEL_BYTES * crystal.spins * crystal.n + _POINT_BYTES) * len(points)


def cost(
    run: Run, crystal: Crystal, points: np.ndarray, vectors: bool, kept: int = 0
) -> tuple[float, float]:
    """Collective. Seconds, and bytes on a rank, which keeps `kept` more numbers for each level."""
    n, is_complex = crystal.n, crystal.is_complex_at(points)
    rates = run.comm.broadcast(host_rates(run.threads) if run.comm.rank == 0 else None)
    each = rates.eigh_seconds(n, crystal.overlap is not None, vectors) * (
        3.5 if is_complex else 1.2
    )
    each += _SMALL_SECONDS * n * n * (1 + vectors) / run.threads
    cells = sum(len(matrix.cells) for matrix in crystal.matrices)
    each += _PHASE_SECONDS * cells * (1 + vectors) / crystal.spins / run.threads
    held = max(_elements(crystal), _STACK) * (1 if n >= _THREADED_LAPACK else run.threads)
    memory = 8 * (1 + is_complex) * (_MATRICES + crystal.spins - 1) * held
    own = math.ceil(len(points) / run.comm.size)
    memory += 8 * kept * crystal.spins * n * own
    return each * crystal.spins * own, memory + levels_bytes(crystal, points)


def can_verify(run: Run, crystal: Crystal, points: np.ndarray) -> bool:
    if not (room := fits(run, cost(run, crystal, points, True)[1])):
        run.warn("The comparison with LAPACK was left out, since the dense matrices do not fit.")
    return room


def over_stacks(
    run: Run, crystal: Crystal, count: int, label: str, work: Callable[[slice], Result]
) -> list[Result]:
    """Collective. `work` for each of this rank's stacks of k-points."""
    own, threaded = own_range(count, run.comm), crystal.n >= _THREADED_LAPACK
    size = max(min(_STACK // _elements(crystal), math.ceil(len(own) / run.threads)), 1)
    stacks = [slice(first, min(first + size, own.stop)) for first in own[::size]]
    with (
        run.timed("lapack", label),
        threadpool_limits(run.threads if threaded else 1, user_api="blas"),
        run.comm.together(),
    ):
        return Team(1 if threaded else run.threads).map(
            lambda _, points: work(points),
            stacks,
            lambda _, begun: run.progress(label, begun / len(stacks)),
        )


def solve_stack(
    run: Run,
    crystal: Crystal,
    points: np.ndarray,
    chosen: slice,
    threshold: float | None,
    vectors: bool,
) -> Stack:
    """Without vectors, the errors are a bound; if it is too large, they are measured."""
    points, s, bases = points[chosen], None, None
    if crystal.overlap is not None:
        s = crystal.overlap.dense_at(points)
        bases = checked_bases(run, crystal, points, s, threshold)
    growth = np.full(len(points), crystal.n) if bases is None else bases.growth
    levels, errors, states, defects = [], [], [], []
    for hamiltonian in crystal.hamiltonians:
        h = hamiltonian.dense_at(points)
        values, c = bloch.eigenpairs(h, bases, vectors)
        sizes = np.abs(np.where(np.isfinite(values), values, 0))
        error = (4 * _EPSILON * growth * sizes.max(axis=1))[:, None] * np.ones(crystal.n)
        bulk = bulk_of(
            span_of(values.min(), values[np.isfinite(values)].max()), middle_half(values[0])
        )
        if c is None and error.max() > min(run.tolerance, DEGENERATE) / 2 * bulk:
            values, c = bloch.eigenpairs(h, bases, True)
        if c is not None:
            skew, residual = bloch.defects(h, s, values, c)
            error = residual + sizes * skew + 4 * _EPSILON * sizes.max()
            states.append(c)
            defects.append((skew, residual))
        levels.append(values)
        errors.append(error)
    return Stack(chosen, np.array(levels), np.array(errors), growth, states, defects)


def checked_bases(
    run: Run, crystal: Crystal, points: np.ndarray, s: np.ndarray, threshold: float | None
) -> bloch.Bases:
    try:
        bases = bloch.orthonormal_bases(s, crystal.norms, threshold)
    except np.linalg.LinAlgError:
        worst = np.linalg.eigvalsh(s)[:, 0].argmin() if len(s) > 1 else 0
        raise refusal(run, crystal, points[worst]) from None
    if not bases.growth.max() < 1 / SINGULAR:
        raise refusal(run, crystal, points[bases.growth.argmax()])
    if bases.dropped.max() == crystal.n:
        raise InputError(
            f"--overlap-threshold {threshold:g} drops every direction of the overlap"
            f"{crystal.place(points[bases.dropped.argmax()])}. Give a smaller one."
        )
    return bases


def all_levels(
    run: Run,
    crystal: Crystal,
    points: np.ndarray,
    threshold: float | None,
    use_vectors: Callable[[Stack], None] | None = None,
) -> AllLevels:
    """Collective. `use_vectors` is shown each of this rank's stacks, in any thread."""

    def work(chosen: slice) -> tuple[np.ndarray, ...]:
        stack = solve_stack(run, crystal, points, chosen, threshold, use_vectors is not None)
        if use_vectors:
            use_vectors(stack)
        return stack.levels, stack.errors, stack.growth[None]

    own = over_stacks(run, crystal, len(points), "Diagonalising", work)
    parts = [stack for theirs in run.comm.allgather(own) for stack in theirs]
    levels, errors, growth = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    dropped = np.isinf(levels[0]).sum(axis=1)
    facts: dict[str, Any] = {
        "method": "lapack",
        "npl": 0,
        "engine": ENGINES[False].name,
        "precision": "float64",
        "bounds": [levels.min(), levels[np.isfinite(levels)].max()],
        "errors": {"polynomial": 0.0},
        "overlap": {"npl": 0, "bounds": None, "stages": []},
    }
    if threshold is not None:
        facts |= tell_of_dropped(run, crystal, points, threshold, dropped)
    if why := doubt(crystal, points[growth.argmax()], growth.max()):
        run.warn(why)
    return AllLevels(levels, errors, facts, why)


def tell_of_dropped(
    run: Run, crystal: Crystal, points: np.ndarray, threshold: float, dropped: np.ndarray
) -> dict[str, Any]:
    """Warn of the directions that were dropped at each k, and return the report's keys."""
    if dropped.any():
        where = f" at {np.count_nonzero(dropped)} of the {len(points)} k-points solved, at most"
        run.warn(
            f"Directions of the overlap below {threshold:g} were dropped"
            f"{where if len(points) > 1 else ':'} {dropped.max()} of {crystal.n}"
            f"{crystal.place(points[dropped.argmax()])}. Levels are numbered among those left."
        )
    return {"overlap_threshold": threshold, "dropped_directions": dropped.max()}
