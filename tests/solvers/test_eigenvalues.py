"""Choosing eigenvalues, half occupation, and the error estimate."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from spectra import eigs_trial, engine, problem

from chess_cli import InputError, MachineError, ToleranceError, eigenvalues, read_matrix

LADDER = np.diag(np.arange(1.0, 13.0))
ENGINES = ["dense", "block"]


def assert_within_estimate(result, exact):
    error = np.abs(result.eigenvalues - exact[result.indices - 1]).max()
    assert error <= result.report["errors"]["estimate"]


@pytest.mark.parametrize(
    ("indices", "electrons", "expected"),
    [
        ("7", None, [7]),
        ("9-11, 1,5,10", None, [1, 5, 9, 10, 11]),
        ("2:3", None, [2, 3]),
        ("homo-2:lumo+2", 10, [3, 4, 5, 6, 7, 8]),
        ("HOMO - 1, LUMO", 10, [4, 6]),
        ("homo-lumo", 9, [5, 6]),
        ("1:homo", 4 + 1e-9, [1, 2]),
        ("lumo", 0, [1]),
        (4, None, [4]),
        (np.array([12, 3, 3]), None, [3, 12]),
    ],
)
def test_forms_of_indices(indices, electrons, expected):
    result = eigenvalues(LADDER, None, indices, electrons=electrons, refine=True)
    assert result.report["indices"] == expected
    np.testing.assert_allclose(result.eigenvalues, expected, atol=1e-10)


def test_one_electron_a_state():
    assert eigenvalues(LADDER, None, "homo", electrons=7, spin_degeneracy=1).indices == [7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either indices or interval"),
        ({"indices": "1", "interval": (0, 1)}, "not both"),
        ({"indices": "0"}, "from 1 to 12"),
        ({"indices": "1-99999999999"}, "no eigenvalue 99999999999"),
        ({"indices": "5-3"}, "lower index first"),
        ({"indices": "1,,2"}, "not understood"),
        ({"indices": "fermi"}, "'fermi' is not understood"),
        ({"indices": [1.5]}, "integers"),
        ({"indices": []}, "one or more"),
        ({"indices": "homo"}, "Give electrons"),
        ({"indices": "lumo", "electrons": 24}, "The HOMO is number 12"),
        ({"indices": "homo", "electrons": 25}, "from 0 to 24"),
        ({"interval": (2, 1)}, "lower number first"),
        ({"indices": "1", "width": 0}, "above 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        eigenvalues(LADDER, **options)


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_width_gives_the_mu_of_half_occupation(name, is_complex):
    case, width = problem("metal", 60, 1, is_complex), 0.02

    def excess(mu, index):
        return scipy.special.erfc((case.energies - mu) / width).sum() / 2 - (index - 0.5)

    with engine(name):
        result = eigenvalues(case.h, case.s, "1-60", width=width)
    roots = [scipy.optimize.brentq(excess, -3, 3, (index,)) for index in range(1, 61)]
    np.testing.assert_allclose(result.eigenvalues, roots, rtol=0, atol=width / 100)
    assert_within_estimate(result, case.energies)
    assert result.report["width"] == width and result.report["errors"]["tolerance"] is None


def test_the_papers_accuracy_on_bigdft_files(public):
    h, s = (
        read_matrix(next((public / "bigdft").glob(f"{name}_sparse-evals*")))
        for name in ("hamiltonian", "overlap")
    )
    exact = scipy.linalg.eigvalsh((h + h.T).toarray() / 2, s.toarray())
    result = eigenvalues(h, s, "151-156")
    assert np.abs(result.eigenvalues - exact[150:156]).mean() < 2.6e-3 / 27.211
    assert result.report["width"] is not None
    assert_within_estimate(result, exact)


def test_a_degenerate_level_is_refined_unless_the_series_is_asked_for():
    case = problem("lattice", 64)
    rough = eigenvalues(case.h, None, "29-36", method="series")
    assert np.abs(rough.eigenvalues).max() > 1e-4 * case.spread
    assert_within_estimate(rough, case.energies)
    np.testing.assert_allclose(eigenvalues(case.h, None, "29-36").eigenvalues, 0, atol=1e-7)


def test_the_series_narrows_its_width_to_meet_a_tolerance():
    h = np.diag([0, 0.5, 0.5003, 1])
    result = eigenvalues(h, None, "2-3", method="series", tolerance=1e-5)
    np.testing.assert_allclose(result.eigenvalues, [0.5, 0.5003], rtol=0, atol=1e-5)
    assert result.report["attempts"] > 1


def test_a_width_too_wide_for_the_tolerance():
    case, options = problem("metal", 60), {"width": 0.1, "tolerance": 1e-6}
    with pytest.raises(ToleranceError, match="Use refine") as caught:
        eigenvalues(case.h, case.s, "5-9", method="series", **options)
    assert not caught.value.report["converged"]
    assert_within_estimate(caught.value.result, case.energies)
    refined = eigenvalues(case.h, case.s, "5-9", **options)
    np.testing.assert_allclose(refined.eigenvalues, case.energies[4:9], rtol=0, atol=1e-6)


def test_a_hopeless_width_is_refused_with_its_degree():
    with pytest.raises(ToleranceError, match="degree of about"):
        eigenvalues(LADDER, None, "1", width=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"refine": True}, {"method": "lapack"}, {"method": "direct"}]
)
def test_intervals(options):
    case = problem("insulator", 80, 2)
    between = (case.energies[:-1] + case.energies[1:]) / 2
    for interval, first, last in [
        ((between[35], between[43]), 37, 44),
        ((-1e9, between[2]), 1, 3),
        ((between[77], 1e9), 79, 80),
        ((-0.1, 0.1), 1, 0),
        ((50, 60), 1, 0),
    ]:
        result = eigenvalues(case.h, case.s, interval=interval, **options)
        assert result.report["indices"] == list(range(first, last + 1))
        np.testing.assert_allclose(result.eigenvalues, case.energies[first - 1 : last], atol=2e-4)


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize(
    "options", [{}, {"vectors": True}, {"method": "lapack"}, {"method": "direct"}]
)
@pytest.mark.parametrize(
    "h", [np.array([[2.5]]), np.array([[0, 1j], [-1j, 0]]), 3 * np.eye(40), np.zeros((7, 7))]
)
def test_tiny_and_flat_matrices(h, options, name):
    with engine(name):
        result = eigenvalues(h, None, range(1, len(h) + 1), **options)
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(h), atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"refine": True}, {"method": "lapack"}, {"method": "direct"}]
)
def test_two_spins_have_their_own_homo(options):
    case = problem("metal", 70, 3)
    channels = [case.h - 0.1 * case.s, case.h + 0.1 * case.s]
    up, down = case.energies - 0.1, case.energies + 0.1
    filled = int((up <= np.sort([*up, *down])[60]).sum())
    result = eigenvalues(channels, case.s, "homo:lumo", electrons=61, **options)
    assert result.report["indices"] == [filled, filled + 1, 61 - filled, 62 - filled]
    assert result.report["spins"] == [1, 1, 2, 2]
    exact = [*up[filled - 1 : filled + 1], *down[60 - filled : 62 - filled]]
    np.testing.assert_allclose(result.eigenvalues, exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "nested", "direct", "lapack"])
@pytest.mark.parametrize(
    ("electrons", "spins", "values"),
    [(1, [1, 1, 2], [-0.5, 0.1, -0.2]), (3, [1, 2, 2], [0.1, -0.2, 0.3])],
)
def test_a_spin_that_is_empty_or_full_gives_the_levels_it_has(method, electrons, spins, values):
    atom = [np.diag([-0.5, 0.1]), np.diag([-0.2, 0.3])]
    result = eigenvalues(atom, None, "homo:lumo", electrons=electrons, method=method)
    assert result.report["spins"] == spins
    np.testing.assert_allclose(result.eigenvalues, values, atol=4e-5)
    with pytest.raises(InputError, match="no eigenvalue"):
        eigenvalues(atom, None, "homo-2:lumo", electrons=electrons, method=method)


def test_equal_spins_share_a_degenerate_level_evenly():
    h = np.diag([0.0, 1, 1, 2])
    assert eigenvalues([h, h], None, "homo", electrons=4).report["indices"] == [2, 2]


def test_the_report_and_verify():
    case = problem("insulator", 60, 4)
    result = eigenvalues(case.h, case.s, "28-33", width=0.02, verify=True)
    report = json.loads(json.dumps(result.report, allow_nan=False))
    differences = np.abs(result.eigenvalues - case.energies[27:33])
    assert report["errors"]["lapack"] == pytest.approx(differences.max())
    assert report["errors"]["lapack_mean"] == pytest.approx(differences.mean())
    assert report["errors"]["round_trip"] < 1e-10 and report["errors"]["polynomial"] < 1e-4
    assert report["bounds"][0] < case.energies[0] and report["bounds"][1] > case.energies[-1]
    assert report["overlap"]["npl"] > 0 and report["converged"] and report["nnz"] > 0
    planned = eigenvalues(case.h, case.s, "28-33", width=0.02, dry_run=True)
    assert planned.eigenvalues is None and not planned.report["stages"]
    assert planned.report["prediction"]["npl"] == pytest.approx(report["npl"], rel=0.1)


def test_a_job_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("chess_cli.choose.available_memory", lambda *_: 2**24)
    h = scipy.sparse.diags_array(np.arange(4000.0))
    with pytest.raises(MachineError, match="memory"):
        eigenvalues(h, None, "1-4000", vectors=True, dry_run=True)


@pytest.mark.parametrize("options", [{"width": 0.02}, {"refine": True}])
def test_a_checkpoint_spares_the_work(tmp_path, options):
    case = problem("metal", 120, 5)
    with engine("block"):
        first, again, other = (
            eigenvalues(case.h, case.s, indices, checkpoint=tmp_path, **options)
            for indices in ("58-62", "58-62", "70-72")
        )
    assert again.report["eigenvalues"] == first.report["eigenvalues"]
    assert again.report["work"]["gflop"] == [0] and again.report["resumed"]
    assert_within_estimate(other, case.energies)


@pytest.mark.parametrize("seed", range(24))
def test_the_estimate_holds(seed):
    over_estimate, over_allowed = eigs_trial(seed, 160)
    assert over_estimate <= 3 and over_allowed <= 1
