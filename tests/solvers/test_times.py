"""f(M) V, against dense SciPy and the sine transform."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from benchmark_times import exact, laplacian
from launch import run_chess, run_python

from chess_cli import matrix_function, matrix_power, write_matrix
from chess_cli.chebyshev.series import Interval
from chess_cli.errors import InputError, ToleranceError
from chess_cli.functions import job
from chess_cli.functions.support import Support


def random(rng, shape, is_complex=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def banded(rng, diagonal, is_complex=False):
    n = len(diagonal)
    upper = np.triu(np.tril(random(rng, (n, n), is_complex), 3), 1) / 10
    return scipy.sparse.csr_array(upper + upper.conj().T + np.diag(diagonal))


def dense(function, matrix, vectors):
    levels, states = scipy.linalg.eigh(matrix.toarray())
    return (states * function(levels)) @ (states.conj().T @ vectors)


def error_of(found, answer):
    assert found.shape == answer.shape
    sizes = np.abs(answer).max(axis=0)
    return (np.abs(found - answer).max(axis=0) / np.where(sizes > 0, sizes, 1e-300)).max()


def assert_true(result, answer, tolerance=1e-8):
    estimate = result.report["errors"]["estimate"]
    assert estimate <= tolerance
    assert error_of(result.vectors, answer) <= min(tolerance, 3 * estimate)


@pytest.mark.parametrize("method", ["series", "lapack"])
@pytest.mark.parametrize("seed", range(16))
def test_any_function_of_any_mix_of_real_and_complex(engine, method, seed):
    rng = np.random.default_rng(seed)
    n, tolerance = int(rng.integers(2, 90)), 10.0 ** -rng.integers(3, 11)
    positive, mixed = rng.uniform(1.2, 9, n), rng.uniform(1.2, 3, n) * (-1) ** np.arange(n)
    how, function, diagonal = [
        (-0.5, lambda x: x**-0.5, positive),
        (-1, lambda x: 1 / x, positive**3),
        (-2, lambda x: x**-2.0, mixed),
        (3, lambda x: x**3, mixed),
        ("sign", np.sign, mixed),
        ("exp", np.exp, 9 * mixed),
        ("log", np.log, positive),
        (np.cos, np.cos, mixed),
    ][seed % 8]
    m = banded(rng, diagonal, rng.random() < 0.5)
    v = random(rng, (n, rng.integers(3, 12)), rng.random() < 0.5)
    v[:, :3] *= [0, 1e-200, 1e200]
    solver = matrix_power if isinstance(how, int | float) else matrix_function
    result = solver(m, how, times=v, tolerance=tolerance, method=method)
    assert result.matrix is None
    assert_true(result, dense(function, m, v), tolerance)


def test_a_grid_takes_one_pass_on_gershgorins_bounds():
    v = np.random.default_rng(0).normal(size=(60**2, 4))
    result = matrix_power(laplacian(60) + 0.01 * scipy.sparse.eye_array(60**2), -0.5, times=v)
    assert_true(result, exact(lambda x: (x + 0.01) ** -0.5, 60, v))
    report = result.report
    assert report["bounds"] == pytest.approx([0.01, 8.01])
    assert sum(report["work"]["gflop"]) == pytest.approx(report["stages"][0]["gflop"])


def test_discs_that_are_far_too_wide_give_way_to_lanczos(monkeypatch):
    monkeypatch.setenv("CHESS_ENGINE", "block")
    rng = np.random.default_rng(6)
    m, v = random(rng, (80, 80)), random(rng, (80, 2))
    m = scipy.sparse.csr_array(m + m.T)
    result = matrix_function(m, "exp", times=v, method="series")
    assert_true(result, dense(np.exp, m, v))


def wave(side, k):
    line = np.sin(np.pi * k * np.arange(1, side + 1) / (side + 1))
    return np.outer(line, line).ravel()


@pytest.mark.parametrize("side", [20, 50])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_the_tolerance_holds_for_a_column_that_nearly_vanishes(side, tolerance):
    v = np.column_stack([wave(side, 1), wave(side, side) + 1e-5 * wave(side, 1)])
    result = matrix_function(laplacian(side), "exp", scale=-100, times=v, tolerance=tolerance)
    assert_true(result, exact(lambda x: np.exp(-100 * x), side, v), tolerance)


@pytest.mark.parametrize(("side", "method"), [(20, "lapack"), (20, "auto"), (50, "auto")])
def test_a_column_that_is_lost_in_rounding_is_a_miss(side, method):
    v = np.column_stack([wave(side, 1), wave(side, side)])
    with pytest.raises(ToleranceError, match="vector 2") as caught:
        matrix_function(laplacian(side), "exp", scale=-100, times=v, method=method)
    assert side < 50 or caught.value.report["method"] == "series"


def test_a_steep_exponential_gets_close_bounds(engine):
    rng = np.random.default_rng(1)
    m, v = banded(rng, rng.uniform(0, 9, 200)), random(rng, 200)
    result = matrix_function(m, "exp", scale=-300, times=v, method="series")
    # Dense eigenvalues are not accurate enough here, so this is Taylor's series in 1000 steps.
    step, answer = m.astype(np.longdouble) * -3 / 10, v.astype(np.longdouble)
    for _ in range(1000):
        term = answer
        for k in range(1, 30):
            term = step @ term / k
            answer = answer + term
    assert_true(result, answer)


@pytest.mark.parametrize(("method", "tolerance"), [("series", 1e-3), ("auto", 1e-8)])
def test_the_root_of_a_semidefinite_matrix(engine, method, tolerance):
    m = laplacian(7)
    m = m - scipy.sparse.diags_array(m.sum(axis=1))
    v = np.random.default_rng(2).normal(size=49) + 1
    result = matrix_power(m, 0.5, times=v, method=method, tolerance=tolerance)
    assert_true(result, dense(lambda x: np.sqrt(np.where(x > 1e-9, x, 0)), m, v), tolerance)


@pytest.mark.parametrize("cut", [(1.5, 1), (1, 0.99), (1, 0.5)])
def test_bounds_that_are_too_narrow_show_in_the_error(monkeypatch, cut):
    find = job.find_support

    def narrow(operand, more):
        inner = Interval(*np.multiply(find(operand, more)[0].inner, cut))
        return Support(inner, inner), None

    monkeypatch.setattr(job, "find_support", narrow)
    m, v = laplacian(12), np.random.default_rng(3).normal(size=(144, 2))
    try:
        result = matrix_power(m, -0.5, times=v, method="series")
    except ToleranceError as error:
        result = error.result
    true = error_of(result.vectors, exact(lambda x: x**-0.5, 12, v))
    assert true <= 3 * (result.report["errors"]["estimate"] or np.inf)
    assert true <= 1e-8 or not result.report["converged"]


def test_eigenvalues_that_were_missed_next_to_zero_show_in_the_error(monkeypatch):
    support = Support(Interval(-2, 2), Interval(-2.1, 2.1), Interval(-0.3, 0.3))
    monkeypatch.setattr(job, "find_support", lambda operand, more: (support, None))
    levels, v = np.append(np.linspace(0.5, 1.9, 20) * (-1) ** np.arange(20), 0.01), np.ones(21)
    with pytest.raises(ToleranceError) as caught:
        matrix_function(np.diag(levels), "sign", times=v, method="series", tolerance=1e-3)
    true = error_of(caught.value.result.vectors, np.sign(levels))
    assert true <= 3 * (caught.value.report["errors"]["estimate"] or np.inf)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"times": np.ones((2, 9))}, "Transpose"),
        ({"times": np.ones((9, 0))}, "shape"),
        ({"times": np.full(9, np.nan)}, "not finite"),
        ({"times": ["a"] * 9}, "numbers"),
        ({"pattern": laplacian(3)}, "no matrix for pattern"),
        ({"checkpoint": "folder"}, "no matrix for checkpoint"),
        ({"method": "nested"}, "does not apply"),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(InputError, match=words):
        matrix_power(laplacian(3), -0.5, **{"times": np.ones(9), **keywords})


@pytest.mark.parametrize("end", ["npy", "npz", "h5", "mtx"])
def test_the_commands_read_what_they_write(tmp_path, end):
    rng = np.random.default_rng(4)
    m, v = laplacian(4), random(rng, 16 if end != "mtx" else (16, 2), True)
    write_matrix(tmp_path / "S.h5", m)
    np.save(tmp_path / "v.npy", v)
    run_chess("power", "-a", "-1", "--times", "v.npy", "-o", f"x.{end}", cwd=tmp_path)
    run_chess("apply", "S.h5", "--function", "exp", "--times", f"x.{end}", "--verify", cwd=tmp_path)
    found = {
        "npy": np.load,
        "npz": lambda path: np.load(path)["vectors"],
        "h5": lambda path: h5py.File(path)["vectors"][()],
        "mtx": scipy.io.mmread,
    }[end](tmp_path / f"apply_times.{end}")
    assert error_of(found, dense(lambda x: np.exp(x) / x, m, v)) < 2e-8
    assert json.loads((tmp_path / "report.json").read_text())["errors"]["lapack"] < 1e-8


def test_two_spins_on_three_ranks(tmp_path):
    rng = np.random.default_rng(5)
    spins, v = [banded(rng, np.full(30, 2.0), True) for _ in range(2)], random(rng, (30, 3))
    write_matrix(tmp_path / "S.h5", spins)
    np.save(tmp_path / "v.npy", v)
    words = ["power", "-a", "-1/2", "--times", "v.npy"]
    run_chess(*words, "--dry-run", cwd=tmp_path)
    assert "--pattern" in run_chess(*words, "--pattern", "S.h5", cwd=tmp_path, code=2).stderr
    assert not (tmp_path / "power_times.npy").exists()
    run_chess(*words, cwd=tmp_path, ranks=3, env={"CHESS_ENGINE": "block"})
    answer = np.hstack([dense(lambda x: x**-0.5, m, v) for m in spins])
    assert error_of(np.load(tmp_path / "power_times.npy"), answer) < 1e-8


def test_python_on_ranks():
    script = """
        import numpy as np, pytest
        from mpi4py import MPI
        from benchmark_times import exact, laplacian
        from chess_cli import matrix_power
        from chess_cli.errors import InputError

        comm = MPI.COMM_WORLD
        for side, method in (2, "auto"), (9, "lapack"), (9, "series"), (40, "auto"):
            m, v = laplacian(side), np.exp(1j * np.arange(side ** 2))
            answer = exact(lambda x: 1 / x, side, v)
            for distributed in (False, True):
                share = m / comm.size if distributed else m
                keywords = {"method": method, "comm": comm, "distributed": distributed}
                result = matrix_power(share, -1, times=v, **keywords)
                assert comm.allreduce(len(result.rows)) == len(v) * (1 if distributed else 2)
                difference = np.abs(result.vectors - answer[result.rows])
                assert (difference < 1e-8 * np.abs(answer).max()).all()
        with pytest.raises(InputError, match="differs between the ranks"):
            matrix_power(m, -1, times=v + comm.rank, comm=comm)
    """
    assert run_python(script, ranks=2).returncode == 0
