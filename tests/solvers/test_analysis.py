"""Bond orders and fragments, against the textbook formulas on dense matrices."""

import csv
import json

import molecule
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from launch import run_chess, run_python

from chess_cli import InputError, density_matrix, write_matrix

H2 = np.array([[-0.5, -0.4], [-0.4, -0.5]]), np.array([[1, 0.6], [0.6, 1]])
KINDS = ["closed", "orthonormal", "two spins", "complex", "spinors"]


def chain(kind, seed=0, n=240):
    """H, S, the atoms and the keywords. Functions are shuffled, and are not normalised."""
    random = np.random.default_rng(seed)
    order, norms = random.permutation(n), random.uniform(0.5, 2, n)

    def banded(diagonal, size):
        values = random.uniform(-size, size, (2, n, n))
        upper = np.triu(np.tril(values[0] + 1j * values[1], 4), 1)
        upper = upper if kind in ("complex", "spinors") else upper.real
        matrix = (upper + upper.conj().T + np.diag(diagonal))[np.ix_(order, order)]
        return matrix if kind == "orthonormal" else matrix * np.outer(norms, norms)

    hs = [banded(np.resize([-1.0, 1], n), 0.25) for _ in range(1 + (kind == "two spins"))]
    s = None if kind == "orthonormal" else banded(np.ones(n), 0.08)
    atoms = np.sort(np.r_[: n // 3, random.integers(0, n // 3, n - n // 3)])[order]
    keywords = (
        {"electrons": n // 2, "spin_degeneracy": 1} if kind == "spinors" else {"electrons": n}
    )
    return hs if len(hs) == 2 else hs[0], s, atoms, keywords


def expected(h, s, atoms, labels, filled, spinors=False):
    """Bond orders by atom and by fragment, and the fragments' populations and purities."""
    spins = h if isinstance(h, list) else [h] if spinors else [h, h]
    xs = []
    for each in spins:
        c = scipy.linalg.eigh(each, s)[1][:, :filled]
        xs.append(c @ c.conj().T @ (np.eye(len(c)) if s is None else s))
    by_atom = np.eye(atoms.max() + 1)[atoms]
    orders = by_atom.T @ sum(2 * (x * x.T).real for x in xs) @ by_atom
    inside = np.array([np.equal(labels, name) for name in dict.fromkeys(labels)])
    blocks = [[x[np.ix_(each[atoms], each[atoms])] for x in xs] for each in inside]
    populations = np.array([sum(np.trace(x).real for x in each) for each in blocks])
    impure = np.array([sum(np.trace(x @ x - x).real for x in each) for each in blocks])
    return orders, inside @ orders @ inside.T, populations, impure / populations


def assert_listed(found, exact, error):
    """An order that is within the error of 0.01 may be listed or not."""
    exact = exact - np.diag(exact.diagonal())
    listed = np.where(abs(exact - 0.01) < error, found != 0, exact > 0.01)
    assert listed.any()
    np.testing.assert_allclose(found, exact * listed, rtol=0, atol=error)


def compare(kind, seed=0, tolerance=1e-5, **more):
    h, s, atoms, keywords = chain(kind, seed)
    labels = [f"part {atom // 7 % 9}" for atom in range(atoms.max() + 1)]
    valences = np.bincount(atoms) / (1 + (kind == "spinors"))
    asked = {"atoms": atoms, "bond_orders": True, "fragments": labels, "valences": valences}
    result = density_matrix(h, s, **keywords, **asked, tolerance=tolerance, **more)
    exact = expected(h, s, atoms, labels, len(atoms) // 2, kind == "spinors")
    assert_listed(result.bond_orders.toarray(), exact[0], 5 * tolerance)
    names, between = list(dict.fromkeys(labels)), np.zeros((9, 9))
    for link in result.report["fragment_bond_orders"]:
        between[names.index(link["fragment1"]), names.index(link["fragment2"])] = link["order"]
    assert_listed(between + between.T, exact[1], 10 * tolerance)
    for name, found, population, purity in zip(names, result.fragments, *exact[2:], strict=True):
        members = np.flatnonzero(np.equal(labels, name))
        assert (found["label"], found["atoms"]) == (name, list(members + 1))
        assert found["population"] == pytest.approx(population, abs=10 * tolerance)
        charge = valences[members].sum() - population
        assert found["charge"] == pytest.approx(charge, abs=10 * tolerance)
        assert found["purity"] == pytest.approx(purity, abs=tolerance)


@pytest.mark.parametrize(("electrons", "order", "purity"), [(2, 1, -0.5), (4, 0, 0)])
def test_two_hydrogens_have_one_bond_and_two_heliums_none(electrons, order, purity):
    result = density_matrix(*H2, electrons, atoms=[0, 1], bond_orders=True, fragments=["a", "b"])
    assert result.bond_orders[0, 1] == pytest.approx(order)
    assert [each["purity"] for each in result.fragments] == pytest.approx([purity] * 2, abs=1e-6)
    assert [each["charge"] for each in result.fragments] == [None, None]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_spin_and_value(kind, engine):
    compare(kind, seed=KINDS.index(kind))


@pytest.mark.parametrize("method", ["series", "nested", "lapack"])
def test_every_method_follows_a_tight_tolerance(method, engine):
    compare("closed", tolerance=1e-8, method=method)


@pytest.mark.parametrize("method", ["series", "nested"])
def test_a_pattern_does_not_cut_the_analysis(method, engine):
    compare("closed", method=method, pattern=scipy.sparse.eye_array(240))


@pytest.mark.parametrize("kind", ["closed", "two spins", "spinors"])
def test_with_an_overlap_threshold(kind):
    compare(kind, overlap_threshold=1e-8)


def test_on_three_ranks(engine):
    script = """
        from mpi4py import MPI
        from chess_cli import density_matrix
        from solvers.test_analysis import H2, KINDS, compare
        for kind in KINDS:
            compare(kind, comm=MPI.COMM_WORLD)
        compare("complex", comm=MPI.COMM_WORLD, overlap_threshold=1e-8)
        for more in {}, {"overlap_threshold": 1e-8}:  # One rank has no row.
            asked = {"atoms": [0, 1], "fragments": "molecules", "comm": MPI.COMM_WORLD, **more}
            assert density_matrix(*H2, 2, **asked).fragments[0]["atoms"] == [1, 2]
    """
    run_python(script, ranks=3)


def test_a_crystal_is_analysed_at_one_kpoint_and_refused_on_a_mesh():
    h, s, atoms, _ = chain("closed", n=12)
    hop = 0.1 * np.eye(12, k=5)
    cells, overlap = {(0, 0, 0): h, (1, 0, 0): hop, (-1, 0, 0): hop.T}, {(0, 0, 0): s}
    result = density_matrix(cells, overlap, 12, atoms=atoms, bond_orders=True, kpoint=(0.25, 0, 0))
    exact = expected(h + 1j * (hop - hop.T), s, atoms, [0] * 4, 6)[0]
    assert_listed(result.bond_orders.toarray(), exact, 1e-5)
    with pytest.raises(InputError, match="Leave out kmesh"):
        density_matrix(cells, overlap, 12, atoms=atoms, bond_orders=True, kmesh=(2, 1, 1))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"bond_orders": True}, "needs the atom of each basis function"),
        ({"fragments": "molecules"}, "needs the atom of each basis function"),
        ({"atoms": [0, 1], "fragments": ["a"]}, "each of the 2 atoms"),
        ({"atoms": [0, 1], "fragments": [[0], [1]]}, "a label for each"),
        ({"atoms": [0, 1], "fragments": "molecule"}, 'a file or "molecules"'),
        ({"atoms": [0, 1], "fragments": True}, "a label for each"),
        ({"atoms": [0, 1], "fragments": "molecules", "valences": [1]}, "valences must"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(InputError, match=message):
        density_matrix(*H2, 2, **asked)


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_command(tmp_path, ranks):
    h, s, atoms, _ = chain("closed", n=30)
    labels = list("aabbbcccaa")
    write_matrix(tmp_path / "H.h5", h, electrons=30)
    write_matrix(tmp_path / "S.h5", s)
    # BigDFT's metadata, with three valence electrons for each atom.
    lines = ["30 10 1", "bohr", "F 0 0 0", "0 0 0", "5 3 B", *["1 0.0 0.0 0.0"] * 10, *atoms + 1]
    (tmp_path / "metadata").write_text("".join(f"{line}\n" for line in lines))
    (tmp_path / "labels").write_text("\n".join(labels))
    words = "foe --hamiltonian H.h5 --overlap S.h5 --metadata metadata --bond-orders bonds.csv"
    words = [*words.split(), "--fragments", "labels"]
    assert "3 fragments" in run_chess(*words, cwd=tmp_path, ranks=ranks).stdout
    orders, _, populations, _ = expected(h, s, atoms, labels, 15)
    found = np.zeros((10, 10))
    for row in csv.DictReader((tmp_path / "bonds.csv").read_text().splitlines()):
        found[int(row["atom1"]) - 1, int(row["atom2"]) - 1] = row["order"]
    assert_listed(found + found.T, orders, 1e-5)
    charges = [f["charge"] for f in json.loads((tmp_path / "report.json").read_text())["fragments"]]
    assert charges == pytest.approx([12, 9, 9] - populations, abs=1e-5)
    (tmp_path / "labels").write_text("a\nb\n")
    refusal = run_chess(*words, cwd=tmp_path, ranks=ranks, code=2).stderr
    assert refusal.count("labels lists 2 atoms, but H has 10") == 1


def test_residues_must_have_the_elements_of_h(tmp_path):
    atoms, pdb = tmp_path / "atoms", tmp_path / "two.pdb"
    line = "HETATM    {0}  H   HYD A   {0}       0.000   0.000   0.000  1.00  0.00           H\n"
    pdb.write_text(line.format(1) + line.format(2))
    atoms.write_text("1 H\n2 H\n")
    (link,) = density_matrix(*H2, 2, atoms=atoms, fragments=pdb).report["fragment_bond_orders"]
    assert link == {"fragment1": "A:HYD1", "fragment2": "A:HYD2", "order": pytest.approx(1)}
    atoms.write_text("1 H\n2 Li\n")
    with pytest.raises(InputError, match=r"Atom 2 is H in .*, but Li in H"):
        density_matrix(*H2, 2, atoms=atoms, fragments=pdb)


def test_spiro_has_fourteen_molecules(public):
    if not (path := public / "molecules" / "spiro.npz").exists():
        pytest.skip("spiro is absent")
    packed = np.load(path)
    asked = {"atoms": packed["atom"], "fragments": "molecules"}
    result = density_matrix(*molecule.matrices(packed), int(packed["electrons"]), **asked)
    assert [len(each["atoms"]) for each in result.fragments] == [161] * 14
