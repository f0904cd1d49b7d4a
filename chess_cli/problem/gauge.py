"""H(k) and S(k) with the positions x of the orbitals in their phases:

    M(k)[i, j] = sum over R of M(R)[i, j] exp(2 pi i k.(R + x_j - x_i))

The levels and Mulliken's weights are those of the usual gauge. But every hop in a large cell is
short beside the cell, so that these matrices differ little from those at Gamma.
"""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..periodic import PeriodicMatrix
from .crystal import Crystal

# Hoppings below this part of the largest say nothing more about where the orbitals are.
_WEAK = 1e-3
# A k-point stands for an axis if it goes at least this part of the way along it.
_FAR = 0.4
_NEIGHBOURING_CELLS = np.array(list(itertools.product((0, -1, 1), repeat=3)))


class Gauge:
    def __init__(self, crystal: Crystal) -> None:
        self._crystal, h = crystal, crystal.hamiltonians[0]
        cell, rows, columns = h.entries()
        sizes = np.abs(h.values) * ((rows != columns) | (np.abs(h.cells).sum(axis=1)[cell] > 0))
        strong = sizes > _WEAK * sizes.max(initial=0)
        shifts, rows, columns = h.cells[cell[strong]], rows[strong], columns[strong]
        weights = (sizes[strong] / sizes.max(initial=0)) ** 2
        #: Where the orbitals are, in fractions of the lattice vectors.
        self._positions = _of_atoms(h)
        if self._positions is None:
            self._positions = _of_shortest_hops(h.n, shifts, rows, columns, weights)
        hops = shifts + self._positions[columns] - self._positions[rows]
        # The length of k in this metric measures how far H(k) is from H(0).
        self._metric = hops.T @ (weights[:, None] * hops)

    def _squares(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("...i,ij,...j", points, self._metric, points))

    def folded(self, point: np.ndarray) -> np.ndarray:
        """The equivalent k-point that is nearest to Gamma."""
        images = point - point.round() + _NEIGHBOURING_CELLS
        return np.asarray(images[self._squares(images).argmin()])

    def outermost(self, points: np.ndarray, count: int) -> list[int]:
        """Some of the points, each as far as may be from Gamma and from those before it."""
        folded = np.reshape([self.folded(point) for point in points], (-1, 3))
        distances, chosen = self._squares(folded), list[int]()
        while len(chosen) < min(count, len(points)) and (not chosen or distances.max() > 0):
            chosen.append(int(distances.argmax()))
            for sign in (1, -1) if self._crystal.is_real else (1,):
                distances = np.minimum(distances, self._squares(folded - sign * folded[chosen[-1]]))
        return chosen

    def spanning(self, points: np.ndarray) -> list[int]:
        """The point furthest from Gamma, and the last one along each axis that it leaves out.

        A few orbitals, such as a wire through a layered cell, add little to the distance along
        their axis, and yet their band may cross all others there.
        """
        chosen = self.outermost(points, 1)
        for along in np.abs([self.folded(point) for point in points]).T:
            if along[chosen].max() < _FAR * along.max():
                chosen.append(int(along.argmax()))
        return chosen

    def at(self, matrix: PeriodicMatrix, point: np.ndarray) -> scipy.sparse.csr_array:
        """One of the crystal's matrices, always complex."""
        point = self.folded(point)
        phases, columns = np.exp(2j * np.pi * (self._positions @ point)), matrix.at(point)
        # The columns of a Hermitian matrix are the conjugates of its rows.
        values = phases[columns.indices]
        values *= columns.data.conj()
        values *= phases.conj().repeat(np.diff(columns.indptr))
        return scipy.sparse.csr_array((values, columns.indices, columns.indptr), columns.shape)


def _of_atoms(matrix: PeriodicMatrix) -> np.ndarray | None:
    structure = matrix.structure
    if structure.lattice is None or structure.positions is None or structure.atoms is None:
        return None
    return np.asarray((structure.positions @ np.linalg.pinv(structure.lattice))[structure.atoms])


def _of_shortest_hops(
    n: int, shifts: np.ndarray, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The x with the least sum of weight |R + x_j - x_i|^2. They solve a graph's Laplacian."""
    links = scipy.sparse.csr_array((weights, (rows, columns)), (n, n))
    # The small addition pins each connected part, which could otherwise lie anywhere.
    diagonal = links.sum(axis=1) + 1e-10
    laplacian = scipy.sparse.diags_array(diagonal) - links
    jacobi = scipy.sparse.diags_array(1 / diagonal)
    pulls = (np.bincount(rows, weights * along, n) for along in shifts.T)
    return np.column_stack(
        [scipy.sparse.linalg.cg(laplacian, pull, M=jacobi, rtol=1e-6)[0] for pull in pulls]
    )
