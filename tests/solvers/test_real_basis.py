"""The sparse way through an ill-conditioned S, against Bloch's theorem."""

import numpy as np
from supercell import supercell

from chess_cli import density_matrix


def test_a_narrow_gap_after_a_rough_factor_passes_at_once(monkeypatch):
    monkeypatch.setenv("CHESS_ENGINE", "block")
    cell = supercell("silicon_dzvp", (3, 2, 2), shuffle=True)
    # This cell's band energy nearly cancels, and its check may then ask for float64 throughout.
    h, s = cell.matrix("H") - cell.matrix("S"), cell.matrix("S")
    result = density_matrix(h, s, cell.electrons, method="nested")
    reference, report = cell.reference(), result.report
    error = np.abs(result.matrix[:, reference["columns"]].toarray() - reference["kernel"]).max()
    assert error <= 1e-5 * np.abs(result.matrix.data).max()
    assert report["overlap"]["stages"][0]["name"].startswith("Rough")
    assert report["attempts"] == 1
    folds = [stage["precision"] for stage in report["stages"] if stage["name"].startswith("Fold")]
    assert "float32" in folds and folds[-1] == "float64"
