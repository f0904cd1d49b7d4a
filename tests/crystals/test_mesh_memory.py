"""The memory that a mesh takes, its forecast, and meshes that are too large."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from command_line import read_report
from lattices import lattice
from launch import run_chess

import chess_cli
from chess_cli import InputError, MachineError, PeriodicMatrix, write_matrix

CELLS = np.array(list(np.ndindex(11, 11, 11))) - 5
HOPPINGS = -np.exp(-np.linalg.norm(CELLS, axis=1))
FAR_REACHING = PeriodicMatrix.from_cells(CELLS, HOPPINGS.reshape(-1, 1, 1))


@pytest.mark.parametrize(
    "solve", [chess_cli.fermi_level, chess_cli.density_matrix, chess_cli.density_of_states]
)
def test_memory_does_not_grow_as_kpoints_times_cells(solve):
    options = {"electrons": 1, "width": 0.1, "threads": 1, "method": "lapack"}
    solve(FAR_REACHING, kmesh=(2, 2, 2), **options)  # The imports are not to count.
    tracemalloc.start()
    try:
        report = solve(FAR_REACHING, kmesh=(20, 20, 20), **options).report
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16 * len(CELLS) * report["kpoints_solved"] / 4
    grid = np.zeros((20, 20, 20))
    grid[tuple(CELLS.T)] = HOPPINGS
    band = np.fft.fftn(grid).real
    mu = scipy.optimize.brentq(lambda mu: scipy.special.erfc((band - mu) / 0.1).mean() - 1, -30, 30)
    if solve is chess_cli.density_of_states:  # Its Fermi level is that of zero temperature.
        mu = np.median(band)
    assert report["mu"] == pytest.approx(mu)


@pytest.mark.parametrize("many", ["cells", "vectors"])
def test_the_forecast_of_memory(tmp_path, monkeypatch, many):
    monkeypatch.chdir(tmp_path)
    h = lattice(n=32).h[0]
    wide = PeriodicMatrix.from_cells(list(h), list(h.values()))
    write_matrix("H.h5", FAR_REACHING if many == "cells" else wide)
    job = "--hamiltonian H.h5 --electrons 1 --width 0.1 --kmesh 28 28 28 --threads 1"
    run_chess("foe", *job.split())
    report = read_report()
    assert 0.7 < report["prediction"]["memory_bytes"] / report["peak_memory_bytes"] < 1.5


def test_a_mesh_beyond_the_limit():
    with pytest.raises(InputError, match="64,000,000 points, and the limit is 20,000,000"):
        chess_cli.fermi_level(FAR_REACHING, None, 1, kmesh=(400, 400, 400), dry_run=True)


def test_a_mesh_whose_levels_do_not_fit(monkeypatch):
    monkeypatch.setattr("chess_cli.choose.available_memory", lambda *_: 2**25)
    with pytest.raises(MachineError, match="coarser"):
        chess_cli.fermi_level(*lattice().given, 6, kmesh=(60, 60, 60), threads=1)
    assert chess_cli.fermi_level(*lattice().given, 6, kmesh=(6, 6, 6), threads=1).gap > 0
