"""Matrices with a chosen condition number, gap or sparsity, all made from the water cell."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from supercell import Supercell, supercell

Sparse = scipy.sparse.csc_array

EV_PER_HARTREE = 27.211386
SHAPES = {
    750: (1, 1, 1),
    1500: (2, 1, 1),
    3000: (2, 2, 1),
    6000: (2, 2, 2),
    12000: (2, 2, 4),
    18000: (2, 3, 4),
}
# In bohr. Random entries fall slowly enough that the farthest still escape screening.
_DECAY_LENGTH = 4.0
# In eV. Well above the smearing, so that the copies of a level come apart, and far below the gap.
_DISORDER = 0.3


def water(n: int) -> Supercell:
    return supercell("water", SHAPES[n], shuffle=True)


def _in_matrix_order(system: Supercell, by_cell: np.ndarray) -> np.ndarray:
    return by_cell[np.argsort(system.new_index)]


def distances(system: Supercell, radius: float) -> Sparse:
    """1 + the distance in bohr, for each pair of basis functions within `radius`."""
    cell = system.cell
    sides = np.diag(cell["lattice"])
    origins = np.array(list(np.ndindex(*system.shape))) * sides
    places = (origins[:, None] + cell["positions"][cell["atom"]]).reshape(-1, 3)
    box = sides * system.shape
    tree = scipy.spatial.KDTree(_in_matrix_order(system, places) % box, boxsize=box)
    pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    return Sparse((1 + pairs["v"], (pairs["i"], pairs["j"])), shape=(system.n, system.n))


def random_within(system: Supercell, radius: float) -> Sparse:
    matrix = distances(system, radius)
    noise = np.random.default_rng(0).standard_normal(matrix.nnz)
    matrix.data = noise * np.exp(-matrix.data / _DECAY_LENGTH)
    return Sparse(matrix + matrix.T)


def spectrum_ends(matrix: Sparse) -> np.ndarray:
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    # A tighter tolerance would spend minutes telling apart the copies of a level.
    ends = scipy.sparse.linalg.eigsh(matrix, 2, which="BE", v0=start, ncv=60, tol=1e-4)[0]
    return np.sort(ends)


def with_condition(matrix: Sparse, ends: np.ndarray, condition: float) -> Sparse:
    """Shifted and scaled so that the spectrum runs from 1 / `condition` to 1."""
    scale = (1 - 1 / condition) / (ends[1] - ends[0])
    return Sparse(scale * matrix + (1 - scale * ends[1]) * scipy.sparse.eye_array(matrix.shape[0]))


def levels(hamiltonian: Sparse, overlap: Sparse) -> np.ndarray:
    return scipy.linalg.eigvalsh(hamiltonian.toarray(), overlap.toarray())


def with_gap(n: int, gap: float, width: float) -> Supercell:
    """Water with this gap and spectral width, in eV.

    A potential on one molecule of each cell lifts its filled levels into the gap.
    """
    unit = water(750)
    cell, filled = unit.cell, unit.electrons // 2
    on_molecule = (cell["atom"] < 3).astype(float)
    potential = cell["S"] * (on_molecule[cell["row"]] + on_molecule[cell["col"]]) / 2

    def spectrum(height: float) -> np.ndarray:
        lifted = replace(unit, cell=cell | {"H": cell["H"] + height * potential})
        return levels(lifted.matrix("H"), lifted.matrix("S"))

    def excess(height: float) -> float:
        e = spectrum(height)
        return (e[filled] - e[filled - 1]) / np.ptp(e) - gap / width

    # The gap closes about as fast as the potential rises, and opens again once levels have crossed.
    low = high = 0.0
    start = np.ptp(spectrum(0))
    while (left := excess(high)) > 0:
        low, high = high, high + start * (left + gap / width / 2)
    height = scipy.optimize.brentq(excess, low, high, xtol=1e-3 * start * gap / width)
    hamiltonian = (cell["H"] + height * potential) * width / np.ptp(spectrum(height))
    return replace(water(n), cell=cell | {"H": hamiltonian})


def disordered(n: int) -> tuple[Sparse, Sparse]:
    """H in eV, with a random potential on each molecule, and S.

    Without the potential each level would come once for every cell, as in no real liquid.
    """
    system = water(n)
    molecule = system.cell["atom"] // 3
    heights = np.random.default_rng(0).normal(0, _DISORDER, (n // 750, molecule.max() + 1))
    potential = scipy.sparse.diags_array(_in_matrix_order(system, heights[:, molecule].ravel()))
    overlap = system.matrix("S")
    shift = (potential @ overlap + overlap @ potential) / 2
    return Sparse(EV_PER_HARTREE * system.matrix("H") + shift), overlap
