"""H(R) in every layout, against Bloch sums of the dense blocks that went into the files."""

import json
from functools import partial
from pathlib import Path

import crystal_samples as crystals
import format_samples as samples
import h5py
import numpy as np
import pytest
from command_line import assert_matrix, chain, chess, read_report  # noqa: F401
from crystal_samples import bloch, crystal, with_spin
from format_checks import levels_at
from scipy.linalg import eigh, eigvalsh

from chess_cli.errors import InputError
from chess_cli.formats import read_file, read_matrix, write_matrix

# ruff: noqa: F811
K = (0.1, 0.23, -0.4)
WRITERS = {
    "deeph": crystals.write_deeph,
    "deeph-old": crystals.write_old_deeph,
    "deeptb": crystals.write_deeptb,
    "deeptb from 1, no mirrors": partial(crystals.write_deeptb, first=1, mirrors=False),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    return Path("in")


def overlap_at(h, s, k):
    return with_spin(bloch(s, k)) if len(h[0, 0, 0]) > 9 else bloch(s, k)


@pytest.mark.parametrize("spinors", [False, True])
@pytest.mark.parametrize("layout", WRITERS)
def test_a_folder_is_enough(folder, chess, layout, spinors):
    h, s = crystal(spinors)
    WRITERS[layout](folder, h, s)
    found = read_matrix(folder, kpoint=K, details=True)
    np.testing.assert_allclose(found.channels[0].toarray(), bloch(h, K), atol=1e-13)
    assert (found.format, found.units, found.warnings) == (layout.split()[0], "ev", [])
    assert found.structure.symbols == crystals.SYMBOLS
    np.testing.assert_allclose(found.structure.lattice, crystals.LATTICE)
    np.testing.assert_allclose(found.structure.positions, crystals.POSITIONS, atol=1e-13)

    chess("foe", "--hamiltonian", folder, "--electrons", 8, "--method", "lapack")
    _, states = eigh(bloch(h, (0, 0, 0)), overlap_at(h, s, (0, 0, 0)))
    filled = states[:, : 8 if spinors else 4]
    assert_matrix("K.h5", (1 if spinors else 2) * filled @ filled.conj().T, 1e-9)
    (warning,) = read_report()["warnings"]
    assert "Gamma" in warning


@pytest.mark.parametrize("layout", WRITERS)
def test_a_missing_overlap_is_an_error(folder, chess, layout):
    WRITERS[layout](folder, *crystal())
    (overlap,) = folder.glob("overlap*")
    run = ["foe", "--hamiltonian", folder, "--electrons", 8, "--method", "lapack"]
    assert "overwrite the input" in chess(*run, "-o", overlap, code=2).err
    overlap.unlink()
    assert f"{overlap} is missing" in chess(*run, code=2).err
    chess(*run, "--overlap", "identity")


@pytest.mark.parametrize(
    ("layout", "name", "old", "new"),
    [
        ("deeph", "info.json", '"H": [0]', '"H": [0, 0]'),
        ("deeph", "POSCAR", "2 1", "1 2"),
        ("deeph", "POSCAR", "2 1", "1 1"),
        ("deeph-old", "orbital_types.dat", "0 1\n0\n", "0 2\n0\n"),
        ("deeptb", "basis.dat", "1s1p", "2s1p"),
        ("deeptb", "basis.dat", "'1s'", "'1p'"),
    ],
)
def test_blocks_that_do_not_fit_the_atoms(folder, layout, name, old, new):
    WRITERS[layout](folder, *crystal())
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=f"not fit the atoms.*{name}"):
        read_file(folder)


@pytest.mark.parametrize("carbon", ["'1p1s'", "['2p', '2s']"])
def test_the_shells_of_deeptb_are_in_the_order_of_their_angular_momenta(folder, carbon):
    crystals.write_deeptb(folder, *crystal())
    (folder / "basis.dat").write_text(f"{{'C': {carbon}, 'H': '1s'}}")
    assert read_file(folder).structure.shells == {"C": [0, 1], "H": [0]}


def test_a_predicted_matrix_is_made_hermitian_but_a_wrong_one_is_refused(folder):
    h, s = crystal()
    h[1, 0, 0][0, 5] += 2e-3
    crystals.write_deeph(folder, h, s)
    found = read_file(folder, kpoint=K)
    assert "Hermitian only to 2.0e-03" in found.warnings[0]
    mean = (bloch(h, K) + bloch(h, K).conj().T) / 2
    np.testing.assert_allclose(found.channels[0].toarray(), mean, atol=1e-13)
    for change, message in (3, "not Hermitian"), (np.nan, r"\(1, 6\).*\(1, 0, 0\) is nan"):
        h[1, 0, 0][0, 5] += change
        crystals.write_deeph(folder, h, s)
        with pytest.raises(InputError, match=message):
            read_file(folder, kpoint=K)


@pytest.mark.parametrize("spinors", [False, True])
def test_convert(folder, chess, spinors):
    h, s = crystal(spinors)
    crystals.write_deeph(folder, h, s)
    chess("convert", folder, "H.h5")
    chess("convert", "H.h5", "H.mtx", "--kpoint", *K)
    assert_matrix("H.mtx", bloch(h, K), 1e-14)
    assert "Gamma" in chess("convert", "H.h5", "G.h5", "--output-format", "ssf-hdf5").err
    assert read_file("G.h5").format == "ssf-hdf5"
    assert_matrix("G.h5", bloch(h, (0, 0, 0)), 1e-14)
    assert "not the cells" in chess("convert", "G.h5", "x.h5", "--kpoint", *K, code=2).err
    assert "not the cells" in chess("convert", "G.h5", "x.h5", "--supercell", 2, 1, 1, code=2).err
    for name in "H.h5", "G.h5":
        chess("foe", "--hamiltonian", name, "--method", "lapack")
        assert any("S was taken as the identity" in text for text in read_report()["warnings"])
    assert "3 (C2 H1)" in chess("info", "H.h5").out

    Path("out").mkdir()
    for source, name in ("H.h5", "hamiltonian.h5"), (folder / "overlap.h5", "overlap.h5"):
        chess("convert", source, f"out/{name}", "--supercell", 2, 3, 1, "--output-format", "deeph")
    mesh = [np.add(K, step) / (2, 3, 1) for step in np.ndindex(2, 3, 1)]
    folded = [eigvalsh(bloch(h, k), overlap_at(h, s, k)) for k in mesh]
    np.testing.assert_allclose(levels_at("out", K)[0], np.sort(folded, axis=None), atol=1e-11)
    info = json.loads(Path("out/info.json").read_text())
    assert (info["occupation"], info["atoms_quantity"], info["spinful"]) == (48, 18, spinors)
    with h5py.File("out/overlap.h5") as overlap, h5py.File("out/hamiltonian.h5") as hamiltonian:
        np.testing.assert_array_equal(overlap["atom_pairs"], hamiltonian["atom_pairs"])
        assert np.max(overlap["chunk_shapes"]) == 4
    told = chess("convert", folder, "out/other.h5", "--output-format", "deeph").err
    assert "that of another system" in told


def test_two_spins_are_stored_side_by_side_or_as_spinors(folder):
    (up, s), (down, _) = crystal(seed=1), crystal(seed=2)
    channels = []
    for h in up, down:
        crystals.write_deeph(folder, h, s)
        channels += read_matrix(folder, details=True).periodic
    write_matrix("both.h5:/H", channels)
    found = [matrix.toarray() for matrix in read_matrix("both.h5", kpoint=K)]
    np.testing.assert_allclose(found, [bloch(up, K), bloch(down, K)], atol=1e-13)
    write_matrix("hamiltonian.h5", channels, format="deeph")
    spinors = read_file("hamiltonian.h5", kpoint=K)
    assert spinors.spin_degeneracy == 1
    levels = np.sort([eigvalsh(matrix) for matrix in found], axis=None)
    np.testing.assert_allclose(eigvalsh(spinors.channels[0].toarray()), levels, atol=1e-12)


@pytest.mark.parametrize("kind", ["hr", "tb"])
def test_wannier90_with_its_neighbours(folder, kind):
    hop = np.array([[0.5, 0.25j], [0.125, -1]])
    cells = {(-1, 0, 0): hop.conj().T, (0, 0, 0): np.diag([1.0, 2.0]), (1, 0, 0): hop}
    path = folder / f"w_{kind}.dat"
    path.write_text(samples.wannier90(cells, kind == "tb").replace("a model", "written on 1Jan"))
    found = read_file(path, kpoint=K)
    np.testing.assert_allclose(found.channels[0].toarray(), bloch(cells, K), atol=1e-13)
    assert "w_wsvec.dat is missing" in found.warnings[0] and "spinors" in found.spin_doubt

    lines = ["## written on 1Jan with use_ws_distance=.true."]
    for x, _, _ in cells:
        for i, j in np.ndindex(2, 2):
            shifts = ["0 0 0"] + [f"0 {2 * x} 0"] * (x == j - i != 0)
            lines += [f"{x} 0 0 {i + 1} {j + 1}", len(shifts), *shifts]
    (folder / "w_wsvec.dat").write_text(samples.text(*lines))
    lattice = "Begin Unit_Cell_Cart\nang\n2 0 0\n0 3.d0 0\n0 1 4 ! c\nEnd Unit_Cell_Cart\n"
    (folder / "w.win").write_text("spinors : .TRUE.\n" + lattice)
    expected = bloch(cells, K)
    expected[0, 1] += 0.125j * (np.exp(2j * np.pi * 0.56) - np.exp(2j * np.pi * 0.1))
    expected[1, 0] = expected[0, 1].conj()
    found = read_file(path, kpoint=K)
    np.testing.assert_allclose(found.channels[0].toarray(), expected, atol=1e-13)
    assert (found.spin_degeneracy, found.warnings) == (1, [])
    assert found.structure.lattice.tolist() == [[2, 0, 0], [0, 3, 0], [0, 1, 4]]

    (folder / "w_wsvec.dat").write_text(samples.text(*lines[:-3]))
    with pytest.raises(InputError, match="w_wsvec.dat is cut off"):
        read_file(path)
    (folder / "w_wsvec.dat").write_text(lines[0] + "  write_ndegen_applied=.true.\n")
    np.testing.assert_allclose(read_matrix(path, kpoint=K).toarray(), bloch(cells, K), atol=1e-13)


def test_what_abacus_says_of_spin_reaches_the_solver(folder, chess):
    def run(*names):
        files = [word for name in names for word in ("--hamiltonian", name)]
        chess("foe", *files, "--overlap", "identity", "--electrons", 2, "--method", "lapack")
        return read_report()["band_energy"], " ".join(read_report()["warnings"])

    levels = eigvalsh(samples.REAL)
    Path("up").write_text(
        samples.abacus_csr(new=True).replace("1 # number of s", "2 # number of s")
    )
    energy, warnings = run("up")
    assert energy == pytest.approx(levels[:2].sum()) and "one spin channel of two" in warnings

    spinors = np.pad(samples.COMPLEX, (0, 1)) + np.diag([0, 0, 0, 0, 0, 9])
    Path("spinors").write_text(samples.abacus_csr(spinors).replace("H(R): 5", "H(R): 6"))
    assert run("spinors")[0] == pytest.approx(eigvalsh(spinors)[:2].sum())

    names = [f"data-HR-sparse_SPIN{spin}.csr" for spin in (0, 1)]
    for name in names:  # Here only the names hint at it.
        Path(name).write_text(samples.abacus_csr())
    energy, warnings = run(names[0])
    assert energy == pytest.approx(2 * levels[0]) and "spin up of two" in warnings
    assert "spin" not in run(*names)[1]
    assert "up comes first" in run(*names[::-1])[1]


def test_a_python_caller_is_told_of_gamma_and_of_spinors(folder, caplog):
    crystals.write_deeph(folder, *crystal(spinors=True))
    read_matrix(folder)
    assert "Choose kpoint" in caplog.text and "spin_degeneracy=1" in caplog.text


def test_metadata_and_the_file_disagree_on_the_electrons(chain, chess):
    write_matrix("ion.h5", chain.h, electrons=chain.n - 2)
    chess("foe", "--hamiltonian", "ion.h5", "--metadata", "atoms.dat", "--method", "lapack")
    (warning,) = read_report()["warnings"]
    assert f"gives {chain.n} electrons" in warning and f"has {chain.n - 2}" in warning
