"""Every solver at a k-point, on a mesh and along a path, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from lattices import Lattice, assert_cells, at, lattice, mesh_points
from launch import run_python

import chess_cli
from chess_cli import InputError, PeriodicMatrix, Solver
from chess_cli.choose import Cost
from chess_cli.density.mesh import MESH_METHODS
from chess_cli.forecast import Costs

K, MESH = (0.13, 0.29, -0.41), (3, 2, 1)
KINDS = {"real": {}, "spins": {"spins": 2}, "spinors": {"is_complex": True}}


def case_of(kind, **settings):
    """The crystal, the electrons a state, and the count that half fills it."""
    case, per_state = lattice(**KINDS[kind], **settings), 2 if kind == "real" else 1
    return case, per_state, per_state * len(case.h) * settings.get("n", 6) // 2


@pytest.mark.parametrize("kind", KINDS)
def test_one_kpoint(kind):
    case, per_state, electrons = case_of(kind)
    (levels, c), solver = case.states([K]), Solver(case.s)
    options = {"kpoint": K, "spin_degeneracy": per_state}
    result = solver.density_matrix(case.given[0], electrons, **options)
    found = result.matrix if kind == "spins" else [result.matrix]
    exact = per_state * c[:, 0, :, :3] @ c[:, 0, :, :3].conj().swapaxes(1, 2)
    np.testing.assert_allclose([each.toarray() for each in found], exact, atol=2e-5)
    assert result.report["kpoint"] == list(K) and not result.report["warnings"]
    found = solver.eigenvalues(case.given[0], "2-5", refine=True, **options).eigenvalues
    np.testing.assert_allclose(found, levels[:, 0, 1:5].ravel(), atol=1e-7)
    fermi = solver.fermi_level(case.given[0], electrons, **options)
    assert [fermi.homo, fermi.lumo] == pytest.approx([levels[..., 2].max(), levels[..., 3].min()])


def test_gamma_comes_with_a_warning():
    case = lattice()
    result = chess_cli.fermi_level(*case.given, 6)
    assert result.homo == pytest.approx(case.states([(0, 0, 0)])[0][0, 0, 2])
    assert "Gamma" in result.report["warnings"][0]


@pytest.mark.parametrize("method", ["lapack", "series"])
@pytest.mark.parametrize(
    ("kind", "gap", "smearing", "width"),
    [
        ("real", True, None, None),
        ("spinors", True, None, None),
        ("spins", True, "fermi", 0.2),
        ("real", False, "fermi", 0.02),
        ("spinors", False, "mp1", 0.3),
        ("spins", False, None, None),
        ("real", False, None, None),
    ],
)
def test_kernels_on_a_mesh(kind, gap, smearing, width, method):
    case, per_state, electrons = case_of(kind, gap=gap)
    electrons -= 0 if gap else 2
    mu, f = case.filled(MESH, electrons, per_state, smearing, width)
    levels = case.states(mesh_points(MESH))[0]
    options = {"smearing": smearing, "width": width, "spin_degeneracy": per_state, "method": method}
    result = chess_cli.density_matrix(
        *case.given, electrons, kmesh=MESH, energy_kernel=True, **options
    )
    report = result.report
    error = 3 * report["errors"]["estimate"]
    assert_cells(result.matrix, case.kernel(MESH, f), min(error, 1e-5))
    assert_cells(result.energy_kernel, case.kernel(MESH, f * levels), min(error, 1e-5))
    assert result.band_energy == pytest.approx((f * levels).sum() / 6, rel=1e-6)
    assert result.populations.sum() == pytest.approx(electrons, rel=1e-6)
    assert result.mu == pytest.approx(mu, abs=1e-6 if width else 1e-2)
    assert report["kpoints_solved"] == (6 if kind == "spinors" else 4)


@pytest.mark.parametrize("method", ["lapack", "direct", "nested"])
@pytest.mark.parametrize(
    ("kind", "gap", "width"),
    [("real", True, None), ("spins", False, None), ("spinors", False, 0.01), ("real", True, 0.1)],
)
def test_the_fermi_level(kind, gap, width, method):
    case, per_state, electrons = case_of(kind, gap=gap, n=24)
    shape = (3, 1, 1)
    mu, _ = case.filled(shape, electrons, per_state, "fermi", width)
    options = {"smearing": "fermi", "width": width, "spin_degeneracy": per_state, "method": method}
    result = chess_cli.fermi_level(*case.given, electrons, kmesh=shape, **options)
    levels = np.sort(case.states(mesh_points(shape))[0], axis=None)
    homo, lumo = levels[len(levels) // 2 - 1 :][:2]
    found = [result.mu, result.homo, result.lumo, result.gap]
    assert found == pytest.approx([mu, homo, lumo, lumo - homo], abs=1e-6 * np.ptp(levels))


@pytest.mark.parametrize("method", ["lapack", "series"])
@pytest.mark.parametrize("by_orbital", [False, True])
def test_time_reversal_halves_the_mesh_of_spinors(by_orbital, method):
    pair = [[0, 1], [-1, 0]], np.eye(3)
    u, magnetic = np.kron(*pair[:: -1 if by_orbital else 1]), lattice(gap=False, is_complex=True)
    h, s = ({R: (m + u @ m.conj() @ u.T) / 2 for R, m in each.items()} for each in magnetic.given)
    case, shape = Lattice([h], s), (5, 1, 1)
    options = {"kmesh": shape, "width": 0.2, "spin_degeneracy": 1, "method": method}
    result = chess_cli.density_matrix(h, s, 3, **options)
    assert result.report["kpoints_solved"] == 3 and result.report["time_reversal"]
    assert_cells(result.matrix, case.kernel(shape, case.filled(shape, 3, 1, "erf", 0.2)[1]), 1e-5)
    dos = chess_cli.density_of_states(h, s, projections={"a": [0]}, **options)
    exact = case.density(shape, dos.energies, 0.2, [0])[0]
    np.testing.assert_allclose(dos.projected["a"], exact, atol=1e-3)


def test_a_fixed_moment_gives_each_spin_its_own_mu():
    case = lattice(gap=False, spins=2)
    options = {"kmesh": MESH, "moment": 1, "smearing": "erf", "width": 0.1, "method": "lapack"}
    alone = [
        Lattice([h], case.s).filled(MESH, n, 1, "erf", 0.1)
        for h, n in zip(case.h, (3, 2), strict=True)
    ]
    assert chess_cli.fermi_level(*case.given, 5, **options).mu == pytest.approx(
        [a[0] for a in alone]
    )
    kernel = chess_cli.density_matrix(*case.given, 5, **options).matrix
    assert_cells(kernel, case.kernel(MESH, np.concatenate([f for _, f in alone])), 1e-10)


@pytest.mark.parametrize("method", ["lapack", "series"])
def test_a_fixed_mu(method):
    case = lattice(gap=False)
    mu, f = case.filled(MESH, 4.6, 2, "erf", 0.1)
    result = chess_cli.density_matrix(*case.given, mu=mu, width=0.1, kmesh=MESH, method=method)
    assert_cells(result.matrix, case.kernel(MESH, f), 1e-5)
    assert result.report["electrons"] == pytest.approx(4.6, rel=1e-6)


@pytest.mark.parametrize("electrons", [0, 12])
@pytest.mark.parametrize("method", ["lapack", "nested"])
def test_no_state_filled_and_all(electrons, method):
    case = lattice()
    result = chess_cli.density_matrix(*case.given, electrons, kmesh=MESH, method=method)
    assert_cells(result.matrix, case.kernel(MESH, np.full((1, 6, 6), electrons / 6)), 1e-5)
    report = result.report
    assert report["mu"] > report["homo"] if electrons else report["mu"] < report["lumo"]
    fermi = chess_cli.fermi_level(*case.given, electrons, kmesh=(2, 1, 1), method=method)
    assert (fermi.lumo if electrons else fermi.homo) is None and fermi.gap is None


@pytest.mark.parametrize("method", ["lapack", "series"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_density_of_states_on_a_mesh(kind, method):
    case, per_state, _ = case_of(kind)
    options = {"spin_degeneracy": per_state, "method": method, "tolerance": 1e-5}
    result = chess_cli.density_of_states(
        *case.given, kmesh=MESH, width=0.1, projections={"a": [1, 4]}, **options
    )
    for found, functions in ((result.density, slice(None)), (result.projected["a"], [1, 4])):
        exact = per_state * case.density(MESH, result.energies, 0.1, functions).squeeze()
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-5 * result.density.max())
    states = np.trapezoid(result.density, result.energies).sum()
    assert states == pytest.approx(6 * per_state * len(case.h), rel=1e-4)


@pytest.mark.parametrize("method", ["lapack", "direct", "nested"])
@pytest.mark.parametrize("kind", KINDS)
def test_bands(kind, method):
    case, per_state, electrons = case_of(kind, n=24)
    options = {"electrons": electrons, "spin_degeneracy": per_state, "method": method}
    path = "G 0 0 0, A 0.5 0.2 0.1, G 0 0 0"
    result = chess_cli.bands(*case.given, path, "homo-1:lumo", points=3, **options)
    levels = case.states(np.outer([0, 0.5, 1, 0.5, 0], [0.5, 0.2, 0.1]))[0]
    np.testing.assert_allclose(result.eigenvalues, np.hstack(levels[..., 10:13]), atol=3e-8)
    assert list(result.indices) == [11, 12, 13] * len(case.h)
    assert result.labels == ["G", "", "A", "", "G"]
    assert result.mu == pytest.approx((levels[..., 11].max() + levels[..., 12].min()) / 2)


def test_bands_take_their_fermi_level_from_a_mesh_or_from_the_caller():
    case, points = lattice(gap=False), [K, (0, 0, 0)]
    options = {"electrons": 5, "method": "lapack", "smearing": "erf", "width": 0.1}
    on_mesh = chess_cli.bands(*case.given, points, kmesh=MESH, **options)
    assert on_mesh.mu == pytest.approx(case.filled(MESH, 5, 2, "erf", 0.1)[0])
    np.testing.assert_allclose(on_mesh.eigenvalues, case.states(points)[0][0], atol=1e-12)
    assert chess_cli.bands(*case.given, points, mu=0.25, **options).mu == 0.25
    assert chess_cli.bands(*case.given, points, method="lapack").mu is None


@pytest.mark.parametrize("seed", range(4))
def test_a_mesh_equals_a_supercell(seed):
    rng = np.random.default_rng(seed)
    case, shape = lattice(seed, gap=False, is_complex=bool(seed % 2)), rng.integers(1, 4, 3)
    h, s = (PeriodicMatrix.from_cells(list(m), list(m.values())) for m in case.given)
    large, copies = [m.supercell(shape).at() for m in (h, s)], shape.prod()
    smeared = {"smearing": "cold", "width": 0.3}
    cell = chess_cli.density_matrix(h, s, 5, kmesh=shape, method="lapack", **smeared)
    whole = chess_cli.density_matrix(*large, 5 * copies, tolerance=1e-8, **smeared)
    folded = cell.matrix.supercell(shape)
    _, rows, columns = folded.entries()
    np.testing.assert_allclose(folded.values, whole.matrix.toarray()[rows, columns], atol=1e-7)
    for key in ("band_energy", "free_energy"):
        assert copies * cell.report[key] == pytest.approx(whole.report[key], rel=1e-7)
    assert chess_cli.fermi_level(*large, 5 * copies, **smeared).mu == pytest.approx(
        cell.mu, abs=1e-5
    )


def test_auto_diagonalises_a_small_cell_on_a_dense_mesh_and_says_so(caplog):
    caplog.set_level("INFO", "chess_cli")
    assert chess_cli.fermi_level(*lattice().given, 6, kmesh=(9, 9, 9)).report["method"] == "lapack"
    assert 'Taking method="lapack"' in caplog.text


@pytest.mark.parametrize(("seconds", "expected"), [(1e-3, "nested"), (1e3, "lapack")])
def test_a_mesh_that_overspends_hands_over(monkeypatch, seconds, expected):
    """LAPACK is forecast to take 100 seconds, and each k-point turns out to take `seconds`."""
    for name, method in list(MESH_METHODS.items()):
        cost = Cost({"nested": 1, "series": 2, "lapack": 100}[name], 0)
        monkeypatch.setitem(MESH_METHODS, name, replace(method, cost=lambda _, cost=cost: cost))
    monkeypatch.setattr(Costs, "seconds_for", lambda *_: seconds)
    case = lattice()
    result = chess_cli.density_matrix(*case.given, 6, kmesh=MESH)
    assert result.report["method"] == expected
    exact = chess_cli.density_matrix(*case.given, 6, kmesh=MESH, method="lapack")
    assert np.allclose(result.matrix.values, exact.matrix.values, rtol=0, atol=1e-5)


@pytest.mark.parametrize("method", ["direct", "nested"])
def test_bands_resume_from_a_checkpoint(tmp_path, method):
    case = lattice(n=24)
    options = {"checkpoint": tmp_path, "method": method}
    for path in ([K, (0, 0, 0)], [K, (0, 0, 0)], [(0.3, 0, 0), K]):
        found = chess_cli.bands(*case.given, path, "3-4", **options).eigenvalues
        np.testing.assert_allclose(found, case.states(path)[0][0, :, 2:4], atol=3e-8)
    assert list(tmp_path.glob("k-point-2/*/state.json"))


def with_a_bad_overlap(lowest):
    """Two more functions, whose overlap matrix has that eigenvalue at k = (1/2, 0, 0) alone."""
    good = lattice()
    h, s = ({cell: np.pad(m, (0, 2)) for cell, m in each.items()} for each in good.given)
    h[0, 0, 0][6:, 6:], s[0, 0, 0][6:, 6:] = 9 * np.eye(2), np.eye(2)
    s[1, 0, 0][6:, 6:] = s[-1, 0, 0][6:, 6:] = (1 - lowest) / 2 * np.eye(2)
    return good, h, s


CALLS = {
    "foe": lambda h, s, **options: chess_cli.density_matrix(h, s, 6, **options),
    "fermi": lambda h, s, **options: chess_cli.fermi_level(h, s, 6, **options),
    "dos": chess_cli.density_of_states,
    "eigs": lambda h, s, **options: chess_cli.eigenvalues(h, s, "1-6", vectors=True, **options),
}


@pytest.mark.parametrize(("lowest", "fault"), [(-1e-4, "not positive definite"), (0, "singular")])
@pytest.mark.parametrize(
    ("command", "method"),
    [*((c, m) for c in CALLS for m in ("auto", "lapack")), ("fermi", "direct")],
)
def test_a_bad_overlap_is_refused_with_its_kpoint(command, method, lowest, fault):
    _, h, s = with_a_bad_overlap(lowest)
    where = {"kpoint": (0.5, 0, 0)} if command == "eigs" else {"kmesh": (2, 1, 1)}
    message = rf"{fault}.* at k = \(0.5, 0, 0\).* 2 of its 8 directions.*overlap_threshold"
    with pytest.raises(InputError, match=message):
        CALLS[command](h, s, method=method, **where)


@pytest.mark.parametrize("lowest", [-1e-4, 1e-9])
def test_bad_directions_are_dropped_and_counted(lowest):
    good, h, s = with_a_bad_overlap(lowest)
    shape, point, drop = (2, 1, 1), (0.5, 0, 0), {"overlap_threshold": 1e-6}
    foe, fermi, dos = (CALLS[c](h, s, kmesh=shape, **drop) for c in ("foe", "fermi", "dos"))
    eigs = CALLS["eigs"](h, s, kpoint=point, **drop)
    bands = chess_cli.bands(h, s, [point], **drop)
    for result in (foe, fermi, dos, eigs, bands):
        assert result.report["dropped_directions"] == 2 and result.report["n"] == 8
        assert "2 of 8 at k = (0.5, 0, 0)" in result.report["warnings"][0]
    mu, f = good.filled(shape, 6, 2)
    padded = {R: np.pad(m, ((0, 0), (0, 2), (0, 2))) for R, m in good.kernel(shape, f).items()}
    assert_cells(foe.matrix, padded, 1e-10)
    assert fermi.mu == pytest.approx(mu)
    assert np.trapezoid(dos.density, dos.energies) == pytest.approx(14, rel=1e-4)
    levels = good.states([point])[0][0, 0]
    np.testing.assert_allclose(bands.eigenvalues[0], [*levels, np.nan, np.nan], atol=1e-10)
    images = at(h, point) @ eigs.vectors, at(s, point) @ eigs.vectors
    np.testing.assert_allclose(images[0], images[1] * levels, atol=1e-10)
    np.testing.assert_allclose(eigs.vectors.conj().T @ images[1], np.eye(6), atol=1e-10)


def test_a_repeated_function_of_a_molecule_is_dropped():
    h, s = (at(m, (0, 0, 0)).real for m in lattice().given)
    twice = np.ix_(*[[0, 1, 2, 3, 4, 5, 5]] * 2)
    with pytest.raises(InputError, match="1 of its 7 directions is"):
        chess_cli.density_matrix(h[twice], s[twice], 6)
    result = chess_cli.density_matrix(h[twice], s[twice], 6, overlap_threshold=1e-8)
    assert result.band_energy == pytest.approx(2 * lattice().states([(0, 0, 0)])[0][0, 0, :3].sum())
    assert np.trace(result.matrix @ s[twice]) == pytest.approx(6)


def test_a_nearly_singular_overlap_is_warned_of():
    good, h, s = with_a_bad_overlap(1e-8)
    options = {"kmesh": (2, 1, 1), "method": "lapack", "tolerance": 1e-3}
    result = chess_cli.fermi_level(h, s, 6, **options)
    assert result.mu == pytest.approx(good.filled((2, 1, 1), 6, 2)[0], abs=1e-5)
    (warning,) = result.report["warnings"]
    assert "nearly singular at k = (0.5, 0, 0): 2 of its 8" in warning


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kmesh": (2, 2)}, "three whole numbers"),
        ({"kmesh": (0, 1, 1)}, "three whole numbers"),
        ({"kmesh": (10**4,) * 3}, "limit"),
        ({"kpoint": (0, np.nan, 0)}, "three fractional"),
        ({"kpoint": K, "kmesh": MESH}, "exclude each other"),
        ({"overlap": np.eye(6)}, "Only one of H and S has cells"),
        ({"overlap": lattice(n=4).s}, "n = 4 and of n = 6"),
        ({"hamiltonian": np.eye(6), "overlap": None, "kmesh": MESH}, "no k-point but Gamma"),
        ({"hamiltonian": np.eye(6), "overlap": None, "kpoint": K}, "no k-point but Gamma"),
        ({"hamiltonian": {(1, 0, 0): np.eye(6)}}, "not Hermitian"),
        ({"hamiltonian": {"a": np.eye(6)}}, "three integers"),
        ({"overlap_threshold": 5.0}, "every direction"),
        ({"overlap_threshold": 1e-6, "method": "series"}, "diagonalises"),
        ({"electrons": 13}, "from 0 to 12"),
    ],
)
@pytest.mark.parametrize("function", [chess_cli.density_matrix, chess_cli.fermi_level])
def test_refusals(function, changes, message):
    h, s = lattice().given
    with pytest.raises(InputError, match=message):
        function(**{"hamiltonian": h, "overlap": s, "electrons": 6} | changes)


def test_ranks_share_the_kpoints():
    script = """
        import sys
        sys.path.insert(0, sys.argv[1])
        import numpy as np
        from mpi4py import MPI
        from lattices import assert_cells, lattice
        from test_kpoints import with_a_bad_overlap
        import chess_cli, pytest

        case = lattice(gap=False)
        for shape, method in [((5, 1, 1), "lapack"), ((5, 1, 1), "series"), ((3, 1, 1), "series")]:
            options = {"kmesh": shape, "width": 0.1, "method": method, "comm": MPI.COMM_WORLD}
            mu, f = case.filled(shape, 5, 2, "erf", 0.1)
            kernel = chess_cli.density_matrix(*case.given, 5, **options).matrix
            assert_cells(kernel, case.kernel(shape, f), 1e-5)
            dos = chess_cli.density_of_states(*case.given, projections={"a": [0]}, **options)
            exact = 2 * case.density(shape, dos.energies, 0.1, [0])[0]
            assert np.allclose(dos.projected["a"], exact, atol=1e-3)
            options["method"] = "direct" if method == "series" else method
            assert abs(chess_cli.fermi_level(*case.given, 5, **options).mu - mu) < 1e-6
            with pytest.raises(chess_cli.InputError, match="2 of its 8"):
                options["kmesh"] = (4, 1, 1)
                chess_cli.fermi_level(*with_a_bad_overlap(-0.01)[1:], 6, **options)
        print("agreed")
    """
    folder = __file__.rpartition("/")[0]
    assert run_python(script, folder, ranks=3).stdout.count("agreed") == 3
