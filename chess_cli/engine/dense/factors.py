"""Z with Z^H S Z = I, for each of a stack of overlaps on one rank.

Z is the inverse of Cholesky's factor. To drop the nearly dependent directions of S it is made of
the other eigenvectors of S instead, which is canonical orthogonalisation (Lowdin, Adv. Quantum
Chem. 5, 185 (1970)).
"""

from typing import Protocol

import numpy as np

from ..eigen import stacked_eigenpairs
from ..interface import DOUBLE, Meter
from ..layout import Layout
from ..team import Team
from .cholesky import CholeskyFactor, cholesky_factor
from .rows import DenseRows

# Below this size, halving a triangle once more costs more in calls than it saves in zeros.
_SMALLEST_TRIANGLE = 16


class InverseFactors(Protocol):
    """The first axis of every array counts the matrices of the stack."""

    #: How many directions of S were dropped. Their columns of Z are zero, and come last.
    dropped: np.ndarray
    #: The diagonal of Z Z^H = S^-1.
    inverse_diagonal: np.ndarray

    def to_orthonormal(self, h: np.ndarray) -> np.ndarray:
        """Z^H h Z"""

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Z vectors"""

    def adjoint_times(self, vectors: np.ndarray) -> np.ndarray:
        """Z^H vectors"""


def inverse_factors(
    s: np.ndarray, threshold: float | None = None, team: Team | None = None
) -> InverseFactors:
    """Directions of S with an eigenvalue below the `threshold` are dropped.

    Without a threshold, raises LinAlgError if an S is not positive definite. A `team` is for a
    single real S that is to go with a real H.
    """
    if threshold is not None:
        values, vectors = stacked_eigenpairs(-s)  # The sign puts the smallest last.
        kept = -values >= threshold
        z = vectors * (kept / np.sqrt(np.maximum(-values, threshold)))[:, None]
        return StackedFactors(z, (~kept).sum(axis=1))
    if team is None:
        return StackedFactors(
            adjoint(_inverse_of_lower(np.linalg.cholesky(s))), np.zeros(len(s), int)
        )
    layout = Layout.on_one_rank(s.shape[-1], team)
    return ThreadedFactor(cholesky_factor(Meter(layout), DenseRows(layout, s[0])))


def adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)


def _inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    """By halves, since NumPy's inverse makes no use of a triangle."""
    n = lower.shape[-1]
    if n <= _SMALLEST_TRIANGLE:
        return np.linalg.inv(lower)
    top, bottom, inverse = slice(n // 2), slice(n // 2, n), np.zeros_like(lower)
    for half in (top, bottom):
        inverse[:, half, half] = _inverse_of_lower(lower[:, half, half])
    below = inverse[:, bottom, bottom] @ lower[:, bottom, top]
    inverse[:, bottom, top] = -below @ inverse[:, top, top]
    return inverse


class StackedFactors:
    """Full matrices, which NumPy multiplies all at once."""

    def __init__(self, z: np.ndarray, dropped: np.ndarray) -> None:
        self._z, self.dropped = z, dropped
        self.inverse_diagonal = np.vecdot(z, z).real

    def to_orthonormal(self, h: np.ndarray) -> np.ndarray:
        return adjoint(self._z) @ h @ self._z

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self._z @ vectors

    def adjoint_times(self, vectors: np.ndarray) -> np.ndarray:
        return adjoint(adjoint(vectors) @ self._z)


class ThreadedFactor:
    """A stack of one real triangle, which takes half of the memory and of the operations."""

    def __init__(self, factor: CholeskyFactor) -> None:
        self._factor, self.dropped = factor, np.zeros(1, int)
        self.inverse_diagonal = factor.inverse_diagonal()[None]

    def to_orthonormal(self, h: np.ndarray) -> np.ndarray:
        return self._factor.to_orthonormal(DenseRows(self._factor.layout, h[0]), 0, DOUBLE)[None]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self._factor.times(vectors[0])[None]

    def adjoint_times(self, vectors: np.ndarray) -> np.ndarray:
        return self._factor.transpose_times(vectors[0])[None]
