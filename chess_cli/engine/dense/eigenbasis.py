"""H C = S C diag(energies) by LAPACK, on the first rank with all the cores of its node.

With Z^T S Z = I from Cholesky's factor, Z^T H Z = Q T Q^T for a tridiagonal T, whose
eigenvectors Y give C = Z Q Y. Only the vectors that a result needs are taken back through Q and Z.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from ...parallel.communicator import Communicator
from ...parallel.first_rank import node_threads, on_node_cores
from .. import tiles
from ..eigen import tridiagonal_eigenpairs
from ..interface import DOUBLE, Eigenbasis, Engine, Factor, Meter, Rows
from ..layout import Layout
from ..team import Team
from .cholesky import CholeskyFactor, cholesky_factor
from .reflectors import Reflectors
from .rows import DenseRows
from .symmetric import symmetric_product

Result = TypeVar("Result")

# Random mixtures of the eigenvectors show the residuals of all of them.
_MIXTURES = 8
# Below this size, BLAS loses more by waiting for its threads than it gains.
_THREADED_LAPACK = 600
# A weight below this part of the largest changes nothing but the rounding.
_NEGLIGIBLE = 1e-18


class FirstRank:
    """A dense engine for whole matrices on the first rank, in the numbering of another engine."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.layout = engine, engine.layout
        threads = node_threads(self.layout.comm, self.layout.team.size)
        self.team = self.layout.team if threads == self.layout.team.size else Team(threads)
        self.dense = Meter(
            Layout(
                Communicator(), self.team, np.arange(self.layout.n), np.array([0, self.layout.n]), 1
            )
        )

    def run(self, work: Callable[[], Result]) -> Result | None:
        """Collective. Do the work on the first rank. A LinAlgError is raised on all."""
        comm, result, failure = self.layout.comm, None, None
        with comm.together():
            if comm.rank == 0:
                with on_node_cores(comm):
                    try:
                        result = work()
                    except np.linalg.LinAlgError as error:
                        failure = str(error)
        if (failure := comm.broadcast(failure)) is not None:
            raise np.linalg.LinAlgError(failure)
        return result

    @contextmanager
    def threaded_lapack(self, wanted: bool = True) -> Iterator[None]:
        """SciPy has a BLAS of its own, which no limit reaches until it is loaded."""
        import scipy.linalg  # noqa: F401

        large = wanted and self.layout.n >= _THREADED_LAPACK
        with threadpool_limits(self.team.size if large else 1, user_api="blas"):
            yield

    def gather(self, block: np.ndarray) -> np.ndarray:
        """All rows of a block on the first rank, and none on the others."""
        parcels = [part for (part,) in self.layout.comm.exchange({0: [block]}).values()]
        return parcels[0] if len(parcels) == 1 else np.concatenate([block[:0], *parcels])

    def scatter(self, whole: np.ndarray | None) -> np.ndarray:
        pieces = [] if whole is None else np.split(whole, self.layout.cuts[1:-1])
        return self.layout.comm.exchange({rank: [p] for rank, p in enumerate(pieces)})[0][0]

    def gather_rows(self, rows: Rows) -> DenseRows:
        values = rows.values if isinstance(rows, DenseRows) else rows.local().toarray()
        return DenseRows(self.dense.layout, self.gather(values))

    def scatter_rows(self, whole: np.ndarray | None) -> Rows:
        layout = self.layout
        if whole is None:
            return self.engine.distribute(scipy.sparse.csc_array((layout.n, layout.n)))
        whole = whole[np.ix_(layout.position, layout.position)]
        return self.engine.distribute(DenseRows(self.dense.layout, whole).share())


class Reduction:
    """Z^T H Z on the first rank, and the ways between its vectors and the engine's. Collective.

    On the dense engine all ranks share the work with Z. Raises LinAlgError on all ranks if S is not
    positive definite.
    """

    def __init__(self, engine: Engine, h: Rows, s: Rows | None, known: Factor | None) -> None:
        self.first = first = FirstRank(engine)
        self._h, self._shared = h, not engine.screens
        self._z: Factor | None = None
        if s is not None and not engine.screens:
            self._z = known if isinstance(known, CholeskyFactor) else cholesky_factor(engine, s)
        elif s is not None:
            whole = first.gather_rows(s)
            self._z = first.run(lambda: cholesky_factor(first.dense, whole))

    def matrix(self) -> np.ndarray:
        """A new array, which has no rows on the other ranks."""
        first, z = self.first, self._z
        if z and self._shared:
            return first.gather(z.to_orthonormal(self._h, 0, DOUBLE))
        whole = first.gather_rows(self._h)
        reduced = first.run(
            lambda: z.to_orthonormal(whole, 0, DOUBLE) if z else whole.values.copy()
        )
        return whole.values if reduced is None else cast(np.ndarray, reduced)

    def inward(self, vectors: np.ndarray) -> np.ndarray:
        """Z^T vectors, whole on the first rank."""
        vectors, z = vectors.astype(float, copy=False), self._z
        if z and self._shared:
            return self.first.gather(z.transpose_times(vectors))
        whole = self.first.gather(vectors)
        return z.transpose_times(whole) if z else whole

    def outward(self, whole: np.ndarray | None) -> np.ndarray:
        """This rank's rows of Z times the first rank's vectors."""
        first, z = self.first, self._z
        if z and self._shared:
            return z.times(first.scatter(whole))
        return first.scatter(
            first.run(lambda: z.times(whole) if z and whole is not None else whole)
        )

    def outer(self, whole: np.ndarray | None) -> Rows:
        """C C^T for C = Z times the first rank's vectors."""
        first, engine = self.first, self.first.engine
        block = self.outward(whole)
        if not engine.screens:
            return DenseRows(engine.layout, symmetric_product(engine.layout, [(block, block)]))
        block = first.gather(block)
        return first.scatter_rows(
            first.run(lambda: symmetric_product(first.dense.layout, [(block, block)]))
        )


class _Eigenbasis(Eigenbasis):
    """Every rank has the `energies`, in ascending order. All methods are collective."""

    def __init__(self, reduction: Reduction, h: Rows, s: Rows | None) -> None:
        self._reduction, self._h, self._s = reduction, h, s
        self._first = first = reduction.first
        held = [reduction.matrix()]
        solution = first.run(lambda: _eigh(first, held))
        self.energies: np.ndarray = first.layout.comm.broadcast(solution and solution[0])
        #: Y^T and Q, on the first rank.
        self._q = solution[2] if solution else Reflectors(first.team, [])
        self._states = solution[1].T if solution else np.empty((0, 0))

    def vectors(self, numbers: slice | np.ndarray = slice(None)) -> np.ndarray:
        """This rank's rows of those eigenvectors, as a block."""
        return self._reduction.outward(
            self._first.run(lambda: self._q.times(self._states[numbers].T))
        )

    def matrix(self, values: np.ndarray) -> Rows:
        """sum(values[i] c_i c_i^T)"""
        least = _NEGLIGIBLE * np.abs(values).max()

        def weighted(sign: int) -> np.ndarray:
            numbers = np.flatnonzero(sign * values > least)
            states = self._states[numbers]
            states *= np.sqrt(sign * values[numbers, None])
            return self._q.times(states.T)

        total = self._reduction.outer(self._first.run(lambda: weighted(1)))
        if (values < -least).any():
            return total.plus(-1, self._reduction.outer(self._first.run(lambda: weighted(-1))))
        return total

    def apply(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """sum(values[i] c_i c_i^T) vectors"""
        whole = self._reduction.inward(vectors)
        mixed = self._first.run(lambda: self._mix(values[:, None] * self._project(whole)))
        return self._reduction.outward(mixed)

    def error(self, values: np.ndarray) -> float:
        """The error of `matrix(values)` relative to its size, to first order in the residuals."""
        steps = np.diff(self.energies)
        slopes = np.abs(np.diff(values))[steps > 0] / steps[steps > 0]
        return self.skew + self.residual * slopes.max(initial=0) / (np.abs(values).max() or 1)

    @property
    def skew(self) -> float:
        """The largest row norm of C^T S C - I."""
        return self._residuals[0]

    @property
    def residual(self) -> float:
        """The largest row norm of C^T H C - diag(energies)."""
        return self._residuals[1]

    @cached_property
    def _residuals(self) -> list[float]:
        first, shape = self._first, (len(self.energies), _MIXTURES)
        mix = np.random.default_rng(0).standard_normal(shape) / _MIXTURES**0.5
        mixed = np.ascontiguousarray(self._reduction.outward(first.run(lambda: self._mix(mix))))
        images = np.hstack([self._s @ mixed if self._s else mixed, self._h @ mixed])
        images = self._reduction.inward(images)

        def norms() -> list[float]:
            errors = self._project(images) - np.hstack([mix, self.energies[:, None] * mix])
            return [float(np.linalg.norm(each, axis=1).max()) for each in np.hsplit(errors, 2)]

        return first.layout.comm.broadcast(first.run(norms))

    def _mix(self, coefficients: np.ndarray) -> np.ndarray:
        """Q Y coefficients"""
        return self._q.times(tiles.multiply(self._first.team, coefficients.T, self._states).T)

    def _project(self, vectors: np.ndarray) -> np.ndarray:
        """Y^T Q^T vectors"""
        return tiles.multiply(self._first.team, self._states, self._q.transpose_times(vectors))


def _tridiagonal(first: FirstRank, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """The reflections, the two diagonals, and the reflections' factors.

    In place. The transpose of a symmetric array is the same matrix in Fortran's order.
    """
    from scipy.linalg.lapack import dsytrd, dsytrd_lwork

    if len(matrix) == 1:
        return matrix, matrix[0], np.empty(0), np.empty(0)
    work = int(dsytrd_lwork(len(matrix), lower=1)[0])
    with first.threaded_lapack():
        return tuple(dsytrd(matrix.T, lower=1, lwork=work, overwrite_a=1)[:4])


def _eigh(first: FirstRank, held: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, Reflectors]:
    """The energies, Y and Q. `held` has the matrix, and is emptied to make room."""
    packed, diagonal, below, tau = _tridiagonal(first, held.pop())
    q = Reflectors.of_tridiagonal(first.team, packed, tau)
    del packed
    with first.threaded_lapack():
        energies, states = tridiagonal_eigenpairs(diagonal, below)
    return energies, states, q


def diagonalise(
    engine: Engine, h: Rows, s: Rows | None = None, known: Factor | None = None
) -> Eigenbasis:
    """Raises LinAlgError on all ranks if S is not positive definite."""
    return _Eigenbasis(Reduction(engine, h, s, known), h, s)
