"""Functions of the very sparse matrices of meshes and graphs, and what is forecast for them."""

import numpy as np
import pytest
import scipy.sparse
from problems import dense, exact_function, relative_error

from chess_cli import (
    InputError,
    MachineError,
    ToleranceError,
    forecast,
    matrix_function,
    matrix_power,
)
from chess_cli.engine.block.rows import SparseRows
from chess_cli.engine.dense.engine import DenseEngine
from chess_cli.engine.rates import Rates
from chess_cli.parallel import resources


def line(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def grid(side, shift=0.0):
    return scipy.sparse.kronsum(line(side), line(side)) + shift * scipy.sparse.eye_array(side**2)


def graded_mass(side):
    """That of a mesh whose elements span three decades in each direction."""
    h = np.geomspace(1e-3, 1, side + 1)
    bands = [h[1:-1] / 6, (h[1:] + h[:-1]) / 3, h[1:-1] / 6]
    mass = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1])
    return scipy.sparse.csc_array(scipy.sparse.kron(mass, mass))


def path(n, a):
    """The Laplacian of a path, and its power from its known eigenvectors."""
    k = np.arange(1, n)
    vectors = np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n) + 0.5, k) / n)
    power = (vectors * (2 * np.sin(np.pi * k / n / 2)) ** (2 * a)) @ vectors.T
    return line(n) - scipy.sparse.diags_array(line(n).sum(axis=0)), power


def assert_right(result, exact, tolerance=1e-8):
    error = relative_error(result.matrix, exact)
    assert error <= tolerance
    assert error / 3 <= result.report["errors"]["estimate"] <= tolerance


@pytest.mark.parametrize("method", ["auto", "nested", "lapack"])
def test_an_uneven_diagonal_costs_an_inverse_nothing(engine, method):
    mass = graded_mass(14)
    result = matrix_power(mass, -1, method=method, verify=True)
    assert_right(result, np.linalg.inv(dense(mass)))
    report, levels = result.report, np.linalg.eigvalsh(dense(mass))
    assert report["npl"] < 200 and report["attempts"] == 1
    assert report["bounds"][0] <= levels[0] and levels[-1] <= report["bounds"][1]
    assert report["errors"]["lapack"] <= 1e-8 and report["errors"]["round_trip"] <= 1e-6


def test_uneven_diagonals_of_other_kinds(engine):
    mass = dense(graded_mass(7))
    phases = np.exp(1j * np.arange(49))
    not_dominant = np.diag(np.resize([1e-9, 1e-3], 40)) + np.eye(40, k=1) + np.eye(40, k=-1)
    for matrix in (-mass, phases[:, None] * mass * phases.conj(), not_dominant):
        assert_right(matrix_power(matrix, -1), np.linalg.inv(matrix))


def test_an_uneven_diagonal_by_cholesky():
    mass = graded_mass(9)
    assert_right(matrix_power(mass, -1, method="direct"), np.linalg.inv(dense(mass)))


@pytest.mark.parametrize(("a", "method"), [(0.5, "auto"), (0.1, "auto"), (0.5, "direct")])
def test_the_root_of_a_semidefinite_matrix(a, method):
    laplacian, exact = path(150, a)
    assert_right(matrix_power(laplacian, a, method=method), exact)


@pytest.mark.parametrize(("a", "tolerance"), [(2.5, 1e-8), (0.5, 1e-2)])
def test_a_series_serves_a_semidefinite_matrix_where_it_can(engine, a, tolerance):
    laplacian, exact = path(60, a)
    result = matrix_power(laplacian, a, tolerance=tolerance)
    assert_right(result, exact, tolerance)
    assert result.report["method"] == "series"


def test_other_semidefinite_matrices():
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((70, 20)))[0]
    projector = vectors @ vectors.T
    result = matrix_function(4 * projector, "sqrt")
    assert_right(result, 2 * projector)
    assert any("were taken as 0" in warning for warning in result.report["warnings"])
    assert_right(matrix_power(np.zeros((3, 3)), 0.5), np.zeros((3, 3)))
    assert_right(matrix_power(np.diag([1e-14, 1]), 0.5), np.diag([1e-7, 1]))
    with pytest.raises(InputError, match="every eigenvalue at or above 0"):
        matrix_power(projector - 1e-9 * np.eye(70), 0.5)
    with pytest.raises(InputError, match="singular to rounding"):
        matrix_function(projector, "log")
    with pytest.raises(ToleranceError, match="degree"):
        matrix_power(projector, 0.5, method="series")


def test_a_direct_root_says_that_it_diagonalises(caplog):
    with caplog.at_level("INFO", "chess_cli"):
        result = matrix_power(grid(5), -0.5, method="direct")
    assert_right(result, exact_function(grid(5), lambda x: x**-0.5))
    assert "found by diagonalising" in caplog.text


@pytest.mark.parametrize(
    "solve",
    [
        lambda: matrix_function(grid(40), "exp", scale=-10, method="series"),
        lambda: matrix_function(line(3000), "exp", scale=-100, method="series"),
        lambda: matrix_power(line(2000) + scipy.sparse.eye_array(2000) / 250, -1, method="nested"),
    ],
)
def test_the_forecast_counts_the_operations_of_a_far_reaching_result(monkeypatch, solve):
    """On a host that only arithmetic slows down. Sparse products have half of its rate."""
    monkeypatch.setenv("CHESS_ENGINE", "block")
    monkeypatch.setattr(forecast, "host_rates", lambda threads: Rates(2e6, 2e6, 1e30))
    report = solve().report
    assert 0.5 < report["prediction"]["seconds"] / (1e3 * sum(report["work"]["gflop"])) < 2


@pytest.mark.parametrize("method", ["auto", "nested", "direct", "lapack"])
def test_a_dry_run_makes_no_full_matrix_of_a_sparse_one(monkeypatch, method):
    monkeypatch.setattr(DenseEngine, "distribute", None)
    report = matrix_power(grid(70, 0.01), -1, method=method, dry_run=True).report
    assert report["prediction"]["memory_bytes"] > 12 * 4900**2
    assert report["engine"] == "dense" or report["method"] in ("series", "nested")
    assert sum(report["work"]["gflop"]) == 0


def test_a_dry_run_does_not_pursue_the_lowest_eigenvalue(monkeypatch):
    """With a condition number of 1e7, that would take some 20,000 products with vectors."""
    products, multiply = [], SparseRows.multiply
    monkeypatch.setattr(SparseRows, "multiply", lambda *a: products.append(multiply(*a)))
    matrix_power(graded_mass(40), -0.5, dry_run=True)
    assert 0 < len(products) < 2000


def test_a_full_result_of_a_sparse_matrix_needs_little_more_than_its_own_memory(monkeypatch):
    monkeypatch.setattr(resources, "_memory_left", lambda comm: 4 * 8 * 4900**2)
    report = matrix_function(grid(70, 0.01), "log", dry_run=True).report
    assert (report["method"], report["engine"]) == ("series", "block")


def test_a_series_of_full_matrices_stores_fewer_where_memory_is_short(monkeypatch):
    def forecast_with(matrices):
        monkeypatch.setattr(resources, "_memory_left", lambda comm: matrices * 8 * 900**2)
        result = matrix_function(grid(30, 0.01), "log", method="series", dry_run=True)
        return result.report["prediction"]

    assert forecast_with(12)["seconds"] > forecast_with(100)["seconds"]


def test_nesting_is_advised_only_for_powers(monkeypatch, caplog):
    monkeypatch.setattr(forecast, "host_rates", lambda threads: Rates(1e7, 1e7, 1e9))
    with caplog.at_level("INFO", "chess_cli"):
        matrix_function(grid(20, 0.01), "log", dry_run=True)
    assert 'method="series" keeps to polynomials' in caplog.text


def test_advice_names_only_options_of_these_commands(monkeypatch):
    monkeypatch.setattr(resources, "_memory_left", lambda comm: 2**27)
    with pytest.raises(MachineError, match="buffer_pattern") as refusal:
        matrix_function(grid(100, 0.01), "log", dry_run=True)
    assert "width" not in str(refusal.value)
