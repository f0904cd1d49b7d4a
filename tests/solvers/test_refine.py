"""Converged eigenvalues and their vectors."""

import json

import numpy as np
import pytest
import scipy.sparse
from launch import run_chess, run_python
from spectra import KINDS, Problem, engine, problem

from chess_cli import ToleranceError, eigenvalues, write_matrix


def assert_eigenpairs(case, values, indices, vectors, residuals):
    exact = case.energies[np.array(indices) - 1]
    np.testing.assert_allclose(values, exact, rtol=0, atol=1e-8 * case.spread)
    weighted = case.s @ vectors
    np.testing.assert_allclose(vectors.conj().T @ weighted, np.eye(len(values)), atol=1e-9)
    lengths = np.linalg.norm(case.h @ vectors - weighted * values, axis=0)
    np.testing.assert_allclose(residuals, lengths, rtol=0.01, atol=1e-10 * case.spread)
    assert (lengths < 3e-8 * case.spread * case.s.diagonal().real.max() ** 0.5).all()


def solve_and_check(case, indices=None, **options):
    result = eigenvalues(case.h, case.s, indices, vectors=True, **options)
    residuals = result.report["residuals"]
    assert_eigenpairs(case, result.eigenvalues, result.indices, result.vectors, residuals)
    return result


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["dense", "block"])
def test_both_ends_the_fermi_level_and_the_inside_of_a_band(kind, name):
    case = problem(kind, 200, 6)
    n = len(case.energies)
    with engine(name):
        solve_and_check(case, f"1-2,52-54,homo-2:lumo+2,{n}", electrons=n)


@pytest.mark.parametrize("options", [{}, {"method": "lapack"}, {"method": "direct"}])
@pytest.mark.parametrize("name", ["dense", "block"])
def test_complex_vectors_of_degenerate_levels(name, options):
    one = problem("insulator", 30, 7, is_complex=True)
    case = Problem(*(scipy.sparse.block_diag([m] * 4, format="csc") for m in (one.h, one.s)))
    with engine(name):
        assert solve_and_check(case, "55-66", **options).vectors.dtype == complex


def test_a_cluster_larger_than_the_first_block():
    one = problem("insulator", 20, 8)
    h, s = (scipy.sparse.block_diag([m] * 60, format="csc") for m in (one.h, one.s))
    shifts = np.random.default_rng(0).normal(0, 1e-6, 1200)
    case = Problem(h + scipy.sparse.diags_array(shifts), s)
    result = eigenvalues(case.h, case.s, "homo-2:lumo+2", electrons=1200, refine=True)
    assert result.report["engine"] == "block"
    np.testing.assert_allclose(result.eigenvalues, case.energies[597:603], rtol=0, atol=2e-8)


@pytest.mark.parametrize("asked", [{"indices": "20-190"}, {"interval": (-0.9, 0.8)}])
def test_vectors_of_several_windows_are_orthogonal(monkeypatch, asked):
    monkeypatch.setattr("chess_cli.levels.filter.MOST_LEVELS", 30)
    case = problem("lattice", 256)
    case = Problem(case.h / 2, case.s)
    result = solve_and_check(case, **asked)
    inside = np.flatnonzero((case.energies > -0.9) & (case.energies < 0.8)) + 1
    assert result.indices.tolist() == list(range(20, 191) if "indices" in asked else inside)


def test_a_tolerance_below_rounding_is_an_error_with_the_best_result():
    case = problem("skewed", 100, 9)
    with pytest.raises(ToleranceError, match="condition number") as caught:
        eigenvalues(case.h, case.s, "49-52", refine=True, tolerance=1e-17)
    np.testing.assert_allclose(caught.value.result.eigenvalues, case.energies[48:52], atol=1e-9)


@pytest.mark.parametrize(("ranks", "name"), [(None, "dense"), (3, "dense"), (3, "block")])
def test_the_command(tmp_path, ranks, name):
    case = problem("insulator", 150, 10, is_complex=name == "block")
    write_matrix(tmp_path / "H.h5", case.h, electrons=150)
    write_matrix(tmp_path / "S.h5", case.s)
    system = ["--hamiltonian", "H.h5", "--overlap", "S.h5"]
    options = ["--indices", "36-38,homo-2:lumo+2", "--vectors", "c.npy"]
    run_chess("eigs", *system, *options, ranks=ranks, cwd=tmp_path, env={"CHESS_ENGINE": name})
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["indices"] == [36, 37, 38, *range(73, 79)]
    vectors = np.load(tmp_path / "c.npy")
    assert_eigenpairs(case, report["eigenvalues"], report["indices"], vectors, report["residuals"])


def test_every_rank_gets_the_whole_answer_even_with_more_ranks_than_rows():
    script = """
        import numpy as np
        from mpi4py import MPI
        import chess_cli

        h = np.array([[1, 2j], [-2j, 1]])
        for method in ("auto", "lapack", "direct"):
            options = {"method": method, "comm": MPI.COMM_WORLD}
            found = chess_cli.eigenvalues(h, None, "1-2", vectors=True, **options)
            assert np.allclose(h @ found.vectors, found.vectors * [-1, 3])
            assert np.allclose(chess_cli.eigenvalues(h, None, 2, **options).eigenvalues, 3, 1e-4)
            if method == "direct":
                continue
            dos = chess_cli.density_of_states(h, projections={"one": [0]}, **options)
            assert np.allclose(dos.projected["one"], dos.density / 2, atol=1e-3)
        print("agreed")
    """
    assert run_python(script, ranks=3).stdout.count("agreed") == 3
