"""Band edges: over a mesh and a path together, and for each spin under a fixed moment."""

import numpy as np
import pytest
from command_line import read_report
from lattices import at, lattice, mesh_points
from launch import run_python

import chess_cli
from chess_cli.levels.solve import METHODS

PATH, CORNER = "G 0 0 0, K 2/3 1/3 0, M 1/2 0 0", [2 / 3, 1 / 3, 0]


def honeycomb(mass, second=-0.2):
    """Its edges are at K, at -3 `second` - `mass` and -3 `second` + `mass`."""
    across = np.array([[second, 0], [-2.7, second]])
    h = {(1, 0, 0): across, (0, 1, 0): across, (1, -1, 0): second * np.eye(2)}
    h |= {tuple(-c for c in cell): block.T for cell, block in h.items()}
    return h | {(0, 0, 0): np.array([[mass, -2.7], [-2.7, -mass]])}


def bands(h, path=PATH, **options):
    options = {"electrons": 2, "kmesh": (4, 4, 1), "method": "lapack"} | options
    return chess_cli.bands(h, None, path, points=3, **options).report


def edges(report):
    return [report[key] for key in ("homo", "lumo", "gap")]


@pytest.mark.parametrize("method", ["nested", "direct", "lapack"])
@pytest.mark.parametrize("indices", [None, [1]])
def test_the_path_has_edges_that_the_mesh_misses(method, indices):
    report = bands(honeycomb(0.2), method=method, indices=indices)
    assert [*edges(report), report["mu"]] == pytest.approx([0.4, 0.8, 0.4, 0.6], abs=1e-6)
    assert report["homo_kpoint"] == report["lumo_kpoint"] == pytest.approx(CORNER)
    assert not report["metallic"] and not report["warnings"]


def test_the_mesh_has_edges_that_the_path_misses():
    h = honeycomb(0.2)
    report = bands(h, "G 0 0 0, M 1/2 0 0", kmesh=(3, 3, 1))
    assert edges(report) == pytest.approx([0.4, 0.8, 0.4])
    assert np.linalg.eigvalsh(at(h, report["homo_kpoint"]))[0] == pytest.approx(0.4)


def test_the_error_of_bands_includes_that_of_the_mesh():
    """The levels at K are a small part of those at Gamma, and so are their rounding errors."""
    h, options = honeycomb(0.2), {"kmesh": (4, 4, 1), "method": "lapack", "tolerance": 1e-8}
    on_mesh = chess_cli.fermi_level(h, None, 2, **options).report["errors"]["estimate"]
    report = chess_cli.bands(h, None, [CORNER], electrons=2, **options).report
    assert report["converged"] and report["errors"]["estimate"] >= on_mesh > 0


def test_the_path_has_the_edges_of_both_spins():
    report = bands([honeycomb(0.2), honeycomb(0.3, -0.15)])
    assert edges(report) == pytest.approx([0.4, 0.75, 0.35])
    report = bands([honeycomb(0.2), honeycomb(0.3, -0.15)], moment=0)
    expected = [[0.4, 0.8, 0.4], [0.15, 0.75, 0.6]]
    np.testing.assert_allclose([edges(each) for each in report["spin_edges"]], expected)


def test_bands_that_meet_only_on_the_path():
    report = bands(honeycomb(0))
    assert report["metallic"] and report["gap"] == 0 and report["mu"] == pytest.approx(0.6)
    assert "denser" in report["warnings"][0]


def test_a_smeared_mu_outside_the_gap_of_the_path():
    report = bands(honeycomb(0.1), width=0.5, smearing="fermi")
    assert edges(report) == pytest.approx([0.5, 0.7, 0.2])
    assert report["mu"] < 0.5 and "denser" in report["warnings"][0]


@pytest.mark.parametrize("method", ["direct", "lapack"])
def test_each_edge_of_a_mesh_comes_with_its_kpoint(method):
    case, mesh = lattice(), (3, 2, 2)
    report = chess_cli.fermi_level(*case.given, 6, kmesh=mesh, method=method).report
    levels = case.states(mesh_points(mesh))[0][0]
    there = case.states([report["homo_kpoint"], report["lumo_kpoint"]])[0][0]
    assert [there[0, 2], there[1, 3]] == pytest.approx([levels[:, 2].max(), levels[:, 3].min()])


@pytest.mark.parametrize("command", ["foe", "fermi"])
@pytest.mark.parametrize("method", ["auto", "lapack"])
def test_a_triplet_whose_homo_is_above_the_other_lumo(
    chess, tmp_path, monkeypatch, command, method
):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", [np.diag([-0.6, -0.1, 0.5]), np.diag([-0.4, 0.1, 0.7])])
    job = command, "--hamiltonian", "H.npy", "--electrons", "2", "--method", method
    printed = chess(*job, "--moment", "2").out
    report = read_report()
    up, down = report["spin_edges"]
    assert edges(report) == pytest.approx([-0.1, -0.4, 0], abs=1e-6)
    assert edges(up) == pytest.approx([-0.1, 0.5, 0.6], abs=1e-6)
    assert edges(down) == pytest.approx([None, -0.4, None], abs=1e-6)
    assert [up["mu"], down["mu"]] == report["mu"] and down["mu"] < -0.4
    assert "0.6 Ha (HOMO -0.1, LUMO 0.5)" in printed and "-0.3" not in printed
    chess(*job)
    assert read_report()["spin_edges"] is None


@pytest.mark.parametrize("solve", [chess_cli.density_matrix, chess_cli.fermi_level])
@pytest.mark.parametrize("method", ["nested", "lapack"])
def test_each_spin_has_its_own_edges_on_a_mesh(solve, method):
    case, mesh = lattice(spins=2), (3, 1, 1)
    case.h[0] = {cell: block + 3 * case.s[cell] for cell, block in case.h[0].items()}
    levels = case.states(mesh_points(mesh))[0]
    homos, lumos = levels[:, :, 2].max(axis=1), levels[:, :, 3].min(axis=1)
    report = solve(*case.given, 6, moment=0, kmesh=mesh, method=method).report
    found = [[*edges(each), each["mu"]] for each in report["spin_edges"]]
    expected = np.transpose([homos, lumos, lumos - homos, (homos + lumos) / 2])
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert edges(report) == pytest.approx([homos[0], lumos[1], 0], abs=1e-5)


def test_edges_on_ranks_that_have_to_hold_one_crystal():
    script = """
        import pytest
        from mpi4py import MPI
        import chess_cli

        def chain(t):
            hop = [[t, 0], [0, t]]
            return {(0, 0, 0): [[-1.0, 0], [0, 1.0]], (1, 0, 0): hop, (-1, 0, 0): hop}

        options = {"kmesh": (4, 1, 1), "comm": MPI.COMM_WORLD, "threads": 1}
        report = chess_cli.density_of_states(chain(0.1), mu=0.0, **options).report
        assert [report["homo"], report["lumo"]] == pytest.approx([-0.8, 0.8])
        with pytest.raises(chess_cli.InputError, match="differs between rank 0 and rank 1"):
            chess_cli.fermi_level(chain(0.1 + MPI.COMM_WORLD.rank), None, 2, **options)
    """
    run_python(script, ranks=2)


def test_a_given_mu_that_many_bands_cross(monkeypatch):
    """At Gamma, where the search starts, the levels next to mu are not those of the other k."""
    onsite, hopping = np.linspace(0, 3, 240), -0.05 * np.eye(240)
    h = {(0, 0, 0): np.diag(onsite), (1, 0, 0): hopping, (-1, 0, 0): hopping}
    levels = onsite - 0.1 * np.cos(2 * np.pi * np.arange(5) / 5)[:, None]
    monkeypatch.delitem(METHODS, "lapack")  # As for a cell that is too large to diagonalise.
    options = {"mu": 1.35, "kmesh": (5, 1, 1), "width": 0.3, "method": "series"}
    report = chess_cli.density_of_states(h, **options).report
    expected = [levels[levels < 1.35].max(), levels[levels > 1.35].min()]
    assert edges(report)[:2] == pytest.approx(expected, abs=1e-5)
    assert report["electrons"] == pytest.approx(2 * (levels < 1.35).sum() / 5)


def test_many_bands_without_an_electron_count_have_to_be_named():
    with pytest.raises(chess_cli.InputError, match="201 bands. Say which"):
        chess_cli.bands({(0, 0, 0): np.diag(np.arange(201.0))}, None, [(0, 0, 0)])
