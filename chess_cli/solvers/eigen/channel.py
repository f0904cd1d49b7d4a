"""Blocks of vectors under the exact H and S of one spin channel.

A block is a real array in the engine's rows. With complex input each column stands for one complex
vector, whose real and imaginary parts take turns, and scalar products are complex. So no level
counts twice here.
"""

from typing import Any

import numpy as np

from ...chebyshev.series import EPSILON
from ..pencil import Pencil

# Directions with less of the largest weight are rounding noise, and are scaled up only this far.
_NOISE = 1e-14
# One pass over a block with this condition number leaves it orthonormal to rounding.
_WELL_CONDITIONED = 1e3
_MOST_PASSES = 6


class Channel:
    def __init__(self, pencil: Pencil, spin: int) -> None:
        self.pencil, self.run, self.layout, self.spin = pencil, pencil.run, pencil.layout, spin
        self.hamiltonian = pencil.hamiltonians[spin]
        self._is_complex = pencil.space.unit == 2

    def numbers(self, block: np.ndarray) -> np.ndarray:
        """A row for each basis function."""
        return block[0::2] + 1j * block[1::2] if self._is_complex else block

    def gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """first^H second, which has to be Hermitian."""
        with self.run.threaded_blas():
            product = self.numbers(first).conj().T @ self.numbers(second)
        return np.asarray(self.run.comm.sum((product + product.conj().T) / 2))

    def mix(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """block @ weights"""
        with self.run.threaded_blas():
            mixed = self.numbers(block) @ weights
        if self._is_complex:
            return np.stack((mixed.real, mixed.imag), axis=1).reshape(len(block), mixed.shape[1])
        return np.asarray(mixed)

    def eigh(self, matrix: np.ndarray) -> Any:
        """Of a projected matrix; on one rank, since all have to agree on the vectors."""
        comm = self.run.comm
        with self.run.threaded_blas():
            return comm.broadcast(tuple(np.linalg.eigh(matrix)) if comm.rank == 0 else None)

    def orthonormalise(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X with X^H S X = I and the block's span, and S X."""
        for _ in range(_MOST_PASSES):
            weighted = self.pencil.times_overlap(block)
            gram = self.gram(block, weighted)
            scale = np.maximum(gram.diagonal().real, np.finfo(float).tiny) ** -0.5
            weights, directions = self.eigh(scale[:, None] * gram * scale)
            change = scale[:, None] * directions / np.sqrt(weights.clip(_NOISE * weights[-1]))
            block = self.mix(block, change)
            if weights[-1] < _WELL_CONDITIONED * weights[0]:
                break
        return block, self.mix(weighted, change)

    def ritz(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Ritz values in the block's span, their vectors, and H c - e S c for each."""
        x, sx = self.orthonormalise(block)
        hx = self.hamiltonian @ x
        values, turn = self.eigh(self.gram(x, hx))
        return values, self.mix(x, turn), self.mix(hx, turn) - self.mix(sx, turn * values)

    def rounding(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """What rounding H and S may do to each level. A nearly singular S has long vectors."""
        size = 1 + abs(self.pencil.shift / self.pencil.unit) + np.abs(values)
        return np.asarray(32 * EPSILON * size * (1 + self.layout.dots(vectors, vectors)))

    def user_norms(self, residuals: np.ndarray) -> np.ndarray:
        """The lengths of H c - e S c in the user's basis."""
        if self.pencil.scale is not None:
            residuals = residuals / self.pencil.scale[self.layout.own, None]
        return np.sqrt(self.layout.dots(residuals, residuals))
