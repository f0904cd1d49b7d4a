"""The dense engine's factor, blocks and diagonalisation, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from launch import run_python

from chess_cli.chebyshev.series import Interval
from chess_cli.engine import tiles
from chess_cli.engine.block.engine import BlockEngine
from chess_cli.engine.dense import symmetric, triangle
from chess_cli.engine.dense.engine import DenseEngine
from chess_cli.engine.team import Team
from chess_cli.linalg.block_filter import filter_products, filter_subspace
from chess_cli.parallel.communicator import Communicator

DTYPES = [np.dtype("float32"), np.dtype("float64")]


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    matrix = (basis * values) @ basis.T
    return (matrix + matrix.T) / 2, basis


class Bench:
    def __init__(self, n, comm=None, block=False):
        self.n, self.comm = n, comm or Communicator()
        self.engine = DenseEngine(self.comm, Team(2), n, 1)
        if block:
            order = np.random.default_rng(0).permutation(n).astype(np.int32)
            self.engine = BlockEngine(self.comm, Team(2), order, 1, np.ones(n))
        self.own = self.engine.layout.order[self.engine.layout.own]
        self.h = with_spectrum(np.linspace(-1, 1, n), 1)[0]
        self.s = with_spectrum(np.geomspace(0.02, 2, n), 2)[0]

    def rows(self, matrix):
        mine = np.arange(self.n) % self.comm.size == self.comm.rank
        return self.engine.distribute(scipy.sparse.csc_array(matrix * mine))

    def whole(self, part):
        return np.concatenate(self.comm.allgather(part))

    def assert_is(self, part, expected, dtype=np.float64, slack=100):
        assert part.dtype == dtype
        allowed = slack * np.finfo(dtype).eps * np.abs(expected).max(initial=0)
        assert np.abs(part - expected[self.own]).max(initial=0) <= allowed


def check_products(bench):
    engine, h, s = bench.engine, bench.h, bench.s
    for dtype in DTYPES:
        x, y = (engine.load(bench.rows(each), 0, dtype) for each in (h, s))
        square = engine.product(x, x, 0, 2, [(3, y)], 1)
        bench.assert_is(square, 2 * h @ h + 3 * s + np.eye(bench.n), dtype)
        bench.assert_is(engine.averaged_product(x, y, 0), (h @ s + s @ h) / 2, dtype)
        sandwich = engine.sandwich(y, x, 0)
        bench.assert_is(sandwich, s @ h @ s, dtype)
        for result in map(bench.whole, (square, sandwich)):
            assert np.array_equal(result, result.T)
        for count in (1, 8, 16, 70):
            c, d = np.random.default_rng(0).standard_normal((2, bench.n, count)).astype(dtype)
            bench.assert_is(engine.operator(x, 0) @ c[bench.own], h @ c, dtype)
            bench.assert_is(bench.rows(h) @ c[bench.own], h @ c, dtype)
            bench.assert_is(engine.outer(c[bench.own]), c @ c.T, dtype)
            bench.assert_is(
                engine.outer(c[bench.own], d[bench.own]), (c @ d.T + d @ c.T) / 2, dtype
            )


def check_factor(bench):
    h, z = bench.h, np.linalg.inv(np.linalg.cholesky(bench.s)).T
    factor = bench.engine.inverse_factor(bench.rows(bench.s))
    for dtype in DTYPES:
        bench.assert_is(factor.to_orthonormal(bench.rows(h), 0, dtype), z.T @ h @ z, dtype)
        bench.assert_is(factor.from_orthonormal(h[bench.own].astype(dtype), 0), z @ h @ z.T, dtype)
        bench.assert_is(factor.inverse(dtype), z @ z.T, dtype)
        for count in (8, 70):
            v = np.random.default_rng(0).standard_normal((bench.n, count)).astype(dtype)
            bench.assert_is(factor.times(v[bench.own]), z @ v, dtype)
            bench.assert_is(factor.transpose_times(v[bench.own]), z.T @ v, dtype)
    with pytest.raises(np.linalg.LinAlgError):
        bench.engine.inverse_factor(bench.rows(bench.s - 0.021 * np.eye(bench.n)))


def check_diagonalisation(bench):
    for s in (bench.s, None):
        rows = bench.rows(bench.h), None if s is None else bench.rows(s)
        energies, c = scipy.linalg.eigh(bench.h, s)
        basis = bench.engine.eigh(*rows)
        assert basis.energies == pytest.approx(energies, abs=1e-11)
        if s is not None:
            with_factor = bench.engine.eigh(*rows, bench.engine.inverse_factor(rows[1]))
            bench.assert_is(abs(with_factor.vectors(slice(0, 2))), abs(c[:, :2]), slack=1e5)
        values = np.where(energies < 0.3, energies + 0.2, 0)
        exact = (c * values) @ c.T
        ours = bench.comm.sum(basis.matrix(values).share().toarray())
        assert ours == pytest.approx(exact, abs=1e-9)
        v = np.random.default_rng(0).standard_normal((bench.n, 3))
        bench.assert_is(basis.apply(values, v[bench.own]), exact @ v, slack=1e5)
        bench.assert_is(abs(basis.vectors(slice(0, 2))), abs(c[:, :2]), slack=1e5)
        assert basis.error(values) < 1e-9
    with pytest.raises(np.linalg.LinAlgError):
        bench.engine.eigh(bench.rows(bench.h), bench.rows(-bench.s))


def gapped(bench, count, gap, dtype):
    values = np.r_[np.linspace(gap.high, 1, count), np.linspace(0, gap.low, bench.n - count)]
    x, basis = with_spectrum(values)
    return x[bench.own].astype(dtype), basis


def projector_error(bench, block, exact):
    whole = bench.whole(block).astype(float)
    return np.linalg.norm(whole @ whole.T - exact @ exact.T, axis=0).max()


def check_filter(bench, dtype, error, gap):
    engine, count = bench.engine, bench.n // 5
    x, basis = gapped(bench, count, gap, dtype)
    block = filter_subspace(engine, x, gap, count, error)
    assert block.dtype == dtype
    assert projector_error(bench, block, basis[:, :count]) < 3 * error
    cold = engine.flop
    noise = np.random.default_rng(0).standard_normal((bench.n, count))[bench.own]
    block = filter_subspace(engine, x, gap, count, error, block + 3 * error * noise)
    assert projector_error(bench, block, basis[:, :count]) < 3 * error
    # Across a gap of nearly the whole spectrum, a cold start takes only a few products itself.
    assert engine.flop - cold < (0.6 if gap.width < 0.5 else 1) * cold
    crossed = basis[bench.own, 1 : count + 1]
    block = filter_subspace(engine, x, gap, count, error, crossed)
    assert projector_error(bench, block, basis[:, :count]) < 3 * error
    for wrong in (count - 1, count + 1):
        assert filter_subspace(engine, x, gap, wrong, error) is None


@pytest.mark.parametrize("n", [1, 50, 811])
def test_products_and_factor(n):
    check_products(Bench(n))
    check_factor(Bench(n))


@pytest.mark.parametrize(("n", "block"), [(1, False), (2, False), (400, False), (90, True)])
def test_diagonalisation(n, block):
    check_diagonalisation(Bench(n, block=block))


@pytest.mark.parametrize("gap", [Interval(0.02, 0.2), Interval(0.3, 0.4), Interval(0, 0.99)])
@pytest.mark.parametrize(("dtype", "error"), [(DTYPES[0], 1e-5), (DTYPES[1], 1e-11)])
def test_filter(dtype, error, gap):
    check_filter(Bench(300), dtype, error, gap)


def test_the_cost_of_the_filter_is_foreseen():
    bench, gap = Bench(600), Interval(0.05, 0.2)
    filter_subspace(bench.engine, gapped(bench, 100, gap, "float32")[0], gap, 100, 1e-5)
    assert bench.engine.flop / 600**3 == pytest.approx(
        filter_products(gap, 100, 600, 1e-5), rel=0.3
    )


@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("dtype", DTYPES)
def test_orthonormalising_keeps_the_span(dtype, condition):
    mixing = with_spectrum(np.geomspace(1, condition, 60))[0]
    block = (np.random.default_rng(1).standard_normal((400, 60)) @ mixing).astype(dtype)
    q, eps = Bench(400).engine.orthonormalise(block).astype(float), np.finfo(dtype).eps
    assert np.abs(q.T @ q - np.eye(60)).max() < 50 * eps
    assert np.abs(block - q @ (q.T @ block)).max() < 1e3 * eps * np.abs(block).max()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "count"), [(300, 2), (301, 8), (302, 31)])
def test_long_rows_times_a_few_vectors(dtype, rows, count):
    random = np.random.default_rng(rows)
    a, b = (random.random(shape).astype(dtype) for shape in ((rows, 2003), (2003, count)))
    product = tiles.multiply(Team(1), a, b)
    assert product == pytest.approx(a.astype(float) @ b, rel=50 * float(np.finfo(dtype).eps))


def test_products_leave_nothing_whose_square_is_a_denormal():
    bench = Bench(200)
    decaying = 0.3 ** np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    x = bench.engine.load(bench.rows(decaying), 0, DTYPES[0])
    for matrix in (x, bench.engine.product(x, x, 0)):
        assert np.abs(matrix[matrix != 0]).min() ** 2 >= np.finfo("float32").tiny


def test_a_square_in_float32_keeps_small_terms_beside_a_large_one():
    bench = Bench(600)
    x = (np.eye(600) + 2e-4 * np.sign(bench.h)).astype("float32")
    exact = (x.astype(float) ** 2).sum(axis=1)
    assert bench.engine.diagonal(bench.engine.product(x, x, 0)) == pytest.approx(exact, abs=8e-7)


def on_ranks(comm):
    symmetric.PIECE, triangle.PANEL = 20, 16
    for n in (2, 131):
        bench = Bench(n, comm)
        check_products(bench)
        check_factor(bench)
        check_diagonalisation(bench)
    check_filter(Bench(131, comm), DTYPES[0], 1e-5, Interval(0.02, 0.2))
    check_diagonalisation(Bench(131, comm, block=True))


ON_RANKS = """
    import sys
    sys.path.insert(0, sys.argv[1])
    from mpi4py import MPI
    from chess_cli.parallel.adapter import as_communicator
    from test_dense import on_ranks

    on_ranks(as_communicator(MPI.COMM_WORLD))
"""


def test_on_three_ranks(request):
    run_python(ON_RANKS, request.path.parent, ranks=3, env={"OPENBLAS_NUM_THREADS": 1})
