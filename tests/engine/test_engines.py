"""Each operation of both engines against one line of NumPy."""

import numpy as np
import pytest
import scipy.sparse
from launch import run_python
from problems import cluster, dense, exact_function

from chess_cli.chebyshev.series import Interval, Series, fit
from chess_cli.engine.block.engine import BlockEngine
from chess_cli.engine.block.ordering import order_basis
from chess_cli.engine.dense.engine import DenseEngine
from chess_cli.engine.team import Team
from chess_cli.linalg.expansion import Recurrence, Stored
from chess_cli.parallel.communicator import Communicator


class Bench:
    """An engine, with a matrix `a` in it whose spectrum is inside [-1, 1]."""

    def __init__(self, kind, dtype, n, comm=None):
        self.comm, team = comm or Communicator(), Team(2)
        h, s, _ = cluster(n, n, dimensions=3, splitting=0)
        self.a, self.b = dense(h) / 1.01, dense(s)
        if kind == "dense":
            self.engine = DenseEngine(self.comm, team, n, 1)
        else:
            order = order_basis(self.comm, team, [self.own(self.a)], 1)
            self.engine = BlockEngine(self.comm, team, order, 1, np.ones(n))
        self.dtype = np.dtype(dtype)
        self.allowed = 50 * float(np.finfo(dtype).eps)

    def own(self, matrix):
        mine = np.arange(len(matrix)) % self.comm.size == self.comm.rank
        return scipy.sparse.csc_array(matrix * mine)

    def load(self, matrix):
        return self.engine.load(self.engine.distribute(self.own(matrix)), 0, self.dtype)

    def assert_is(self, matrix, expected, slack=1):
        ours = self.comm.sum(self.engine.unload(matrix, 0).share().toarray())
        assert np.abs(ours - expected).max() <= slack * self.allowed
        assert np.array_equal(ours, ours.T)


def check_operations(bench):
    engine, a, b = bench.engine, bench.a, bench.b
    layout, eye = engine.layout, np.eye(len(a))
    x, y = bench.load(a), bench.load(b)
    square = engine.product(x, x, 0, 2, [(-0.5, x), (3, y)], 0.25)
    bench.assert_is(square, 2 * a @ a - 0.5 * a + 3 * b + 0.25 * eye, 3)
    bench.assert_is(engine.averaged_product(x, y, 0), (a @ b + b @ a) / 2)
    bench.assert_is(engine.sandwich(y, x, 0), b @ a @ b, 2)
    bench.assert_is(engine.combine([(2, x), (-1, y)], 0, 4), 2 * a - b + 4 * eye)
    u = np.random.default_rng(0).standard_normal((len(a), 3)) / 4
    u[: len(a) // 2, 0] = 0
    own_rows = u[layout.order[layout.own]]
    with_vectors = engine.plus_outer(x, own_rows, own_rows * [1, -1, 0], 0)
    bench.assert_is(with_vectors, a + (u * [1, -1, 0]) @ u.T)
    bench.assert_is(engine.outer(own_rows.astype(x.dtype)), u @ u.T)
    bench.assert_is(engine.restore([engine.dump(y)], y.dtype), b)
    own = layout.order[engine.columns]
    assert engine.diagonal_of_square(x) == pytest.approx(np.diag(a @ a)[own], abs=bench.allowed)
    assert engine.product_traces(x, [y])[0] == pytest.approx(
        (a * b).sum(), abs=len(a) * bench.allowed
    )
    assert engine.trace(y) == pytest.approx(np.trace(b))
    check_rows(bench)
    check_rough_operators(bench)


def check_rows(bench):
    layout, a, b = bench.engine.layout, bench.a, bench.b
    own = layout.order[layout.own]
    sparser = a * (abs(a) > 0.02)
    rows, others = (bench.engine.distribute(bench.own(each)) for each in (b, sparser))
    for width in (1, 8, 21):
        vectors, more = np.random.default_rng(0).standard_normal((2, len(a), width))
        out = np.ones((len(own), width))
        rows.multiply(vectors[own], 2, 3, out, -1, (5, more[own]))
        assert out == pytest.approx((2 * b @ vectors + 3 - vectors + 5 * more)[own], abs=1e-13)
        out.fill(np.nan)
        rows.multiply(vectors[own], 1, 0, out)
        assert out == pytest.approx((b @ vectors)[own], abs=1e-13)
        assert layout.dots(vectors[own], more[own]) == pytest.approx((vectors * more).sum(axis=0))
    to, more = (each / np.linalg.norm(each, axis=0) for each in (vectors, more))
    for size in (1, 1e-9):  # The second nearly cancels.
        whole = 3 * to + size * more
        ours, along = whole[own], (whole * to).sum(axis=0)
        alpha, norms = layout.orthogonalise(ours, to[own])
        assert alpha == pytest.approx(along, abs=1e-13)
        assert ours == pytest.approx((whole - along * to)[own], abs=1e-13)
        assert norms == pytest.approx(np.linalg.norm(whole - along * to, axis=0), abs=1e-13)
    highest = layout.order[layout.highest(more[own, 0], 5)]
    assert highest.tolist() == np.argsort(-more[:, 0])[:5].tolist()
    assert rows.row_dots(others) == pytest.approx(np.diag(sparser @ b)[own])
    assert others.largest() == abs(sparser).max()
    found = [(rows.plus(-2, others), b - 2 * sparser), (others.plus(3, rows), sparser + 3 * b)]
    for ours, expected in found:
        assert np.abs(bench.comm.sum(ours.share().toarray()) - expected).max() <= 1e-15


def check_rough_operators(bench):
    engine, b = bench.engine, bench.b
    own, rows = engine.layout.order[engine.layout.own], engine.distribute(bench.own(b))
    for threshold, width in ((0.0, 8), (1e-5, 16), (0.0123, 1), (0.0123, 21), (100, 8)):
        kept = b * (abs(b) > threshold) if engine.screens else b
        vectors, more = np.random.default_rng(0).standard_normal((2, len(b), width))
        for operator in (rows.without_small(threshold), engine.operator(bench.load(b), threshold)):
            out = np.ones((len(own), width))
            operator.multiply(vectors[own], 2, 3, out, -1, (5, more[own]))
            assert out == pytest.approx(
                (2 * kept @ vectors + 3 - vectors + 5 * more)[own], abs=1e-5
            )
            out.fill(np.nan)
            operator.multiply(vectors[own], 1, 0, out)
            assert out == pytest.approx((kept @ vectors)[own], abs=1e-5)


def check_expansions(bench, degree=12):
    series = Series(np.random.default_rng(0).standard_normal(degree + 1) / degree, Interval(-1, 1))
    angles, x = np.arccos(np.linalg.eigvalsh(bench.a)), bench.load(bench.a)
    expansions = [Stored(bench.engine, x, series.interval)]
    if bench.engine.screens:
        expansions.append(Recurrence(bench.engine, x, series.interval, None))
    for expansion in expansions:
        exact = np.cos(np.outer(np.arange(degree + 1), angles)).sum(axis=1)
        moments = expansion.moments(degree, 0)[: degree + 1]
        assert moments == pytest.approx(exact, abs=degree * len(angles) * bench.allowed)
        bench.assert_is(expansion.evaluate(series, 0), exact_function(bench.a, series), degree)


@pytest.mark.parametrize("n", [1, 9, 64, 203])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["dense", "block"])
def test_operations(kind, dtype, n):
    bench = Bench(kind, dtype, n)
    check_operations(bench)
    check_expansions(bench)


def test_a_long_stored_recurrence_is_stable():
    check_expansions(Bench("block", "float64", 130), degree=3000)


def test_screening_saves_work_and_its_error_follows_the_floor():
    bench = Bench("block", "float64", 700)
    series = fit(np.exp, Interval(-1, 1), 1e-13)
    exact, work = exact_function(bench.a, np.exp), []
    for threshold in (1e-3, 1e-6, 1e-9):
        bench.engine.flop = 0
        result = Recurrence(bench.engine, bench.load(bench.a), series.interval, None)
        bench.assert_is(result.evaluate(series, threshold), exact, 10 * threshold / bench.allowed)
        work.append(bench.engine.flop)
    assert 2 * work[0] < work[1] < work[2]


@pytest.mark.parametrize("threshold", [1e-9, 1e-12, 1e-15])
def test_small_products_in_float32_cost_no_accuracy(threshold):
    """The elements span twenty decades, so each threshold splits the products in three."""
    bench = Bench("block", "float64", 300)
    random = np.random.default_rng(0)
    sites = bench.engine.layout.position
    a, b = random.standard_normal((2, 300, 300)) * 0.1 ** (abs(sites[:, None] - sites) / 15) / 8
    a, b = a + a.T, b + b.T
    x, y = bench.load(a), bench.load(b)
    slack = 10 * threshold / bench.allowed
    bench.assert_is(bench.engine.product(x, x, threshold, -2, [(3, y)]), 3 * b - 2 * a @ a, slack)
    bench.assert_is(bench.engine.sandwich(x, y, threshold), a @ b @ a, slack)


ON_RANKS = """
    import sys
    sys.path.insert(0, sys.argv[1])
    from mpi4py import MPI
    from chess_cli.parallel.adapter import as_communicator
    from test_engines import Bench, check_expansions, check_operations

    for kind, n in (("dense", 2), ("dense", 50), ("block", 40), ("block", 330)):
        bench = Bench(kind, "float64", n, as_communicator(MPI.COMM_WORLD))
        check_operations(bench)
        check_expansions(bench)
"""


def test_operations_on_three_ranks(request):
    run_python(ON_RANKS, request.path.parent, ranks=3)
