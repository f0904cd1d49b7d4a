"""What a run is forecast to take depends on the system, and not on chance."""

import numpy as np
from supercell import supercell

from chess_cli import density_matrix


def test_the_order_of_the_atoms_hardly_changes_the_forecast():
    cell = supercell("water", (2, 2, 2))
    h, s = cell.matrix("H"), cell.matrix("S")
    forecasts = []
    # In the last three orders, eight random vectors miscount the states by over two deviations.
    for seed in (0, 48, 67, 106):
        order = np.random.default_rng(seed).permutation(cell.n)
        shuffled = (m[order][:, order] for m in (h, s))
        report = density_matrix(*shuffled, cell.electrons, dry_run=True).report
        assert (report["method"], report["engine"]) == ("nested", "block")
        forecasts.append(report["prediction"]["seconds"])
    assert max(forecasts) < 2 * min(forecasts)
