"""What --project names, against Mulliken weights from dense SciPy on rows that are listed here."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from command_line import column, read_report, read_table
from launch import run_chess
from matplotlib.figure import Figure

import chess_cli
from chess_cli import InputError, PeriodicMatrix, Structure, write_matrix

SHELLS, SYMBOLS, HEIGHTS = {"Mo": [0, 2, 0], "S": [1, 0]}, ["S", "Mo", "S"], [3.0, 5.0, 7.0]
POSITIONS = np.column_stack([[0, 1, 2], [2, 1, 0], HEIGHTS]).astype(float)
CELLS, K = [(0, 0, 0), (1, 0, 0), (-1, 0, 0)], 0.23
FILES = "--hamiltonian", "H.h5", "--overlap", "S.h5"
PATH = "--kpath", "A 0.1 0 0, B 0.4 0 0", "--points", 4, "--indices", "2-4"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Sheet:
    """Random H(R) and S(R) on three atoms, with a record of what each row is."""

    def __init__(self, spinors=None, spins=1, seed=0, is_reversible=False):
        rows = []
        for atom, symbol in enumerate(SYMBOLS):
            own = ["spd"[shell] for shell in SHELLS[symbol] for _ in range(2 * shell + 1)]
            both = itertools.product(enumerate(own), ["up", "down"] if spinors else [""])
            both = sorted(both, key=lambda row: spinors == "atom" and row[1] == "down")
            rows += [(atom, f"{symbol}:{shell}", spin, (atom, i)) for (i, shell), spin in both]
        self.atom, self.shell, self.spin, orbital = map(np.array, zip(*rows, strict=True))
        n, rng = len(rows), np.random.default_rng(seed)
        sign = np.where(self.spin == "up", 1, -1)
        reversal = (orbital[:, None] == orbital).all(2) * (sign[:, None] - sign) / 2

        def cells(size, diagonal):
            pair = size * (rng.normal(size=(2, n, n)) + 1j * rng.normal(size=(2, n, n)))
            if is_reversible:
                pair = pair + reversal @ pair.conj() @ reversal.T
            return [pair[0] + pair[0].conj().T + diagonal * np.eye(n), pair[1], pair[1].conj().T]

        self.h, self.s = [cells(1, 0) for _ in range(spins)], cells(0.005, 1)
        counts = np.bincount(self.atom)
        structure = Structure(9 * np.eye(3), counts, SYMBOLS, POSITIONS, SHELLS, spinors=spinors)
        *h, s = (PeriodicMatrix.from_cells(CELLS, m, structure) for m in [*self.h, self.s])
        self.given = h[0], s
        write_matrix("H.h5", h if spins == 2 else h[0], spin_degeneracy=1 if spinors else None)
        write_matrix("S.h5", s)

    def states(self, k, spin=0):
        """The levels, and their weights as [row, level]."""
        phases = np.exp(2j * np.pi * k * np.array([0, 1, -1]))
        h, s = (np.tensordot(phases, m, 1) for m in (self.h[spin], self.s))
        levels, c = scipy.linalg.eigh(h, s)
        return levels, (c.conj() * (s @ c)).real


@pytest.mark.parametrize("spinors", [None, "atom", "orbital"])
def test_every_name_selects_its_rows(chess, spinors):
    case = Sheet(spinors)
    with open("parts.txt", "w") as file:
        file.write("skin\ncore\nskin\n")
    wanted = {name: case.shell == name for name in ("S:p", "S:s", "Mo:s", "Mo:d")}
    wanted |= {"Mo": case.atom == 1, "d": case.shell == "Mo:d", "z>5": case.atom == 2}
    wanted |= {"z>=5": case.atom > 0, "low": case.atom < 2, "-1<x<1.5": case.atom < 2}
    wanted |= {"7>z>3": case.atom == 1, "y>1.5": case.atom == 0}
    wanted |= {"skin": case.atom != 1, "core": case.atom == 1}
    names = ["shells", "Mo", "d=Mo:d", "z > 5", "z>=5", "low=z<=5", "-1<x<1.5", "7>z>3", "y>1.5"]
    names += ["fragments"]
    if spinors:
        names.append("spin")
        wanted |= {spin: case.spin == spin for spin in ("up", "down")}
    options = [*(f"--project={name}" for name in names), "--fragments", "parts.txt"]
    printed = chess("eigs", *FILES, "--kpoint", K, 0, 0, "--indices", "2-4", *options).out
    asked = {"indices": "2-4", "kpoint": (K, 0, 0), "projections": names, "fragments": "parts.txt"}
    exact = case.states(K)[1][:, 1:4]
    for weights in (
        read_report()["weights"],
        chess_cli.eigenvalues("H.h5", "S.h5", **asked).weights,
        chess_cli.eigenvalues(*case.given, **asked).weights,
    ):
        assert list(weights) == list(wanted)
        for name, rows in wanted.items():
            np.testing.assert_allclose(weights[name], exact[rows].sum(0), atol=1e-8)
    assert f"({max(exact[rows, 0].sum() for rows in wanted.values()):#.2g})" in printed


@pytest.mark.parametrize("seed", range(4))
def test_random_slabs_and_shells_of_a_supercell(chess, seed):
    case, rng = Sheet([None, "atom", "orbital"][seed % 3], seed=seed), np.random.default_rng(seed)
    for name in ("H.h5", "S.h5"):
        chess("convert", name, f"big_{name}", "--supercell", 2, 1, 1)
    edge, shell = rng.uniform(1, 10), rng.choice(case.shell)
    names = {"slab": f"x>{edge}", "shell": shell}
    x = np.r_[case.atom, case.atom + 9]
    rows = {"slab": x > edge, "shell": np.tile(case.shell == shell, 2)}
    found, listed = (
        chess_cli.eigenvalues("big_H.h5", "big_S.h5", "1-9", kpoint=(K, 0, 0), projections=each)
        for each in (names, {name: np.flatnonzero(own) for name, own in rows.items()})
    )
    for name in names:
        np.testing.assert_allclose(found.weights[name], listed.weights[name], atol=1e-10)


@pytest.mark.parametrize("is_reversible", [False, True])
@pytest.mark.parametrize("spinors", ["atom", "orbital"])
def test_spin_on_a_mesh_is_the_sum_over_all_its_points(chess, spinors, is_reversible):
    case = Sheet(spinors, is_reversible=is_reversible)
    chess("dos", *FILES, "--kmesh", 5, 1, 1, "--width", 0.5, "--project=spin", "--project=Mo:d")
    assert read_report()["kpoints_solved"] == (3 if is_reversible else 5)
    table = read_table("dos.csv")
    levels, weights = map(np.hstack, zip(*map(case.states, np.arange(5) / 5), strict=True))
    peaks = np.exp(-(((levels[:, None] - column(table, "energy")) / 0.5) ** 2)) / (2.5 * np.pi**0.5)
    for name in ("up", "down", "Mo:d"):
        exact = weights[(case.spin == name) | (case.shell == name)].sum(0) @ peaks
        np.testing.assert_allclose(column(table, name), exact, atol=1e-8)


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_table_of_bands_has_the_weights_and_is_still_a_path(chess, ranks):
    case = Sheet(spins=2)
    words = "bands", *FILES, *PATH, "--project", "Mo:d", "--project", "top; kx=z>5"
    run_chess(*words, ranks=ranks) if ranks else chess(*words)
    table = read_table("bands.csv")
    for (spin, ending), band in itertools.product(enumerate(["up", "down"]), (2, 3, 4)):
        exact = np.array([case.states(k, spin)[1][:, band - 1] for k in column(table, "kx")])
        for label, rows in (("Mo:d", case.shell == "Mo:d"), ("top, kx", case.atom == 2)):
            found = column(table, f"weight_{label}_{band}_{ending}")
            np.testing.assert_allclose(found, exact[:, rows].sum(1), atol=1e-8)
    again = chess_cli.bands("H.h5", "S.h5", "bands.csv", "1")
    np.testing.assert_allclose(again.kpoints[:, 0], [0.1, 0.2, 0.3, 0.4])


def test_the_dots_of_fat_bands_are_as_wide_as_the_weights(chess, monkeypatch):
    Sheet()
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *a, **k: (saved.append(a[0]), save(*a, **k)))
    chess("bands", *FILES, *PATH, "--project", "elements", "--plot", "fat.png")
    report, scales = read_report(), []
    assert [axes.get_title() for axes in saved[0].axes] == ["S", "Mo"]
    for axes in saved[0].axes:
        dots = axes.collections[0]
        np.testing.assert_allclose(dots.get_offsets()[:, 1], np.ravel(report["bands"]))
        scales += list(dots.get_sizes() ** 0.5 / np.ravel(report["weights"][axes.get_title()]))
    np.testing.assert_allclose(scales, scales[0])


@pytest.mark.parametrize(
    ("what", "message"),
    [
        ("W", "Choose from S, Mo"),
        ("W:d", "Choose from S, Mo"),
        ("S:d", "Choose from S:p, S:s, Mo:s, Mo:d"),
        ("atom:4", "from 1 to 3"),
        ("z>7", "from 3 to 7 angstrom"),
        ("5<z<2", "no atom lies there"),
        ("z>high", "write a range as"),
        ("z", "in quotes"),
        ("", "not understood"),
        ("spin", "apart already"),
        ("fragments", "--fragments"),
        ("all=shells", "one label"),
    ],
)
def test_what_the_input_does_not_have_is_refused(chess, what, message):
    Sheet(spins=2)
    for command in (["eigs", "--indices", 1], ["bands", *PATH], ["dos"]):
        assert message in chess(*command, *FILES, "--project", what, code=2).err


def test_what_the_files_do_not_tell_is_refused(chess):
    write_matrix("H.mtx", np.diag([1.0, 2, 3, 4]))
    with open("atoms.txt", "w") as file:
        file.write("1 O\n2 H\n1 O\n2 H\n")
    run = "eigs", "--hamiltonian", "H.mtx", "--indices", 1, "--atoms", "atoms.txt"
    for options, message in (
        (["--project=O:p"], "shell of each basis function is not known"),
        (["--project=z>0"], "no positions"),
        (["--project=spin"], "not in a basis of spinors"),
        (["--project=spin", "--spin-degeneracy=1"], "which rows are spin up"),
        (["--fragments=molecules"], "a label for each atom"),
    ):
        assert message in chess(*run, *options, code=2).err
    with pytest.raises(InputError, match="atoms are not known"):
        chess_cli.density_of_states(np.diag([1.0, 2]), projections="Mo:d")


def test_both_layouts_of_deeph_give_the_same_shells(public):
    new, old = (
        chess_cli.eigenvalues(public / "deeph" / name, indices=23, kpoint=k, projections="shells")
        for name in ("new/hamiltonian.h5", "old/hamiltonians.h5")
        for k in [(1 / 3, 1 / 3, 0)]
    )
    for name, weight in new.weights.items():
        np.testing.assert_allclose(old.weights[name], weight, atol=1e-6)
    # In MoTe2 the top of the valence band, at K, is made of the metal's d orbitals.
    assert new.weights["Mo:d"][0] > 0.7


@pytest.mark.parametrize(
    ("name", "shell", "rows"),
    [("h2o_dipole", "O:p", np.r_[1:4, 18:21]), ("Pt2_xx", "Pt:d", np.r_[18:38, 56:76])],
)
def test_the_shells_of_siesta(public, name, shell, rows):
    path, projections = public / "siesta" / f"{name}.HSX", {"named": shell, "listed": rows}
    weights = chess_cli.eigenvalues(path, indices="homo-3:lumo", projections=projections).weights
    np.testing.assert_allclose(weights["named"], weights["listed"], atol=1e-12)
