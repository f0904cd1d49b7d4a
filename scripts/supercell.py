#!/usr/bin/env python3
"""Tile a periodic cell into H and S of any size, with the exact answer beside them.

    python scripts/supercell.py water 2 2 2 OUT --shuffle

writes to the folder OUT:

    S.h5, H.h5      SSF in HDF5, in Hartree, with the electron count (--mtx adds Matrix Market)
    reference.npz   n, electrons, all eigenvalues, band_energy, mu, and for 24 sampled `columns`
                    the exact dense columns of `kernel` (two electrons a state), `energy_kernel`,
                    `inverse` (of S) and `inverse_sqrt` (of S)

The answer comes from Bloch's theorem, one small diagonalisation a cell, so it is exact at sizes no
dense solver reaches. The matrices are plain sparse matrices: a solver sees no periodicity in them.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special

from chess_cli.formats import write_matrix

CELLS = Path(__file__).resolve().parent.parent / "sample_matrices" / "cells"
# Enough columns to meet every kind of basis function; few enough to store at any n.
SAMPLED_COLUMNS = 24
FUNCTIONS = ("kernel", "energy_kernel", "inverse", "inverse_sqrt")


@dataclass
class Supercell:
    """A cell repeated `shape` times. Its basis function i is `new_index[i]` in the matrices."""

    cell: dict[str, np.ndarray]
    shape: tuple[int, ...]
    new_index: np.ndarray

    @property
    def n(self) -> int:
        return len(self.new_index)

    @property
    def electrons(self) -> int:
        return int(self.cell["electrons"]) * int(np.prod(self.shape))

    def matrix(self, name: str) -> scipy.sparse.csc_array:
        """S or H. An entry joins `row` in cell R to `col` in cell R + shift, wrapped around."""
        size = len(self.cell["atom"])
        row, col = self.cell["row"].astype(int), self.cell["col"].astype(int)
        new_index = self.new_index.astype(np.int32)
        rows, cols = [], []
        for number, origin in enumerate(np.ndindex(*self.shape)):
            target = np.ravel_multi_index((self.cell["shift"] + origin).T, self.shape, mode="wrap")
            rows.append(new_index[number * size + row])
            cols.append(new_index[target * size + col])
        values = np.tile(self.cell[name], len(rows))
        places = (np.concatenate(rows), np.concatenate(cols))
        matrix = scipy.sparse.csc_array((values, places), (self.n, self.n))
        # Images of one pair add up in an order of their own on each side of the diagonal.
        matrix = (matrix + matrix.T) / 2
        matrix.sort_indices()
        return matrix

    def reference(self, kt: float = 0.0) -> dict[str, Any]:
        """What reference.npz holds. With `kt`, states fill by the Fermi function, not a step."""
        size = len(self.cell["atom"])
        picked = np.sort(np.random.default_rng(1).choice(size, min(size, SAMPLED_COLUMNS), False))
        # The matrices are real, so the point -k has the conjugate answer of k.
        opposite = {k: tuple(np.negative(k) % self.shape) for k in np.ndindex(*self.shape)}
        points = [k for k in opposite if k <= opposite[k]]
        levels = {
            k: scipy.linalg.eigvalsh(self._bloch("H", k), self._bloch("S", k)) for k in points
        }
        eigenvalues = np.sort(np.concatenate([levels[min(pair)] for pair in opposite.items()]))
        mu = _chemical_potential(eigenvalues, self.electrons, kt)

        by_k = np.empty((*self.shape, len(FUNCTIONS), size, len(picked)), complex)
        for k in points:
            overlap = self._bloch("S", k)
            e, c = scipy.linalg.eigh(self._bloch("H", k), overlap)
            s, u = scipy.linalg.eigh(overlap, driver="evd")
            f = _occupation(e, mu, kt)
            terms = ((c, f), (c, f * e), (u, 1 / s), (u, s**-0.5))
            by_k[k] = [(vectors * weights) @ vectors[picked].conj().T for vectors, weights in terms]
            by_k[opposite[k]] = by_k[k].conj()
        by_cell = np.moveaxis(np.fft.ifftn(by_k, axes=(0, 1, 2)).real, 3, 0)
        columns = by_cell.reshape(len(FUNCTIONS), self.n, -1)[:, np.argsort(self.new_index)]
        return {
            "n": self.n,
            "electrons": self.electrons,
            "eigenvalues": eigenvalues,
            "mu": mu,
            "band_energy": _occupation(eigenvalues, mu, kt) @ eigenvalues,
            "columns": self.new_index[picked],
            **dict(zip(FUNCTIONS, columns, strict=True)),
        }

    def write(self, folder: Path, *, kt: float = 0.0, mtx: bool = False) -> dict[str, Any]:
        """Write the matrices and reference.npz, and return the reference."""
        folder.mkdir(parents=True, exist_ok=True)
        for name in "SH":
            matrix = self.matrix(name)
            write_matrix(folder / f"{name}.h5", matrix, electrons=self.electrons, units="hartree")
            if mtx:
                lower = scipy.sparse.tril(matrix)
                scipy.io.mmwrite(folder / f"{name}.mtx", lower, symmetry="symmetric", precision=17)
        reference = self.reference(kt)
        np.savez(folder / "reference.npz", **reference)
        return reference

    def _bloch(self, name: str, k: tuple[int, ...]) -> np.ndarray:
        size = len(self.cell["atom"])
        values = self.cell[name] * np.exp(
            2j * np.pi * self.cell["shift"] @ np.divide(k, self.shape)
        )
        places = (self.cell["row"], self.cell["col"])
        return np.real_if_close(scipy.sparse.coo_array((values, places), (size, size)).toarray())


def supercell(cell: str | Path, shape: tuple[int, ...], *, shuffle: bool = False) -> Supercell:
    """Tile a cell, given by name or by file. `shuffle` puts the atoms in a fixed random order."""
    arrays = dict(np.load(cell if Path(cell).is_file() else CELLS / f"{cell}.npz"))
    cells, atoms = int(np.prod(shape)), int(arrays["atom"].max()) + 1
    new_index = np.arange(cells * len(arrays["atom"]))
    if shuffle:
        owner = (np.arange(cells)[:, None] * atoms + arrays["atom"]).ravel()
        place = np.random.default_rng(0).permutation(atoms * cells)[owner]
        new_index = np.argsort(np.argsort(place, kind="stable"))
    return Supercell(arrays, tuple(shape), new_index)


def _occupation(energies: np.ndarray, mu: float, kt: float) -> np.ndarray:
    return 2 * scipy.special.expit((mu - energies) / kt) if kt else 2.0 * (energies < mu)


def _chemical_potential(eigenvalues: np.ndarray, electrons: int, kt: float) -> float:
    if not kt:
        return float(eigenvalues[electrons // 2 - 1 : electrons // 2 + 1].mean())
    return scipy.optimize.brentq(
        lambda mu: _occupation(eigenvalues, mu, kt).sum() - electrons,
        *eigenvalues[[0, -1]],
        xtol=1e-15,
    )


def main() -> None:
    names = sorted(path.stem for path in CELLS.glob("*.npz"))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cell", help=f"{', '.join(names)}, or a cell's .npz file")
    parser.add_argument("shape", type=int, nargs=3, metavar="N", help="cells along each axis")
    parser.add_argument("out", type=Path, help="the folder to write")
    parser.add_argument("--shuffle", action="store_true", help="put the atoms in random order")
    parser.add_argument("--kt", type=float, default=0.0, help="Fermi smearing, in Hartree")
    parser.add_argument("--mtx", action="store_true", help="also write S.mtx and H.mtx")
    args = parser.parse_args()
    if args.cell not in names and not Path(args.cell).is_file():
        parser.error(f"{args.cell} is neither a file nor one of {', '.join(names)}")
    if min(args.shape) < 1:
        parser.error("each axis needs at least one cell")
    system = supercell(args.cell, args.shape, shuffle=args.shuffle)
    reference = system.write(args.out, kt=args.kt, mtx=args.mtx)
    print(f"n={system.n} electrons={system.electrons} band_energy={reference['band_energy']:.12f}")


if __name__ == "__main__":
    main()
