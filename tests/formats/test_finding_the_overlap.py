"""S is found whatever the files are called, is brought into H's basis, and is never dropped."""

import json
import shutil
import tarfile
from pathlib import Path

import crystal_samples as crystals
import h5py
import numpy as np
import pytest
from command_line import chess, read_report, read_table  # noqa: F401
from crystal_samples import bloch, crystal, with_spin
from scipy.linalg import eigvalsh

from chess_cli import InputError, eigenvalues, read_matrix, write_matrix

# ruff: noqa: F811
K = (0.1, 0.23, -0.4)
LAYOUTS = {
    "deeph": (crystals.write_deeph, "hamiltonian.h5", "overlap.h5"),
    "deeph-old": (crystals.write_old_deeph, "hamiltonians.h5", "overlaps.h5"),
    "deeptb": (crystals.write_deeptb, "hamiltonians.h5", "overlaps.h5"),
}
HERE = Path()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def levels(chess, hamiltonian, count, *options):
    """The lowest levels by the command, and its report."""
    indices = "--indices", f"1-{count}", "--method", "lapack"
    chess("eigs", "--hamiltonian", hamiltonian, *indices, *options)
    return np.array(read_report()["eigenvalues"]), read_report()


def written_by(program):
    archive = Path(__file__).parents[1] / "formats/written_by_programs.tar.xz"
    with tarfile.open(archive) as files:
        files.extractall(filter="data")
    return Path(program)


@pytest.mark.parametrize("name", ["S_vacancy.h5", "high_density.h5", "dm.h5"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_option_and_not_the_name_makes_a_file_h(chess, layout, name):
    (write, usual, overlap), (h, s) = LAYOUTS[layout], crystal()
    write(HERE, h, s)
    Path(usual).rename(name)
    found, report = levels(chess, name, 9, "--kpoint", *K)
    assert found == pytest.approx(eigvalsh(bloch(h, K), bloch(s, K)), abs=1e-11)
    assert (report["units"], report["warnings"]) == ("ev", [])
    assert report["system"]["overlap"] == {"value": overlap, "source": "found beside H"}


@pytest.mark.parametrize("name", ["HR.csr", "data-HR-sparse_SPIN0.csr.ref", "predicted.csr"])
def test_abacus_under_another_name(chess, name):
    overlap = name.replace("HR", "SR") if "HR" in name else "basis.csr"
    for path, what, on_site, hop in (name, "H", -0.4, -0.1), (overlap, "S", 1.0, 0.1):
        cells = [f"{x} 0 0 1\n {hop if x else on_site:.8e}\n 0\n 0 1\n" for x in (-1, 0, 1)]
        header = f"Matrix Dimension of {what}(R): 1\nMatrix number of {what}(R): 3\n"
        Path(path).write_text(header + "".join(cells))
    assert levels(chess, name, 1, "--kpoint", 0, 0, 0)[0] == pytest.approx([-0.6 / 1.2])
    Path(overlap).unlink()
    (warning,) = levels(chess, name, 1, "--kpoint", 0, 0, 0)[1]["warnings"]
    assert "S was taken as the identity" in warning


def test_cp2k_core_hamiltonian_and_renamed_files(chess):
    def write(name, value):
        Path(name).write_text(f"       1       1 {value}\n       2       2  {value.lstrip('-')}\n")

    write("a-HCORE_SPIN_1-1_0.csr", "-0.50000000000000E+000")
    write("a-S_SPIN_1-1_0.csr", " 0.20000000000000E+000")
    assert levels(chess, "a-HCORE_SPIN_1-1_0.csr", 1)[0] == pytest.approx([-2.5])
    Path("a-HCORE_SPIN_1-1_0.csr").rename("core.csr")
    assert "S was taken as the identity" in levels(chess, "core.csr", 1)[1]["warnings"][0]
    Path("list.txt").write_text("1 1 -0.5\n2 2 0.5\n")
    assert levels(chess, "list.txt", 1)[1]["warnings"] == []


def test_cp2k_core_cells_whose_label_is_cut_short(chess):
    folder = written_by("cp2k") / "cells"
    known = levels(chess, folder, 4, "--kpoint", *K)[0]
    for path in folder.glob("*KS_SPIN*"):
        path.rename(str(path).replace("KS_", "HCORE_"))
    log = folder / "chain.out"
    log.write_text(log.read_text().replace(" KS CSR write|", "HCORE CSR writ"))
    found, report = levels(chess, folder / "chain-HCORE_SPIN_1_R_1-1_0.csr", 4, "--kpoint", *K)
    assert found == pytest.approx(known, abs=1e-12) and not report["warnings"]


def test_dftbplus_renamed_keeps_its_overlap_and_its_atoms(chess):
    folder = written_by("dftbplus") / "one_spin"
    known = levels(chess, folder / "hamreal1.dat", 5, "--kpoint", *K)[0]
    path = (folder / "hamreal1.dat").rename(folder / "converged.dat")
    assert levels(chess, path, 5, "--kpoint", *K)[0] == pytest.approx(known, abs=1e-12)
    run = "--hamiltonian", path, "--method", "lapack"
    chess("foe", *run, "--electrons", 4, "--populations", "p.csv")
    rows = read_table("p.csv")
    by_function = [float(row["population"]) for row in rows if row["kind"] == "basis_function"]
    by_atom = [float(row["population"]) for row in rows if row["kind"] == "atom"]
    assert by_atom == pytest.approx([sum(by_function[:4]), by_function[4]])
    chess("dos", *run, "--project", "atoms")
    assert list(read_table("dos.csv")[0]) == ["energy", "total", "atom_1", "atom_2"]
    assert "do not name the elements" in chess("dos", *run, "--project", "elements", code=2).err


def test_an_overlap_that_lies_unused_beside_a_plain_matrix(chess):
    write_matrix("Hamiltonian.mtx", np.diag([1.0, 2]))
    assert levels(chess, "Hamiltonian.mtx", 1)[1]["warnings"] == []
    write_matrix("Overlap.mtx", np.diag([2.0, 2]))
    assert "Overlap.mtx lies beside" in levels(chess, "Hamiltonian.mtx", 1)[1]["warnings"][0]
    assert levels(chess, "Hamiltonian.mtx", 1, "--overlap", "identity")[1]["warnings"] == []


@pytest.mark.parametrize(("word", "is_used"), [("false", True), (0, True), (".TRUE.", False)])
def test_a_flag_is_read_however_it_is_spelled(chess, word, is_used):
    h, s = crystal()
    crystals.write_deeph(HERE, h, s)
    info = json.loads(Path("info.json").read_text()) | {"spinful": "False"}
    Path("info.json").write_text(json.dumps(info | {"orthogonal_basis": word}))
    known = eigvalsh(bloch(h, K), bloch(s, K) if is_used else None)
    assert levels(chess, HERE, 9, "--kpoint", *K)[0] == pytest.approx(known, abs=1e-11)
    Path("info.json").write_text(json.dumps(info | {"orthogonal_basis": "maybe"}))
    assert "must be true or false" in chess("info", HERE, code=2).err


@pytest.mark.parametrize("overlap_knows", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_spinors_alone_in_their_folder(chess, layout, overlap_knows):
    (write, usual, overlap), (h, s) = LAYOUTS[layout], crystal(spinors=True)
    write(HERE, h, s)
    Path("out").mkdir()
    shutil.move(usual, "out")
    if not overlap_knows:
        Path("info.json").unlink(missing_ok=True)
    found, report = levels(chess, "out", 18, "--overlap", overlap, "--kpoint", *K)
    assert found == pytest.approx(eigvalsh(bloch(h, K), with_spin(bloch(s, K))), abs=1e-11)
    assert (report["system"]["spin_degeneracy"]["value"], report["warnings"]) == (1, [])


@pytest.mark.parametrize("copied", [False, True])
def test_a_spinless_overlap_is_doubled_in_the_order_of_siesta(chess, copied):
    folder, k = written_by("siesta"), ("--kpoint", 0.2, 0, 0)
    h, s = folder / "spin-orbit/si.HSX", folder / "non-polarized/si.HSX"
    printed = np.array((folder / "spin-orbit/si.EIG").read_text().split()[4:], float)
    known = printed.reshape(5, -1)[3, 1:9]
    if copied:
        chess("convert", h, h := "H.h5")
        chess("convert", f"{s}:/S", s := "S.h5")
    assert levels(chess, h, 8, "--overlap", s, *k)[0] == pytest.approx(known, abs=1e-5)


def test_the_two_layouts_of_deeph_may_be_mixed(chess):
    h, s = crystal()
    crystals.write_old_deeph(HERE, h, s)
    Path("new").mkdir()
    chess("convert", "overlaps.h5", "new/overlap.h5", "--output-format", "deeph")
    found, _ = levels(chess, "hamiltonians.h5", 9, "--overlap", "new", "--kpoint", *K)
    assert found == pytest.approx(eigvalsh(bloch(h, K), bloch(s, K)), abs=1e-11)


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize(
    ("is_lost", "words"),
    [
        (lambda key: key == [0, 0, 0, 3, 3], "on-site block of atom 3 (H)"),
        (lambda key: any(key[:3]), "between cells, of atoms 1 (C), 2 (C), 3 (H)"),
    ],
)
def test_blocks_that_only_s_has_are_named(chess, is_lost, words, copied):
    crystals.write_old_deeph(HERE, *crystal())
    with h5py.File(path := "hamiltonians.h5", "r+") as file:
        for key in [key for key in file if is_lost(json.loads(key))]:
            del file[key]
    if copied:
        chess("convert", path, path := "H.h5", "--output-format", "periodic-hdf5")
    assert words in str(levels(chess, path, 1, "--overlap", "overlaps.h5")[1]["warnings"])
    result = eigenvalues(read_matrix(path), read_matrix("overlaps.h5"), 1, method="lapack")
    assert words in str(result.report["warnings"])


@pytest.mark.parametrize("name", ["orbital_types.dat", "element.dat"])
def test_a_list_of_atoms_that_is_cut_off_is_named(name):
    crystals.write_old_deeph(HERE, *crystal())
    Path(name).write_text("".join(Path(name).read_text().splitlines(True)[:2]))
    with pytest.raises(InputError, match=f"they name 3, but {name} lists 2. It is cut off"):
        read_matrix("hamiltonians.h5")
