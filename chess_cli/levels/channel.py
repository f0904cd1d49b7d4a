"""Blocks of vectors under the exact H and S of one spin channel."""

import numpy as np

from ..engine.layout import Layout
from ..linalg.rayleigh_ritz import RitzPairs, rayleigh_ritz
from ..problem.pencil import Pencil
from .finder import Vectors


class ComplexLayout(Layout):
    """A block is real, as the engine needs it, but each column stands for a complex vector whose
    real and imaginary parts take turns. Scalar products are complex, so no level counts twice."""

    def gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return super().gram(_as_complex(first), _as_complex(second))

    def mixed(self, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mixed = super().mixed(_as_complex(block), weights)
        return np.stack((mixed.real, mixed.imag), axis=1).reshape(len(block), mixed.shape[1])


def _as_complex(block: np.ndarray) -> np.ndarray:
    return block[0::2] + 1j * block[1::2]


class Channel:
    """All methods are collective."""

    def __init__(self, pencil: Pencil, spin: int) -> None:
        self.pencil, self.spin, self.hamiltonian = pencil, spin, pencil.hamiltonians[spin]
        self.layout = own = pencil.layout
        if pencil.space.copies == 2:
            self.layout = ComplexLayout(own.comm, own.team, own.order, own.cuts, own.unit)
        self._scale = 1 if pencil.scale is None else pencil.scale[own.own, None]

    def ritz_pairs(self, block: np.ndarray) -> RitzPairs:
        hamiltonian, overlap = self.hamiltonian.__matmul__, self.pencil.times_overlap
        return rayleigh_ritz(hamiltonian, overlap, block, self.layout)

    def residual_lengths(self, pairs: RitzPairs) -> np.ndarray:
        """The lengths of H c - e S c in the user's basis."""
        residuals = pairs.residuals / self._scale
        return np.sqrt(self.layout.dots(residuals, residuals))

    def eigenvectors(self, columns: list[np.ndarray]) -> Vectors:
        """The Ritz vectors of these vectors, as the user has them."""
        layout = self.layout
        rows = layout.order[layout.own][:: layout.unit] // layout.unit
        if not columns:
            return Vectors(np.empty((len(rows), 0)), rows, np.empty(0))
        pairs = self.ritz_pairs(np.column_stack(columns))
        block = pairs.vectors * self._scale
        block = _as_complex(block) if isinstance(layout, ComplexLayout) else block
        return Vectors(block, rows, self.pencil.energy_unit * self.residual_lengths(pairs))
