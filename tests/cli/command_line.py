"""A small system on disk with its dense answers, and `chess` called within the test's process."""

import csv
import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from chess_cli.cli.app import run
from chess_cli.formats import read_matrix, write_matrix

SYSTEM = ["--overlap", "S.h5", "--hamiltonian", "H.h5"]


def write_chain(folder, n=60):
    """A disordered chain of two-site molecules, half filled, as S.h5, H.h5 and atoms.dat.

    Its atoms are an X with two basis functions and a Y with one, in turn.
    """
    random = np.random.default_rng(n)
    hopping = np.where(np.arange(n - 1) % 2, -0.1, -0.5) + random.normal(0, 0.01, n - 1)
    overlap = -0.2 * hopping
    h = scipy.sparse.diags_array([hopping, random.normal(0, 0.05, n), hopping], offsets=[-1, 0, 1])
    s = scipy.sparse.diags_array([overlap, np.ones(n), overlap], offsets=[-1, 0, 1])
    write_matrix(folder / "H.h5", h, electrons=n, units="hartree")
    write_matrix(folder / "S.h5", s)
    atoms = np.arange(n) // 3 * 2 + (np.arange(n) % 3 == 2)
    lines = [f"{n} {atoms[-1] + 1} 2", "bohr", "F 0.0 0.0 0.0", "0.0 0.0 0.0", "2 2 X", "1 1 Y"]
    lines += [f"{atom % 2 + 1} {atom}.0 0.0 0.0" for atom in range(atoms[-1] + 1)]
    (folder / "atoms.dat").write_text("\n".join([*lines, *map(str, atoms + 1), ""]))
    h, s = h.toarray(), s.toarray()
    energies, states = scipy.linalg.eigh(h, s)
    filled = states[:, : n // 2]
    return SimpleNamespace(
        n=n,
        h=h,
        s=s,
        atoms=atoms,
        energies=energies,
        states=states,
        kernel=2 * filled @ filled.T,
        energy_kernel=2 * (filled * energies[: n // 2]) @ filled.T,
    )


@pytest.fixture
def chain(tmp_path, monkeypatch):
    """The chain, in the current folder."""
    monkeypatch.chdir(tmp_path)
    return write_chain(tmp_path)


@pytest.fixture
def chess(capsys, monkeypatch):
    """Call `chess`, assert its exit code, and return what it printed (`.out`, `.err`)."""
    monkeypatch.setattr(os, "environ", {**os.environ, "OMP_NUM_THREADS": "1"})

    def call(*arguments, code=0):
        returned = run([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == code, printed
        assert "Traceback" not in printed.err
        assert printed.err.count("Error: ") == (code != 0)
        return printed

    return call


def read_report(path="report.json"):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def read_table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def assert_matrix(path, exact, tolerance):
    found = read_matrix(path)
    dense = [m.toarray() for m in found] if isinstance(found, tuple) else found.toarray()
    np.testing.assert_allclose(dense, exact, rtol=0, atol=tolerance * np.abs(exact).max())


def snapshot(folder="."):
    """Every file but the report, hidden ones too, with its bytes."""
    files = (path for path in Path(folder).iterdir() if path.is_file())
    return {path.name: path.read_bytes() for path in files if path.name != "report.json"}
