"""The sparse way through an ill-conditioned S, against Bloch's theorem."""

import numpy as np
from problems import cluster
from supercell import supercell

from chess_cli import density_matrix


def test_a_narrow_gap_after_a_rough_factor_passes_at_once(monkeypatch):
    monkeypatch.setenv("CHESS_ENGINE", "block")
    cell = supercell("silicon_dzvp", (3, 2, 2), shuffle=True)
    # This cell's band energy nearly cancels, and its check may then ask for float64 throughout.
    h, s = cell.matrix("H") - cell.matrix("S"), cell.matrix("S")
    result = density_matrix(h, s, cell.electrons, method="nested", energy_kernel=True)
    reference, report = cell.reference(), result.report
    error = np.abs(result.matrix[:, reference["columns"]].toarray() - reference["kernel"]).max()
    assert error <= 1e-5 * np.abs(result.matrix.data).max()
    assert report["overlap"]["stages"][0]["name"].startswith("Rough")
    assert report["attempts"] == 1
    assert report["stages"][-1]["precision"] == "float32"
    exact = reference["energy_kernel"] - reference["kernel"]
    error = np.abs(result.energy_kernel[:, reference["columns"]].toarray() - exact).max()
    assert error <= 1e-5 * np.abs(result.energy_kernel.data).max()


def test_a_resumed_job_keeps_its_method(monkeypatch, tmp_path):
    """One stage of the factor of S is a series too, which says nothing of the method."""
    monkeypatch.setenv("CHESS_ENGINE", "block")
    h, s, states = cluster(1200, 1, dimensions=1, condition=300, splitting=1.2)
    first, again = (density_matrix(h, s, 2 * states, checkpoint=tmp_path).report for _ in range(2))
    assert "Series in Q S Q" in again["resumed"]
    assert first["method"] == again["method"] == "nested"
