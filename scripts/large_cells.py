#!/usr/bin/env python3
"""Large periodic cells in tight binding, and a sweep of `--method subspace` over random ones.

    python scripts/large_cells.py [--first SEED] [--count N]

The sweep compares every band at every k-point with dense SciPy. A fault is a level beyond the
tolerance, or beyond three times its stated error. A cell that the method hands over is no fault.
"""

import argparse
import itertools
import sys

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

import chess_cli
from chess_cli import PeriodicMatrix
from chess_cli.structure import Structure

#: The lattice constant of graphene, in angstrom.
GRAPHENE = 2.46
HEXAGONAL = np.array([[1, 0, 0], [0.5, 0.75**0.5, 0], [0, 0, 20]])


def pairs(lattice: np.ndarray, positions: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """For all sites within `reach` of each other: the cell, the row, the column and the vector."""
    cells, tree, found = (
        np.array(list(itertools.product((-1, 0, 1), repeat=3))),
        KDTree(positions),
        [],
    )
    for cell in cells:
        moved = positions + cell @ lattice
        near = tree.sparse_distance_matrix(KDTree(moved), reach, output_type="ndarray")
        i, j = near["i"], near["j"]
        found.append((np.tile(cell, (len(i), 1)), i, j, moved[j] - positions[i]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def matrix(n: int, cells, rows, columns, values, structure=None) -> PeriodicMatrix:
    listed, numbers = np.unique(cells, axis=0, return_inverse=True)
    return PeriodicMatrix.from_entries(n, listed, numbers.ravel(), rows, columns, values, structure)


def twisted_bilayer(m: int) -> PeriodicMatrix:
    """Twisted bilayer graphene in eV, with 4 (3 m^2 + 3 m + 1) orbitals and one electron on each.

    m = 30 is the magic angle. The hoppings are Moon and Koshino's (Phys. Rev. B 87, 205404), and
    the layers are 3.60 angstrom apart where they are stacked AA, and 3.35 where they are AB.
    """
    steps, layers = np.array(list(itertools.product(range(-3 * m - 3, 3 * m + 4), repeat=2))), []
    for a, b in ((m, m + 1), (m + 1, m)):  # The cell in each layer's own lattice vectors.
        sites = np.vstack((steps, steps + 1 / 3)) @ np.linalg.inv([[a, b], [-b, a + b]])
        layers.append(sites[((sites > -1e-9) & (sites < 1 - 1e-9)).all(axis=1)])
    sides, places = np.repeat([-0.5, 0.5], len(layers[0])), np.vstack(layers)
    stacking = np.cos(2 * np.pi * np.column_stack((places, places.sum(axis=1)))).sum(axis=1)
    lattice = HEXAGONAL * GRAPHENE * (3 * m * m + 3 * m + 1) ** 0.5
    positions = places @ lattice[:2]
    positions[:, 2] = sides * np.interp(stacking, (-1.5, 3), (3.35, 3.60))
    cells, rows, columns, hops = pairs(lattice, positions, 6.0)
    r, decay = np.maximum(np.linalg.norm(hops, axis=1), 1e-9), 0.184 * GRAPHENE
    along = (hops[:, 2] / r) ** 2
    values = -2.7 * np.exp((GRAPHENE / 3**0.5 - r) / decay) * (1 - along)
    values = (values + 0.48 * np.exp((3.35 - r) / decay) * along) * (r > 1e-6)
    n = len(positions)
    structure = Structure(lattice, np.ones(n, int), ["C"] * n, positions)
    return matrix(n, cells, rows, columns, values, structure)


def honeycomb(
    size: int, potential, overlap: float = 0.0, flux: float = 0.0
) -> tuple[PeriodicMatrix, PeriodicMatrix | None]:
    """H and S of 2 size^2 sites, with no structure. `potential` takes fractional positions and the
    sublattice, as 1 or -1. A `flux` gives second neighbours Haldane's imaginary hopping."""
    steps = np.array(list(np.ndindex(size, size)))
    places, sides = np.vstack((steps, steps + 1 / 3)) / size, np.repeat([1, -1], size**2)
    lattice = size * HEXAGONAL
    cells, rows, columns, hops = pairs(lattice, places @ lattice[:2], 1.01)
    r = np.linalg.norm(hops, axis=1)
    is_own, is_bond = r < 0.1, abs(r - 0.58) < 0.1
    turn = np.cos(3 * np.arctan2(hops[:, 1], hops[:, 0])) * (r > 0.9) * sides[rows]
    values = is_own * potential(places, sides)[rows] - 1.0 * is_bond + 1j * flux * turn
    h, s = (
        matrix(len(sides), cells, rows, columns, v) for v in (values, is_own + overlap * is_bond)
    )
    return h, s if overlap else None


def exact_bands(h: PeriodicMatrix, s: PeriodicMatrix | None, points) -> np.ndarray:
    return np.array(
        [scipy.linalg.eigvalsh(h.at(k).toarray(), s and s.at(k).toarray()) for k in points]
    )


def random_problem(seed: int) -> tuple[PeriodicMatrix, PeriodicMatrix | None, np.ndarray, range]:
    """H, S, k-points and bands: at a Dirac point, across a gap, in a band, or at its bottom."""
    rng = np.random.default_rng(seed)
    mass, smooth, noise = rng.choice([0, 0, 0.03, 0.5]), *rng.choice([0, 0.02, 0.3], 2)

    def potential(places: np.ndarray, sides: np.ndarray) -> np.ndarray:
        waves = smooth * np.cos(2 * np.pi * places + [0, 1]).sum(axis=1)
        return mass * sides + waves + noise * rng.normal(size=len(sides))

    h, s = honeycomb(
        rng.integers(23, 26), potential, rng.choice([0, 0.15]), rng.choice([0, 0, 0.05])
    )
    count = rng.choice([1, 4, 8, 16, 30])
    first = rng.choice([h.n // 2 - count // 2 + 1] * 3 + [1, rng.integers(1, h.n // 2)])
    points = np.vstack(([[0, 0, 0], [2 / 3, 1 / 3, 0]], rng.uniform(-1, 1, (8, 3)) * [1, 1, 0]))
    return h, s, points, range(first, first + count)


def trial(seed: int) -> tuple[str, bool]:
    """A line of text, and whether there is a fault."""
    h, s, points, bands = random_problem(seed)
    text = f"{seed:4} n = {h.n}, bands {bands[0]} to {bands[-1]}: "
    try:
        result = chess_cli.bands(h, s, points, bands, method="subspace")
    except chess_cli.ToleranceError as error:
        return text + str(error), False
    exact, report = exact_bands(h, s, points), result.report
    error = np.abs(result.eigenvalues - exact[:, np.array(bands) - 1]).max()
    stated, rounding = report["errors"]["estimate"], 1e-13
    text += f"error {error:.1e}, stated {stated:.1e}, {report['subspace_size']} vectors, "
    text += f"{len(report['inferred_kpoints'])} points inferred"
    return text, bool(error > min(1e-8 * np.ptp(exact), 3 * stated + rounding))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    args, faults = parser.parse_args(), 0
    for seed in range(args.first, args.first + args.count):
        line, is_fault = trial(seed)
        faults += is_fault
        print(line + "  FAULT" * is_fault, flush=True)
    sys.exit(f"{faults} faults" if faults else 0)
