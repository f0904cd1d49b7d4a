#!/usr/bin/env python3
"""Write the input of scc.f90, for the sample droplet of water or for a packed molecule."""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

from chess_cli import read_matrix

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "scripts"))
from molecule import VALENCE, Molecule, coulomb  # noqa: E402


def sample() -> Molecule:
    """A model of 32 waters: the sample's S, and its H as H0, without the 1s functions of oxygen."""
    folder, symbols = ROOT / "sample_matrices", np.array(list("OHH" * 32))
    positions = np.loadtxt(folder / "metadata.dat", skiprows=6, max_rows=len(symbols))[:, 1:]
    kept = np.arange(7 * 32) % 7 != 0
    s, h0 = (read_matrix(folder / f"{name}.h5").toarray()[kept][:, kept] for name in "SH")
    upper = scipy.sparse.csr_array(np.triu((s != 0) | (h0 != 0)))
    return {
        "indptr": upper.indptr,
        "indices": upper.indices,
        "S": s[upper.nonzero()],
        "H0": h0[upper.nonzero()],
        "atom": np.arange(len(symbols)).repeat(np.where(symbols == "O", 4, 1)),
        "symbols": symbols,
        "positions": positions,
        "electrons": 8 * 32,
    }


def write(molecule: Molecule, path: Path) -> None:
    """A stream of 32-bit integers and doubles. Both triangles are written, and count from 1."""
    places = np.arange(1, len(molecule["S"]) + 1), molecule["indices"], molecule["indptr"]
    upper, symbols = scipy.sparse.csr_array(places), molecule["symbols"]
    whole = upper.maximum(upper.T).tocsc()
    parts = [
        np.int32([whole.shape[0], len(symbols), whole.nnz]),
        np.float64(molecule["electrons"]),
        np.int32(molecule["atom"] + 1),
        np.float64([VALENCE[symbol] for symbol in symbols]),
        coulomb(symbols, molecule["positions"]),
        np.int32(whole.indptr + 1),
        np.int32(whole.indices + 1),
        *(np.float64(molecule[name][whole.data - 1]) for name in ("S", "H0")),
    ]
    path.write_bytes(b"scc host" + b"".join(part.tobytes() for part in parts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--molecule", type=Path, help="a file as scripts/molecule.py describes it")
    args = parser.parse_args()
    write(np.load(args.molecule) if args.molecule else sample(), args.output)


if __name__ == "__main__":
    main()
