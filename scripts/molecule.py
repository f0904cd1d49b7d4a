#!/usr/bin/env python3
"""Write H and S of a packed molecule, at any step of its self-consistent-charge loop.

    python scripts/molecule.py FILE.npz FOLDER [STEP] [--enzyme]

A packed molecule holds the upper triangles of S and H0 by rows (`indptr`, `indices`), the `atom` of
each orbital, `symbols`, `positions` in Bohr, `electrons`, and `potentials`: the shift V of each
atom at each step of a real loop. Then H = H0 + (V S + S V) / 2, in Hartree.
"""

import argparse
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from chess_cli import write_matrix

Molecule = Mapping[str, np.ndarray]
#: Those of the mio parameters, in Hartree.
HUBBARD = {"H": 0.4195, "C": 0.3647, "N": 0.4309, "O": 0.4954, "S": 0.3288}
VALENCE = {"H": 1, "C": 4, "N": 5, "O": 6, "S": 6}


def unpacked(molecule: Molecule, name: str) -> csc_array:
    upper = scipy.sparse.csr_array((molecule[name], molecule["indices"], molecule["indptr"]))
    return csc_array(upper + scipy.sparse.triu(upper, 1).T)


def shifted(h0: csc_array, overlap: csc_array, by_orbital: np.ndarray) -> csc_array:
    half = scipy.sparse.diags_array(by_orbital / 2)
    return csc_array(h0 + half @ overlap + overlap @ half)


def matrices(molecule: Molecule, step: int = -1) -> tuple[csc_array, csc_array]:
    """H and S."""
    overlap, potential = unpacked(molecule, "S"), molecule["potentials"][step]
    return shifted(unpacked(molecule, "H0"), overlap, potential[molecule["atom"]]), overlap


def write(molecule: Molecule, folder: Path, step: int = -1) -> None:
    """Write H.h5 and S.h5."""
    folder.mkdir(parents=True, exist_ok=True)
    electrons = int(molecule["electrons"])
    for name, matrix in zip("HS", matrices(molecule, step), strict=True):
        write_matrix(folder / f"{name}.h5", matrix, electrons=electrons, units="hartree")


def coulomb(symbols: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The interaction of exponential charge clouds (Elstner et al., 1998)."""
    gamma = np.empty((len(symbols), len(symbols)))
    # One atom at a time, so that nothing else is as large as the result.
    for index, first in enumerate(symbols):
        distance = cdist(positions[index, None], positions)[0]
        distance[index] = 1
        gamma[index] = 1 / distance
        for second, hubbard in HUBBARD.items():
            others = symbols == second
            r, a, b = distance[others], 3.2 * HUBBARD[first], 3.2 * hubbard
            gamma[index, others] -= _alike(r, a) if a == b else _unlike(r, a, b) + _unlike(r, b, a)
        gamma[index, index] = HUBBARD[first]
    return gamma


def _alike(r: np.ndarray, a: float) -> np.ndarray:
    """What two clouds with the same exponent lack of 1 / r."""
    return np.exp(-a * r) * (1 / r + 11 * a / 16 + 3 * a**2 * r / 16 + a**3 * r**2 / 48)


def _unlike(r: np.ndarray, a: float, b: float) -> np.ndarray:
    """The first cloud's part of the same, for different exponents."""
    split = a**2 - b**2
    return np.exp(-a * r) * (a * b**4 / 2 / split**2 - (b**6 - 3 * a**2 * b**4) / split**3 / r)


def loop(
    molecule: Molecule, solve: Callable[[csc_array], csc_array], mixing: float = 0.2
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Second-order DFTB with Anderson mixing, for as long as the caller goes on.

    It yields each step's potential, energy and largest change of a charge. `solve` maps H to K.
    """
    h0, overlap, atom = unpacked(molecule, "H0"), unpacked(molecule, "S"), molecule["atom"]
    gamma = coulomb(molecule["symbols"], molecule["positions"])
    neutral = np.array([VALENCE[symbol] for symbol in molecule["symbols"]])
    excess = np.full(len(neutral), (molecule["electrons"] - neutral.sum()) / len(neutral))
    tried, changes = [], []
    while True:
        potential = gamma @ excess
        kernel = solve(shifted(h0, overlap, potential[atom]))
        found = np.bincount(atom, (overlap * kernel).sum(axis=0)) - neutral
        yield potential, (h0 * kernel).sum() + found @ gamma @ found / 2, abs(found - excess).max()
        tried, changes = [*tried[-19:], excess], [*changes[-19:], found - excess]
        gram = np.inner(changes, changes)
        weights = np.linalg.solve(gram + 1e-8 * np.diag(gram.diagonal()), np.ones(len(gram)))
        excess = weights @ (np.array(tried) + mixing * np.array(changes)) / weights.sum()


def droplet(box: Molecule, n: int) -> Molecule:
    """The solute and the whole waters nearest to it, with about n orbitals in all.

    The waters of `box` follow the solute, each as O, H, H, and have six orbitals.
    """
    symbols, positions, atom = box["symbols"], box["positions"], box["atom"]
    solute = len(symbols)
    while list(symbols[solute - 3 : solute]) == ["O", "H", "H"]:
        solute -= 3
    distances = KDTree(positions[:solute]).query(positions[solute::3])[0]
    near = distances.argsort().argsort() < round((n - np.count_nonzero(atom < solute)) / 6)
    kept = np.concatenate([np.ones(solute, bool), near.repeat(3)])
    orbitals = np.flatnonzero(kept[atom])
    # S and H0 share one pattern, so the places of its entries are cut once for both.
    places = np.arange(len(box["S"])), box["indices"], box["indptr"]
    upper = scipy.sparse.csr_array(places)[orbitals][:, orbitals]
    return {
        "indptr": upper.indptr,
        "indices": upper.indices,
        "S": box["S"][upper.data],
        "H0": box["H0"][upper.data],
        "atom": (kept.cumsum() - 1)[atom[orbitals]],
        "symbols": symbols[kept],
        "positions": positions[kept],
        "electrons": box["electrons"] - 8 * np.count_nonzero(~near),
        "potentials": box["potentials"][:, kept],
    }


def enzyme(box: Molecule, n: int = 9000, strength: float = 0.138, seed: int = 2) -> Molecule:
    """A droplet in a smooth random potential, like a large protein early in its loop.

    The potential is a sum of plane waves about as long as the droplet is wide, which levels off at
    plus and minus `strength`, in Hartree. With villin's box, the defaults close the gap and put
    about 190 levels within 1 eV of mu.
    """
    part, random = droplet(box, n), np.random.default_rng(seed)
    positions = part["positions"]
    waves = random.normal(0, 2 * np.pi / np.ptp(positions, axis=0).max(), (3, 12))
    potential = np.cos(positions @ waves + random.uniform(0, 2 * np.pi, 12)).sum(axis=1)
    return {
        **part,
        "potentials": strength * np.tanh((potential[None] - potential.mean()) / potential.std()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("folder", type=Path, help="for H.h5 and S.h5")
    parser.add_argument("step", type=int, nargs="?", default=-1, help="from 0; by default the last")
    parser.add_argument(
        "--enzyme", action="store_true", help="cut n = 9000 from a box, and add a smooth potential"
    )
    args = parser.parse_args()
    molecule = enzyme(np.load(args.file)) if args.enzyme else np.load(args.file)
    write(molecule, args.folder, args.step)
    print(f"n = {len(molecule['atom'])}, {molecule['electrons']} electrons")


if __name__ == "__main__":
    main()
