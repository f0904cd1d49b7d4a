"""The dense eigensolver's loop over k: H(k) c = e S(k) c, shared out over the ranks.

Each thread takes a stack of small matrices at a time, and all threads take a large one together.
A molecule is a cell with one k-point, for which the first rank has the cores of its whole node.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from ..chebyshev.series import EPSILON
from ..choose import fits
from ..engine import Eigensystem, InverseFactors, inverse_factors
from ..engine.cost import diagonalisation_bytes
from ..engine.rates import host_rates
from ..engine.table import ENGINES
from ..engine.team import Team
from ..errors import InputError
from ..parallel.communicator import own_range
from ..parallel.first_rank import node_threads, on_node_cores
from ..problem.crystal import Crystal
from ..problem.occupation import DEGENERATE, span_of
from ..runtime.run import Run
from .bounds import SINGULAR
from .overlap_faults import dropped_directions, near_singularity, refusal
from .shift_invert import largest_eigenvalue

Result = TypeVar("Result")

# From this size on, the threads take one matrix together.
_LARGE = 800
# Elements in one stack: enough to hide Python, and few enough to stay near the cache.
_STACK = 2**17
# H, S, Z, Z^H H Z, the eigenvectors, and LAPACK's copy and workspace.
_MATRICES = 8
# Bytes for each element that a second spin's large real matrix keeps: Y, and the triangle of Q.
_SPIN_BYTES = 12
# Seconds for each element, which LAPACK's unblocked routines and the copies take at small n.
_SMALL_SECONDS = 1e-7
# Seconds for the phase exp(2 pi i k.R) of one cell at one k-point.
_PHASE_SECONDS = 5e-8
# Bytes for each level, with its error and the copies that sorting and filling make; and for each
# k-point besides.
_LEVEL_BYTES, _POINT_BYTES = 110, 40
# With core states, a real spectrum is up to this many times as wide as its middle half.
_BULK = 100


@dataclass(frozen=True)
class Stack:
    """The solution at consecutive k-points. Arrays start with [spin, k]."""

    points: slice
    #: Infinite for each direction of S that was dropped.
    levels: np.ndarray
    errors: np.ndarray
    #: [k]: the trace of S^-1, for functions of length 1. Rounding errors grow by this much.
    growth: np.ndarray
    #: [spin], if vectors were asked for.
    systems: list[Eigensystem]
    #: If the job has only this k-point: about the ends of the spectrum of S with a unit diagonal.
    overlap_bounds: list[float] | None


@dataclass(frozen=True)
class AllLevels:
    """[spin, k, level], on every rank."""

    levels: np.ndarray
    errors: np.ndarray
    #: What goes in the report.
    facts: dict[str, Any]
    #: Why rounding is larger than usual, if it is.
    cause: str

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
    threads = _threads(run, crystal, len(points))
    rates = run.comm.broadcast(host_rates(threads) if run.comm.rank == 0 else None)
    each = rates.eigh_seconds(n, crystal.overlap is not None, vectors)
    if n >= _LARGE and not is_complex:
        memory = diagonalisation_bytes(n) + _SPIN_BYTES * n * n * (crystal.spins - 1)
    else:
        each *= 3.5 if is_complex else 1.2
        each += _SMALL_SECONDS * n * n * (1 + vectors) / threads
        held = max(_elements(crystal), _STACK) * (1 if n >= _LARGE else threads)
        memory = 8 * (1 + is_complex) * (_MATRICES + crystal.spins - 1) * held
    cells = sum(len(matrix.cells) for matrix in crystal.matrices)
    each += _PHASE_SECONDS * cells * (1 + vectors) / crystal.spins / threads
    own = math.ceil(len(points) / run.comm.size)
    memory += 8 * kept * crystal.spins * n * own
    return each * crystal.spins * own, memory + levels_bytes(crystal, points)


def can_verify(run: Run, crystal: Crystal, points: np.ndarray) -> bool:
    if not (room := fits(run, cost(run, crystal, points, True)[1])):
        run.warn("The comparison with LAPACK was left out, since the dense matrices do not fit.")
    return room


def _threads(run: Run, crystal: Crystal, count: int) -> int:
    """Collective. While the first rank solves a single large matrix, the others only wait."""
    is_alone = count == 1 and crystal.n >= _LARGE
    return node_threads(run.comm, run.threads) if is_alone else run.threads


class Stacks:
    """The k-points of a job, which each rank cuts into stacks. Making it is collective."""

    def __init__(
        self, run: Run, crystal: Crystal, points: np.ndarray, threshold: float | None
    ) -> None:
        """Directions of S with an eigenvalue below the `threshold` are dropped."""
        self._run, self._crystal, self._points, self._threshold = run, crystal, points, threshold
        self._threads, self._is_large = _threads(run, crystal, len(points)), crystal.n >= _LARGE
        self._team = Team(self._threads)

    def for_each(self, label: str, work: Callable[[slice], Result]) -> list[Result]:
        """Collective. `work` for each of this rank's stacks."""
        run, threads, own = self._run, self._threads, own_range(len(self._points), self._run.comm)
        size = max(min(_STACK // _elements(self._crystal), math.ceil(len(own) / threads)), 1)
        stacks = [slice(first, min(first + size, own.stop)) for first in own[::size]]
        with (
            run.timed("lapack", label),
            on_node_cores(run.comm) if stacks and threads > run.threads else nullcontext(),
            threadpool_limits(threads if self._is_large else 1, user_api="blas"),
            run.comm.together(),
        ):
            return Team(1 if self._is_large else threads).map(
                lambda _, points: work(points),
                stacks,
                lambda _, begun: run.progress(label, begun / len(stacks)),
            )

    def all_levels(self, use_vectors: Callable[[Stack], None] | None = None) -> AllLevels:
        """Collective. `use_vectors` is shown each of this rank's stacks, in any thread."""

        def work(chosen: slice) -> Stack:
            stack = self.solve(chosen, use_vectors is not None)
            if use_vectors:
                use_vectors(stack)
            return replace(stack, systems=[])

        run, crystal, points = self._run, self._crystal, self._points
        by_rank = run.comm.allgather(self.for_each("Diagonalising", work))
        stacks = [stack for theirs in by_rank for stack in theirs]
        levels = np.concatenate([stack.levels for stack in stacks], axis=1)
        errors = np.concatenate([stack.errors for stack in stacks], axis=1)
        growth = np.concatenate([stack.growth for stack in stacks])
        facts: dict[str, Any] = {
            "npl": 0,
            "engine": ENGINES[False].name,
            "precision": "float64",
            "bounds": [levels.min(), levels[np.isfinite(levels)].max()],
            "errors": {"polynomial": 0.0},
            "overlap": {"npl": 0, "bounds": stacks[0].overlap_bounds, "stages": []},
        }
        if self._threshold is not None:
            dropped = np.isinf(levels[0]).sum(axis=1)
            facts |= {"overlap_threshold": self._threshold, "dropped_directions": dropped.max()}
            if dropped.any():
                run.warn(dropped_directions(crystal, points, self._threshold, dropped))
        if why := near_singularity(crystal, points[growth.argmax()], growth.max()):
            run.warn(why)
        return AllLevels(levels, errors, facts, why)

    def solve(self, chosen: slice, vectors: bool) -> Stack:
        """Without vectors, the errors are a bound; if that is too large, they are measured."""
        crystal, points = self._crystal, self._points[chosen]
        hamiltonians: list[Any]
        s: Any
        if self._is_large:  # One k-point, whose matrices stay sparse until LAPACK needs them.
            hamiltonians, s = crystal.at(points[0])
        else:
            hamiltonians = [h.dense_at(points) for h in crystal.hamiltonians]
            s = None if crystal.overlap is None else crystal.overlap.dense_at(points)
        is_real = not any(map(np.iscomplexobj, [*hamiltonians, s]))
        team = self._team if self._is_large and is_real else None
        z, growth = None, np.full(len(points), crystal.n)
        if s is not None:
            z, growth = self._inverse_factors(points, _dense(s), team)
        levels, errors, systems = [], [], []
        for h in hamiltonians:
            system = Eigensystem(_dense(h), z, team)
            error = None if vectors else self._levels_alone(system, growth)
            if error is None:
                system.find_vectors()
                probes = system.probes()
                system.measure(_times(h, probes), _times(s, probes))
                error = system.defects.of_levels()
            levels.append(system.levels)
            errors.append(error)
            systems += [system] if vectors else []
        bounds = _overlap_bounds(crystal, s, z) if len(self._points) == 1 else None
        return Stack(chosen, np.array(levels), np.array(errors), growth, systems, bounds)

    def _levels_alone(self, system: Eigensystem, growth: np.ndarray) -> np.ndarray | None:
        """Find the levels. Returns the bound on their rounding errors, unless it is too large."""
        system.find_levels()
        levels, kept = system.levels, np.isfinite(system.levels)
        bound = 4 * EPSILON * growth * np.abs(np.where(kept, levels, 0)).max(axis=1)
        bulk = bulk_of(span_of(levels.min(), levels[kept].max()), middle_half(levels[0]))
        if bound.max() > min(self._run.tolerance, DEGENERATE) / 2 * bulk:
            return None
        return np.broadcast_to(bound[:, None], levels.shape)

    def _inverse_factors(
        self, points: np.ndarray, s: np.ndarray, team: Team | None
    ) -> tuple[InverseFactors, np.ndarray]:
        """Z and the `growth`, or an error that says what is wrong with S."""
        run, crystal, threshold = self._run, self._crystal, self._threshold
        try:
            z = inverse_factors(s, threshold, team)
        except np.linalg.LinAlgError:
            worst = np.linalg.eigvalsh(s)[:, 0].argmin() if len(s) > 1 else 0
            raise refusal(run, crystal, points[worst]) from None
        # The lengths are those of the functions themselves, which a Bloch sum may all but cancel.
        growth = z.inverse_diagonal @ crystal.norms
        if not growth.max() < 1 / SINGULAR:
            raise refusal(run, crystal, points[growth.argmax()])
        if z.dropped.max() == crystal.n:
            raise InputError(
                f"--overlap-threshold {threshold:g} drops every direction of the overlap"
                f"{crystal.place(points[z.dropped.argmax()])}. Give a smaller one."
            )
        return z, growth


def _dense(matrices: Any) -> np.ndarray:
    """SciPy spreads a matrix out in Fortran's order. Its adjoint is the same matrix in C's."""
    return matrices.toarray().T.conj()[None] if scipy.sparse.issparse(matrices) else matrices


def _times(matrices: Any, vectors: np.ndarray) -> np.ndarray:
    if matrices is None:
        return vectors
    return (matrices @ vectors[0])[None] if scipy.sparse.issparse(matrices) else matrices @ vectors


def _overlap_bounds(crystal: Crystal, s: Any, z: InverseFactors | None) -> list[float]:
    if z is None:
        return [1.0, 1.0]
    lengths = np.sqrt(np.where(crystal.norms > 0, crystal.norms, 1))[:, None]
    start = np.random.default_rng(0).standard_normal((crystal.n, 1)).astype(s.dtype)

    def scaled(x: np.ndarray) -> np.ndarray:
        return _times(s, (x / lengths)[None])[0] / lengths

    def inverse(x: np.ndarray) -> np.ndarray:
        return lengths * z.times(z.adjoint_times((lengths * x)[None]))[0]

    return [1 / largest_eigenvalue(inverse, start), largest_eigenvalue(scaled, start)]
