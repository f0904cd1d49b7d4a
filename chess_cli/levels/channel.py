"""Blocks of vectors under the exact H and S of one spin channel.

A block is a real array in the engine's rows. With complex input each column stands for one complex
vector, whose real and imaginary parts take turns, and scalar products are complex. So no level
counts twice here.
"""

from typing import Any

import numpy as np

from ..chebyshev.series import EPSILON
from ..problem.pencil import Pencil

# Directions with less of the largest weight are rounding noise, and are scaled up only this far.
_NOISE = 1e-14
# One pass over a block with this condition number leaves it orthonormal to rounding.
_WELL_CONDITIONED = 1e3
_MOST_PASSES = 6


class Channel:
    def __init__(self, pencil: Pencil, spin: int) -> None:
        self.pencil, self.layout, self.spin = pencil, pencil.layout, spin
        self.hamiltonian = pencil.hamiltonians[spin]

    def numbers(self, block: np.ndarray) -> np.ndarray:
        """The block as real or complex numbers, with a row for each basis function."""
        return block[0::2] + 1j * block[1::2] if self.pencil.space.copies == 2 else block

    def gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """first^H second, which has to be Hermitian."""
        product = self.layout.gram(self.numbers(first), self.numbers(second))
        return (product + product.conj().T) / 2

    def mix(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """block @ weights"""
        mixed = self.layout.mixed(self.numbers(block), weights)
        if self.pencil.space.copies == 2:
            return np.stack((mixed.real, mixed.imag), axis=1).reshape(len(block), mixed.shape[1])
        return mixed

    def eigh(self, matrix: np.ndarray) -> Any:
        """Diagonalise a projected matrix on one rank, so that all agree on the vectors."""
        comm = self.layout.comm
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

    def rounding(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """What rounding H and S may do to each level. A nearly singular S has long vectors."""
        size = 1 + abs(self.pencil.shift / self.pencil.energy_unit) + np.abs(values)
        return np.asarray(32 * EPSILON * size * (1 + self.layout.dots(vectors, vectors)))

    def user_norms(self, residuals: np.ndarray) -> np.ndarray:
        """The lengths of H c - e S c in the user's basis."""
        if self.pencil.scale is not None:
            residuals = residuals / self.pencil.scale[self.layout.own, None]
        return np.sqrt(self.layout.dots(residuals, residuals))

    def eigenvectors(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Ritz vectors of a block as the user has them: this rank's rows, the numbers of those
        rows, and the lengths of the residuals."""
        pencil, layout, lengths = self.pencil, self.layout, np.empty(0)
        if block.shape[1]:
            x, sx = self.orthonormalise(block)
            hx = self.hamiltonian @ x
            values, turn = self.eigh(self.gram(x, hx))
            block = self.mix(x, turn) * (
                1 if pencil.scale is None else pencil.scale[layout.own, None]
            )
            lengths = self.user_norms(self.mix(hx, turn) - self.mix(sx, turn * values))
        rows = layout.order[layout.own][:: layout.unit] // layout.unit
        return self.numbers(block), rows, pencil.energy_unit * lengths
