"""Functions of overlaps like those of real basis sets, at sizes where the algorithms change.

For more seeds and larger matrices:  PYTHONPATH=scripts python THIS_FILE FIRST_SEED LAST_SEED N
"""

import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from problems import exact_function, relative_error

from chess_cli import MachineError, ToleranceError, choose, forecast, matrix_function, matrix_power
from chess_cli.chebyshev.series import DegreeTooHigh
from chess_cli.engine.dense.engine import DenseEngine
from chess_cli.functions import check


def gaussian_overlap(random, n, dimensions, lowest):
    """Three s functions on each atom of a disordered lattice, shifted to this lowest eigenvalue."""
    atoms = -(-n // 3)
    side = int(np.ceil(atoms ** (1 / dimensions)))
    points = np.array(np.unravel_index(np.arange(atoms), (side,) * dimensions), float).T
    points = np.repeat(2.5 * points + random.uniform(-0.4, 0.4, points.shape), 3, axis=0)[:n]
    a = np.resize([2.5, 0.8, random.uniform(0.2, 0.4)], n)
    p, q = np.add.outer(a, a), np.outer(a, a)
    distances = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    s = (2 * np.sqrt(q) / p) ** 1.5 * np.exp(-q / p * distances)
    s[s < 1e-9] = 0
    s += (lowest - np.linalg.eigvalsh(s)[0]) * np.eye(n)
    order = random.permutation(n)
    return scipy.sparse.csc_array(s[np.ix_(order, order)])


def trial(seed, largest):
    """A title, the true error and the report."""
    random = np.random.default_rng(seed)
    n, dimensions = int(random.integers(1200, largest + 1)), int(random.integers(1, 4))
    lowest, tolerance = 10 ** random.uniform(-6, -0.5), 10.0 ** random.choice([-3, -5, -8, -8, -9])
    task = random.choice(["-1", "-1", "-0.5", "-0.5", "-0.5", "0.5", "-0.3", "log", "sign"])
    methods = ["auto", "auto", "lapack"]
    methods += ["direct", "direct"] * (task in ("-1", "-0.5", "0.5"))
    options = {"method": str(random.choice(methods)), "tolerance": float(tolerance)}
    is_complex = random.random() < 0.2
    s = gaussian_overlap(random, n // (1 + is_complex), dimensions, lowest)
    if is_complex:
        phases = scipy.sparse.diags_array(np.exp(1j * random.uniform(0, 6, s.shape[0])))
        s = phases @ s @ phases.conj()
    if task == "sign":
        s = s - 1.5 * scipy.sparse.eye_array(s.shape[0])
    s = s * 10 ** random.uniform(-3, 3)
    if task in ("log", "sign"):
        result, function = matrix_function(s, str(task), **options), getattr(np, task)
    else:
        result, function = matrix_power(s, float(task), **options), lambda x: x ** float(task)
    title = f"{seed}: n {n} in {dimensions}D, lowest {lowest:.0e}, {task}, {options}"
    return title, relative_error(result.matrix, exact_function(s, function)), result.report


def assert_true_estimate(error, report):
    estimate, tolerance = report["errors"]["estimate"], report["errors"]["tolerance"]
    assert error <= tolerance and error / 3 <= estimate <= tolerance


@pytest.mark.parametrize("seed", [1, 2, 11])
def test_the_stated_error_is_true(seed):
    assert_true_estimate(*trial(seed, 1200)[1:])


@pytest.fixture(scope="module")
def overlap():
    return gaussian_overlap(np.random.default_rng(0), 1100, 3, 1e-3)


@pytest.mark.parametrize("a", [-1, -0.5, 0.5])
def test_the_residual_sees_one_wrong_element(overlap, monkeypatch, a):
    """The result is spoilt on its way to the check, which has only the residual to go by."""
    unload = DenseEngine.unload

    def spoilt(engine, matrix, threshold):
        matrix[[5, 900], [900, 5]] += 2e-8 * matrix.max()
        return unload(engine, matrix, threshold)

    def no_series(*arguments):
        raise DegreeTooHigh(1e6)

    monkeypatch.setattr(DenseEngine, "unload", spoilt)
    monkeypatch.setattr(check, "reference_series", no_series)
    monkeypatch.setattr(check, "fits", lambda run, memory: False)
    monkeypatch.setattr(choose, "_MOST_ATTEMPTS", 1)
    with pytest.raises(ToleranceError) as missed:
        matrix_power(overlap, a, method="direct" if a == -1 else "nested")
    assert 2e-8 <= missed.value.report["errors"]["estimate"] <= 1e-7


def test_auto_leaves_chebyshev_for_a_long_job_and_says_so(overlap, monkeypatch, caplog):
    monkeypatch.setattr(forecast, "host_rates", lambda threads: forecast.Rates(2e9, 1e9, 1e9))
    with caplog.at_level("INFO", "chess_cli"):
        assert matrix_power(overlap, -1, dry_run=True).report["method"] == "direct"
        assert matrix_power(overlap, -0.3, dry_run=True).report["method"] == "lapack"
    assert 'Taking method="direct"' in caplog.text and 'Taking method="lapack"' in caplog.text
    monkeypatch.setattr(forecast, "host_rates", lambda threads: forecast.Rates(2e12, 1e12, 1e12))
    assert matrix_power(overlap, -1, dry_run=True).report["method"] == "nested"


def test_a_missed_attempt_counts_against_the_budget(overlap, monkeypatch):
    """The polynomials miss, and have by then taken longer than diagonalising is forecast to."""
    monkeypatch.setattr(forecast, "host_rates", lambda threads: forecast.Rates(2e8, 1e8, 1e12))
    monkeypatch.setattr(choose, "CLEARLY_FASTER", 1e9)
    monkeypatch.setattr(check.Check, "error", lambda self, cut: 1e-7)
    report = matrix_power(overlap, -0.3).report
    assert (report["method"], report["attempts"]) == ("lapack", 2)


@pytest.mark.parametrize("method", ["direct", "lapack"])
def test_full_matrices_that_cannot_fit_are_refused_at_once(method):
    with pytest.raises(MachineError, match=f'Leave out method="{method}"'):
        matrix_power(scipy.sparse.eye_array(2_000_000), -1, method=method)


if __name__ == "__main__":
    first, last, largest = map(int, sys.argv[1:])
    for seed in range(first, last + 1):
        title, error, report = trial(seed, largest)
        print(
            f"{title}: {report['method']} on {report['engine']}, {report['attempts']} attempts, "
            f"error {error:.1e}, stated {report['errors']['estimate']:.1e}, "
            f"{report['timings']['total']:.1f} s, "
            f"predicted {report['prediction']['seconds']:.1f} s",
            flush=True,
        )
        assert_true_estimate(error, report)
