"""Meshes that are moved from Gamma, against plain loops over all their points in SciPy."""

import numpy as np
import pytest
from command_line import read_report
from lattices import Lattice, assert_cells, lattice, mesh_points
from launch import run_chess
from test_crystal_commands import SYSTEM, folder, write  # noqa: F401

import chess_cli
from chess_cli import InputError, Solver, read_matrix

HALF, GENERAL, WIDTH = (0.5, -0.5, 0), (0.25, 0.5, -0.3), 0.2
COMPLEX, KINDS = ("complex", "spinors"), ("real", "spins", "complex", "spinors")


def case_of(kind, seed=0):
    case = lattice(seed, gap=False, spins=1 + (kind == "spins"), is_complex=kind in COMPLEX)
    if kind != "spinors":
        return case
    u = np.kron(np.eye(3), [[0, 1], [-1, 0]])
    h, s = ({R: (m + u @ m.conj() @ u.T) / 2 for R, m in each.items()} for each in case.given)
    return Lattice([h], s)


def check_kernels(solver, case, shape, shift, **options):
    """Returns the report."""
    options |= {"kmesh": shape, "kshift": shift, "width": WIDTH, "spin_degeneracy": 1}
    result = solver.density_matrix(case.given[0], 3, energy_kernel=True, **options)
    mu, f = case.filled(shape, 3, 1, "erf", WIDTH, shift)
    levels = case.states(mesh_points(shape, shift))[0]
    assert result.mu == pytest.approx(mu, abs=1e-6)
    for found, weights in (result.matrix, f), (result.energy_kernel, f * levels):
        # Time reversal makes some elements of H and S zero, and the result has no entry there.
        exact = {R: m * (case.s[R] != 0) for R, m in case.kernel(shape, weights, shift).items()}
        assert_cells(found, exact, 1e-5)
    assert result.band_energy == pytest.approx((f * levels).sum() / np.prod(shape), abs=1e-5)
    return result.report


def check_density(solver, case, shape, shift, **options):
    options |= {"kmesh": shape, "kshift": shift, "width": WIDTH, "spin_degeneracy": 1}
    dos = solver.density_of_states(case.given[0], projections={"a": [0]}, tolerance=1e-4, **options)
    for found, functions in (dos.density, slice(None)), (dos.projected["a"], [0]):
        exact = case.density(shape, dos.energies, WIDTH, functions, shift)
        np.testing.assert_allclose(np.atleast_2d(found), exact, atol=1e-4 * dos.density.max())


@pytest.mark.parametrize("method", ["lapack", "series"])
@pytest.mark.parametrize("shift", [HALF, GENERAL])
@pytest.mark.parametrize("kind", KINDS)
def test_kernels_and_the_density_of_states(kind, shift, method):
    case, shape = case_of(kind), (3, 1, 1)
    report = check_kernels(Solver(case.s), case, shape, shift, method=method)
    check_density(Solver(case.s), case, shape, shift, method=method)
    is_paired = shift == HALF and kind != "complex"
    assert report["kshift"] == list(shift) and not report["warnings"]
    assert (report["time_reversal"], report["kpoints_solved"]) == (is_paired, 3 - is_paired)


@pytest.mark.parametrize("seed", range(16))
def test_random_meshes(seed):
    rng, case = np.random.default_rng(seed), case_of(KINDS[seed % 4], seed)
    shape, shift = rng.integers(1, 5, 3), rng.choice([0, 0.5, -0.5, 1.5, -1, rng.normal()], 3)
    check_kernels(Solver(case.s), case, shape, shift, method="lapack")
    check_density(Solver(case.s), case, shape, shift, method="lapack")


@pytest.mark.parametrize("method", ["lapack", "direct"])
@pytest.mark.parametrize("shift", [HALF, GENERAL])
def test_the_fermi_level_alone_and_with_bands(shift, method):
    case, shape = case_of("real"), (2, 2, 1)
    options = {"kmesh": shape, "kshift": shift, "width": WIDTH, "method": method}
    mu = pytest.approx(case.filled(shape, 5, 2, "erf", WIDTH, shift)[0], abs=1e-6)
    assert chess_cli.fermi_level(*case.given, 5, **options).mu == mu
    assert chess_cli.bands(*case.given, [(0, 0, 0)], electrons=5, **options).report["mu"] == mu


@pytest.mark.parametrize("kind", ["real", "spinors"])
@pytest.mark.parametrize("keeps", [False, True])
def test_one_solver_and_one_checkpoint_keep_meshes_apart(kind, keeps, tmp_path):
    """The last two meshes of one point have matrices that differ only in their imaginary parts."""
    case = case_of(kind)
    solver, options = Solver(case.s, method="series"), {"checkpoint": tmp_path if keeps else None}
    for shift in (0, 0, 0), HALF, (0.25, 0, 0), (-0.25, 0, 0):
        check_kernels(solver, case, (1, 1, 1), shift, **options)
        check_density(solver, case, (1, 1, 1), shift, **options)


def test_a_whole_step_comes_with_a_warning():
    case = case_of("real")
    report = check_kernels(Solver(case.s), case, (2, 2, 2), (1, 1, 1))
    assert "moves nothing" in report["warnings"][0] and report["time_reversal"]


@pytest.mark.parametrize(
    "function", ["density_matrix", "density_of_states", "fermi_level", "bands"]
)
def test_bad_shifts_in_python(function):
    options = {"electrons": 6} | ({"kpath": [(0, 0, 0)]} if function == "bands" else {})
    call, given = getattr(chess_cli, function), lattice().given
    with pytest.raises(InputError, match="Give kmesh too"):
        call(*given, kshift=HALF, **options)
    for shift in 0.5, (0.5, 0.5), (np.nan, 0, 0), (0, np.inf, 0), "half", (1j, 0, 0):
        with pytest.raises(InputError, match="three parts of a step"):
            call(*given, kmesh=(2, 2, 2), kshift=shift, **options)


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_complex_kernel_of_a_real_crystal_is_written(chess, ranks):
    case, shape, shift = case_of("real"), (3, 2, 1), (1 / 3, -0.5, 0)
    write(case.h, case.s, electrons=5)
    words = ["foe", *SYSTEM, "--kshift", "1/3", "-1/2", 0, "--kmesh", *shape, "--width", WIDTH]
    run_chess(*words, ranks=ranks) if ranks else chess(*words)
    exact = case.kernel(shape, case.filled(shape, 5, 2, "erf", WIDTH, shift)[1], shift)
    assert_cells(tuple(read_matrix("K.h5", details=True).periodic), exact, 1e-8)


@pytest.mark.parametrize(
    "command", [["foe"], ["fermi"], ["dos"], ["bands", "--kpath", "G 0 0 0, X 1/2 0 0"]]
)
def test_the_commands(chess, command):
    case = lattice()
    write(case.h, case.s, electrons=6)
    words = [*command, *SYSTEM, "--kshift", "1/2", 0.5]
    assert "2 x 2 x 1 shifted by (0.5, 0.5, 0) steps" in chess(*words, 0, "--kmesh", 2, 2, 1).out
    assert read_report()["kshift"] == [0.5, 0.5, 0]
    assert "Give --kmesh too" in chess(*words, 0, code=2).err
    assert "not finite" in chess(*words, "nan", "--kmesh", 2, 2, 1, code=2).err
