"""What a matrix takes, and a product of two. This is known before an engine is started."""

from dataclasses import dataclass

import numpy as np

from .rates import Rates

# The block kernel's rate as a part of that of BLAS, on sparse matrices and on full ones.
_BLOCK_EFFICIENCY, _FULL_BLOCK_EFFICIENCY = 0.5, 0.85
# A dense product's rate, with its mirroring and sums.
_DENSE_EFFICIENCY = 0.85
# Besides H and S: the factor twice, the eigenvectors, and LAPACK's workspace of two matrices,
# whose place a result and its sparse copy take later.
_BYTES_PER_ELEMENT = 40


def matrix_bytes(screens: bool, n: int, fill: float, dtype: np.dtype) -> float:
    """An engine that screens stores one block of each mirror pair, and an index of both."""
    return n * n * (fill * (dtype.itemsize / 2 + 0.25) if screens else dtype.itemsize)


def diagonalisation_bytes(n: int) -> int:
    """What the first rank needs for `Engine.eigh`, besides a full H and S."""
    return _BYTES_PER_ELEMENT * n * n


@dataclass(frozen=True)
class ProductCost:
    """For matrices of size n, on the engine that screens or on the one that does not."""

    n: int
    screens: bool
    #: Those of all ranks together.
    rates: Rates

    def product_seconds(self, fill: float, dtype: np.dtype) -> float:
        """A symmetric product of two matrices with this fraction of their blocks."""
        if not self.screens:
            return self.seconds_for(self.n**3, dtype)
        # Screening spares half of the products of two blocks, until the matrices are full.
        flop = self.n * (self.n * fill) ** 2 * (0.5 if fill < 1 else 0.6)
        return self.seconds_for(flop, dtype, fill)

    def seconds_for(self, flop: float, dtype: np.dtype, fill: float = 0) -> float:
        """So many operations, in products of matrices with this fraction of their blocks."""
        efficiency = _BLOCK_EFFICIENCY + (_FULL_BLOCK_EFFICIENCY - _BLOCK_EFFICIENCY) * fill**2
        efficiency = efficiency if self.screens else _DENSE_EFFICIENCY
        return flop / self.rates.product(dtype) / efficiency
