"""Time reversal, which turns the states at k into those at -k.

It holds if M(R) = U M(R)* U^T for H and S. U is 1 without spin, and for spinors it is i sigma_y,
which swaps the two components of each orbital and changes the sign of one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..periodic import PeriodicMatrix, on_one_periodic_pattern

# Beside the largest element. A symmetry that holds less well would limit the tolerance.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class SpinorReversal:
    #: The other component of each basis function.
    partners: np.ndarray

    def of(self, matrix: PeriodicMatrix) -> np.ndarray | None:
        """The values of U M(R)* U^T, or None if that has another pattern than M."""
        (cell, rows, columns), partners = matrix.entries(), self.partners
        signs = np.sign(partners - np.arange(matrix.n))
        values = signs[rows] * signs[columns] * matrix.values.conj()
        places = matrix.n, matrix.cells, cell, partners[rows], partners[columns]
        _, turned = on_one_periodic_pattern([matrix, PeriodicMatrix.from_entries(*places, values)])
        return turned.values if len(turned.values) == len(values) else None

    def leaves(self, matrix: PeriodicMatrix) -> bool:
        turned, largest = self.of(matrix), np.abs(matrix.values).max(initial=0)
        return turned is not None and np.allclose(turned, matrix.values, 0, _ROUNDING * largest)


def spinor_reversal(matrices: Sequence[PeriodicMatrix]) -> SpinorReversal | None:
    """A time reversal that leaves all the matrices as they are, if there is any."""
    for partners in _layouts(matrices[0].n, matrices[0].structure.orbitals):
        if all(map(SpinorReversal(partners).leaves, matrices)):
            return SpinorReversal(partners)
    return None


def _layouts(n: int, orbitals: np.ndarray | None) -> Iterator[np.ndarray]:
    """Spin up comes before spin down in each atom, in each orbital, or in the whole basis."""
    for sizes in ([] if orbitals is None else [orbitals]) + [np.full(n // 2, 2), np.array([n])]:
        if sizes.sum() == n and not (sizes % 2).any():
            starts, own = (np.cumsum(sizes) - sizes).repeat(sizes), sizes.repeat(sizes)
            yield starts + (np.arange(n) - starts + own // 2) % own
