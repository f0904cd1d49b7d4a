"""Z = L^-H, from the sparse Cholesky factor of S = L L^H.

Z is full, but L is sparse. So Z is never formed, and is applied to vectors by triangular solves.
Every rank holds all of L, and solves for some of the vectors.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array

from ..choose import fits
from ..engine.direct import Factor, SparsePencil, library
from ..engine.interface import SINGLE
from ..problem.pencil import Pencil
from .basis import ILL_CONDITIONED, Basis
from .sparse_cholesky import FactorCost, OverlapFactor, factor_cost
from .vectors import Action

# Bytes for each entry of S, when every rank takes all of it and analyses it.
_ANALYSIS_BYTES = 80


class SparseInverseFactor:
    """It acts on the engine's vectors, as a `Factor` does. All methods are collective."""

    def __init__(self, pencil: Pencil, overlap: csc_array) -> None:
        """`overlap` is the user's S, whole. It is analysed now, and factorised when needed."""
        self._run, self._layout, self._n = pencil.space.run, pencil.layout, pencil.space.n
        self._scale = 1 if pencil.scale is None else pencil.scale[pencil.layout.own, None]
        sparse = SparsePencil(overlap, overlap, self._run.threads)
        self._cholesky = OverlapFactor(sparse, lambda label: None)
        self.cost: FactorCost = self._run.comm.broadcast(factor_cost(sparse, definite=True))
        self._factor: Factor | None = None

    def factorise(self, dtype: np.dtype) -> None:
        """A factor in float32 is kept only if S allows it."""
        with self._run.timed("overlap", "Factorising S"):
            self._factor = self._cholesky.factor(single=dtype == SINGLE)

    @property
    def dtype(self) -> np.dtype:
        """The real type that the solves are made in."""
        return np.finfo(self._made().dtype).dtype

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Z vectors"""
        return np.divide(self._solved(self._made().upper_solve, vectors), self._scale, dtype=float)

    def transpose_times(self, vectors: np.ndarray) -> np.ndarray:
        """Z^T vectors"""
        return self._solved(self._made().lower_solve, vectors / self._scale).astype(float)

    def _made(self) -> Factor:
        if self._factor is None:
            self.factorise(SINGLE)
        assert self._factor is not None
        return self._factor

    def _solved(self, solve: Action, vectors: np.ndarray) -> np.ndarray:
        """The engine shares a block out by rows, and the solves by columns."""
        layout, comm = self._layout, self._run.comm
        columns = np.array_split(layout.whole(vectors), comm.size, axis=1)[comm.rank]
        own = columns[layout.position]
        # The engine has two rows for each complex function: the real part and the imaginary one.
        if self._made().dtype.kind == "c":
            solved = solve(own[0::2] + 1j * own[1::2])
            solved = np.stack((solved.real, solved.imag), axis=1)
        else:
            solved = solve(own.reshape(self._n, own.size // self._n))
        whole = np.hstack(comm.allgather(solved.reshape(own.shape)))
        return whole[layout.order[layout.own]]


def sparse_inverse_factor(
    pencil: Pencil, basis: Basis, whole_overlap: Callable[[], csc_array]
) -> SparseInverseFactor | None:
    """Collective. None unless S^-1/2 would reach far, and a fast factor of S fits in memory."""
    run, reaches_far = pencil.space.run, basis.condition > ILL_CONDITIONED
    if not (basis.overlap and reaches_far and pencil.space.engine.screens and library.is_fast()):
        return None
    if not fits(run, _ANALYSIS_BYTES * run.comm.sum(basis.overlap.rows.entries)):
        return None
    with run.timed("overlap", "Analysing S"):
        z = SparseInverseFactor(pencil, whole_overlap())
    return z if fits(run, z.cost.bytes) else None
