#!/usr/bin/env python3
"""Make the files of sample_matrices/: a droplet of water, by Hartree-Fock in PySCF."""

import argparse
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
from pyscf import gto, scf
from supercell import CELLS

from chess_cli.formats import write_matrix

# Wide enough for far molecules not to overlap, and small enough to keep each file below 500 kB.
MOLECULES = 32
# Smaller entries are dropped, as a linear-scaling code would: they are far below the tolerance.
NEGLIGIBLE = 1e-8
OXYGEN, HYDROGEN = 8, 1


def droplet() -> gto.Mole:
    """The molecules nearest to one oxygen atom of the periodic water cell."""
    cell = np.load(CELLS / "water.npz")
    lattice = cell["lattice"]

    def nearest_image(vectors: np.ndarray) -> np.ndarray:
        return vectors - np.round(vectors @ np.linalg.inv(lattice)) @ lattice

    oxygens, hydrogens = (cell["positions"][cell["numbers"] == z] for z in (OXYGEN, HYDROGEN))
    centre = oxygens[0]
    places = nearest_image(oxygens - centre)
    places = places[np.argsort(np.linalg.norm(places, axis=1))[:MOLECULES]]
    atoms = []
    for place in places[np.argsort(places[:, 0])]:
        bonds = nearest_image(hydrogens - centre - place)
        atoms.append(("O", place))
        atoms += [("H", place + b) for b in bonds[np.argsort(np.linalg.norm(bonds, axis=1))[:2]]]
    return gto.M(atom=atoms, unit="bohr", basis="sto-3g", verbose=0)


def metadata(molecule: gto.Mole) -> str:
    """The atoms, and the atom of each basis function, in BigDFT's layout."""
    lines = [f"{molecule.nao} {molecule.natm} 2", "bohr", "F 0.0 0.0 0.0", "0.0 0.0 0.0"]
    lines += [f"{OXYGEN} {OXYGEN} O", f"{HYDROGEN} {HYDROGEN} H"]
    for charge, (x, y, z) in zip(molecule.atom_charges(), molecule.atom_coords(), strict=True):
        lines.append(f"{1 if charge == OXYGEN else 2} {x:.6f} {y:.6f} {z:.6f}")
    lines += [str(label[0] + 1) for label in molecule.ao_labels(fmt=False)]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=CELLS.parent)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    molecule = droplet()
    field = scf.RHF(molecule).run(conv_tol=1e-10)
    if not field.converged:
        raise SystemExit("The self-consistent field did not converge.")
    matrices = {}
    for name, matrix in (("H", field.get_fock()), ("S", field.get_ovlp())):
        matrix = (matrix + matrix.T) / 2
        matrices[name] = np.where(abs(matrix) < NEGLIGIBLE, 0, matrix)
        sparse = scipy.sparse.csc_array(matrices[name])
        write_matrix(folder / f"{name}.h5", sparse, electrons=molecule.nelectron, units="hartree")
    (folder / "metadata.dat").write_text(metadata(molecule))

    levels, filled = scipy.linalg.eigvalsh(matrices["H"], matrices["S"]), molecule.nelectron // 2
    print(f"n={molecule.nao} electrons={molecule.nelectron} total_energy={field.e_tot:.9f}")
    print(f"band_energy={2 * levels[:filled].sum():.9f}")
    print(f"homo={levels[filled - 1]:.6f} lumo={levels[filled]:.6f}")


if __name__ == "__main__":
    main()
