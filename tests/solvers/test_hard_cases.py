"""Inputs that have broken other solvers."""

import numpy as np
import pytest
import scipy.sparse
from problems import cluster, dense, exact_density, exact_function, relative_error, with_spectrum
from supercell import supercell
from test_density import assert_right

from chess_cli import InputError, ToleranceError, density_matrix, matrix_power
from chess_cli.linalg import purification

METHODS = ["auto", "series"]


def says_there_is_no_gap(report):
    return any("no gap" in text and report["smearing"] in text for text in report["warnings"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [1, 2, 7, 32, 33])
def test_tiny_matrices(engine, n, method):
    h, s = with_spectrum(np.arange(n) - n / 1.5, n, 3)
    electrons = 2 * max(n // 2, 1)
    assert_right(density_matrix(h, s, electrons, method=method), exact_density(h, s, electrons), s)
    assert relative_error(matrix_power(s, -0.5).matrix, exact_function(s, lambda x: x**-0.5)) < 1e-8


@pytest.mark.parametrize("method", [*METHODS, "lapack"])
@pytest.mark.parametrize("level", [3.0, 0.0])
def test_one_degenerate_level_is_filled_evenly(engine, level, method):
    result = density_matrix(scipy.sparse.csc_array(level * np.eye(5)), None, 4, method=method)
    assert dense(result.matrix) == pytest.approx(0.8 * np.eye(5), abs=8e-6)
    assert result.band_energy == pytest.approx(4 * level, abs=1e-5)
    assert says_there_is_no_gap(result.report)


def test_a_multiple_of_the_overlap_is_one_level(engine):
    _, s, _ = cluster(40)
    result = density_matrix(0.3 * s, s, 20)
    assert relative_error(result.matrix, 0.5 * np.linalg.inv(dense(s))) <= 1e-5


def test_an_empty_row(engine):
    h = np.array([[-1, 0, 0.2], [0, 0, 0], [0.2, 0, 1]])
    assert_right(
        density_matrix(scipy.sparse.csc_array(h), None, 4), exact_density(h, None, 4), np.eye(3)
    )


@pytest.mark.parametrize("method", [*METHODS, "lapack"])
def test_a_fraction_of_a_state(engine, method):
    result = density_matrix(np.diag([0.0, 1, 2]), None, 1.25, spin_degeneracy=1, method=method)
    assert dense(result.matrix) == pytest.approx(np.diag([1, 0.25, 0]), abs=1e-5)


@pytest.mark.parametrize("method", [*METHODS, "nested"])
@pytest.mark.parametrize("electrons", [4, 3])
def test_a_ring_of_four_has_no_gap(engine, electrons, method):
    ring = -np.roll(np.eye(4), 1, axis=0) - np.roll(np.eye(4), -1, axis=0)
    result = density_matrix(ring, None, electrons, method=method)
    assert_right(result, exact_density(ring, None, electrons, width=0.01), np.eye(4))
    assert says_there_is_no_gap(result.report)


@pytest.mark.parametrize("n", [300, 1100])
def test_a_metal_without_a_width_is_warned_of(n):
    h, s, _ = cluster(n, 5, dimensions=1, splitting=0, condition=1.5)
    h = h + scipy.sparse.diags_array(np.linspace(-3, 1, n))
    result = density_matrix(h, s, n, tolerance=1e-4)
    assert says_there_is_no_gap(result.report)
    assert_right(result, exact_density(h, s, n, width=result.report["width"]), s, 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_mu_is_in_the_middle_of_the_gap(engine, method):
    assert density_matrix(np.diag([-1.0, -1, 1, 1]), None, 4, method=method).mu == pytest.approx(
        0, abs=1e-3
    )


@pytest.mark.parametrize("options", [{}, {"width": 0.1}, {"method": "lapack"}])
def test_no_states_and_all_states(engine, options):
    h, s, _ = cluster(70)
    empty = density_matrix(h, s, 0, energy_kernel=True, **options)
    assert not dense(empty.matrix).any() and empty.report["homo"] is None
    full = density_matrix(h, s, 140, energy_kernel=True, **options)
    assert_right(full, exact_density(h, s, 140), s)
    assert relative_error(full.matrix, 2 * np.linalg.inv(dense(s))) <= 1e-5
    assert full.report["lumo"] is None
    with pytest.raises(InputError, match="from 0 to 140"):
        density_matrix(h, s, 140.5, **options)


def test_an_overlap_that_is_not_positive_is_refused_with_its_lowest_eigenvalue(engine):
    with pytest.raises(InputError, match=r"not positive definite.*-0\.01\b"):
        density_matrix(np.eye(2), np.array([[1, 1.01], [1.01, 1]]), 2)
    h, s, _ = cluster(200)
    lowest = np.linalg.eigvalsh(dense(h))[0]
    with pytest.raises(InputError, match=f"{str(lowest)[:5]}.*swapped"):
        density_matrix(s, h, 2)
    twice = np.r_[np.arange(200), 0]
    with pytest.raises(InputError, match="singular to rounding"):
        density_matrix(dense(h)[twice][:, twice], dense(s)[twice][:, twice], 2)


@pytest.mark.parametrize("change", ["basis", "electronvolts", "joules", "shift"])
def test_the_physics_does_not_depend_on_scales(engine, change):
    h, s, states = cluster(150, 6)
    scale = scipy.sparse.diags_array(np.resize([0.1, 1, 10], 150))
    h, s = {
        "basis": (scale @ h @ scale, scale @ s @ scale),
        "electronvolts": (27.211386 * h, s),
        "joules": (4.36e-18 * h, s),
        "shift": (h + 1000 * s, s),
    }[change]
    result, exact = (
        density_matrix(h, s, 2 * states, energy_kernel=True),
        exact_density(h, s, 2 * states),
    )
    assert_right(result, exact, s)
    assert relative_error(result.energy_kernel, exact.energy_kernel) <= 1e-5


def test_a_core_level(engine):
    h, s, states = cluster(200, 7, splitting=2)
    h = h + scipy.sparse.csc_array(([-1000.0], ([0], [0])), shape=h.shape)
    electrons = 2 * states + 2 * int(dense(h)[0, 0] > -1000)
    assert_right(density_matrix(h, s, electrons), exact_density(h, s, electrons), s)


def test_a_tiny_width_is_solved_by_folds_and_refused_with_its_degree_by_the_series(engine):
    h, s, states = cluster(100, 8)
    assert_right(density_matrix(h, s, 2 * states, width=1e-6), exact_density(h, s, 2 * states), s)
    exact = exact_density(h, s, 2 * states - 7, width=1e-6)
    assert_right(density_matrix(h, s, 2 * states - 7, width=1e-6), exact, s)
    with pytest.raises(ToleranceError, match=r"degree of about \d.*larger width") as caught:
        density_matrix(h, s, 2 * states - 7, width=1e-6, method="series")
    assert caught.value.result is None and caught.value.report["n"] == 100


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounds", [(-0.1, 50), (-50, 0.1), (-0.1, 0.1), (100, 200)])
def test_wrong_guesses_are_corrected(engine, bounds, method):
    h, s, states = cluster(100, 9)
    exact, wrong = (
        exact_density(h, s, 2 * states),
        {"bounds": bounds, "mu": 7, "gap": 30, "width": 3},
    )
    assert_right(density_matrix(h, s, 2 * states, bounds=bounds, method=method), exact, s)
    assert_right(density_matrix(h, s, 2 * states, restart=wrong, method=method), exact, s)
    power = matrix_power(s, -1, bounds=bounds, method=method)
    assert relative_error(power.matrix, np.linalg.inv(dense(s))) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("filled", [0, 1])
@pytest.mark.parametrize("level", [-0.75, 0.1, 0.8])
def test_one_state_in_the_gap_of_a_large_insulator(level, filled, method):
    h, s, states = cluster(1200, 10, dimensions=1, condition=1.5)
    h, s = (
        scipy.sparse.block_diag([h, [[level]]], "csc"),
        scipy.sparse.block_diag([s, [[1.0]]], "csc"),
    )
    result = density_matrix(h, s, 2 * (states + filled), method=method)
    assert result.report["engine"] == "block"
    assert_right(result, exact_density(h, s, 2 * (states + filled)), s)


def test_one_state_in_the_gap_takes_the_whole_fraction():
    h, s, states = cluster(1200, 10, dimensions=1, condition=1.5)
    h, s = (
        scipy.sparse.block_diag([h, [[0.1]]], "csc"),
        scipy.sparse.block_diag([s, [[1.0]]], "csc"),
    )
    exact = exact_density(h, s, 2 * states + 0.7, width=0.1)
    assert_right(density_matrix(h, s, 2 * states + 0.7, width=0.1), exact, s)


@pytest.mark.parametrize("extra", [-3, -1, 1, 2])
def test_a_few_electrons_beyond_a_wide_gap(engine, extra):
    h, s, states = cluster(400, 11)
    electrons = 2 * (states + extra)
    assert_right(density_matrix(h, s, electrons), exact_density(h, s, electrons), s)


@pytest.mark.parametrize("condition", [1e3, 1e5, 1e7])
def test_an_ill_conditioned_overlap(condition):
    energies = np.r_[np.linspace(-20, -0.3, 30), np.linspace(0.1, 4, 90)]
    h, s = with_spectrum(energies, 12, condition)
    assert_right(density_matrix(h, s, 60), exact_density(h, s, 60), s)


def test_indices_do_not_overflow_at_fifty_thousand_rows():
    pair = np.array([[-1.0, 0.3], [0.3, 1.0]])
    h = scipy.sparse.kron(scipy.sparse.eye_array(25_000), pair, format="csc")
    assert h.indices.dtype == np.int32
    exact = scipy.sparse.kron(scipy.sparse.eye_array(25_000), exact_density(pair, None, 2).kernel)
    assert abs(density_matrix(h, None, 50_000).matrix - exact).max() <= 2e-5


def test_a_graphene_flake_with_edge_states_takes_few_products():
    nx, ny = 24, 16
    sites = np.arange(nx * ny)
    y, x = np.divmod(sites, nx)
    h = np.zeros((nx * ny, nx * ny))
    along, across = sites[x + 1 < nx], sites[((x + y) % 2 == 0) & (y + 1 < ny)]
    h[along, along + 1] = h[across, across + nx] = -2.7
    result = density_matrix(h + h.T, None, nx * ny, units="ev")
    assert result.band_energy == pytest.approx(-1583.089887, abs=1e-4)
    assert result.report["work"]["gflop"][0] < 200 * (nx * ny) ** 3 / 1e9


@pytest.mark.parametrize("side", [-1, 1])
def test_a_given_mu_beside_a_lone_state_in_the_gap(engine, side):
    h, s, _ = cluster(1100, 4, dimensions=1)
    h, s = (scipy.sparse.block_diag((m, [[last]]), "csc") for m, last in ((h, 0.1), (s, 1.0)))
    mu = 0.1 + side * 0.01
    exact = exact_density(h, s, mu=mu)
    assert relative_error(density_matrix(h, s, mu=mu).matrix, exact.kernel) <= 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_a_given_mu_and_a_width_on_few_levels(seed):
    energies = np.random.default_rng(seed).uniform(-1, 1, 6)
    h, s = with_spectrum(energies, seed, 3)
    result = density_matrix(h, s, mu=0.1, width=0.05, method="nested")
    assert relative_error(result.matrix, exact_density(h, s, mu=0.1, width=0.05).kernel) <= 1e-5


def test_a_full_basis_whose_energy_cancels():
    h, s = with_spectrum(np.linspace(-1, 1, 6), 0, 3)
    assert relative_error(density_matrix(h, s, 12).matrix, 2 * np.linalg.inv(s)) <= 1e-5


def test_other_spellings_of_the_arguments():
    h, s, states = cluster(60, 1)
    options = {"bounds": np.array([-9.0, 9]), "units": "Ry", "smearing": "gaussian", "width": 0.3}
    result = density_matrix(h, s, 2 * states, **options)
    assert_right(result, exact_density(h, s, 2 * states, width=0.3), s)
    assert (result.report["units"], result.report["smearing"]) == ("rydberg", "erf")


def test_a_spoilt_last_step_is_caught(monkeypatch):
    monkeypatch.setattr(purification, "apply_quintic", lambda engine, x, *_: x)
    h, s, states = cluster(200, 3, dimensions=1)
    result = density_matrix(h, s, 2 * states)
    assert_right(result, exact_density(h, s, 2 * states), s)
    assert result.report["attempts"] > 1


def test_a_quintic_ends_the_folds(monkeypatch):
    monkeypatch.setenv("CHESS_ENGINE", "block")
    h, s, states = cluster(1200, 3, dimensions=1)
    result = density_matrix(h, s, 2 * states, method="nested")
    assert_right(result, exact_density(h, s, 2 * states), s)
    stages = result.report["stages"]
    assert "Quintic" in [stage["name"] for stage in stages]
    assert result.report["npl"] == np.prod([stage["degree"] for stage in stages])
    assert result.report["attempts"] == 1


def test_a_narrow_gap_is_opened_in_float32():
    energies = np.linspace(-0.7, 0.295, 1100) + 0.005 * (np.arange(1100) >= 400)
    h, s = with_spectrum(energies, 1, 100)
    result = density_matrix(h, s, 800, method="nested")
    assert_right(result, exact_density(h, s, 800), s)
    folds = [stage for stage in result.report["stages"] if stage["name"].startswith("Fold")]
    assert {stage["precision"] for stage in folds} == {"float32"}
    assert result.report["attempts"] == 1


def test_a_series_whose_smearing_lies_inside_a_gap(monkeypatch):
    """The count leaves mu free there, and the check has to see that K does not depend on it."""
    monkeypatch.setenv("CHESS_ENGINE", "block")
    monkeypatch.setattr("chess_cli.check.smeared.fits", lambda *_: False)  # As for a large n.
    water, how = supercell("water", (2, 1, 1)), {"smearing": "erf", "width": 0.03}
    problem = water.matrix("H"), water.matrix("S"), water.electrons
    result = density_matrix(*problem, method="series", **how)
    assert relative_error(result.matrix, exact_density(*problem, **how).kernel) < 1e-5
    assert result.report["attempts"] == 1
