"""A smearing on full matrices."""

import numpy as np
import pytest
from launch import run_python
from problems import cluster, exact_density, relative_error

import chess_cli
from chess_cli.chebyshev.quadrature import Quadrature

N, TOLERANCE = 1100, 1e-5


@pytest.fixture(autouse=True)
def full_matrices(monkeypatch):
    monkeypatch.setenv("CHESS_ENGINE", "dense")


def problem(splitting=0.0, **how):
    h, s, states = cluster(N, 3, dimensions=3, splitting=splitting, filled=0.15, **how)
    return h.toarray(), s.toarray(), 2 * states


def solved(h, s, electrons, **how):
    result = chess_cli.density_matrix(h, s, electrons, method="nested", energy_kernel=True, **how)
    exact = exact_density(h, s, electrons, **how)
    assert relative_error(result.matrix, exact.kernel) < TOLERANCE
    assert relative_error(result.energy_kernel, exact.energy_kernel) < TOLERANCE
    assert result.report["band_energy"] == pytest.approx(exact.band_energy, rel=TOLERANCE / 10)
    return result.report, exact


@pytest.mark.parametrize("smearing", ["fermi", "erf", "mp1", "cold"])
def test_every_smearing(smearing):
    report, exact = solved(*problem(), smearing=smearing, width=2e-3)
    assert report["attempts"] == 1
    assert report["mu"] == pytest.approx(exact.mu, abs=1e-7)


def test_the_entropy_at_a_given_mu():
    h, s, _ = problem(condition=300)
    mu = exact_density(h, s, 301, smearing="fermi", width=1e-3).mu
    report, exact = solved(h, s, None, mu=mu, smearing="fermi", width=1e-3)
    f = np.clip(exact.occupations / 2, 1e-300, 1 - 1e-16)
    assert report["entropy_term"] == pytest.approx(
        2e-3 * (f @ np.log(f) + (1 - f) @ np.log1p(-f)), rel=1e-4
    )


def test_the_work_grows_no_faster_than_the_logarithm_of_one_over_the_temperature():
    warm, cold = (solved(*problem(), smearing="fermi", width=kt)[0] for kt in (1e-3, 1e-5))
    span = np.ptp(warm["bounds"])
    growth = np.log(span / 1e-5) / np.log(span / 1e-3)
    assert 0 < cold["work"]["gflop"][0] <= growth * warm["work"]["gflop"][0]


def test_a_smearing_inside_a_gap_finds_its_edges():
    h, s, electrons = problem(splitting=2.0)
    report, exact = solved(h, s, electrons, smearing="fermi", width=1e-4)
    edges = exact.energies[electrons // 2 - 1 :][:2]
    assert [report["homo"], report["lumo"]] == pytest.approx(edges, abs=1e-3 * np.ptp(edges))


def test_a_wrong_estimate_of_the_count_does_no_harm(monkeypatch):
    counts_below = Quadrature.counts_below
    monkeypatch.setattr(Quadrature, "counts_below", lambda *a: 0.3 * counts_below(*a))
    h, s, electrons = problem()
    mu = exact_density(h, s, electrons, smearing="fermi", width=2e-3).mu
    report, exact = solved(h, s, None, mu=mu, smearing="fermi", width=2e-3)
    assert report["electrons"] == pytest.approx(exact.occupations.sum(), rel=TOLERANCE / 10)


ON_RANKS = """
    from mpi4py import MPI
    from problems import cluster, exact_density, relative_error
    from chess_cli import density_matrix

    h, s, states = cluster(550, 3, splitting=0, filled=0.15, complex_valued=True)
    how = {"smearing": "fermi", "width": 2e-3}
    result = density_matrix(h, s, 2 * states, method="nested", comm=MPI.COMM_WORLD, **how)
    assert relative_error(result.matrix, exact_density(h, s, 2 * states, **how).kernel) < 1e-5
"""


def test_a_complex_metal_on_two_ranks():
    run_python(ON_RANKS, ranks=2, env={"OPENBLAS_NUM_THREADS": 1, "CHESS_ENGINE": "dense"})
