"""Insulators with a few levels at mu: every element against SciPy, and the work that it takes."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from guests import insulator, wire, with_guests
from launch import run_python
from problems import chemical_potential, cluster, dense, exact_density, occupation, relative_error

from chess_cli import Solver, density_matrix

N, TOLERANCE = 300, 1e-5
ROOM = {"smearing": "fermi", "width": 9.5e-4}
LEVELS = [-0.05, -1e-3, 0, 2e-3, 0.04]


def nested(h, s, electrons=None, **how):
    return density_matrix(h, s, electrons, method="nested", **how)


def work(result):
    return sum(result.report["work"]["gflop"])


def assert_exact(result, kernel, tolerance=TOLERANCE):
    """The kernel meets the tolerance, and its stated error is not far below the true one."""
    spins = result.matrix if np.ndim(kernel) == 3 else [result.matrix]
    error = relative_error(np.array([dense(each) for each in spins]), kernel)
    assert error < tolerance
    assert error < max(2 * result.report["errors"]["estimate"], tolerance / 10)


def assert_filled_one_by_one(result, least, most):
    assert result.report["method"] == "nested" and result.report["attempts"] == 1
    assert least <= result.report["window_levels"] <= most


def solved(h, s, electrons, **how):
    """With K, W, the count and the band energy confirmed."""
    result = nested(h, s, electrons, energy_kernel=True, **how)
    exact = exact_density(h, s, electrons, **how)
    assert_exact(result, exact.kernel)
    assert relative_error(result.energy_kernel, exact.energy_kernel) < TOLERANCE
    count = np.vdot(dense(s), dense(result.matrix)).real
    assert count == pytest.approx(exact.occupations.sum(), rel=TOLERANCE / 10)
    assert result.report["band_energy"] == pytest.approx(exact.band_energy, rel=TOLERANCE / 10)
    return result, exact


@pytest.mark.parametrize("smearing", ["fermi", "erf", "mp1", "cold"])
def test_every_smearing(engine, smearing):
    result, exact = solved(*with_guests(insulator(N), LEVELS), N + 5, smearing=smearing, width=1e-3)
    assert_filled_one_by_one(result, 3, 5)
    assert result.report["mu"] == pytest.approx(exact.mu, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_random_guests(engine, seed):
    """Up to eight levels, from 1e-6 to 1e-2 apart, in real and complex hosts, cold and warm."""
    random = np.random.default_rng(seed)
    m, spacing = int(random.integers(2, 9)), 10 ** random.uniform(-6, -2)
    guests = random.uniform(-0.1, 0.1) + spacing * np.cumsum(random.uniform(0.5, 1.5, m))
    host = insulator(N, seed, complex_valued=seed % 3 == 0)
    h, s = with_guests(host, guests, coupling=10 ** random.uniform(-4, -1.5))
    result, _ = solved(h, s, N + 2 * int(random.integers(1, m)), **(ROOM if seed % 2 else {}))
    assert_filled_one_by_one(result, 0, N / 4)  # The window may reach into the host's bands.


def test_a_clean_gap_has_no_levels_in_the_window(engine):
    assert_filled_one_by_one(solved(*insulator(N), N)[0], 0, 0)


@pytest.mark.parametrize("how", [{}, ROOM], ids=["cold", "smeared"])
def test_a_given_mu(engine, how):
    h, s = with_guests(insulator(N), LEVELS, coupling=2e-3)
    assert_filled_one_by_one(solved(h, s, None, mu=-5e-4, **how)[0], 2, 5)


def test_a_fractional_count_with_a_smearing(engine):
    assert_filled_one_by_one(solved(*with_guests(insulator(N), LEVELS), N + 4.3, **ROOM)[0], 3, 5)


@pytest.mark.parametrize(
    ("guests", "electrons", "shares"),
    [([-0.05, 0, 0.04], 2.6, [2, 0.6, 0]), ([-0.05, 0, 0, 0], 4, [2, 2 / 3, 2 / 3, 2 / 3])],
    ids=["fractional", "degenerate"],
)
def test_a_partly_filled_level_at_zero_temperature(engine, guests, electrons, shares):
    # Only guests that the host does not shift stay degenerate. They are mixed among themselves.
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(len(guests),) * 2))[0]
    coupling = 0.02 * (len(set(guests)) == len(guests))
    h, s = with_guests(insulator(N), turn * guests @ turn.T, coupling)
    energies, c = scipy.linalg.eigh(dense(h), dense(s))
    f = np.concatenate([np.full(N // 2, 2), shares, np.zeros(N // 2)])
    result = nested(h, s, N + electrons)
    assert_exact(result, c * f @ c.T)
    assert_filled_one_by_one(result, len(guests) - 2, len(guests))
    assert result.report["mu"] == pytest.approx(energies[N // 2 + 1], abs=1e-6)


def two_spins():
    (up, s), (down, _) = (with_guests(insulator(N), np.add(LEVELS, x)) for x in (-7e-4, 7e-4))
    return [up, down], s


@pytest.mark.parametrize("how", [{}, ROOM], ids=["cold", "smeared"])
def test_two_spins_with_one_mu(engine, how):
    h, s = two_spins()
    both = (scipy.sparse.block_diag(each) for each in (h, [s, s]))
    exact, n = exact_density(*both, N + 5, per_state=1, **how), s.shape[0]
    result = nested(h, s, N + 5, **how)
    assert_exact(result, np.array([exact.kernel[:n, :n], exact.kernel[n:, n:]]))
    assert_filled_one_by_one(result, 2, 10)


@pytest.mark.parametrize("how", [{}, ROOM], ids=["cold", "smeared"])
def test_two_spins_with_a_moment(engine, how):
    h, s = two_spins()
    exact = [exact_density(h[spin], s, N / 2 + 3 - spin, per_state=1, **how) for spin in (0, 1)]
    result = nested(h, s, N + 5, moment=1, **how)
    assert_exact(result, np.array([each.kernel for each in exact]))
    assert_filled_one_by_one(result, 4, 10)
    assert result.report["mu"] == pytest.approx([each.mu for each in exact], abs=1e-6)


def test_a_pattern(engine):
    h, s = with_guests(insulator(N), LEVELS)
    exact, wanted = exact_density(h, s, N + 5, **ROOM).kernel, dense(h @ h) != 0
    result = nested(h, s, N + 5, pattern=scipy.sparse.csc_array(wanted), **ROOM)
    assert result.matrix.nnz == wanted.sum()
    assert relative_error(result.matrix, exact * wanted) < TOLERANCE
    assert_filled_one_by_one(result, 3, 5)


class Stopped(Exception):
    pass


def test_a_checkpoint_resumes(engine, tmp_path):
    def stop_at_the_levels(label, fraction):
        if label == "Finding the levels at mu":
            raise Stopped

    h, s = with_guests(insulator(N), LEVELS)
    whole, exact = nested(h, s, N + 5, **ROOM), exact_density(h, s, N + 5, **ROOM)
    with pytest.raises(Stopped):
        nested(h, s, N + 5, checkpoint=tmp_path, progress=stop_at_the_levels, **ROOM)
    resumed = nested(h, s, N + 5, checkpoint=tmp_path, **ROOM)
    assert_exact(resumed, exact.kernel)
    assert_filled_one_by_one(resumed, 3, 5)
    assert resumed.report["resumed"] and work(resumed) < work(whole)


ON_RANKS = """
    import os
    from mpi4py import MPI
    from problems import exact_density, relative_error
    from solvers.guests import insulator, with_guests
    from chess_cli import density_matrix

    h, s = with_guests(insulator(300, complex_valued=True), [-0.05, -1e-3, 0, 2e-3, 0.04])
    for os.environ["CHESS_ENGINE"] in ("dense", "block"):
        for how in ({}, {"smearing": "fermi", "width": 1e-3}):
            result = density_matrix(h, s, 304, method="nested", comm=MPI.COMM_WORLD, **how)
            assert relative_error(result.matrix, exact_density(h, s, 304, **how).kernel) < 1e-5
            assert result.report["attempts"] == 1 and 2 <= result.report["window_levels"] <= 5
"""


def test_two_ranks():
    run_python(ON_RANKS, ranks=2, env={"OPENBLAS_NUM_THREADS": 1})


@pytest.mark.parametrize("seed", [0, 1])
def test_the_element_between_a_weakly_coupled_donor_and_acceptor(engine, seed):
    """Their coupling is below what a loose tolerance screens, and their element is above it."""
    random = np.random.default_rng(seed)

    def molecule(frontier):
        h = 0.007 * random.normal(size=(32, 32))
        h = h + h.T + np.diag(np.sign(frontier) * np.resize([0.3, -0.3], 32))
        h[0] = h[:, 0] = 0.02 * h[0]
        h[0, 0] = frontier
        return h

    pair = scipy.linalg.block_diag(molecule(-0.004), molecule(0.004))
    pair[0, 32] = pair[32, 0] = 1.4e-5
    h, s = with_guests(insulator(1088, seed), pair, coupling=0)
    exact = exact_density(h, s, 1152).kernel
    assert abs(exact[1088, 1120]) > 1.5e-3 * np.abs(exact).max()
    assert_exact(nested(h, s, 1152, tolerance=1e-3), exact, 1e-3)


@pytest.fixture(scope="module")
def sheet():
    """H and S of a sheet with a wide gap about 0, its electrons, and the work of solving it."""
    h, s, states = cluster(1200, 1, condition=1.5, splitting=5, filled=0.5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CHESS_ENGINE", "block")
        return (h / 5, s), 2 * states, work(nested(h / 5, s, 2 * states))


@pytest.mark.parametrize(
    ("guests", "coupling", "how"),
    [(wire(2, 5e-7), 1e-4, {}), (wire(31), 0.01, ROOM)],
    ids=["two close levels", "a wire"],
)
def test_guests_cost_about_what_the_insulator_does(sheet, monkeypatch, guests, coupling, how):
    monkeypatch.setenv("CHESS_ENGINE", "block")
    host, electrons, alone = sheet
    (h, s), electrons = with_guests(host, guests, coupling), electrons + len(guests)
    result = nested(h, s, electrons, **how)
    assert_exact(result, exact_density(h, s, electrons, **how).kernel)
    assert_filled_one_by_one(result, 1, len(guests))
    assert work(result) < 2 * alone


@pytest.mark.parametrize("how", [{}, ROOM], ids=["cold", "smeared"])
def test_a_warm_step_takes_less_work(engine, how):
    h, s = with_guests(insulator(N), LEVELS)
    moved = h + scipy.sparse.diags_array(np.random.default_rng(0).normal(0, 1e-4, N + 5))
    solver = Solver(s, method="nested")
    solver.density_matrix(h, N + 4, **how)
    warm = solver.density_matrix(moved, N + 4, **how)
    assert_exact(warm, exact_density(moved, s, N + 4, **how).kernel)
    assert_filled_one_by_one(warm, 2, 5)
    assert 0 < work(warm) < work(nested(moved, s, N + 4, **how))


def test_levels_that_cross_between_two_steps(engine):
    solver = Solver(with_guests(insulator(N), LEVELS)[1], method="nested")
    for guests in (LEVELS, LEVELS[::-1], [-0.1, 0.1, 0.11, 0.1001, -0.5]):
        h, s = with_guests(insulator(N), guests)
        assert_exact(solver.density_matrix(h, N + 6), exact_density(h, s, N + 6).kernel)


def test_a_warm_step_on_a_mesh_takes_less_work():
    h, s = (dense(each) for each in with_guests(insulator(120), LEVELS))
    hop = np.zeros_like(h)
    hop[119, 0], hop[122, 122] = -0.15, 3e-4
    moved = h + np.diag(np.random.default_rng(0).normal(0, 1e-4, len(h)))
    first, second = ({(0, 0, 0): m, (1, 0, 0): hop, (-1, 0, 0): hop.T} for m in (h, moved))
    solver, how = Solver({(0, 0, 0): s}, method="nested"), {"kmesh": (3, 1, 1), **ROOM}
    solver.density_matrix(first, 125, **how)
    warm = solver.density_matrix(second, 125, **how)

    # A ring of three cells has the same states as the mesh.
    ahead = np.roll(np.eye(3), 1, axis=1)
    ring = np.kron(np.eye(3), moved) + np.kron(ahead, hop) + np.kron(ahead.T, hop.T)
    exact = exact_density(ring, np.kron(np.eye(3), s), 375, **ROOM).kernel[:125]
    for cell, block in second.items():
        wanted = np.hsplit(exact, 3)[cell[0]]
        error = (dense(warm.matrix.in_cell(cell)) - wanted)[block != 0]
        assert np.abs(error).max() < TOLERANCE * np.abs(exact).max()
    assert 0 < work(warm) < work(nested(second, {(0, 0, 0): s}, 125, **how))


def test_a_long_chain_with_a_stray_level_needs_no_full_matrix():
    n = 30_000
    h, s = with_guests(insulator(n), [0.0])
    tracemalloc.start()
    try:
        result = density_matrix(h, s, n + 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * n / 2  # An eighth of one full matrix in single precision.
    assert_filled_one_by_one(result, 1, 1)

    # The kernel is short-ranged, so a piece of the chain about the guest has the same middle.
    piece = np.append(np.arange(n // 2 - 150, n // 2 + 150), n)
    h, s, kernel = (dense(each[:, piece][piece]) for each in (h, s, result.matrix))
    c, middle = scipy.linalg.eigh(h, s)[1], np.ix_(*[[*range(75, 225), 300]] * 2)
    exact = c[:, :151] * ([2] * 150 + [1]) @ c[:, :151].T
    assert relative_error(kernel[middle], exact[middle]) < TOLERANCE


def test_two_carriers_in_a_band_of_a_long_ring():
    cells = 3000
    sites = np.arange(2 * cells)
    bonds = scipy.sparse.coo_array(
        (np.resize([-0.3, -0.1], 2 * cells), (sites, np.roll(sites, -1)))
    )
    result = nested(bonds + bonds.T, None, 2 * cells + 2, **ROOM)
    assert result.report["attempts"] == 1

    # By Bloch's theorem, the levels are plus and minus the size of the coupling of the two sites.
    coupling = -0.3 - 0.1 * np.exp(2j * np.pi * np.arange(cells) / cells)
    energies = np.array([np.abs(coupling), -np.abs(coupling)])
    mu = chemical_potential(energies.ravel(), cells + 1, **ROOM)
    upper, lower = occupation("fermi", (energies - mu) / ROOM["width"])
    same, other = upper + lower, (upper - lower) * coupling / np.abs(coupling)
    column = np.fft.ifft([same, other]).real.T.ravel()
    assert relative_error(result.matrix[:, [0]], column[:, None]) < TOLERANCE


def test_the_loop_of_a_protein_converges_at_room_temperature(public):
    from molecule import loop, unpacked

    villin = dict(np.load(public / "molecules" / "villin.npz"))
    solver, electrons = Solver(unpacked(villin, "S")), int(villin["electrons"])
    reports = []

    def solve(hamiltonian):
        result = solver.density_matrix(hamiltonian, electrons, temperature=300)
        reports.append(result.report)
        return result.matrix

    steps = loop(villin, solve)
    *_, (_, before, _), (_, energy, _) = itertools.islice(steps, 24)
    assert (before, energy) == pytest.approx((-2201.32215,) * 2, abs=2e-5)
    assert all(each["method"] == "nested" and each["attempts"] == 1 for each in reports)
