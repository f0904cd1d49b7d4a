"""The electrons a state and the atoms, from what the files and their folder show."""

import json
from pathlib import Path

import crystal_samples as crystals
import format_samples as samples
import numpy as np
import pytest
from command_line import chess, read_report  # noqa: F401
from scipy.linalg import eigvalsh

from chess_cli import read_matrix

# ruff: noqa: F811
H = np.array([[-1, 0, -0.4, 0.05j], [0, -0.9, 0, -0.4], [-0.4, 0, 0.5, 0], [-0.05j, -0.4, 0, 0.6]])
OF_SPINORS = np.kron([[1, 0.3], [0.3, 1]], np.eye(2))
OF_ORBITALS = np.eye(4) + 0.2 * (np.eye(4, k=1) + np.eye(4, k=-1))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pairs(values):
    return "".join(f" ({value.real:.8e},{value.imag:.8e})" for value in values)


def at_kpoint(matrix, what):
    rows = "".join(f"Row {i + 1}\n{pairs(matrix[i, i:])}\n" for i in range(4))
    return "# gamma only 0\n# rows 4\n# columns 4\n" + rows


def in_cells(matrix, what):
    header = f"Matrix Dimension of {what}(R): 4\nMatrix number of {what}(R): 1\n0 0 0 16\n"
    return f"{header}{pairs(matrix.ravel())}\n{' 0 1 2 3' * 4}\n 0 4 8 12 16\n"


@pytest.mark.parametrize(
    ("text", "names", "overlap", "settings", "per_state"),
    [
        (at_kpoint, ("hk1s4_nao.txt", "sk1_nao.txt"), np.eye(4), None, 1),
        (at_kpoint, ("data-0-H", "data-0-S"), OF_SPINORS, None, 1),
        (at_kpoint, ("data-0-H", "data-0-S"), OF_ORBITALS, None, 2),
        (at_kpoint, ("data-0-H", "data-0-S"), np.eye(4), "NSPIN  4 # spinors", 1),
        (in_cells, ("HR.csr", "SR.csr"), np.eye(4), "nspin 1", 2),
        (in_cells, ("HR.csr", "SR.csr"), OF_ORBITALS, None, 2),
        (in_cells, ("HR.csr", "SR.csr"), OF_SPINORS, None, 1),
        (in_cells, ("HR.csr", "SR.csr"), OF_SPINORS, "nspin 1\nlspinorb 1", 1),
    ],
)
def test_complex_matrices_of_abacus(chess, text, names, overlap, settings, per_state):
    for name, matrix, what in zip(names, (H, overlap), "HS", strict=True):
        Path(name).write_text(text(matrix, what))
    if settings:
        Path("INPUT").write_text(f"INPUT_PARAMETERS\n{settings}\n")
    chess("foe", "--hamiltonian", names[0], "--electrons", 2, "--method", "lapack")
    report, filled = read_report(), eigvalsh(H, overlap)[: 2 // per_state]
    assert report["band_energy"] == pytest.approx(per_state * filled.sum())
    assert (report["system"]["spin_degeneracy"]["value"], report["warnings"]) == (per_state, [])


@pytest.mark.parametrize("spinors", [False, True])
def test_a_spinful_model_of_deeptb(chess, spinors):
    crystals.write_deeptb(Path(), *crystals.crystal(spinors))
    atoms = {"cell": crystals.LATTICE.tolist(), "positions": crystals.POSITIONS.tolist()}
    basis = {"orbital_counts": {"C": 4, "H": 1}, "total_orbitals": 18, "spinful": True}
    export = {"structure": atoms | {"symbols": crystals.SYMBOLS}, "basis_info": basis}
    Path("structure.json").write_text(json.dumps(export))
    options = "--electrons", 8, "--kpoint", 0, 0, 0, "--method", "lapack"
    chess("fermi", "--hamiltonian", "hamiltonians.h5", *options)
    report = read_report()
    assert report["spin_degeneracy"] == (1 if spinors else 2)
    assert ["spinful" in text for text in report["warnings"]] == ([] if spinors else [True])


def test_the_summary_says_where_each_fact_came_from(chess):
    crystals.write_deeph(Path(), *crystals.crystal(spinors=True))
    run = "fermi", "--hamiltonian", "hamiltonian.h5", "--method", "lapack"
    printed = chess(*run).out
    for words in "overlap.h5 (found beside H)", "eV (from hamiltonian.h5)", "(from info.json)":
        assert words in printed
    printed = chess(*run, "--overlap", "identity", "--units", "Ry", "--spin-degeneracy", 2).out
    for words in "identity (given as --overlap)", "Ry (given as --units)", "2 electrons a state":
        assert words in printed


def test_the_atoms_in_a_header_of_abacus():
    Path("h.csr").write_text(samples.abacus_csr(new=True))
    atoms = read_matrix("h.csr", details=True).structure
    assert (atoms.symbols, atoms.positions.tolist()) == (["Si"], [[0, 0, 0]])


def test_the_atoms_at_the_end_of_an_old_hsx():
    def species(label, orbitals):
        return label.ljust(20).encode() + samples.packed("<", ("f8", 1), ("i4", orbitals))

    def integers(*lists):
        return [samples.packed("<", ("i4", numbers)) for numbers in lists]

    ending = [*integers(2), species("C", 4) + species("H", 1), *integers(*[[1, 0, 1]] * 5)]
    ending += integers(2, [2, 1], [1, 1, 2, 1, 2, 2, 2, 3, 2, 4])
    start = samples.old_hsx(samples.REAL, np.eye(5))
    Path("old.HSX").write_bytes(start + samples.records("<", *ending))
    atoms = read_matrix("old.HSX", details=True).structure
    assert (atoms.symbols, atoms.orbitals.tolist()) == (["H", "C"], [1, 4])
