"""Textbook models at k-points where the hoppings cancel, so that H(k) is next to nothing."""

import numpy as np
import pytest
from command_line import read_report
from lattices import Lattice, assert_cells, mesh_points

import chess_cli
from chess_cli import PeriodicMatrix, read_matrix, write_matrix

HOME, DIRAC = (0, 0, 0), (1 / 3, 2 / 3, 0)
#: The hoppings (R, i, j, t), a mesh, and its point at which they cancel.
MODELS = {
    "graphene": (
        [(HOME, 0, 1, -2.7), ((1, 0, 0), 1, 0, -2.7), ((0, 1, 0), 1, 0, -2.7)],
        (3, 3, 1),
        DIRAC,
    ),
    "chain": ([((1, 0, 0), 0, 0, -2.7)], (4, 1, 1), (1 / 4, 0, 0)),
    "node at Gamma": ([(HOME, 0, 1, -2.7), ((1, 0, 0), 1, 0, 2.7)], (4, 1, 1), HOME),
}
#: A model, its on-site energy, and what is left at the node, as of hoppings that were rounded.
CASES = [("graphene", 0, 0), ("graphene", 0.7, 1e-9), ("chain", 0, 0), ("node at Gamma", 0, 1e-11)]
each_case = pytest.mark.parametrize(("name", "site", "rest"), CASES)


def model(name, site=0, rest=0):
    hoppings, mesh, node = MODELS[name]
    n = 1 if name == "chain" else 2
    h = {HOME: site * np.eye(n) + rest * (1 - np.eye(n))}
    for cell, i, j, t in hoppings:
        h.setdefault(cell, np.zeros((n, n)))[i, j] += t
        h.setdefault(tuple(-c for c in cell), np.zeros((n, n)))[j, i] += t
    return Lattice([h], {cell: np.eye(n) * (cell == HOME) for cell in h}), n, mesh, node


@each_case
@pytest.mark.parametrize(
    ("method", "temperature", "fixed"),
    [
        ("auto", None, "electrons"),
        ("auto", None, "mu"),
        ("auto", 300, "electrons"),
        ("series", None, "electrons"),
        ("series", 300, "mu"),
        ("lapack", None, "mu"),
        ("lapack", 300, "electrons"),
    ],
)
def test_the_node_is_half_filled(name, site, rest, method, temperature, fixed):
    case, n, mesh, _ = model(name, site, rest)
    levels = case.states(mesh_points(mesh))[0]
    f = 1 - np.sign((levels - site).round(6))  # No other level is within 100 kT.
    options = {fixed: n if fixed == "electrons" else site, "temperature": temperature}
    result = chess_cli.density_matrix(case.h[0], kmesh=mesh, method=method, units="ev", **options)
    pattern = {cell: (case.h[0][cell] != 0) | (case.s[cell] != 0) for cell in case.s}
    exact = {cell: block * pattern[cell] for cell, block in case.kernel(mesh, f).items()}
    assert_cells(result.matrix, exact, 1e-5)
    assert result.band_energy == pytest.approx((f * levels).sum() / np.prod(mesh), rel=1e-6)
    assert result.mu == pytest.approx(site, abs=1e-5)


@each_case
@pytest.mark.parametrize("method", ["series", "nested", "direct", "lapack"])
def test_the_bands_meet_at_the_node(name, site, rest, method):
    case, n, mesh, node = model(name, site, rest)
    fermi = chess_cli.fermi_level(case.h[0], None, n, kmesh=mesh, method=method)
    assert fermi.mu == pytest.approx(site, abs=1e-6)
    assert fermi.gap == 0 and fermi.report["metallic"]
    path = [node, (0.1, 0, 0)]
    bands = chess_cli.bands(case.h[0], None, path, method=method)
    np.testing.assert_allclose(bands.eigenvalues, case.states(path)[0][0], atol=1e-7)
    levels = chess_cli.eigenvalues(case.h[0], None, [1], kpoint=node, method=method)
    # A series gives the paper's half occupation, which is held only to the error that it states.
    error = levels.report["errors"]["estimate"] if method == "series" else 1e-8
    assert levels.eigenvalues == pytest.approx([site - rest], abs=error)


@each_case
def test_the_default_width_is_that_of_all_bands(name, site, rest):
    case, _, mesh, _ = model(name, site, rest)
    by_series, by_lapack = (
        chess_cli.density_of_states(case.h[0], kmesh=mesh, method=method)
        for method in ("series", "lapack")
    )
    width = by_series.report["width"]
    assert width == by_lapack.report["width"] > 1e-3
    exact = 2 * case.density(mesh, by_series.energies, width)[0]
    np.testing.assert_allclose(by_series.density, exact, atol=1e-2 * exact.max())


@pytest.mark.parametrize("smearing", [[], ["--temperature", "300"]])
def test_graphene_by_the_command(chess, tmp_path, monkeypatch, smearing):
    monkeypatch.chdir(tmp_path)
    h = model("graphene")[0].h[0]
    write_matrix("H.h5", PeriodicMatrix.from_cells(list(h), list(h.values())), units="ev")
    foe = "foe", "--hamiltonian", "H.h5", "--electrons", "2", *smearing
    chess(*foe, "--kmesh", "3", "3", "1")
    # A third of the mean of |1 + exp(i a) + exp(i b)|, which is 3 once, sqrt(3) six times, else 0.
    bond = read_matrix("K.h5", details=True).periodic[0].in_cell(HOME)[0, 1]
    assert bond == pytest.approx((3 + 6 * 3**0.5) / 27, abs=1e-5)
    chess(*foe, "--kpoint", "1/3", "2/3", "0")
    np.testing.assert_allclose(read_matrix("K.h5").toarray(), np.eye(2), atol=1e-5)
    assert read_report()["gap"] is None
