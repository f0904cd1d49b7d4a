"""What a copy keeps, what it says that it has lost, and what DeepH-dock needs of a folder."""

import json
import tarfile
from pathlib import Path

import crystal_samples as crystals
import h5py
import numpy as np
import pytest
from command_line import assert_matrix, chess, read_report  # noqa: F401
from crystal_samples import bloch, crystal, with_spin
from scipy.linalg import eigh, eigvalsh

from chess_cli import read_matrix

# ruff: noqa: F811
K = (0.1, 0.23, -0.4)
AS_DEEPH = "--output-format", "deeph"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()


def atom_pairs(path):
    with h5py.File(path) as file:
        return file["atom_pairs"][:].tolist()


@pytest.mark.parametrize("ending", ["mtx", "npz", "csc"])
def test_convert_names_the_options_that_the_copy_needs(chess, ending):
    h, s = crystal(spinors=True)
    crystals.write_deeph(Path(), h, s)
    told = chess("convert", "hamiltonian.h5", f"H.{ending}", "--kpoint", *K, "--quiet").err
    assert "--units ev and --spin-degeneracy 1 and --overlap FILE" in told
    assert "--overlap" not in chess("convert", "overlap.h5", f"S.{ending}", "--kpoint", *K).err
    options = "--units", "ev", "--spin-degeneracy", 1, "--overlap", f"S.{ending}"
    chess("fermi", "--hamiltonian", f"H.{ending}", *options, "--electrons", 8, "--method", "lapack")
    known = eigvalsh(bloch(h, K), with_spin(bloch(s, K)))[7]
    assert read_report()["homo"] == pytest.approx(known) and not read_report()["warnings"]


def test_the_formats_of_bigdft_do_not_claim_hartree(chess):
    crystals.write_deeph(Path(), *crystal())
    chess("convert", "hamiltonian.h5", "H.txt", "--kpoint", 0, 0, 0)
    assert "not in the file; usually hartree" in chess("info", "H.txt").out
    chess("eigs", "--hamiltonian", "H.txt", "--units", "ev", "--indices", 1, "--method", "lapack")
    assert read_report()["warnings"] == []


@pytest.mark.parametrize("by_way_of_our_own", [False, True])
@pytest.mark.parametrize("spinors", [False, True])
def test_the_old_layout_is_put_in_the_order_of_the_new(chess, spinors, by_way_of_our_own):
    h, s = crystal(spinors)
    crystals.write_old_deeph(Path(), h, s)
    source = "hamiltonians.h5"
    if by_way_of_our_own:
        chess("convert", source, source := "H.h5")
    chess("convert", source, "out/hamiltonian.h5", *AS_DEEPH)
    # Each carbon's s, x, y, z become s, y, z, x.
    carbons = 4 if spinors else 2
    order = [4 * c + row for c in range(carbons) for row in (0, 2, 3, 1)]
    order += range(len(order), 9 * (1 + spinors))
    found = read_matrix("out/hamiltonian.h5", kpoint=K).toarray()
    np.testing.assert_allclose(found, bloch(h, K)[np.ix_(order, order)], atol=1e-13)


def test_the_order_of_d_orbitals_is_that_of_deeph_dock(public, chess):
    chess("convert", public / "deeph/old/overlaps.h5", "out/overlap.h5", *AS_DEEPH)
    known = read_matrix(public / "deeph/new/overlap.h5", kpoint=K).toarray()
    np.testing.assert_allclose(read_matrix("out/overlap.h5", kpoint=K).toarray(), known, atol=1e-6)


def test_spinors_of_siesta_are_put_in_the_order_of_deeph(chess):
    with tarfile.open(Path(__file__).parents[1] / "formats/written_by_programs.tar.xz") as files:
        files.extractall(filter="data")
    path = "siesta/spin-orbit/si.HSX"
    chess("convert", path, "out/hamiltonian.h5", *AS_DEEPH)
    found = read_matrix(path, kpoint=K, details=True)
    rows = np.split(np.arange(found.n), found.structure.orbitals.cumsum()[:-1])
    order = np.concatenate([np.r_[atom[::2], atom[1::2]] for atom in rows])
    known = found.channels[0].toarray()[np.ix_(order, order)]
    np.testing.assert_allclose(read_matrix("out", kpoint=K).toarray(), known, atol=1e-12)


@pytest.mark.parametrize("first", [0, 1])
def test_every_file_of_a_folder_has_the_same_atom_pairs(chess, first):
    h, s = crystal()
    for cell in (1, -1, 0), (-1, 1, 0):
        del s[cell]
    crystals.write_deeptb(Path(), h, s)
    for name in np.roll(["hamiltonian", "overlap"], first):
        assert "Warning" not in chess("convert", f"{name}s.h5", f"out/{name}.h5", *AS_DEEPH).err
    options = "--kmesh", 2, 2, 1, "--electrons", 8, "--method", "lapack"
    chess("foe", "--hamiltonian", "out", *options, "-o", "out/density_matrix.h5", *AS_DEEPH)
    lists = [atom_pairs(path) for path in Path("out").glob("*.h5")]
    assert lists == [lists[0]] * 3
    assert_matrix("out/overlap.h5", bloch(s, (0, 0, 0)), 1e-14)
    info = json.loads(Path("out/info.json").read_text())
    assert (info["fermi_energy_eV"], info["orthogonal_basis"]) == (None, False)


def test_an_orthonormal_basis_stays_so(chess):
    h, s = crystal()
    crystals.write_old_deeph(Path(), h, s)
    Path("info.json").write_text('{"isorthogonal": true}')
    chess("convert", "hamiltonians.h5", "H.h5")
    chess("convert", "H.h5", "out/hamiltonian.h5", *AS_DEEPH)
    assert json.loads(Path("out/info.json").read_text())["orthogonal_basis"] is True
    chess("eigs", "--hamiltonian", "out", "--indices", 1, "--kpoint", *K, "--method", "lapack")
    assert read_report()["eigenvalues"] == pytest.approx(eigvalsh(bloch(h, K))[:1])


def test_the_density_matrix_of_a_molecule_is_written_in_its_layout(chess):
    h, s = ({(0, 0, 0): cells[0, 0, 0]} for cells in crystal())
    crystals.write_deeph(Path(), h, s)
    chess("foe", "--hamiltonian", ".", "-o", "density_matrix.h5", *AS_DEEPH, "--method", "lapack")
    filled = eigh(h[0, 0, 0], s[0, 0, 0])[1][:, :4]
    assert_matrix("density_matrix.h5", 2 * filled @ filled.T, 1e-9)
    assert atom_pairs("density_matrix.h5") == atom_pairs("overlap.h5")
    assert read_report()["warnings"] == []
    chess("power", "overlap.h5", "-a", -1, "-o", "out/inverse.h5", *AS_DEEPH, "--method", "lapack")
    assert_matrix("out/inverse.h5", np.linalg.inv(s[0, 0, 0]), 1e-9)
