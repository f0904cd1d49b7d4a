"""--atoms gives any input its atoms, and they survive a conversion."""

from pathlib import Path

import crystal_samples as crystals
import h5py
import numpy as np
import pytest
from command_line import chess, write_chain  # noqa: F401
from launch import run_chess
from scipy.linalg import eigh

from chess_cli import InputError, density_matrix, read_matrix, write_matrix
from chess_cli.formats.fragments import read_fragments

# ruff: noqa: F811
ATOMS = np.array([0, 1, 0, 2, 0, 1, 0, 2])
SYMBOLS = ["O", "H", "Cl"]
LINES = [f"{atom + 1} {SYMBOLS[atom]}" for atom in ATOMS]
RUN = "--hamiltonian", "H.h5", "--overlap", "S.h5", "--electrons", "6"


@pytest.fixture(autouse=True)
def populations(tmp_path, monkeypatch):
    """Writes H, S and the atoms, and returns the Mulliken population of each atom."""
    monkeypatch.chdir(tmp_path)
    h, s = (m + m.T for m in np.random.default_rng(0).normal(size=(2, 8, 8)))
    s = np.eye(8) + 0.05 * s
    write_matrix("H.h5", h)
    write_matrix("S.h5", s)
    Path("atoms.txt").write_text("\n".join(LINES))
    states = eigh(h, s)[1][:, :3]
    return np.bincount(ATOMS, np.diag(2 * states @ states.T @ s))


def atom_rows():
    """The elements and the populations of the atoms in p.csv."""
    rows = [line.split(",") for line in Path("p.csv").read_text().splitlines()]
    rows = [row for row in rows if row[0] == "atom"]
    return [row[3] for row in rows], [float(row[4]) for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(LINES).encode(),
        " 2px\n".join(LINES).encode(),
        ("atom,element\r\n" + "\r\n".join(LINES).replace(" ", ",")).encode("utf-8-sig"),
        ("# water\n\n" + " ! note\n".join(LINES).upper().replace(" ", "\t")).encode("utf-16"),
        "\n".join(f'"{SYMBOLS[atom]}";{atom + 1:.18e}' for atom in ATOMS).encode(),
    ],
)
def test_populations_by_atom(chess, populations, content):
    Path("atoms.txt").write_bytes(content)
    chess("foe", *RUN, "--atoms", "atoms.txt", "--populations", "p.csv")
    assert atom_rows() == (SYMBOLS, pytest.approx(populations, abs=1e-4))


def test_python_takes_a_path_or_integers(populations):
    for atoms in ("atoms.txt", Path("atoms.txt"), ATOMS):
        found = density_matrix("H.h5", "S.h5", 6, atoms=atoms).atom_populations
        assert found == pytest.approx(populations, abs=1e-4)
    with pytest.raises(InputError, match="lists 8 basis functions, but the matrix has 3"):
        density_matrix(np.diag([1.0, 2, 3]), electrons=2, atoms="atoms.txt")


def test_projections_on_atoms_and_elements(chess):
    wanted = "--project", "atoms", "--project", "elements", "--project", "own=2,6"
    chess("dos", *RUN, "--atoms", "atoms.txt", *wanted)
    table = np.genfromtxt("dos.csv", delimiter=",", names=True)
    assert table.dtype.names[2:] == ("O1", "H2", "Cl3", *SYMBOLS, "own")
    assert table["H"] == pytest.approx(table["own"])
    assert table["H2"] == pytest.approx(table["own"])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (LINES[:-1], "lists 7 basis functions, but the matrix has 8"),
        (ATOMS, "Add 1 to every number"),
        ([*LINES[:-1], "3 N"], "atom 3 is Cl on line 4, but N on line 8"),
        ([8, 8, 8, 8, 1, 1, 1, 1], "atom 2 has no basis function"),
        ([*LINES[:-1], "4"], "atom 4, on line 8, has no element"),
        ([f"{row} {line}" for row, line in enumerate(LINES, 1)], "line 1 is '1 1 O'"),
        ([*LINES[:-1], "2.5"], "line 8 is '2.5'"),
        (["atom"], "lists no atoms"),
    ],
)
def test_a_bad_list_is_refused(chess, lines, cause):
    Path("atoms.txt").write_text("\n".join(map(str, lines)))
    assert cause in chess("foe", *RUN, "--atoms", "atoms.txt", code=2).err


def test_the_list_is_not_overwritten(chess):
    chess("foe", *RUN, "--atoms", "atoms.txt", "--populations", "atoms.txt", code=2)
    assert Path("atoms.txt").read_text() == "\n".join(LINES)


@pytest.mark.parametrize(
    "content",
    ["a\nw 2\na", '\ufefffragment\r\na # note\r\n\r\nw 2\r\n"a"', "atom,label\n1,a\n2,w 2\n3,a"],
)
def test_fragments_by_label(content):
    Path("f.txt").write_text(content, encoding="utf-8")
    assert read_fragments("f.txt") == (["a", "w 2", "a"], None)


def test_fragments_are_the_residues_of_the_first_model():
    def atom(residue, element="O", place=" "):
        return f"HETATM    1  X  {place}{residue}   {-1:8.3f}{0:8.3f}{0:8.3f}{element:>24}"

    residues = ["GLY A   1 "] * 2 + ["GLY A   1A", "GLY B   1 ", "HOH     1 ", "HOH  9999 "]
    lines = ["MODEL 1", *map(atom, residues), atom("HOH     1 "), "TER"]
    lines += [atom("HOH     1 ", "CL", "A"), atom("HOH     1 ", "CL", "B"), "ENDMDL", lines[1]]
    Path("box.pdb").write_text("\n".join(lines))
    labels = ["A:GLY1", "A:GLY1", "A:GLY1A", "B:GLY1", "HOH1", "HOH9999", "HOH1(2)", "HOH1(3)"]
    assert read_fragments("box.pdb") == (labels, ["O"] * 7 + ["Cl"])


@pytest.mark.parametrize("has_elements", [True, False])
def test_hydrogens_at_the_end_of_a_pdb_file_join_their_residues(has_elements):
    residues = ["GLY A   1", "HOH     1", "HOH     2", "HOH     1"]
    lines = [
        f"ATOM      1 {name} {residue}    {0:8.3f}{0:8.3f}{0:8.3f}{element * has_elements:>24}"
        for name, element in ((" O  ", "O"), ("1HA ", "H"))
        for residue in residues
    ]
    Path("added.pdb").write_text("\n".join(lines))
    assert read_fragments("added.pdb").labels == 2 * ["A:GLY1", "HOH1", "HOH2", "HOH1(2)"]


@pytest.mark.parametrize(
    ("name", "ranks"), [("copy.h5", 2), ("copy.h5:/H", None), ("copy.mtx", None), ("copy.mpi", 2)]
)
def test_atoms_survive_a_conversion(chess, populations, name, ranks):
    def run(*arguments):
        return run_chess(*arguments, ranks=ranks) if ranks else chess(*arguments)

    run("convert", "H.h5", name, "--atoms", "atoms.txt")
    beside = () if ".h5" in name else ("--atoms", f"{name}.atoms")
    run("foe", "--hamiltonian", name, *RUN[2:], *beside, "--populations", "p.csv")
    assert atom_rows() == (SYMBOLS, pytest.approx(populations, abs=1e-4))


def structure_of(path):
    return read_matrix(path, details=True).structure


def test_the_list_beside_a_copy_is_named_and_replaces_no_other_file(chess):
    convert = "convert", "H.h5", "H.mtx", "--atoms", "atoms.txt"
    for _ in range(2):
        assert "--atoms H.mtx.atoms" in chess(*convert).err
    assert "3 (O1 H1 Cl1)" in chess("info", "H.mtx", "--atoms", "H.mtx.atoms").out
    Path("H.mtx.atoms").write_text("mine")
    assert "--atoms FILE" in chess(*convert).err
    assert Path("H.mtx.atoms").read_text() == "mine"


def test_metadata_survives_in_the_command_and_in_python(chess):
    chain = write_chain(Path(), 6)
    chess("convert", "H.h5", "first.h5", "--metadata", "atoms.dat")
    write_matrix("second.h5", read_matrix("first.h5"))
    found = structure_of("second.h5")
    assert (found.atoms.tolist(), found.symbols) == (chain.atoms.tolist(), ["X", "Y", "X", "Y"])
    assert found.valences.tolist() == [2, 1, 2, 1]
    assert found.positions[:, 0] == pytest.approx(0.529177211 * np.arange(4))
    write_matrix("second.h5", read_matrix("first.h5"), atoms=[0, 1, 2, 2, 3, 3])
    found = structure_of("second.h5")
    assert (found.orbitals.tolist(), found.symbols, found.valences) == ([1, 1, 2, 2], None, None)


def test_another_programs_datasets_are_neither_read_nor_replaced():
    with h5py.File("H.h5", "r+") as file:
        file["positions"] = [1, 2]
    h = read_matrix("H.h5")
    write_matrix("H.h5", (h, 1j * (h - h.T) + h), atoms="atoms.txt")
    assert structure_of("H.h5").symbols == SYMBOLS
    write_matrix("H.h5", np.eye(3))
    assert structure_of("H.h5").atom_count == 0
    with h5py.File("H.h5") as file:
        assert file["positions"][:].tolist() == [1, 2]


@pytest.mark.parametrize("kpoint", [(), ("--kpoint", "0.1", "0.2", "0")])
@pytest.mark.parametrize("seed", [None, 0, 1])
def test_a_supercell_repeats_the_atoms(chess, kpoint, seed):
    Path("cell").mkdir()
    crystals.write_deeph(Path("cell"), *crystals.crystal())
    cell = structure_of("cell/hamiltonian.h5")
    atoms = cell.atoms if seed is None else np.random.default_rng(seed).permutation(cell.atoms)
    np.savetxt("atoms.txt", atoms + 1)
    options = "--atoms", "atoms.txt", "--supercell", "2", "1", "1", *kpoint
    chess("convert", "cell/hamiltonian.h5", "large.h5", *options)
    found = structure_of("large.h5")
    assert found.atoms.tolist() == [*atoms, *(atoms + len(cell.symbols))]
    assert found.lattice == pytest.approx(cell.lattice * [[2], [1], [1]])
    if seed is None:
        assert (found.symbols, found.shells) == (2 * cell.symbols, cell.shells)
        moved = cell.positions + cell.lattice[0]
        assert found.positions == pytest.approx(np.vstack([cell.positions, moved]))
    else:
        assert (found.symbols, found.shells, found.positions) == (None, None, None)


def test_spinors_may_be_listed_once(chess, public):
    path = public / "siesta/Pt2_xx.HSX"
    own = structure_of(path)
    for atoms in (own.atoms, own.atoms[::2]):
        np.savetxt("atoms.txt", atoms + 1)
        chess("convert", path, "H.h5", "--atoms", "atoms.txt")
        found = structure_of("H.h5")
        assert (found.atoms.tolist(), found.spinors) == (own.atoms.tolist(), "orbital")
        assert found.valences.sum() == pytest.approx(read_matrix(path, details=True).electrons)
