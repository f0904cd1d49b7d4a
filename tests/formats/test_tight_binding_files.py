"""H(R) from WannierTools, TBmodels and SIESTA's NetCDF file, and cells that are not Hermitian."""

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import chess_cli
from chess_cli import InputError, read_matrix
from chess_cli.structure import BOHR

K = (0.1, 0.23, 0.4)
RYDBERG = 13.605693122994


def model(complex_values=True, seed=0, scale=1.0, diagonal=0.0):
    """Two orbitals, with hoppings that have no symmetry but M(-R) = M(R)^H."""
    rng, cells = np.random.default_rng(seed), {}
    for cell in (0, 0, 0), (1, 0, 0), (0, 1, -1):
        block = scale * rng.uniform(-1, 1, (2, 2, 2)) @ [1, 1j if complex_values else 0]
        if not any(cell):
            block = block + block.conj().T + diagonal * np.eye(2)
        cells[cell], cells[tuple(-r for r in cell)] = block, block.conj().T
    return cells


def bloch(cells):
    return sum(block * np.exp(2j * np.pi * np.dot(K, cell)) for cell, block in cells.items())


def elements(cells):
    return [
        "{} {} {} ".format(*cell) + f"{i + 1} {j + 1} {value.real:.16f} {value.imag:.16f}\n"
        for cell, block in cells.items()
        for (i, j), value in np.ndenumerate(np.asarray(block))
    ]


def sparse_hr(path, cells):
    lines, n = elements(cells), len(cells[0, 0, 0])
    path.write_text(f"! a model\n{len(lines)} ! lines\n{n} ! orbitals\n" + "".join(lines))
    return path


def dense_hr(path, cells, surplus=0):
    head = f"a model\n{len(cells[0, 0, 0])}\n{len(cells)}\n" + " 1" * (len(cells) + surplus)
    path.write_text(head + "\n" + "".join(elements(cells)))
    return path


def assert_holds(path, cells, unit=1.0):
    np.testing.assert_allclose(read_matrix(path, kpoint=K).toarray(), unit * bloch(cells), 0, 1e-13)
    return read_matrix(path, details=True)


def test_sparse_form_and_surplus_degeneracies(tmp_path):
    assert assert_holds(sparse_hr(tmp_path / "a_hr.dat", model()), model()).units == "ev"
    for surplus in 1, 2, 9:  # With two, the line has seven numbers, as an element has.
        assert_holds(dense_hr(tmp_path / "b_hr.dat", model(), surplus), model())


def test_a_cut_sparse_file_is_refused(tmp_path):
    path = sparse_hr(tmp_path / "a_hr.dat", model())
    path.write_text("".join(path.read_text().splitlines(True)[:-1]))
    with pytest.raises(InputError, match="ends after 19 of the 20"):
        read_matrix(path)


@pytest.mark.parametrize(
    ("more", "overlap"), [("", "S.dat"), ("Orthogonal_Basis = F, Overlapfile = 'o.dat'", "o.dat")]
)
def test_openmx_is_in_hartree_and_has_an_overlap(tmp_path, more, overlap):
    h, s = model(), model(seed=1, scale=0.05, diagonal=1)
    path = sparse_hr(tmp_path / "H.dat", h)
    sparse_hr(tmp_path / overlap, s)
    (tmp_path / "wt.in").write_text(
        f"&TB_FILE\nHrfile = 'H.dat'\nPackage = 'OPENMX' ! not 'VASP'\n{more}\n/\n"
        "&SYSTEM\nSOC = 1\n/\nLATTICE\nBohr\n2 0 0 ! a\n1 3 0\n0 0 4\n"
    )
    found = assert_holds(path, h)
    assert (found.units, found.spin_degeneracy, found.needs_overlap) == ("hartree", 1, True)
    np.testing.assert_allclose(found.structure.lattice / BOHR, [[2, 0, 0], [1, 3, 0], [0, 0, 4]])
    levels = chess_cli.bands(path, None, [K]).eigenvalues[0]
    np.testing.assert_allclose(levels, scipy.linalg.eigvalsh(bloch(h), bloch(s)))


def test_wt_in_speaks_only_for_the_file_that_it_names(tmp_path):
    (tmp_path / "wt.in").write_text("&TB_FILE\nHrfile='a_hr.dat'\n/\n&SYSTEM\nSOC=1\n/\n")
    for name, degeneracy in ("a_hr.dat", 1), ("b_hr.dat", None):
        found = read_matrix(dense_hr(tmp_path / name, model(False)), details=True)
        assert found.spin_degeneracy == degeneracy
    sparse_hr(tmp_path / "S.dat", model(seed=1, scale=0.05, diagonal=1))
    found = read_matrix(sparse_hr(tmp_path / "H.dat", model()), details=True)
    assert found.needs_overlap and "hartree" in found.warnings[0]


def test_public_wanniertools(public):
    for name, skipped, n in ("BHZ_hr.dat", 4, 4), ("TG_hr.dat-sparse.gz", 3, 244):
        rows = np.loadtxt(public / "wanniertools" / name, skiprows=skipped)
        terms = (rows[:, 5] + 1j * rows[:, 6]) * np.exp(2j * np.pi * rows[:, :3] @ K)
        expected = np.zeros((n, n), complex)
        np.add.at(expected, tuple(rows[:, 3:5].astype(int).T - 1), terms)
        found = read_matrix(public / "wanniertools" / name, kpoint=K)
        np.testing.assert_allclose(found.toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("kpoint", [None, (0, 0, 0), K])
@pytest.mark.parametrize(("on_site", "hopping"), [(5, -1), (12, -0.5), (-1000, 0.1)])
@pytest.mark.parametrize("back", [None, 0])
def test_a_hopping_in_one_direction_is_refused(tmp_path, kpoint, on_site, hopping, back):
    cells = {(0, 0, 0): [[on_site]], (1, 0, 0): [[hopping]]}
    if back is not None:
        cells[-1, 0, 0] = [[back]]
    for write in dense_hr, sparse_hr:
        with pytest.raises(InputError, match=r"cell \(1, 0, 0\).*both directions"):
            read_matrix(write(tmp_path / "a_hr.dat", cells), kpoint=kpoint)
    with pytest.raises(InputError, match="both directions"):
        chess_cli.bands({cell: np.array(m) for cell, m in cells.items()}, None, [K])


def test_weak_faults_do_not_hide_behind_strong_elements(tmp_path):
    chain = {(0, 0, 0): [[12]], (1, 0, 0): [[-2.7]], (-1, 0, 0): [[-2.7]]}
    for fault in {(2, 0, 0): [[0.01]]}, {(2, 0, 0): [[0.1]], (-2, 0, 0): [[-0.1]]}:
        with pytest.raises(InputError, match="not Hermitian"):
            read_matrix(dense_hr(tmp_path / "a_hr.dat", chain | fault))


@pytest.mark.parametrize("triangle", [np.triu, np.tril])
def test_a_triangle_of_each_cell_is_completed(tmp_path, triangle):
    path = dense_hr(tmp_path / "a_hr.dat", {cell: triangle(m) for cell, m in model().items()})
    assert "triangle of each cell" in assert_holds(path, model()).warnings[0]


def tbmodels(group, cells, is_sparse, dimensions=3):
    group.update(size=2, dim=dimensions, sparse=is_sparse, uc=2 * np.eye(dimensions))
    for number, cell in enumerate(cell for cell in cells if cell >= (0, 0, 0)):
        block, hop = cells[cell] / (1 if any(cell) else 2), group.create_group(f"hop/{number}")
        rows = scipy.sparse.csr_array(block)
        parts = {key: getattr(rows, key) for key in ("data", "indices", "indptr", "shape")}
        hop.update(parts if is_sparse else {"mat": block}, R=cell[:dimensions])


@pytest.mark.parametrize("is_sparse", [False, True])
def test_tbmodels(tmp_path, is_sparse):
    path, chain = tmp_path / "model.hdf5", {r: m for r, m in model().items() if not r[1]}
    with h5py.File(path, "w") as file:
        tbmodels(file, model(), is_sparse)
    found = assert_holds(path, model())
    assert found.units == "ev" and found.structure.lattice[0, 0] == 2
    with pytest.raises(InputError, match="only a part.*Give .*model.hdf5$"):
        read_matrix(f"{path}:/hop/0" + ("" if is_sparse else "/mat"))
    with h5py.File(path, "w") as file:
        tbmodels(file.create_group("tb_model"), chain, is_sparse, dimensions=1)
    assert_holds(path, chain)


def siesta_netcdf(path, h, s):
    """The row of orbital i lists every orbital j in every cell R, with <j, R|M|i, 0>."""

    def rows(cells):
        return np.vstack([cells[tuple(-r for r in cell)].real for cell in h]).T.ravel()

    with h5py.File(path, "w") as file:
        file.update(cell=np.diag([4.0, 5, 6]), stress=np.eye(3), lasto=[1, 2], Qtot=[2.0])
        file.create_group("SPARSE").update(
            isc_off=list(h),
            n_col=[2 * len(h)] * 2,
            list_col=np.tile(np.arange(2 * len(h)) + 1, 2),
            H=[rows(h)],
            S=rows(s),
        )
    return path


def test_siesta_netcdf(tmp_path):
    h, s = model(False), model(False, seed=1, scale=0.05, diagonal=1)
    path = siesta_netcdf(tmp_path / "siesta.nc", h, s)
    found = assert_holds(path, h, RYDBERG)
    assert (found.units, found.electrons, found.holds_overlap) == ("ev", 2, True)
    assert found.structure.orbitals.tolist() == [1, 1]
    assert_holds(f"{path}:/S", s)
    with pytest.raises(InputError, match=":/H and :/S"):
        read_matrix(f"{path}:/cell")
    with h5py.File(path, "r+") as file:
        file["SPARSE/n_col"][0] = 3
    with pytest.raises(InputError, match="do not fit"):
        read_matrix(path)


def test_public_siesta_netcdf(public):
    """The file's own Fermi level holds its electrons, on its own mesh and at its temperature."""
    path = public / "siesta" / "siesta.nc"
    found = read_matrix(path, details=True)
    assert (found.electrons, found.structure.symbols) == (16, ["Fe"])
    with h5py.File(path) as file:
        mu, kt = (RYDBERG * file[key][0] for key in ("Ef", "SETTINGS/ElectronicTemperature"))
    (s,) = read_matrix(f"{path}:/S", details=True).periodic
    mesh = np.array(list(np.ndindex(5, 5, 5))) / 5
    levels = [
        scipy.linalg.eigvalsh(h.at(k).toarray(), s.at(k).toarray())
        for h in found.periodic
        for k in mesh
    ]
    count = (1 - np.tanh((np.array(levels) - mu) / (2 * kt))).sum() / (2 * len(mesh))
    assert count == pytest.approx(16, abs=1e-3)
