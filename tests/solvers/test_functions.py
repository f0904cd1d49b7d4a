"""Powers and other functions of a matrix against dense SciPy."""

import math

import numpy as np
import pytest
import scipy.linalg
from problems import cluster, dense, exact_function, relative_error, with_spectrum

from chess_cli import InputError, ToleranceError, matrix_function, matrix_power


def assert_right(result, exact, tolerance=1e-8):
    error = relative_error(result.matrix, exact)
    assert error <= tolerance
    assert error / 3 <= result.report["errors"]["estimate"] <= tolerance


@pytest.fixture(scope="module")
def matrices():
    return cluster(200, 20, condition=8)[:2]


@pytest.mark.parametrize("method", ["series", "nested", "lapack"])
@pytest.mark.parametrize("a", [-2, -1, -0.5, -0.31, 0.5, 1.7])
def test_powers(engine, matrices, a, method):
    result = matrix_power(matrices[1], a, method=method)
    assert_right(result, exact_function(matrices[1], lambda x: x**a))
    low, high = scipy.linalg.eigvalsh(dense(matrices[1]))[[0, -1]]
    assert 0 < result.report["bounds"][0] <= low and high <= result.report["bounds"][1]
    assert result.report["method"] == method


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e9, 1e40])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_scale_does_not_matter(engine, matrices, scale, tolerance):
    result = matrix_power(scale * matrices[1], -0.5, tolerance=tolerance)
    assert_right(result, exact_function(scale * matrices[1], lambda x: x**-0.5), tolerance)
    assert result.report["npl"] < 30


@pytest.mark.parametrize("a", [-1, -0.5, 0.5, 0.3])
def test_a_high_condition_number_is_nested(a):
    _, s = with_spectrum(np.ones(80), 21, 1e6)
    result = matrix_power(s, a)
    assert result.report["method"] == "nested"
    assert_right(result, exact_function(s, lambda x: x**a))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8, 1e-10])
@pytest.mark.parametrize("condition", [1, 30, 1e5])
@pytest.mark.parametrize("a", [-1, -0.5, 0.5])
def test_direct_powers(a, condition, tolerance):
    s = 7 * with_spectrum(np.ones(90), 24, condition)[1]
    result = matrix_power(s, a, method="direct", tolerance=tolerance)
    assert_right(result, exact_function(s, lambda x: x**a), tolerance)
    assert (result.report["method"], result.report["npl"]) == ("direct", 0)


@pytest.mark.parametrize(("diffuse", "trace"), [(0.08, 8206.833847), (0.065, 29329.29764)])
def test_a_nearly_singular_overlap(diffuse, trace):
    """Gaussians on a chain, with cond(S) 2e8 and 3e9. The traces are from 30-digit arithmetic."""
    x = np.repeat(1.8 * np.arange(24) + 0.2 * (-1) ** np.arange(24), 4)
    a = np.tile([3, 0.8, 0.25, diffuse], 24)
    p, q = np.add.outer(a, a), np.outer(a, a)
    s = (2 * np.sqrt(q) / p) ** 1.5 * np.exp(-q / p * np.subtract.outer(x, x) ** 2)
    # Another library's exp may round S otherwise, which the trace feels in its eighth digit.
    assert matrix_power(s, -0.5).matrix.trace() == pytest.approx(trace, rel=3e-8)


@pytest.mark.parametrize("method", ["auto", "direct", "lapack"])
def test_a_slightly_indefinite_matrix_is_refused(method):
    s = with_spectrum(np.ones(90), 25, 1e7)[1] - 2e-7 * np.eye(90)
    with pytest.raises(InputError, match="needs every eigenvalue above 0"):
        matrix_power(s, -0.5, method=method)


def test_powers_of_an_indefinite_matrix(engine, matrices):
    h = dense(matrices[0])
    for a in (0, 1, 2, 3, -1, -2):
        assert_right(matrix_power(matrices[0], a), np.linalg.matrix_power(h, a))
    assert_right(matrix_power(h, -1, method="lapack"), np.linalg.inv(h))
    assert_right(matrix_power(-matrices[1], -1), np.linalg.inv(-dense(matrices[1])))
    with pytest.raises(InputError, match="not positive definite: its lowest eigenvalue is -2"):
        matrix_power(h, -0.5)


def test_singular_and_zero_matrices(engine):
    for matrix in (np.zeros((3, 3)), np.diag([-1.0, 0, 1]), np.ones((4, 4))):
        with pytest.raises(InputError, match="singular"):
            matrix_power(matrix, -1)
        assert_right(matrix_power(matrix, 2), matrix @ matrix)
        assert_right(matrix_function(matrix, "exp"), scipy.linalg.expm(matrix))


@pytest.mark.parametrize(
    ("name", "which", "scale"),
    [
        ("exp", 0, -2.0),
        ("exp", 0, 30),
        ("exp", 0, 0),
        ("log", 1, 3),
        ("sqrt", 1, 1),
        ("sign", 0, 1),
        ("sign", 1, -1),
    ],
)
def test_named_functions(engine, matrices, name, which, scale):
    exact = exact_function(scale * matrices[which], getattr(np, name))
    assert_right(matrix_function(matrices[which], name, scale=scale), exact)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (np.cos, np.cos),
        (math.erf, np.vectorize(math.erf)),
        (math.log, np.log),
        (lambda x: 2, lambda x: 2 + 0 * x),
    ],
)
def test_any_callable(engine, function, exact):
    _, s, _ = cluster(60, 22, condition=300)
    assert_right(matrix_function(s, function), exact_function(s, exact))


def test_complex_matrices_and_two_spins(engine):
    h, s, _ = cluster(90, 23, complex_valued=True)
    assert_right(matrix_power(s, -0.5), exact_function(s, lambda x: x**-0.5))
    for ours, matrix in zip(matrix_function((h, s), "exp").matrix, (h, s), strict=True):
        assert relative_error(ours, scipy.linalg.expm(dense(matrix))) <= 1e-8


@pytest.mark.parametrize("a", [-1, -0.5, 2])
def test_verify(engine, matrices, a):
    result = matrix_power(matrices[1], a, verify=True, tolerance=1e-6)
    errors, exact = result.report["errors"], exact_function(matrices[1], lambda x: x**a)
    assert errors["lapack"] == pytest.approx(
        relative_error(result.matrix, exact), rel=1e-3, abs=1e-13
    )
    back = exact_function(result.matrix, lambda x: x ** (1 / a))
    assert errors["round_trip"] == pytest.approx(
        relative_error(back, dense(matrices[1])), rel=0.1, abs=3e-8
    )


def test_functions_that_cannot_be_expanded(matrices):
    h, s = matrices
    with pytest.raises(InputError, match="not finite"):
        matrix_function(h, "exp", scale=1000)
    with pytest.raises(InputError, match="not finite"):
        matrix_function(h, np.log)
    with pytest.raises(InputError, match="real values"):
        matrix_function(h, lambda x: np.exp(1j * x))
    with pytest.raises(InputError, match="one of: exp"):
        matrix_function(h, "tan")
    with pytest.raises(InputError, match='method="auto" or method="series"'):
        matrix_function(s, "exp", method="nested")
    with pytest.raises(InputError, match="is for the powers -1"):
        matrix_power(s, 2, method="direct")
    with pytest.raises(InputError, match="needs a positive definite"):
        matrix_power(h, -1, method="direct")
    with pytest.raises(ToleranceError, match="degree"):
        matrix_function(h, np.floor)
