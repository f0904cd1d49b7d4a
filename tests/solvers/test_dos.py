"""The total and projected density of states, against dense diagonalisation."""

import json

import numpy as np
import pytest
import scipy.sparse
from launch import run_chess
from spectra import Problem, dos_trial, engine, problem

from chess_cli import InputError, ToleranceError, density_of_states, write_matrix
from chess_cli.engine.direct import library

PARTS = {"first": range(20), "others": [3, 25, 59, 25], "none": []}


def error_of(result, case, parts):
    width = result.report["width"]
    total = case.density(result.energies, width)
    errors = [result.density - total]
    for label, functions in parts.items():
        exact = case.density(result.energies, width, sorted(set(functions)))
        errors.append(result.projected[label] - exact)
    return np.abs(errors).max() / total.max()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("name", "method"), [("dense", "auto"), ("block", "auto"), ("block", "lapack")]
)
@pytest.mark.parametrize("parts", [{}, PARTS])
def test_against_dense(name, method, is_complex, parts):
    case = problem("skewed", 60, 1, is_complex)
    with engine(name):
        result = density_of_states(
            case.h, case.s, width=0.05, projections=parts, tolerance=1e-6, method=method
        )
    assert error_of(result, case, parts) <= 3 * result.report["errors"]["estimate"] <= 3e-6


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_large_matrix_takes_fewer_probes_than_columns(is_complex):
    case, parts = problem("insulator", 1100, 2, is_complex), {"some": range(300)}
    result = density_of_states(case.h, case.s, width=0.05, projections=parts, method="series")
    assert result.report["probes"] < 1100
    assert error_of(result, case, parts) <= result.report["errors"]["estimate"] <= 1e-2


def test_the_default_grid_holds_every_electron_and_resolves_the_valence_band():
    case = problem("core", 100, 3)
    result = density_of_states(case.h, case.s, spin_degeneracy=1, verify=True)
    assert np.trapezoid(result.density, result.energies) == pytest.approx(100, rel=1e-3)
    assert result.report["width"] < case.spread / 500
    assert result.report["errors"]["lapack"] <= result.report["errors"]["estimate"]


@pytest.mark.parametrize("name", ["dense", "block"])
@pytest.mark.parametrize("outlier", [1e4, 1e7])
def test_a_vacancy_typed_as_a_high_energy_costs_little(outlier, name):
    sites = np.arange(240)
    h = np.diag(-2.7 * (sites[1:] % 20 > 0), 1)
    h += np.diag(-2.7 * ((sites[:-20] + sites[:-20] // 20) % 2 == 0), 20)
    h = h + h.T + np.diag(outlier * (sites == 110))
    with engine(name):
        result = density_of_states(h, interval=(-3, 3), method="series")
    width, levels = result.report["width"], np.linalg.eigvalsh(h)
    exact = np.exp(-(((result.energies[:, None] - levels) / width) ** 2)).sum(axis=1)
    found = result.density * width * np.pi**0.5 / 2
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-2 * exact.max())
    assert width <= 0.3 and result.report["npl"] < 2000


@pytest.mark.skipif(not library.is_fast(), reason="there is no Pardiso")
@pytest.mark.parametrize("is_complex", [False, True])
def test_an_ill_conditioned_overlap_is_only_factorised(is_complex):
    case, parts = problem("insulator", 200, 6, is_complex), {"some": range(50)}
    mixing = scipy.sparse.eye_array(200) + 0.9 * scipy.sparse.eye_array(200, k=1)
    case = Problem(mixing.T @ case.h @ mixing, mixing.T @ case.s @ mixing)
    with engine("block"):
        result = density_of_states(case.h, case.s, width=0.1, projections=parts, method="series")
    assert result.report["overlap"]["npl"] == 0 and not result.report["overlap"]["stages"]
    assert error_of(result, case, parts) <= result.report["errors"]["estimate"] <= 1e-2


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("parts", [{}, PARTS])
def test_an_interval_from_its_own_levels(is_complex, parts):
    case = problem("skewed", 120, 7, is_complex)
    options = {"width": 0.002 * case.spread, "tolerance": 1e-6, "method": "direct"}
    options |= {"interval": tuple(case.energies[[50, 70]]), "electrons": 120}
    result = density_of_states(case.h, case.s, projections=parts, **options)
    assert error_of(result, case, parts) <= result.report["errors"]["estimate"] <= 1e-6
    edges = [result.report["homo"], result.report["lumo"]]
    assert edges == pytest.approx(case.energies[59:61], abs=1e-6 * case.spread)


def test_a_narrow_interval_of_a_long_chain_is_summed_from_its_levels():
    n, width = 20_000, 1e-4
    h = scipy.sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(n, n))
    options = {"width": width, "interval": (0.5, 0.502), "projections": {"end": [0]}}
    result = density_of_states(h, spin_degeneracy=1, **options)
    assert result.report["method"] == "direct"
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    peaks = np.exp(-(((result.energies[:, None] + 2 * np.cos(angles)) / width) ** 2))
    peaks /= width * np.sqrt(np.pi)
    np.testing.assert_allclose(result.density, peaks.sum(axis=1), rtol=1e-3)
    on_the_end = 2 / (n + 1) * np.sin(angles) ** 2
    np.testing.assert_allclose(result.projected["end"], peaks @ on_the_end, rtol=1e-3)


def test_two_spins_on_a_given_grid():
    case = problem("metal", 50, 4)
    down = Problem(case.h + 0.2 * case.s, case.s)
    grid = {"width": 0.04, "points": 33, "interval": (-0.3, 0.5)}
    result = density_of_states([case.h, down.h], case.s, projections={"a": [7]}, **grid)
    energies = np.linspace(-0.3, 0.5, 33)
    np.testing.assert_array_equal(result.energies, energies)
    for found, functions in ((result.density, slice(None)), (result.projected["a"], [7])):
        exact = [each.density(energies, 0.04, functions, per_state=1) for each in (case, down)]
        np.testing.assert_allclose(found, exact, atol=1e-2)


@pytest.mark.parametrize("h", [np.array([[2.0]]), 2 * np.eye(5)])
def test_a_single_level(h):
    result = density_of_states(h, width=0.1)
    exact = 2 * len(h) * np.exp(-(((result.energies - 2) / 0.1) ** 2)) / (0.1 * np.sqrt(np.pi))
    np.testing.assert_allclose(result.density, exact, atol=1e-3)
    default = density_of_states(h)
    assert np.trapezoid(default.density, default.energies) == pytest.approx(2 * len(h), rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_range_without_levels(method):
    case = problem("insulator", 60)
    for interval in ((-0.05, 0.05), (40, 50)):
        result = density_of_states(case.h, case.s, width=0.02, interval=interval, method=method)
        np.testing.assert_allclose(result.density, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"points": 1}, InputError, "points is"),
        ({"points": 10**9}, InputError, "points is"),
        ({"width": -1}, InputError, "above 0"),
        ({"interval": (1, 1)}, InputError, "lower number first"),
        ({"projections": {"a": [3]}}, InputError, "from 0 to 2"),
        ({"projections": [[0]]}, InputError, "label"),
        ({"method": "nested"}, InputError, "nested"),
        ({"method": "direct"}, InputError, "direct"),
        ({"width": 1e-8}, ToleranceError, "larger width"),
        ({"tolerance": 1e-17, "width": 0.5}, ToleranceError, "not reached"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        density_of_states(np.diag([0.0, 1, 2]), **options)


def test_dry_run_and_checkpoint(tmp_path):
    case, options = problem("metal", 60), {"width": 0.05, "checkpoint": tmp_path}
    planned = density_of_states(case.h, case.s, dry_run=True, **options)
    first, again, other = (
        density_of_states(case.h, case.s, projections={"a": part}, **options)
        for part in ([1], [1], [2])
    )
    assert planned.density is None
    assert planned.report["prediction"]["npl"] == pytest.approx(first.report["npl"], rel=0.1)
    np.testing.assert_array_equal(again.projected["a"], first.projected["a"])
    assert again.report["resumed"] and error_of(other, case, {"a": [2]}) < 1e-2


@pytest.mark.parametrize(
    ("ranks", "n", "more"),
    [(None, 100, ""), (3, 100, ""), (3, 1100, ""), (2, 100, "--interval -0.5 0 --method direct")],
)
def test_the_command(tmp_path, ranks, n, more):
    case = problem("insulator", n, 5)
    write_matrix(tmp_path / "H.h5", case.h)
    write_matrix(tmp_path / "S.h5", case.s)
    options = ["--hamiltonian", "H.h5", "--overlap", "S.h5", "--project", "part=1-40"]
    run_chess("dos", *options, "--width", 0.1, *more.split(), ranks=ranks, cwd=tmp_path)
    energies, total, part = np.loadtxt(tmp_path / "dos.csv", delimiter=",", skiprows=1).T
    estimate = json.loads((tmp_path / "report.json").read_text())["errors"]["estimate"]
    exact = [case.density(energies, 0.1, functions) for functions in (slice(None), slice(40))]
    np.testing.assert_allclose([total, part], exact, rtol=0, atol=estimate * total.max())


@pytest.mark.parametrize("seed", range(12))
def test_the_estimate_holds(seed):
    over_estimate, over_allowed = dos_trial(seed, 160)
    assert over_estimate <= 3 and over_allowed <= 1
