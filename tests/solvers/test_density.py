"""The density kernel against dense SciPy and Bloch's theorem."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from problems import cluster, dense, exact_density, relative_error, with_spectrum

from chess_cli import InputError, ToleranceError, density_matrix

SMEARINGS = ["erf", "fermi", "mp1", "cold"]


def assert_right(result, exact, overlap, tolerance=1e-5):
    report, error = result.report, relative_error(result.matrix, exact.kernel)
    assert report["converged"]
    assert error <= tolerance
    assert error / 3 <= report["errors"]["estimate"] <= tolerance
    assert report["band_energy"] == pytest.approx(exact.band_energy, rel=tolerance / 10)
    count = float((dense(result.matrix) * dense(overlap).T).real.sum(dtype=np.longdouble))
    assert count == pytest.approx(exact.occupations.sum(), rel=tolerance / 10)
    assert report["errors"]["charge"] == pytest.approx(count - report["electrons"], abs=1e-10)
    assert report["bounds"][0] <= exact.energies[0] and exact.energies[-1] <= report["bounds"][1]


@pytest.fixture(scope="module")
def insulator():
    h, s, states = cluster(300, 1)
    return h - 0.3 * s, s, 2 * states


@pytest.fixture(scope="module")
def metal():
    h, s, _ = cluster(200, 2, splitting=0)
    return h - 0.5 * s, s, 171.0


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-9])
@pytest.mark.parametrize("method", ["series", "nested"])
def test_an_insulator_meets_the_tolerance(engine, insulator, method, tolerance):
    result = density_matrix(*insulator, method=method, tolerance=tolerance)
    exact, report = exact_density(*insulator), result.report
    assert_right(result, exact, insulator[1], tolerance)
    homo, lumo = exact.energies[insulator[2] // 2 - 1 :][:2]
    assert (report["homo"], report["lumo"]) == pytest.approx((homo, lumo), abs=2e-3)
    assert report["mu"] == pytest.approx((homo + lumo) / 2, abs=2e-3)
    assert (report["method"], report["engine"], report["warnings"]) == (method, engine, [])
    assert report["entropy_term"] is None
    assert (result.matrix != result.matrix.T).nnz == 0
    assert result.matrix.has_sorted_indices


def test_the_degree_and_the_fill_follow_the_tolerance(engine, insulator):
    loose, tight = (
        density_matrix(*insulator, method="series", tolerance=t).report for t in (1e-3, 1e-8)
    )
    assert loose["npl"] < tight["npl"]
    assert loose["nnz"] < tight["nnz"]
    assert tight["precision"] == "float64"
    assert loose["precision"] == ("float32" if engine == "block" else "float64")


def test_the_nested_degree_is_the_product_of_its_stages(insulator):
    report = density_matrix(*insulator).report
    assert report["method"] == "nested"
    assert report["npl"] == np.prod([stage["degree"] for stage in report["stages"]])


@pytest.mark.parametrize("smearing", SMEARINGS)
def test_every_smearing_gives_every_output(engine, metal, smearing):
    width = 0.04
    result = density_matrix(*metal, smearing=smearing, width=width, energy_kernel=True)
    exact = exact_density(*metal, smearing=smearing, width=width)
    assert_right(result, exact, metal[1])
    assert relative_error(result.energy_kernel, exact.energy_kernel) <= 1e-5
    assert result.mu == pytest.approx(exact.mu, abs=1e-5)
    x, f = (exact.energies - exact.mu) / width, exact.occupations / 2
    entropy = {
        "erf": np.exp(-x * x) / (2 * np.sqrt(np.pi)),
        "fermi": scipy.special.entr(np.abs(f)) + scipy.special.entr(np.abs(1 - f)),
        "mp1": (1 - 2 * x * x) * np.exp(-x * x) / (4 * np.sqrt(np.pi)),
        "cold": (x + 2**-0.5) * np.exp(-((x + 2**-0.5) ** 2)) / np.sqrt(2 * np.pi),
    }[smearing]
    term = -2 * width * entropy.sum()
    assert result.report["entropy_term"] == pytest.approx(term, abs=1e-6 * abs(exact.band_energy))
    assert result.report["free_energy"] == pytest.approx(exact.band_energy + term, rel=1e-6)


def test_methfessel_paxton_takes_the_root_nearest_erfs():
    h = np.diag([-1.0, -0.2, -0.2, -0.2, 0.2, 1.0])
    exact = exact_density(h, None, 8.05, smearing="mp1", width=0.08)
    result = density_matrix(h, None, 8.05, smearing="mp1", width=0.08)
    assert result.mu == pytest.approx(exact.mu, abs=1e-6)
    assert relative_error(result.matrix, exact.kernel) <= 1e-5


@pytest.mark.parametrize(("units", "hartree"), [("hartree", 1), ("rydberg", 2), ("ev", 27.211386)])
def test_a_temperature_is_fermi_smearing_in_the_units_of_h(metal, units, hartree):
    h, s, electrons = metal
    result = density_matrix(h * hartree, s, electrons, temperature=10_000, units=units)
    exact = exact_density(h * hartree, s, electrons, smearing="fermi", width=0.03166812 * hartree)
    assert_right(result, exact, s)


def test_a_cool_insulator_takes_the_nested_schedule(engine, insulator):
    result = density_matrix(*insulator, temperature=300)
    assert (result.report["method"], result.report["entropy_term"]) == ("nested", 0)
    assert_right(result, exact_density(*insulator), insulator[1])


def test_a_warm_insulator_has_mu_where_its_tails_balance(engine, insulator):
    exact = exact_density(*insulator, smearing="fermi", width=0.15)
    result = density_matrix(*insulator, smearing="fermi", width=0.15)
    assert_right(result, exact, insulator[1])
    assert result.mu == pytest.approx(exact.mu, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"method": "series"}, {"width": 0.05}, {"method": "lapack"}]
)
@pytest.mark.parametrize("above", [100, 120])
def test_mu_can_be_fixed(engine, insulator, options, above):
    h, s, _ = insulator
    energies = exact_density(*insulator).energies
    mu = 0.7 * energies[above - 1] + 0.3 * energies[above]
    result = density_matrix(h, s, mu=mu, **options)
    width = result.report["width"] if result.report["entropy_term"] is not None else None
    assert_right(result, exact_density(h, s, mu=mu, width=width), s)
    assert result.mu == mu


@pytest.mark.parametrize("method", ["auto", "series", "lapack"])
def test_a_complex_ring_is_not_transposed(engine, method):
    turn = np.roll(np.eye(3), 1, axis=1) * np.exp(0.3j)
    h, s = -turn - turn.conj().T, np.eye(3) + 0.1j * (turn - turn.conj().T)
    result = density_matrix(h, s, 4, energy_kernel=True, method=method)
    exact = exact_density(h, s, 4)
    assert relative_error(exact.kernel.T, exact.kernel) > 0.1
    assert_right(result, exact, s)
    assert relative_error(result.energy_kernel, exact.energy_kernel) <= 1e-5


def test_a_complex_cluster(engine):
    h, s, states = cluster(150, 3, complex_valued=True)
    result, exact = density_matrix(h, s, 2 * states), exact_density(h, s, 2 * states)
    assert_right(result, exact, s)
    assert (result.matrix != result.matrix.conj().T).nnz == 0
    assert result.populations == pytest.approx(np.diag(exact.kernel @ dense(s)).real, abs=1e-4)


@pytest.mark.parametrize("width", [None, 0.3])
def test_spin_can_be_told_in_three_ways(engine, insulator, width):
    h, s, electrons = insulator
    doubled = (scipy.sparse.block_diag([m, m]) for m in (h, s))
    one = density_matrix(h, s, electrons, width=width)
    two = density_matrix((h, h), s, electrons, width=width)
    big = density_matrix(*doubled, electrons, width=width, spin_degeneracy=1)
    for other in (two, big):
        assert other.mu == pytest.approx(one.mu, abs=2e-3)
        assert other.band_energy == pytest.approx(one.band_energy, rel=2e-6)
    assert relative_error(two.matrix[0] + two.matrix[1], dense(one.matrix)) <= 2e-5


@pytest.mark.parametrize("width", [None, 0.05])
def test_two_spins_share_one_mu_or_keep_a_moment(engine, width):
    up, s, states = cluster(80, 4)
    down = up + scipy.sparse.diags_array(np.where(np.arange(80) < 12, 3.0, 0))
    both = exact_density(
        *(scipy.sparse.block_diag(m) for m in ([up, down], [s, s])),
        2 * states - 4,
        width=width,
        per_state=1,
    )
    free = density_matrix((up, down), s, 2 * states - 4, width=width)
    assert relative_error(scipy.sparse.block_diag(free.matrix), both.kernel) <= 1e-5
    fixed = density_matrix((up, down), s, 2 * states - 4, moment=2, width=width)
    for kernel, h, count in zip(fixed.matrix, (up, down), (states - 1, states - 3), strict=True):
        assert (
            relative_error(kernel, exact_density(h, s, count, width=width, per_state=1).kernel)
            <= 1e-5
        )
    assert fixed.report["moment"] == pytest.approx(2, abs=1e-4)
    assert len(fixed.mu) == 2 and fixed.populations.shape == (2, 80)


def test_populations_by_function_and_by_atom(engine, insulator):
    atoms = np.arange(300) // 4
    result = density_matrix(*insulator, atoms=atoms)
    exact = np.diag(exact_density(*insulator).kernel @ dense(insulator[1]))
    assert result.populations == pytest.approx(exact, abs=5e-5)
    assert result.atom_populations == pytest.approx(exact.reshape(-1, 4).sum(axis=1), abs=1e-4)


def test_verify_gives_the_papers_measures(engine, insulator):
    result = density_matrix(*insulator, verify=True, method="series")
    errors, exact = result.report["errors"], exact_density(*insulator).kernel
    assert errors["lapack"] == pytest.approx(relative_error(result.matrix, exact), rel=1e-3)
    inside = (dense(result.matrix) - exact)[dense(result.matrix) != 0]
    assert errors["lapack_mean"] == pytest.approx(np.linalg.norm(inside) / len(inside), rel=1e-3)
    assert 0 < errors["round_trip"] < 1e-5


def test_nothing_large_is_diagonalised(engine, insulator, monkeypatch):
    sizes = [0]

    def watched(solver):
        def call(matrix, *arguments, **keywords):
            sizes.append(np.shape(matrix)[-1])
            return solver(matrix, *arguments, **keywords)

        return call

    exact = exact_density(*insulator)
    solvers = [
        (module, name) for module in (np.linalg, scipy.linalg) for name in ("eigh", "eigvalsh")
    ]
    for module, name in [*solvers, (scipy.linalg.lapack, "dsytrd")]:
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    assert_right(density_matrix(*insulator), exact, insulator[1])
    assert max(sizes) < 300
    density_matrix(*insulator, method="lapack")  # A diagonalisation would have been seen.
    assert max(sizes) == len(exact.energies) >= 300


def test_a_warm_step_keeps_the_inverse_root_only_for_the_same_overlap(engine, insulator):
    h, s, electrons = insulator
    first, changed = density_matrix(h, s, electrons), h + 0.05 * h @ h
    for overlap, kept in ((s, True), (1.01 * s, False)):
        second = density_matrix(changed, overlap, electrons, restart=first)
        assert_right(second, exact_density(changed, overlap, electrons), overlap)
        assert ("overlap" not in second.report["timings"]) == kept
    assert relative_error(pickle.loads(pickle.dumps(first)).matrix, dense(first.matrix)) == 0


def test_a_dry_run_predicts_and_stops(engine, insulator):
    result = density_matrix(*insulator, dry_run=True, method="series")
    real = density_matrix(*insulator, method="series").report
    assert result.matrix is None and not result.report["stages"]
    assert real["npl"] / 2 < result.report["prediction"]["npl"] < 2 * real["npl"]


def test_a_tolerance_below_rounding_is_an_error_that_keeps_the_result(insulator):
    with pytest.raises(ToleranceError, match="Use tolerance=1e-1") as caught:
        density_matrix(*insulator, tolerance=1e-17)
    assert not caught.value.report["converged"]
    assert relative_error(caught.value.result.matrix, exact_density(*insulator).kernel) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "electron count"),
        ({"electrons": 2, "mu": 0}, "not both"),
        ({"electrons": float("nan")}, "finite"),
        ({"electrons": -1}, "from 0 to 6"),
        ({"electrons": 2, "moment": 1}, "two spin channels"),
        ({"electrons": 2, "width": 0}, "above 0"),
        ({"electrons": 2, "width": 1, "temperature": 1}, "^temperature sets"),
        ({"electrons": 2, "smearing": "gauss"}, "one of: erf"),
        ({"electrons": 2, "method": "fast"}, "one of: auto"),
        ({"electrons": 2, "tolerance": 0}, "between 0 and 1"),
        ({"electrons": 2, "bounds": (1, 0)}, "lower number first"),
        ({"electrons": 2, "spin_degeneracy": 3}, "one of: 1, 2"),
        ({"electrons": 2, "overlap": np.eye(2)}, "one basis"),
        ({"electrons": 2, "atoms": [0, 1]}, "metadata"),
        ({"electrons": 2, "buffer_pattern": np.eye(3), "method": "nested"}, "Leave out"),
    ],
)
def test_bad_arguments_name_the_remedy(arguments, message):
    with pytest.raises(InputError, match=message):
        density_matrix(np.diag([0.0, 1, 2]), **arguments)


@pytest.mark.parametrize(("width", "warned"), [(0.02, False), (0.11, True), (0.15, True)])
def test_cold_smearing_says_when_the_gap_holds_no_exact_root(engine, width, warned):
    h, s = with_spectrum(np.r_[np.linspace(-1.5, -0.6, 30), np.linspace(0.6, 1.5, 30)], 0, 2)
    result = density_matrix(h, s, 60, smearing="cold", width=width, tolerance=1e-3)
    assert any("overfills" in warning for warning in result.report["warnings"]) == warned
    exact = exact_density(h, s, mu=result.mu, smearing="cold", width=width)
    assert abs(result.mu) < 0.3 and exact.occupations.sum() == pytest.approx(60, rel=1e-4)
    assert relative_error(result.matrix, exact.kernel) <= 1e-3
