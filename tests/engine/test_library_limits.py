"""Where LAPACK and SuperLU give out. Their limits of 32 bits are lowered to meet small inputs."""

import functools
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import chess_cli
from chess_cli.engine import eigen
from chess_cli.engine.direct import superlu


def cubic_lattice(side):
    """H, and its levels by Bloch's theorem, which are highly degenerate."""
    ring = scipy.sparse.csc_array(-np.roll(np.eye(side), 1, 0) - np.roll(np.eye(side), -1, 0))
    band = -2 * np.cos(2 * np.pi * np.arange(side) / side)
    levels = functools.reduce(np.add.outer, [band] * 3)
    h = functools.reduce(scipy.sparse.kronsum, [ring] * 3)
    return scipy.sparse.csc_array(h), np.sort(levels, axis=None)


def refuse_to_converge(monkeypatch):
    def solve(*arguments, lapack_driver):
        if lapack_driver == "stemr":
            raise np.linalg.LinAlgError
        return original(*arguments, lapack_driver=lapack_driver)

    original = scipy.linalg.eigh_tridiagonal
    monkeypatch.setattr(scipy.linalg, "eigh_tridiagonal", solve)


@pytest.mark.parametrize("case", ["plain", "too large to divide", "and too degenerate for MRRR"])
def test_a_degenerate_lattice_is_diagonalised(case, monkeypatch):
    if case != "plain":
        monkeypatch.setattr(eigen, "_MOST_WORKSPACE", 1000)
        monkeypatch.delattr(eigen, "_divide_and_conquer")
    if "MRRR" in case:
        refuse_to_converge(monkeypatch)
    h, levels = cubic_lattice(8)
    filled = np.count_nonzero(levels < -1)
    result = chess_cli.density_matrix(h, electrons=2 * filled, method="lapack")
    states = np.linalg.eigh(h.toarray())[1][:, :filled]
    assert result.band_energy == pytest.approx(2 * levels[:filled].sum(), abs=1e-8)
    assert np.abs(result.matrix.toarray() - 2 * states @ states.T).max() < 1e-9


@pytest.mark.parametrize(("matrices", "first_too_large"), [(1, 46339), (2, 32767)])
def test_no_workspace_is_asked_for_that_lapack_cannot_count(matrices, first_too_large):
    assert eigen._can_divide(first_too_large - 2, matrices)
    assert not eigen._can_divide(first_too_large, matrices)


@pytest.mark.parametrize("most", [100, 2**31 - 1])
def test_a_stack_of_complex_matrices_on_both_sides_of_the_limit(most, monkeypatch):
    monkeypatch.setattr(eigen, "_MOST_WORKSPACE", most)
    a = np.random.default_rng(0).standard_normal((3, 20, 40)).view(complex)
    a = a + a.conj().swapaxes(1, 2)
    values, vectors = eigen.stacked_eigenpairs(a)
    assert (np.diff(values) > 0).all()
    assert (vectors * values[:, None]) @ vectors.conj().swapaxes(1, 2) == pytest.approx(a)


@pytest.fixture
def small_superlu(monkeypatch):
    """It takes half a million entries, and fails the test if it begins on more."""
    monkeypatch.setenv("CHESS_DIRECT", "superlu")
    monkeypatch.setattr(superlu, "_GUESSED_FILL", 2**31 // 500_000)
    monkeypatch.delattr(superlu.SuperLU, "_column_counts")


@pytest.mark.parametrize("kpoint", [None, (0.1, 0, 0)])
def test_a_matrix_too_large_for_superlu_is_refused_at_the_start(small_superlu, kpoint):
    full = scipy.sparse.csc_array(np.ones((750, 750)))
    h = chess_cli.PeriodicMatrix(np.zeros((1, 3), int), full) if kpoint else full
    with pytest.raises(chess_cli.MachineError, match="32 bits.*extra `direct`"):
        chess_cli.eigenvalues(h, indices=[1], kpoint=kpoint, method="direct")


def test_auto_goes_another_way_than_a_superlu_that_is_too_small(small_superlu, monkeypatch):
    """With no run short enough to be left alone, `auto` prices every method."""
    monkeypatch.setattr("chess_cli.choose.SHORT_SECONDS", 0)
    monkeypatch.setattr("chess_cli.levels.cost._OVER_ANALYSIS", 0)
    monkeypatch.setattr("chess_cli.levels.cost.CALL_SECONDS", 0)
    a = np.random.default_rng(0).standard_normal((750, 750))
    original = superlu.SuperLU.size
    with mock.patch.object(superlu.SuperLU, "size", autospec=True, side_effect=original) as size:
        result = chess_cli.eigenvalues(scipy.sparse.csc_array(a + a.T), indices=[375])
    assert size.called and result.report["method"] != "direct"
    assert result.eigenvalues == pytest.approx(np.linalg.eigvalsh(a + a.T)[374], abs=1e-4)
