"""Every method and every command gives the same mu for the same levels."""

import numpy as np
import pytest
from command_line import chess, read_report  # noqa: F401
from problems import chemical_potential

from chess_cli import density_matrix, fermi_level, write_matrix

LEVELS = np.array([-1, -0.6, -0.2, -0.2, -0.2, 0.3, 0.8, 1])
METHODS = ["auto", "nested", "series", "lapack"]
ON_A_MESH = pytest.mark.parametrize("on_a_mesh", [False, True], ids=["molecule", "mesh"])


def every_mu(spins, electrons, on_a_mesh, **how):
    """That of `fermi_level`, and then that of each method of `density_matrix`."""
    h = [{(0, 0, 0): np.diag(each)} if on_a_mesh else np.diag(each) for each in spins]
    h, how = h if h[1:] else h[0], how | ({"kmesh": (3, 1, 1)} if on_a_mesh else {})
    results = [fermi_level(h, None, electrons, **how)]
    results += [density_matrix(h, None, electrons, method=method, **how) for method in METHODS]
    return np.array([result.report["mu"] for result in results], float)


@ON_A_MESH
@pytest.mark.parametrize(("electrons", "mu"), [(6, -0.2), (9, -0.2), (3, -0.6)])
def test_a_partly_filled_level_is_mu(on_a_mesh, electrons, mu):
    np.testing.assert_allclose(every_mu([LEVELS], electrons, on_a_mesh), mu, atol=2e-6)


@ON_A_MESH
def test_mu_is_the_middle_of_a_gap(on_a_mesh):
    np.testing.assert_allclose(every_mu([LEVELS], 10, on_a_mesh), 0.05, atol=2e-6)


@ON_A_MESH
@pytest.mark.parametrize("smearing", ["fermi", "cold"])
def test_a_smearing(on_a_mesh, smearing):
    found = every_mu([LEVELS], 6, on_a_mesh, smearing=smearing, width=0.02)
    np.testing.assert_allclose(found, chemical_potential(LEVELS, 3, smearing, 0.02), atol=2e-6)


@ON_A_MESH
def test_the_mu_of_an_empty_spin_lies_below_its_levels(on_a_mesh):
    up, down = every_mu([LEVELS, LEVELS + 0.1], 3, on_a_mesh, moment=3).T
    np.testing.assert_allclose(up, -0.2, atol=2e-6)
    np.testing.assert_allclose(down, down[0], atol=2e-6)
    assert down[0] < LEVELS[0] + 0.1


@pytest.mark.parametrize("command", [["fermi"], *(["foe", "--method", each] for each in METHODS)])
def test_the_commands(chess, tmp_path, monkeypatch, command):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    write_matrix("H.h5", np.diag(LEVELS))
    chess(*command, "--hamiltonian", "H.h5", "--electrons", 6, "--report", "report.json")
    assert read_report("report.json")["mu"] == pytest.approx(-0.2, abs=2e-6)
