"""The Gauss rule of a vector v, from Lanczos's recurrence (Golub and Welsch, Math. Comp. 23, 221):

    v^T g(A) v ~ |v|^2 sum_j u_1j^2 g(x_j)

x and u are the eigenvalues and eigenvectors of the tridiagonal matrix of the recurrence.

Mulliken's part on a basis function is the diagonal of Z g(A) Z^T S, and so the sum over probes v of
(Z g(A) v) (S Z v) in its row. That has the same nodes x, with other weights.
"""

import numpy as np
import scipy.sparse

from ..engine.eigen import tridiagonal_eigenpairs
from ..engine.interface import Operator
from ..linalg.lanczos import Lanczos
from ..linalg.reduction import Reduction
from .curves import Rule


class GaussRules:
    """The rules of a block of probes, from Lanczos recurrences that can be taken further.

    m steps hold the Chebyshev moments up to degree 2m, as m of Chebyshev's own would, but need no
    bounds, and spend few steps on a far outlier. The parts on groups are exact up to degree m.
    """

    def __init__(
        self, a: Operator, block: np.ndarray, reduction: Reduction, groups: scipy.sparse.csr_array
    ) -> None:
        """`groups` has a row for each group, with ones at this rank's rows of its functions."""
        self._comm, self._z, self._groups = a.layout.comm, reduction.z_times, groups
        self._norms = np.sqrt(a.layout.dots(block, block))
        self._lanczos, self._parts = Lanczos(a, start=block), list[np.ndarray]()
        if groups.shape[0]:
            self._left = reduction.pencil.times_overlap(self._z(block))

    def after(self, steps: int) -> list[Rule]:
        """Collective. That of each probe."""
        lanczos = self._lanczos
        while self._groups.shape[0] and lanczos.steps < steps and not lanczos.exhausted:
            by_row = self._left * self._z(lanczos.vectors)
            self._parts.append(self._comm.sum(self._groups @ by_row))
            lanczos.extend(lanczos.steps + 1)
        found = lanczos.extend(steps)
        return [self._rule(found.alphas[v], found.betas[v], v) for v in range(len(self._norms))]

    def _rule(self, alphas: np.ndarray, betas: np.ndarray, v: int) -> Rule:
        size = int(np.append(betas[:-1], 0).argmin()) + 1  # A recurrence may have ended early.
        nodes, u = tridiagonal_eigenpairs(alphas[:size], betas[: size - 1])
        first = self._norms[v] * u[0]
        parts = [u.T @ np.array([step[:, v] for step in self._parts[:size]])] if self._parts else []
        return nodes, first[:, None] * np.column_stack((first, *parts))
