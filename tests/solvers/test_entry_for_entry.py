"""pattern="hamiltonian": K and W come back entry for entry as H was passed."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from launch import run_python
from problems import cluster, dense, exact_density

from chess_cli import InputError, Solver, density_matrix

N = 90
PARTS = {"both": np.ones((N, N), bool), "lower": np.tri(N, dtype=bool)}
PARTS["upper"] = PARTS["lower"].T


def stored(matrix, places, kind, seed=0):
    """The elements at these places, zeros too, in a random order and with 64-bit indices."""
    rows, columns = np.random.default_rng(seed).permutation(np.argwhere(places)).T
    if kind == "coo":
        return scipy.sparse.coo_array((dense(matrix)[rows, columns], (rows, columns)), (N, N))
    major, minor = (columns, rows) if kind == "csc" else (rows, columns)
    order = np.argsort(major, kind="stable")
    starts = np.searchsorted(major[order], np.arange(N + 1))
    arrays = dense(matrix)[rows, columns][order], minor[order], starts
    return getattr(scipy.sparse, f"{kind}_array")(arrays, (N, N))


def arrays_of(matrix):
    indices = matrix.coords if matrix.format == "coo" else (matrix.indices, matrix.indptr)
    return [each.copy() for each in (*indices, matrix.data)]


def assert_like(ours, h, exact):
    assert type(ours) is type(h)
    for mine, theirs in zip(arrays_of(ours)[:2], arrays_of(h), strict=False):
        assert mine.dtype == theirs.dtype and np.array_equal(mine, theirs)
    assert np.abs(ours.data - exact[h.tocoo().coords]).max(initial=0) <= 1e-5 * np.abs(exact).max()


def system(complex_valued=False):
    """H, S, the electrons, and places that hold both matrices and some zeros."""
    h, s, states = cluster(N, 3, dimensions=1, complex_valued=complex_valued)
    extra = np.random.default_rng(0).random((N, N)) < 0.05
    return h, s, 2 * states, (dense(h) != 0) | (dense(s) != 0) | extra | extra.T


def check_steps(complex_valued, cases, own=True, **keywords):
    """One Solver takes each case twice, since the second step uses what the first has kept."""
    h, s, electrons, places = system(complex_valued)
    solver = Solver(stored(s, places & PARTS["lower"] & own, "csc"), **keywords)
    for seed, (kind, part) in enumerate(cases):
        for factor in (1, 1.1):
            exact = exact_density(factor * h, s, electrons)
            given = stored(factor * h, places & PARTS[part] & own, kind, seed)
            before = arrays_of(given)
            result = solver.density_matrix(
                given, electrons, pattern="hamiltonian", energy_kernel=True
            )
            assert all(map(np.array_equal, before, arrays_of(given)))
            assert_like(result.matrix, given, exact.kernel)
            assert_like(result.energy_kernel, given, exact.energy_kernel)
            assert result.report["warnings"] == []
            assert result.band_energy == pytest.approx(exact.band_energy, rel=1e-6)
            assert abs(result.report["errors"]["charge"]) <= 1e-6 * electrons
            result.matrix.sum_duplicates()  # Sorting a result must not reach the next one.


@pytest.mark.parametrize("complex_valued", [False, True])
def test_every_format_and_triangle(engine, complex_valued):
    check_steps(complex_valued, itertools.product(["csc", "csr", "coo"], PARTS))


def test_each_spin_is_like_its_own_h(engine):
    h, s, electrons, places = system()
    pair = stored(h, places & PARTS["upper"], "csr"), stored(1.1 * h, PARTS["lower"], "coo")
    result = density_matrix(pair, s, electrons, moment=0, pattern="hamiltonian")
    for ours, given in zip(result.matrix, pair, strict=True):
        assert_like(ours, given, exact_density(h, s, electrons).kernel / 2)


def test_arrays_of_single_precision_are_not_sorted():
    h, s, electrons, places = system()
    given = stored(dense(h).astype(np.float32), places, "csc")
    before = arrays_of(given)
    result = density_matrix(given, s, electrons, pattern="hamiltonian")
    assert all(map(np.array_equal, before, arrays_of(given)))
    assert_like(result.matrix, given, exact_density(h, s, electrons).kernel)


def test_entries_that_only_s_has_are_missed_aloud(engine):
    hops = np.resize([-0.5, -0.3], N - 1)
    h = scipy.sparse.diags_array([hops, hops], offsets=[1, -1], format="csr")
    s = scipy.sparse.eye_array(N) - 0.2 * h
    result, exact = density_matrix(h, s, N, pattern="hamiltonian"), exact_density(h, s, N)
    assert_like(result.matrix, h, exact.kernel)
    errors = result.report["errors"]
    assert errors["charge"] == pytest.approx((result.matrix * s).sum() - N)
    assert result.band_energy == pytest.approx((result.matrix * h).sum())
    assert errors["on_pattern"] <= 1e-5 and errors["estimate"] == pytest.approx(1, rel=1e-3)
    (warning,) = result.report["warnings"]
    assert "S has entries that H lacks" in warning


def test_refusals():
    twice = scipy.sparse.coo_array(([1.0, 1, 1], ([0, 1, 1], [0, 1, 1])))
    for h, pattern, message in [
        (twice, "hamiltonian", r"element \(2, 2\).*more than once"),
        (np.eye(2), "hamiltonian", "csc, csr or coo"),
        (np.eye(2), "overlap", 'Give a matrix, or "hamiltonian"'),
    ]:
        with pytest.raises(InputError, match=message):
            density_matrix(h, None, 2, pattern=pattern)


def on_ranks():
    from mpi4py import MPI

    comm, cases = MPI.COMM_WORLD, [("csc", "lower"), ("coo", "both"), ("csr", "upper")]
    check_steps(False, cases[:2], comm=comm)
    # The middle rank has nothing. The others share out the columns, and then single entries.
    for shape, complex_valued in ((N, False), ((N, N), True)):
        own = 2 * np.random.default_rng(1).integers(2, size=shape) == comm.rank
        check_steps(complex_valued, cases, own, comm=comm, distributed=True)
    eye = scipy.sparse.eye_array(4, format="csc")
    with pytest.raises(InputError, match="more than once"):
        density_matrix(eye, None, 2, pattern="hamiltonian", comm=comm, distributed=True)
    more = scipy.sparse.csc_array(
        (
            [1.0, 2, 0][: 2 + comm.rank % 2],
            [0, 1, 0][: 2 + comm.rank % 2],
            [0, 1, 2 + comm.rank % 2],
        )
    )
    with pytest.raises(InputError, match="differs between rank 0 and rank 1"):
        density_matrix(more, None, 2, pattern="hamiltonian", comm=comm)


def test_each_rank_gets_what_it_passed(engine):
    run_python("from solvers.test_entry_for_entry import on_ranks; on_ranks()", ranks=3)
