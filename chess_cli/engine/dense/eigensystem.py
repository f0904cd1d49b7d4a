"""The dense eigensolver: H C = S C diag(e) for a stack of pencils on one rank, by LAPACK.

    Z^H S Z = I,      Z^H H Z = Q T Q^H,      T Y = Y diag(e),      C = Z Q Y

T is tridiagonal (Golub and Van Loan, Matrix Computations, sections 8.3 and 8.7). Small or complex
matrices go to LAPACK all at once, and C is formed outright. For a single real matrix, threads share
the products, and Z, Q and Y are kept apart, so that only the vectors that are used are formed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .. import eigen, tiles
from ..layout import Layout
from ..team import Team
from .factors import InverseFactors, adjoint
from .reflectors import Reflectors
from .symmetric import symmetric_product

# So many random mixtures of the eigenvectors show the residuals of all of them.
_MIXTURES = 8
# Below this size, BLAS loses more by waiting for its threads than it gains.
_THREADED_LAPACK = 600
_EPSILON = float(np.finfo(float).eps)


class Defects(NamedTuple):
    """How far computed eigenvectors are from exact ones. The arrays are [matrix, level]."""

    levels: np.ndarray
    #: About the norms of the rows of C^H S C - I, and of C^H H C - diag(e).
    skew: np.ndarray
    residual: np.ndarray

    def of_levels(self) -> np.ndarray:
        """The error of each level."""
        sizes = np.abs(_finite(self.levels))
        return self.residual + sizes * self.skew + 4 * _EPSILON * sizes.max()

    def of_kernels(self, weights: np.ndarray) -> np.ndarray:
        """The error of sum(weight c c^H) in an orthonormal basis, to first order."""
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(np.abs(np.diff(weights)) / np.diff(self.levels), posinf=0)
        of_skew = np.abs(weights).max(axis=1) * self.skew.max(axis=1)
        return of_skew + slopes.max(axis=1, initial=0) * self.residual.max(axis=1)


class Eigensystem:
    """The first axis of every array counts the matrices of the stack. Nothing is collective.

    The work comes in steps, so that the caller can let go of H before the vectors take their
    memory. After `find_vectors` and `measure`, everything else may be called.
    """

    #: In ascending order. A direction that was dropped from S is a level at infinity.
    levels: np.ndarray
    defects: Defects

    def __init__(self, h: np.ndarray, z: InverseFactors | None, team: Team | None = None) -> None:
        """Without `z`, S is the identity. A `team` is for a single real matrix."""
        count, n, _ = h.shape
        self._z, self._team = z, team
        self._q: Reflectors | None = None
        #: The largest element of S^-1.
        self._largest = z.inverse_diagonal.max(axis=1) if z else np.ones(count)
        self._gone = np.arange(n) >= n - (z.dropped if z else np.zeros(count, int))[:, None]
        a = z.to_orthonormal(h) if z else h.copy() if team else h
        if self._gone.any():  # Lifted above the spectrum, they stay apart from it.
            ceiling = 2 * np.linalg.norm(a, axis=(1, 2))
            lift = self._gone * np.where(ceiling > 0, ceiling, 1)[:, None]
            a[:, np.arange(n), np.arange(n)] += lift
        if team is None:
            self._reduced = a
            return
        with _threaded_lapack(team, n):
            packed, self._diagonal, self._beside, tau = eigen.tridiagonalise(a[0])
        self._q = Reflectors.of_tridiagonal(team, packed, tau)

    def find_levels(self) -> None:
        """The levels alone, in about half of the time."""
        if self._team:
            levels = eigen.tridiagonal_eigenvalues(self._diagonal, self._beside)[None]
        else:
            levels = np.linalg.eigvalsh(self._reduced)
        self.levels = np.where(self._gone, np.inf, levels)

    def find_vectors(self) -> None:
        """The levels and their vectors."""
        if self._team:
            with _threaded_lapack(self._team, len(self._diagonal)):
                levels, y = eigen.tridiagonal_eigenpairs(self._diagonal, self._beside)
            self._y = y[None]
        else:
            levels, y = eigen.stacked_eigenpairs(self._reduced)
            del self._reduced
            self._y, self._z = self._z.times(y) if self._z else y, None
        self.levels = np.where(self._gone, np.inf, levels)

    def vectors(self, numbers: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Those columns of C."""
        return self._back_transformed(self._y[:, :, numbers])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """C coefficients"""
        if self._team:  # Y is in Fortran's order, and BLAS is fastest along its columns.
            mixed = tiles.multiply(self._team, coefficients[0].T, self._y[0].T).T[None]
            return self._back_transformed(mixed)
        return self._y @ coefficients

    def adjoint_times(self, vectors: np.ndarray) -> np.ndarray:
        """C^H vectors"""
        if not (self._team and self._q):
            return adjoint(adjoint(vectors) @ self._y)
        vectors = self._z.adjoint_times(vectors) if self._z else vectors
        return tiles.multiply(self._team, self._y[0].T, self._q.transpose_times(vectors[0]))[None]

    def _back_transformed(self, vectors: np.ndarray) -> np.ndarray:
        vectors = self._q.times(vectors[0])[None] if self._q else vectors
        return self._z.times(vectors) if self._z else vectors

    def probes(self) -> np.ndarray:
        """A few random mixtures of the eigenvectors, for `measure`."""
        return self.times(self._mixing())

    def measure(self, h_probes: np.ndarray, s_probes: np.ndarray) -> None:
        """Find the `defects`, from the products of the exact H and S with the `probes`."""
        mixing = self._mixing()
        skew = self.adjoint_times(s_probes) - mixing
        residual = self.adjoint_times(h_probes) - _finite(self.levels)[..., None] * mixing
        self.defects = Defects(
            self.levels, np.linalg.norm(skew, axis=-1), np.linalg.norm(residual, axis=-1)
        )

    def _mixing(self) -> np.ndarray:
        random = np.random.default_rng(0).standard_normal((self._gone.shape[1], _MIXTURES))
        return ~self._gone[..., None] * (random / _MIXTURES**0.5)

    def kernels(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum over levels of weight c c^H, and the error of any of its elements."""
        sizes = np.abs(weights).max(axis=1, keepdims=True)
        is_negligible = (np.abs(weights) < _EPSILON * sizes.max()).all(axis=0)
        counted = np.flatnonzero(~is_negligible)
        used = slice(counted[0], counted[-1] + 1)
        c = self.vectors(used)
        # A defect joins a filled level with any other, and reaches an element by their vectors.
        shares = np.abs(weights[:, None, used]) / np.where(sizes, sizes, 1)[..., None]
        filled = np.vecdot(c, c * shares).real.max(axis=1)
        errors = self.defects.of_kernels(weights) * np.sqrt(filled * self._largest)
        weighted = c * weights[:, None, used]
        if self._team:
            layout = Layout.on_one_rank(c.shape[1], self._team)
            return symmetric_product(layout, [(weighted[0], c[0])])[None], errors
        return weighted @ adjoint(c), errors


def _finite(levels: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(levels), levels, 0)


@contextmanager
def _threaded_lapack(team: Team, n: int) -> Iterator[None]:
    """SciPy has a BLAS of its own, which no limit reaches until it is loaded."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(team.size if n >= _THREADED_LAPACK else 1, user_api="blas"):
        yield
