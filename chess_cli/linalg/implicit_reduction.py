"""A = Z^T H Z with Z = L^-H, from the sparse Cholesky factor of S = L L^H.

Z and A are full, but L is sparse. So neither is formed, and Z is applied to vectors by triangular
solves. Every rank holds all of L, and solves for some of the vectors.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array

from ..choose import fits
from ..engine.direct import SparsePencil, library
from ..engine.interface import SINGLE, Operator
from ..problem.pencil import Pencil
from .basis import ILL_CONDITIONED, Basis
from .reduction import Reduction
from .sparse_cholesky import FactorCost, OverlapFactor, factor_cost
from .vectors import Action, Composed

# Bytes for each entry of S, when every rank takes all of it and analyses it.
_ANALYSIS_BYTES = 80


class ImplicitReduction(Reduction):
    """`factorise` takes the place of `make`."""

    def __init__(self, pencil: Pencil, basis: Basis, overlap: csc_array) -> None:
        """`overlap` is the user's S, whole. So far it is only analysed."""
        super().__init__(pencil, basis)
        run = pencil.space.run
        self._scale = 1 if pencil.scale is None else pencil.scale[pencil.layout.own, None]
        sparse = SparsePencil(overlap, overlap, run.threads)
        self._cholesky = OverlapFactor(sparse, lambda label: None)
        self.cost: FactorCost = run.comm.broadcast(factor_cost(sparse, definite=True))

    def factorise(self, dtype: np.dtype) -> None:
        """A factor in float32 is kept only if S allows it."""
        with self.pencil.space.run.timed("overlap", "Factorising S"):
            self._l = self._cholesky.factor(single=dtype == SINGLE)
        self.dtype = np.finfo(self._l.dtype).dtype

    def operator(self, spin: int, threshold: float = 0) -> Operator:
        h = self.pencil.hamiltonians[spin]
        return Composed(
            h.layout, lambda vectors: self.z_transposed_times(h @ self.z_times(vectors))
        )

    def z_times(self, vectors: np.ndarray) -> np.ndarray:
        return np.divide(self._solved(self._l.upper_solve, vectors), self._scale, dtype=float)

    def z_transposed_times(self, vectors: np.ndarray) -> np.ndarray:
        return self._solved(self._l.lower_solve, vectors / self._scale).astype(float)

    def _solved(self, solve: Action, vectors: np.ndarray) -> np.ndarray:
        """The engine shares a block out by rows, and the solves by columns."""
        layout, n, comm = self.pencil.layout, self.pencil.space.n, self.pencil.space.run.comm
        columns = np.array_split(layout.whole(vectors), comm.size, axis=1)[comm.rank]
        own = columns[layout.position]
        # The engine has two rows for each complex function: the real part and the imaginary one.
        if self._l.dtype.kind == "c":
            solved = solve(own[0::2] + 1j * own[1::2])
            solved = np.stack((solved.real, solved.imag), axis=1)
        else:
            solved = solve(own.reshape(n, own.size // n))
        whole = np.hstack(comm.allgather(solved.reshape(own.shape)))
        return whole[layout.order[layout.own]]


def implicit_reduction(
    pencil: Pencil, basis: Basis, whole_overlap: Callable[[], csc_array]
) -> ImplicitReduction | None:
    """Collective. None unless S^-1/2 would reach far, and a fast factor of S fits in memory."""
    run, reaches_far = pencil.space.run, basis.condition > ILL_CONDITIONED
    if not (basis.overlap and reaches_far and pencil.space.engine.screens and library.is_fast()):
        return None
    if not fits(run, _ANALYSIS_BYTES * run.comm.sum(basis.overlap.rows.entries)):
        return None
    with run.timed("overlap", "Analysing S"):
        reduction = ImplicitReduction(pencil, basis, whole_overlap())
    return reduction if fits(run, reduction.cost.bytes) else None
