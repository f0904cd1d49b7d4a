"""Eigenvalues by factorisation, and the choice between the methods."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from launch import run_python
from levels_sweep import trial
from spectra import problem

from chess_cli import InputError, MachineError, Solver, eigenvalues
from chess_cli.levels.solve import METHODS


def flake(nx, ny):
    """Graphene as a brick wall, in eV."""
    y, x = np.divmod(np.arange(nx * ny), nx)
    along, across = np.where(x + 1 < nx, -2.7, 0), np.where((x + y) % 2 == 0, -2.7, 0)
    upper = scipy.sparse.diags_array([along[:-1], across[:-nx]], offsets=[1, nx])
    return (upper + upper.T).tolil()


def cut_ring(n, outlier):
    """A vacancy makes a ring a chain, whose levels are known."""
    ring = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=n - 1)
    h = scipy.sparse.coo_array(([outlier], ([0], [0])), (n, n)) - ring - ring.T
    return h, -2 * np.cos(np.pi * np.arange(1, n) / n)


@pytest.mark.parametrize("seed", [3, 4, 5, 7, 10, 11])
def test_seeds_of_the_sweep(seed):
    found = trial(seed, largest=1300)
    assert found.over_estimate <= 3 and found.over_allowed <= 1


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_vacancy_typed_as_a_high_energy(method):
    h = flake(30, 24)
    h[315, 315] = 1e4
    result = eigenvalues(h, None, "350-354", units="ev", method=method)
    np.testing.assert_allclose(
        result.eigenvalues, np.linalg.eigvalsh(h.toarray())[349:354], rtol=0, atol=1e-5
    )
    assert result.report["npl"] == 0


@pytest.mark.parametrize("library", ["", "superlu"])
@pytest.mark.parametrize("outlier", [1e4, 1e7])
def test_the_cost_of_an_outlier_hardly_grows_with_it(monkeypatch, library, outlier):
    monkeypatch.setenv("CHESS_DIRECT", library)
    h, exact = cut_ring(6000, outlier)
    result = eigenvalues(h, None, "2000-2004")
    np.testing.assert_allclose(result.eigenvalues, exact[1999:2004], rtol=0, atol=2e-5)
    assert result.report["method"] == "direct" and result.report["work"]["factorisations"] <= 10


def test_auto_says_that_it_leaves_and_every_key_keeps_its_type(monkeypatch, caplog):
    case = problem("insulator", 600, 1)
    asked = {"indices": "homo:lumo", "electrons": 600, "refine": True}
    kept = eigenvalues(case.h, case.s, **asked).report
    assert kept["method"] == "series"

    def types(value):
        if isinstance(value, dict):
            return {key: types(item) for key, item in value.items() if key != "work"}
        return type(value)

    monkeypatch.setitem(METHODS, "series", replace(METHODS["series"], least=lambda job: 100.0))
    with caplog.at_level(logging.INFO, "chess_cli"):
        left = eigenvalues(case.h, case.s, **asked).report
    assert f'Taking method="{left["method"]}"' in caplog.text
    for report in (
        left,
        *(eigenvalues(case.h, case.s, **asked, method=m).report for m in ("direct", "lapack")),
    ):
        assert types(report | {"timings": 0}) == types(kept | {"timings": 0})
        np.testing.assert_allclose(report["eigenvalues"], case.energies[299:301], atol=1e-8)
        low, high = scipy.linalg.eigvalsh(case.s.toarray())[[0, -1]]
        np.testing.assert_allclose(report["overlap"]["bounds"], [low, high], rtol=0.3)


def test_auto_leaves_once_the_work_outruns_a_wrong_prediction(monkeypatch):
    series = METHODS["series"]
    too_low = replace(series, cost=lambda job: replace(series.cost(job), seconds=0.1))
    monkeypatch.setitem(METHODS, "series", too_low)
    monkeypatch.setattr("chess_cli.choose.SHORT_SECONDS", 0.2)
    h, exact = cut_ring(1500, 1e5)
    result = eigenvalues(h, None, "700-703")
    assert result.report["method"] in ("direct", "lapack")
    np.testing.assert_allclose(result.eigenvalues, exact[699:703], rtol=0, atol=1e-5)


def test_a_run_without_the_extra_says_when_it_would_be_much_faster(monkeypatch, caplog):
    monkeypatch.setenv("CHESS_DIRECT", "superlu")
    line = scipy.sparse.diags_array([1.0] * 6, offsets=[-3, -2, -1, 1, 2, 3], shape=(26, 26))
    cube = scipy.sparse.kronsum(line, scipy.sparse.kronsum(line, line))
    with caplog.at_level(logging.INFO, "chess_cli"):
        eigenvalues(line, None, 3, method="direct")
        assert "extra" not in caplog.text
        eigenvalues(cube, None, 9000, method="direct", dry_run=True)
    assert "with the extra `direct`" in caplog.text


def test_a_factor_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("chess_cli.choose.available_memory", lambda *_: 2**22)
    with pytest.raises(MachineError, match="more memory"):
        eigenvalues(cut_ring(4000, 1)[0], None, 7, method="direct")


@pytest.mark.parametrize("method", ["auto", "direct", "lapack"])
@pytest.mark.parametrize("coupling", [1.0, 1.01])
def test_a_bad_overlap_is_refused(method, coupling):
    with pytest.raises(InputError, match="overlap is (not positive definite|singular)"):
        eigenvalues(np.diag([1.0, 2.0]), np.array([[1, coupling], [coupling, 1]]), 1, method=method)


def test_a_solver_keeps_the_factor_of_s_and_sees_a_change_in_place():
    case, stages = problem("insulator", 400, 2), []
    s = case.s.copy()
    solver = Solver(s, method="direct", progress=lambda name, _: stages.append(name))
    for shift, scale, factorises in (0, 1, True), (0.01, 1, False), (0, 2, True):
        s.data[:] = scale * case.s.data
        stages.clear()
        result = solver.eigenvalues(case.h + shift * s, "190-210", refine=True, verify=True)
        np.testing.assert_allclose(
            result.eigenvalues, case.energies[189:210] / scale + shift, rtol=0, atol=1e-8
        )
        assert ("Factorising S" in stages) == factorises
        assert result.report["errors"]["lapack"] < 1e-8


def test_ranks_that_each_pass_their_rows():
    script = """
        import numpy as np, scipy.sparse
        from mpi4py import MPI
        import chess_cli

        comm, n = MPI.COMM_WORLD, 1200
        bonds = np.exp(0.3j) * scipy.sparse.eye_array(n, k=1)
        h = scipy.sparse.csr_array(bonds + bonds.conj().T)
        own = scipy.sparse.diags_array(1.0 * (np.arange(n) % comm.size == comm.rank))
        found = chess_cli.eigenvalues(
            own @ h, own, "500-503", vectors=True, method="direct", comm=comm, distributed=True
        )
        assert np.allclose(found.eigenvalues, -2 * np.cos(np.pi * found.indices / (n + 1)), 0, 1e-8)
        vectors = np.zeros((n, 4), complex)
        vectors[found.rows] = found.vectors
        vectors = comm.allreduce(vectors)
        assert np.allclose(h @ vectors, vectors * found.eigenvalues, 0, 1e-7)
        assert np.allclose(np.linalg.norm(vectors, axis=0), 1)
        print("agreed")
    """
    assert run_python(script, ranks=2).stdout.count("agreed") == 2


def test_the_counted_work_of_a_sparse_filter_grows_with_its_entries():
    case = problem("insulator", 1100, 1)
    report = eigenvalues(case.h, case.s, "homo:lumo", electrons=1100, refine=True).report
    assert report["method"] == "series" and report["engine"] == "block"
    full = 2 * 1100**2 * 16 * report["npl"]
    assert 0 < 1e9 * report["work"]["gflop"][0] < full / 4


def test_the_edges_of_the_bands_of_a_long_chain():
    n = 40_000
    bonds = scipy.sparse.diags_array(np.resize([-0.2, -0.1], n)) @ (
        scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    )
    result = eigenvalues(bonds + bonds.T, None, "homo:lumo", electrons=n, method="direct")
    error = np.abs(result.eigenvalues - [-0.1, 0.1]).max()
    assert error <= result.report["errors"]["estimate"] <= 5e-5 * 0.6
    assert result.report["work"]["factorisations"] < 50


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("side", [10, 24])
def test_the_edge_of_a_flat_band(side, refine):
    """A third of the levels of Lieb's lattice are zero."""
    one = scipy.sparse.eye_array(side)
    link = one + scipy.sparse.csr_array(np.roll(np.eye(side), 1, axis=0))
    bonds = scipy.sparse.hstack([scipy.sparse.kron(link, one), scipy.sparse.kron(one, link)])
    h, edge = -scipy.sparse.block_array([[None, bonds], [bonds.T, None]]), side**2
    result = eigenvalues(h, None, range(edge - 4, edge + 4), method="direct", refine=refine)
    expected = [-2 * np.sin(np.pi / side)] * 4 + [0] * 4
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["direct", "lapack"])
def test_a_width_does_not_lift_the_tolerance_of_a_method_that_has_no_use_for_it(method):
    report = eigenvalues(np.diag(np.arange(9.0)), None, 3, width=0.1, method=method).report
    assert report["errors"]["estimate"] < report["errors"]["tolerance"] == 5e-5
