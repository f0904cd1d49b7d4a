"""The paper's fixed sparsity."""

import numpy as np
import pytest
import scipy.sparse
from problems import cluster, dense, exact_density, exact_function, relative_error

from chess_cli import density_matrix, matrix_power


def band(n, reach, value=1.0):
    """Entries up to `reach` from the diagonal, stored even if `value` is zero."""
    rows, columns = np.nonzero(np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= reach)
    return scipy.sparse.csc_array((np.full(len(rows), value), (rows, columns)), shape=(n, n))


def assert_has_pattern(matrix, pattern):
    assert np.array_equal(matrix.indptr, pattern.indptr)
    assert np.array_equal(matrix.indices, pattern.indices)


@pytest.fixture(scope="module")
def chain():
    h, s, states = cluster(150, 30, dimensions=1, shuffled=False)
    return h, s, 2 * states


@pytest.mark.parametrize("method", ["auto", "series", "lapack"])
def test_a_pattern_that_is_inside_no_input_and_holds_none(engine, chain, method):
    random = scipy.sparse.random_array((150, 150), density=0.1, rng=1)
    pattern = scipy.sparse.csc_array(random + random.T)
    result = density_matrix(*chain, pattern=pattern, energy_kernel=True, method=method)
    exact, report = exact_density(*chain), result.report
    for ours, theirs in (
        (result.matrix, exact.kernel),
        (result.energy_kernel, exact.energy_kernel),
    ):
        assert_has_pattern(ours, pattern)
        assert (
            np.abs(dense(ours) - theirs)[dense(pattern) != 0].max() <= 1e-5 * np.abs(theirs).max()
        )
    assert report["errors"]["estimate"] == pytest.approx(
        relative_error(result.matrix, exact.kernel), rel=0.3
    )
    assert report["errors"]["charge"] == pytest.approx(
        (dense(result.matrix) * dense(chain[1])).sum() - chain[2]
    )
    assert report["converged"] and "larger pattern" in report["warnings"][0]


@pytest.mark.parametrize("width", [None, 0.2])
def test_a_wide_buffer_costs_no_accuracy(chain, width):
    pattern, buffer = band(150, 40, 0.0), band(150, 60, 0.0)
    result = density_matrix(*chain, pattern=pattern, buffer_pattern=buffer, width=width)
    assert_has_pattern(result.matrix, pattern)
    assert relative_error(result.matrix, exact_density(*chain, width=width).kernel) <= 1e-5
    assert (result.report["method"], result.report["warnings"]) == ("series", [])


def test_the_recursion_stays_inside_the_buffer(chain):
    """Each column is then that of the function of the submatrix that its buffer spans."""
    s, buffer = dense(chain[1]), band(150, 2)
    by_column = np.zeros_like(s)
    for j in range(150):
        rows = np.flatnonzero(dense(buffer)[:, j])
        by_column[rows, j] = np.linalg.inv(s[np.ix_(rows, rows)])[:, list(rows).index(j)]
    result = matrix_power(chain[1], -1, buffer_pattern=buffer)
    assert_has_pattern(result.matrix, buffer)
    candidates = np.array([by_column, by_column.T, (by_column + by_column.T) / 2])
    assert np.abs(dense(result.matrix) - candidates).min(axis=0).max() < 1e-7
    error = relative_error(result.matrix, np.linalg.inv(s))
    assert error > 1e-3 and error / 3 <= result.report["errors"]["estimate"] <= 5 * error


def test_a_pattern_on_a_complex_matrix(engine):
    _, s, _ = cluster(60, 31, dimensions=1, shuffled=False, complex_valued=True)
    result = matrix_power(s, -0.5, pattern=scipy.sparse.tril(band(60, 5)))
    assert_has_pattern(result.matrix, band(60, 5))
    assert (
        relative_error(result.matrix, exact_function(s, lambda x: x**-0.5) * dense(band(60, 5)))
        <= 1e-8
    )


@pytest.mark.parametrize("method", ["auto", "lapack"])
def test_the_written_elements_have_an_error_of_their_own(engine, method):
    hops = np.resize([-0.5, -0.3], 199)
    h = scipy.sparse.diags_array([hops, hops], offsets=[1, -1])
    s = scipy.sparse.eye_array(200) - 0.2 * h
    result, exact = density_matrix(h, s, 200, pattern=s, method=method), exact_density(h, s, 200)
    written, errors = dense(s) != 0, result.report["errors"]
    error = np.abs(dense(result.matrix) - exact.kernel)[written].max() / np.abs(exact.kernel).max()
    assert error / 3 <= errors["on_pattern"] <= 1e-5 < 0.1 < errors["estimate"]
    assert "neither the electron count nor the band energy" in result.report["warnings"][0]
    on_diagonal = density_matrix(h, s, 200, pattern=np.eye(200), method=method).report
    lost = abs(on_diagonal["band_energy"] - exact.band_energy)
    assert f"the band energy by {lost:.1e} hartree" in on_diagonal["warnings"][0]
    errors = matrix_power(s, -1, pattern=s, method=method).report["errors"]
    assert errors["on_pattern"] <= 1e-8 < errors["estimate"]
