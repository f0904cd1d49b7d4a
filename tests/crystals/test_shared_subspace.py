"""Bands of large cells from one subspace for all k, against dense SciPy at each k."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from large_cells import exact_bands, honeycomb, trial, twisted_bilayer
from launch import run_chess

import chess_cli
from chess_cli.levels import reduced_basis
from chess_cli.structure import Structure

K, M = np.array([2 / 3, 1 / 3, 0]), np.array([0.5, 0, 0])
# From Gamma to the Dirac point and on to M, and then general points, one far outside the zone.
POINTS = np.vstack((np.linspace(0 * K, K, 5), M, [[0.21, -0.37, 0], [3.4, -2.15, 0]]))


@pytest.fixture(scope="module")
def bilayer():
    h = twisted_bilayer(9)
    return h, exact_bands(h, None, POINTS), range(h.n // 2 - 3, h.n // 2 + 5)


@pytest.fixture(scope="module")
def semiconductor():
    """A gap of 1, an overlap, a smooth potential, and no positions."""
    return honeycomb(23, lambda x, side: 0.5 * side + 0.02 * np.cos(2 * np.pi * x[:, 0]), 0.15)


def assert_right(result, exact):
    error = np.abs(result.eigenvalues - exact[:, result.indices - 1]).max()
    assert error <= result.report["errors"]["estimate"] + 1e-13 <= 1e-8 * np.ptp(exact)


@pytest.mark.parametrize("has_positions", [True, False])
def test_bands_through_crossings_and_a_dirac_point(bilayer, has_positions):
    h, exact, bands = bilayer
    h = h if has_positions else replace(h, structure=Structure())
    result = chess_cli.bands(h, None, POINTS, bands, method="subspace")
    assert_right(result, exact)
    assert np.ptp(result.eigenvalues[4, 2:6]) < 1e-3 < np.ptp(result.eigenvalues[3, 2:6])
    # One point has its numbers from a factorisation, and all others are marked.
    inferred = result.report["inferred_kpoints"]
    assert len(inferred) == len(POINTS) - 1 and all(k in POINTS.tolist() for k in inferred)
    assert result.report["subspace_size"] < h.n / 2


def test_the_weights_of_a_layer(bilayer):
    h, _, bands = bilayer
    top, points = np.flatnonzero(h.structure.positions[:, 2] > 0)[::2], POINTS[-2:]
    result = chess_cli.bands(h, None, points, bands, projections={"top": top}, method="subspace")
    for k, weights in zip(points, result.weights["top"], strict=True):
        _, c = scipy.linalg.eigh(h.at(k).toarray(), subset_by_index=(bands[0] - 1, bands[-1] - 1))
        np.testing.assert_allclose(weights, (abs(c[top]) ** 2).sum(axis=0), atol=1e-4)


def test_two_spins_across_a_gap_on_two_ranks(semiconductor, tmp_path):
    up, s = semiconductor
    down = up.with_values(1.1 * up.values)
    chess_cli.write_matrix(tmp_path / "H.h5", [up, down])
    chess_cli.write_matrix(tmp_path / "S.h5", s)
    points, middle = POINTS[-4:], up.n // 2
    path = "; ".join(" ".join(map(str, k)) for k in points)
    words = ["--hamiltonian", "H.h5", "--overlap", "S.h5", "--method", "subspace", "--report", "-"]
    words += ["--kpath", path, "--indices", f"{middle - 1}-{middle + 2}"]
    report = json.loads(run_chess("bands", *words, ranks=2, cwd=tmp_path).stdout)
    exact = np.hstack([exact_bands(h, s, points)[:, middle - 2 : middle + 2] for h in (up, down)])
    assert np.abs(report["bands"] - exact).max() <= report["errors"]["estimate"] < 1e-7
    assert len(report["inferred_kpoints"]) == 2


def test_a_band_that_enters_an_interval_halfway_and_the_fermi_level(bilayer):
    h, on_the_path, _ = bilayer
    points = np.array(list(np.ndindex(4, 3, 1))) / (4, 3, 1)
    exact, width, middle = exact_bands(h, None, points), 0.02, h.n // 2
    interval = on_the_path[4, middle] + np.array([-0.2, 0.2])
    inside = ((exact > interval[0] - 5 * width) & (exact < interval[1] + 5 * width)).sum(axis=1)
    assert inside[0] == 0 < inside.max()
    options = {"kmesh": (4, 3, 1), "method": "subspace"}
    result = chess_cli.density_of_states(h, None, interval=interval, width=width, **options)
    peaks = np.exp(-(((result.energies[:, None] - exact.ravel()) / width) ** 2))
    expected = 2 * peaks.sum(axis=1) / (len(points) * width * np.pi**0.5)
    error = np.abs(result.density - expected).max() / expected.max()
    assert error <= result.report["errors"]["estimate"] and result.report["inferred_kpoints"]

    edges = chess_cli.fermi_level(h, None, h.n, **options)
    wanted = exact[:, middle - 1].max(), exact[:, middle].min()
    np.testing.assert_allclose((edges.homo, edges.lumo), wanted, atol=1e-6)


def test_a_projected_density_of_states_on_a_shifted_mesh(bilayer):
    h, on_the_path, _ = bilayer
    top, width = np.flatnonzero(h.structure.positions[:, 2] > 0)[::2], 0.02
    low, high = on_the_path[4, h.n // 2] + np.array([-0.3, 0.3])
    options = {"kmesh": (2, 2, 1), "kshift": (0.5, 0.5, 0), "projections": {"top": top}}
    result = chess_cli.density_of_states(
        h, None, interval=(low, high), width=width, method="subspace", **options
    )
    expected = 0
    for k in ([0.25, 0.25, 0], [0.25, 0.75, 0]):  # Time reversal gives the other two.
        levels, c = scipy.linalg.eigh(h.at(k).toarray(), subset_by_value=(low - 0.2, high + 0.2))
        peaks = np.exp(-(((result.energies[:, None] - levels) / width) ** 2))
        expected += peaks @ (abs(c[top]) ** 2).sum(axis=0) / (width * np.pi**0.5)
    error = np.abs(result.projected["top"] - expected).max() / expected.max()
    assert error <= result.report["errors"]["estimate"] and result.report["inferred_kpoints"]


def test_a_fast_band_among_flat_ones_is_not_missed():
    """At Gamma, many flat bands lie nearer to the wanted ones than the band that crosses them."""
    fast, _ = honeycomb(21, lambda x, side: 0 * side)
    flat = np.diag(np.linspace(0.025, 0.035, 200))
    h = {
        tuple(cell): scipy.linalg.block_diag(fast.in_cell(cell).toarray(), flat * (not cell.any()))
        for cell in fast.cells
    }
    with pytest.raises(chess_cli.ToleranceError, match="too far from H"):
        chess_cli.bands(h, None, POINTS, [fast.n // 2 + 102], method="subspace")


def with_more_orbitals(h, blocks):
    """`blocks` has their hoppings by cell. None of them touches the orbitals of `h`."""
    own = {tuple(cell): h.in_cell(cell) for cell in h.cells.tolist()}
    no_own, no_more = 0 * own[0, 0, 0], 0 * blocks[0, 0, 0]
    return {
        cell: scipy.sparse.block_diag((own.get(cell, no_own), blocks.get(cell, no_more)), "csc")
        for cell in {*own, *blocks}
    }


def test_a_wire_through_the_layers_is_not_missed():
    """Its band is far above the gap in the plane of the sheet, and the LUMO at Z."""
    sheet, _ = honeycomb(23, lambda x, side: 0.5 * side)
    hops = {(0, 0, 0): 0.6, (0, 0, 1): 0.15, (0, 0, -1): 0.15}
    h = with_more_orbitals(sheet, {cell: np.array([[hop]]) for cell, hop in hops.items()})
    points = np.vstack((POINTS[:6], [0, 0, 0.5]))
    lumo = chess_cli.bands(h, None, points, [sheet.n // 2 + 1], method="subspace").eigenvalues
    assert lumo[-1, 0] == pytest.approx(0.3)


def test_far_apart_members_of_a_huge_degenerate_level():
    sheet, _ = honeycomb(19, lambda x, side: 0.5 * side)
    h, middle = with_more_orbitals(sheet, {(0, 0, 0): np.zeros((400, 400))}), sheet.n // 2
    with pytest.raises(chess_cli.ToleranceError, match="too far from H"):
        chess_cli.bands(h, None, POINTS[:2], [middle + 100, middle + 300], method="subspace")


def test_more_ranks_than_k_points_which_all_equal_gamma(bilayer, tmp_path):
    h, exact, bands = bilayer
    chess_cli.write_matrix(tmp_path / "H.h5", h)
    words = ["--hamiltonian", "H.h5", "--method", "subspace", "--kpath", "0 0 0; 1 0 0"]
    words += ["--indices", bands[0], "--report", "-"]
    report = json.loads(run_chess("bands", *words, ranks=3, cwd=tmp_path).stdout)
    assert np.abs(report["bands"] - exact[0, bands[0] - 1]).max() <= report["errors"]["estimate"]


def test_an_overlap_that_is_indefinite_at_one_k_point_is_named():
    h, _ = honeycomb(23, lambda x, side: 0.3 * side)
    hop = scipy.sparse.csc_array(([0.6], ([0], [0])), (h.n, h.n))
    s = {(0, 0, 0): scipy.sparse.eye_array(h.n), (1, 0, 0): hop, (-1, 0, 0): hop}
    with pytest.raises(chess_cli.InputError, match=r"not positive definite at k = \(0.5, 0, 0\)"):
        chess_cli.bands(h, s, [0 * M, K, M], range(528, 532), method="subspace")


def test_the_fermi_level_from_gamma_alone(semiconductor):
    h, s = semiconductor
    options = {"electrons": h.n, "kmesh": (1, 1, 1), "method": "subspace"}
    result = chess_cli.bands(h, s, [0 * M, M / 9], "homo:lumo", **options)
    exact = exact_bands(h, s, [0 * M, M / 9])[:, h.n // 2 - 1 : h.n // 2 + 1]
    assert result.report["mu"] == pytest.approx((exact[:, 0].max() + exact[:, 1].min()) / 2)


def test_auto_goes_on_by_another_method_if_no_subspace_serves(bilayer, monkeypatch, caplog):
    """Positions that belong to other atoms put wrong phases into H(k)."""
    h, exact, bands = bilayer
    wrong = np.random.default_rng(0).permutation(h.structure.positions)
    h = replace(h, structure=replace(h.structure, positions=wrong))
    methods = chess_cli.levels.solve.METHODS
    cheap = {"cost": lambda job: chess_cli.choose.Cost(0.01, 0), "least": lambda job: 0.0}
    monkeypatch.setitem(methods, "subspace", replace(methods["subspace"], **cheap))
    caplog.set_level(logging.INFO, "chess_cli")
    result = chess_cli.bands(h, None, POINTS[-3:], bands)
    assert_right(result, exact[-3:])
    assert 'method="subspace" hands over' in caplog.text
    assert "inferred_kpoints" not in result.report


def test_a_wrong_number_is_caught_by_the_factorisations(bilayer, monkeypatch):
    h, exact, bands = bilayer
    counts = reduced_basis.Found.counts
    monkeypatch.setattr(
        reduced_basis.Found, "counts", lambda found: [(e, n + 1) for e, n in counts(found)]
    )
    result = chess_cli.bands(h, None, POINTS[-2:], bands, method="subspace")
    assert_right(result, exact[-2:])
    assert result.report["inferred_kpoints"] == []


@pytest.mark.parametrize("seed", [6, 19, 21])
def test_random_cells(seed):
    line, is_fault = trial(seed)
    assert "points inferred" in line and not is_fault


def test_one_k_point_has_nothing_to_share(bilayer):
    with pytest.raises(chess_cli.InputError, match="does not apply"):
        chess_cli.eigenvalues(bilayer[0], None, [1], kpoint=K, method="subspace")
