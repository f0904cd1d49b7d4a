"""Mulliken weights of levels and bands, against dense SciPy."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from lattices import at, lattice
from launch import run_python

from chess_cli import InputError, bands, eigenvalues

METHODS = ["lapack", "direct", "series"]
POINTS = np.array([[0, 0, 0], [0.13, 0.31, 0.2], [0.5, 0, 0], [0.13, 0.31, 0.2]])
GROUPS = {"a": [0, 3], "b": range(1, 5), "none": []}


def by_function(h, s):
    """[function, level], with the mean in each degenerate level."""
    levels, c = scipy.linalg.eigh(h, s)
    same = np.abs(levels - levels[:, None]) < 1e-9
    return (c.conj() * (c if s is None else s @ c)).real @ (same / same.sum(axis=0))


def assert_weights(result, exact, groups=GROUPS):
    """`exact` is [..., function, level]."""
    assert list(result.weights) == list(groups)
    for label, functions in groups.items():
        expected = exact[..., list(functions), :].sum(axis=-2)
        np.testing.assert_allclose(result.weights[label], expected, atol=1e-6, strict=True)
        np.testing.assert_allclose(result.report["weights"][label], expected, atol=1e-6)


def along_path(case, indices):
    places = np.array(indices) - 1
    by_spin = [[by_function(at(h, k), at(case.s, k))[:, places] for k in POINTS] for h in case.h]
    return np.concatenate(by_spin, axis=-1)


def copies(count, size=12):
    """Equal molecules far apart, so that every level has `count` members."""
    case = lattice(3, size)
    return [np.kron(np.eye(count), at(m, (0, 0, 0)).real) for m in (case.h[0], case.s)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("spins", "is_complex"), [(2, False), (1, True)])
def test_bands(method, spins, is_complex):
    case = lattice(spins, 10, spins=spins, is_complex=is_complex)
    options = {"projections": GROUPS, "method": method, "tolerance": 1e-3, "electrons": 10}
    result = bands(*case.given, POINTS, [2, 5, 6], **options)
    assert_weights(result, along_path(case, [2, 5, 6]))


@pytest.mark.parametrize("method", METHODS)
def test_a_degenerate_level_that_the_range_cuts(method):
    h, s = copies(7)
    atoms = np.arange(84) // 3
    result = eigenvalues(h, s, "14-15,40", projections=GROUPS, atoms=atoms, method=method)
    exact = by_function(h, s)[:, [13, 14, 39]]
    assert_weights(result, exact)
    by_atom = exact.reshape(28, 3, 3).sum(axis=1).T
    np.testing.assert_allclose(result.participation, 1 / (by_atom**2).sum(axis=1), rtol=1e-6)
    for leading, weights in zip(result.report["leading_atoms"], by_atom, strict=True):
        assert leading["atoms"] == list(weights[:4].argmax() + 1 + 4 * np.arange(5))
        np.testing.assert_allclose(leading["weights"], weights.max(), atol=1e-6)
    json.dumps(result.report, allow_nan=False)


@pytest.mark.parametrize("method", METHODS)
def test_a_dirac_point(method):
    hop = np.array([[0, -1.0], [0, 0]])
    h = {(0, 0, 0): hop + hop.T, (1, 0, 0): hop, (0, 1, 0): hop}
    h |= {(-1, 0, 0): hop.T, (0, -1, 0): hop.T}
    path = np.array([[1 / 3, 2 / 3, 0], [0.2, 0.1, 0], [2 / 3, 1 / 3, 0]])
    result = bands(h, None, path, [1], projections={"A": [0]}, method=method)
    np.testing.assert_allclose(result.weights["A"], np.full((3, 1), 0.5), atol=1e-6, strict=True)


@pytest.mark.parametrize("seed", range(6))
def test_the_weights_on_all_functions_add_up_to_one(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(5, 20), rng.random(3)
    case = lattice(seed, n, gap=False, spins=1 + seed % 2, is_complex=seed > 2)
    groups = {str(i): [i] for i in range(n)}
    options = {"interval": (-0.3, 0.4), "kpoint": k, "method": METHODS[seed % 3], "verify": True}
    result = eigenvalues(*case.given, projections=groups, **options)
    np.testing.assert_allclose(sum(result.weights.values()), 1, atol=1e-9)
    exact = np.array([by_function(at(h, k), at(case.s, k)) for h in case.h])
    spins = 0 if result.spins is None else result.spins - 1
    assert_weights(result, exact[spins, :, result.indices - 1].T, groups)
    assert result.participation is None


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_interval(method):
    options = {"projections": {"a": [0]}, "atoms": np.arange(12), "method": method}
    result = eigenvalues(*copies(1), interval=(-0.1, 0.1), **options)
    assert result.weights["a"].shape == result.participation.shape == (0,)


def test_a_defect_in_a_long_chain():
    n = 10_000
    sites = np.where(np.arange(n) == 4321, -1.5, np.random.default_rng(0).normal(0, 1e-2, n))
    h = scipy.sparse.diags_array([sites, -np.ones(n - 1), -np.ones(n - 1)], offsets=[0, 1, -1])
    result = eigenvalues(h, None, 1, projections={}, atoms=np.arange(n), method="direct")
    c = scipy.linalg.eigh_tridiagonal(sites, -np.ones(n - 1), select="i", select_range=(0, 0))[1]
    assert result.report["leading_atoms"][0]["atoms"][0] == 4322
    np.testing.assert_allclose(result.participation, 1 / (c**4).sum(axis=0), rtol=1e-6)


def test_dropped_directions_have_no_weights():
    case = lattice(n=5)
    repeat = np.eye(5)[:, [0, 1, 2, 3, 4, 4]]
    h, s = ({cell: repeat.T @ m @ repeat for cell, m in each.items()} for each in case.given)
    options = {"projections": {"a": [4, 5]}, "overlap_threshold": 1e-6}
    exact = along_path(case, range(1, 6))[:, 4]
    weights = bands(h, s, POINTS, "1-6", **options).weights["a"]
    np.testing.assert_allclose(weights, np.c_[exact, np.full(4, np.nan)], atol=1e-6)
    weights = eigenvalues(h, s, "4-5", kpoint=POINTS[1], **options).weights["a"]
    np.testing.assert_allclose(weights, exact[1, 3:], atol=1e-6)


@pytest.mark.parametrize("method", ["direct", "series"])
def test_one_checkpoint_for_different_projections(method, tmp_path):
    case = lattice()
    for groups in ({}, GROUPS, {"a": [5]}, GROUPS, {}):
        options = {"projections": groups, "method": method, "checkpoint": tmp_path}
        result = bands(*case.given, POINTS, "3-4", **options)
        assert_weights(result, along_path(case, [3, 4]), groups)
        np.testing.assert_allclose(result.eigenvalues, case.states(POINTS)[0][0, :, 2:4], atol=1e-7)


def test_refusals():
    with pytest.raises(InputError, match="from 0 to 5"):
        bands(*lattice().given, POINTS, projections={"a": [6]})
    with pytest.raises(InputError, match="each of the 12 basis functions"):
        eigenvalues(*copies(1), 1, projections={}, atoms=[0, 1])


def test_on_ranks(request):
    script = """
        import sys
        sys.path.insert(0, sys.argv[1])
        from mpi4py import MPI
        from test_weights import *

        case, (h, s) = lattice(spins=2), copies(3)
        for method in METHODS:
            options = {"projections": GROUPS, "method": method, "comm": MPI.COMM_WORLD}
            assert_weights(bands(*case.given, POINTS, "3-4", **options), along_path(case, [3, 4]))
            result = eigenvalues(*case.given, "3-4", kpoint=POINTS[1], **options)
            assert_weights(result, along_path(case, [3, 4])[1])
            for overlap in (s, None):
                result = eigenvalues(h, overlap, "5-7", **options)
                assert_weights(result, by_function(h, overlap)[:, 4:7])
    """
    run_python(script, request.path.parent, ranks=2, env={"OMP_NUM_THREADS": 1})
