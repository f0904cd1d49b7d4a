"""Products in 16-bit integers, against SciPy's."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from launch import run_python

from chess_cli.engine.block import fixed_point
from chess_cli.engine.block.engine import BlockEngine
from chess_cli.engine.team import Team
from chess_cli.parallel.communicator import Communicator


def decaying(n, seed):
    """A ring whose elements fall by a decade in every ten, so that products have all sizes."""
    random, steps = np.random.default_rng(seed), np.arange(90)
    rows = np.arange(n)[:, None].repeat(len(steps), 1)
    values = random.standard_normal(rows.shape) * 0.1 ** (steps / 10) / 8
    half = scipy.sparse.csc_array((values.ravel(), (rows.ravel(), ((rows + steps) % n).ravel())))
    return half + half.T


class Algebra:
    def __init__(self, n, dtype, comm=None):
        self.comm, self.dtype = comm or Communicator(), np.dtype(dtype)
        self.engine = BlockEngine(self.comm, Team(2), np.arange(n, dtype=np.int32), 1, np.ones(n))

    def load(self, matrix):
        share = scipy.sparse.csc_array(matrix if self.comm.rank == 0 else matrix.shape)
        return self.engine.load(self.engine.distribute(share), 0, self.dtype)

    def error(self, matrix, exact):
        return abs(sum(self.comm.allgather(self.engine.unload(matrix, 0).share())) - exact).max()


def always():
    return mock.patch.object(fixed_point, "_LEAST_USES", -1)


def check_products(n, dtype, threshold, comm=None):
    algebra, a, b = Algebra(n, dtype, comm), decaying(n, 0), decaying(n, 1)
    engine, x, y = algebra.engine, algebra.load(a), algebra.load(b)
    with always(), mock.patch.object(fixed_point, "_squares", wraps=fixed_point._squares) as spy:
        square = engine.product(x, x, threshold, -2, [(3, y), (0.5, x)], 1)
        sandwich = engine.sandwich(x, y, threshold)
    exact = scipy.sparse.eye_array(n) + 3 * b + a / 2 - 2 * a @ a
    assert spy.called
    assert algebra.error(square, exact) <= 10 * threshold
    assert algebra.error(sandwich, a @ b @ a) <= 10 * threshold


@pytest.mark.parametrize("n", [200, 4300])
@pytest.mark.parametrize(
    ("dtype", "threshold"), [("float32", 1e-4), ("float32", 3e-7), ("float64", 1e-11)]
)
def test_the_error_follows_the_threshold(n, dtype, threshold):
    check_products(n, dtype, threshold)


@pytest.mark.parametrize("lone", [False, True])
def test_sums_of_equal_terms_and_lone_elements_do_not_overflow(lone):
    a = np.kron(np.ones((4, 4)), np.eye(32) if lone else np.ones((32, 32)))
    algebra, exact = Algebra(128, "float32"), scipy.sparse.csc_array(a @ a)
    x = algebra.load(scipy.sparse.csc_array(a))
    with always():
        square = algebra.engine.product(x, x, exact.max() / 1000)
    assert algebra.error(square, exact) <= exact.max() / 1000


def test_a_large_term_does_not_swallow_small_products():
    n = 2000
    a = scipy.sparse.csc_array(np.full((n, n), 2e-5))  # 64 of its squares are lost beside 1.
    algebra = Algebra(n, "float32")
    x, y = algebra.load(a), algebra.load(a)
    diagonal = algebra.engine.diagonal(algebra.engine.product(x, y, 0, shift=1))
    assert np.abs(diagonal - (1 + n * 2e-5**2)).max() < 1e-7


def test_blocks_take_over_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(fixed_point, "available_memory", lambda *_: 0)
    monkeypatch.delattr(fixed_point, "FixedPoint")
    algebra, a = Algebra(200, "float64"), decaying(200, 0)
    x = algebra.load(a)
    with always():
        assert algebra.error(algebra.engine.product(x, x, 1e-9), a @ a) <= 1e-8


def test_only_many_small_products_are_worth_a_copy():
    algebra, random = Algebra(1600, "float32"), np.random.default_rng(0)
    full = random.standard_normal((1600, 1600)) * 1e-4
    far, near = algebra.load(full + full.T), algebra.load(decaying(1600, 0))
    assert fixed_point.is_worthwhile(far, far, 1e-8, True)
    assert not fixed_point.is_worthwhile(far, far, 1e-14, True)
    assert not fixed_point.is_worthwhile(near, near, 1e-8, True)


ON_RANKS = """
    import sys
    sys.path.insert(0, sys.argv[1])
    from mpi4py import MPI
    from chess_cli.parallel.adapter import as_communicator
    from test_fixed_point import check_products

    check_products(700, "float64", 1e-8, as_communicator(MPI.COMM_WORLD))
"""


def test_on_three_ranks(request):
    run_python(ON_RANKS, request.path.parent, ranks=3)
