"""The Fortran module, the example in scripts/host and the programs of docs/library.md.

CHESS_TEST_LIBRARY may name a folder of `chess library`. Otherwise one is built from the checkout.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from host.write_input import sample
from launch import ROOT, run, run_chess
from molecule import VALENCE, loop, unpacked
from problems import cluster, exact_density

import chess_cli

FORTRAN = "mpif90.openmpi"
pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, (FORTRAN, "gfortran", "mpirun.openmpi", "make", "pkg-config"))),
    reason="needs Debian's gfortran, libopenmpi-dev, make and pkg-config",
)
KT = 300 * 3.166811563e-6


def on_ranks(ranks, *command, **options):
    launcher = ["mpirun.openmpi", "--oversubscribe", "--allow-run-as-root", "-n", ranks]
    return run([*launcher, *command], env={"PYTHONPATH": None}, **options)


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    """Runs a line of the shell where pkg-config finds the library."""
    if not (folder := os.environ.get("CHESS_TEST_LIBRARY")):
        run_chess("library", folder := tmp_path_factory.mktemp("library"))
    environment = {"PKG_CONFIG_PATH": Path(folder, "lib", "pkgconfig"), "PYTHONPATH": None}
    return lambda line, cwd: run(["sh", "-ec", line], cwd=cwd, env=environment)


@pytest.fixture(scope="module")
def host(shell, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    for name in ("Makefile", "scc.f90"):
        shutil.copy(ROOT / "scripts" / "host" / name, folder)
    shell(f"make FC={FORTRAN} FFLAGS='-O2 -std=f2018 -fcheck=bounds'", folder)
    run([sys.executable, ROOT / "scripts" / "host" / "write_input.py", "water.bin"], cwd=folder)
    return folder


def settled(molecule, solve, limit):
    """The steps, the energy and the charges of the loop in Python."""
    kernels = []
    history = loop(molecule, lambda h: kernels.append(solve(h)) or kernels[-1])
    energy = next(
        e for _, (_, e, change) in zip(range(30), history, strict=False) if change < limit
    )
    populations = np.bincount(molecule["atom"], (unpacked(molecule, "S") * kernels[-1]).sum(axis=0))
    return len(kernels), energy, [VALENCE[each] for each in molecule["symbols"]] - populations


@pytest.fixture(scope="module")
def references():
    molecule = sample()
    overlap, electrons = unpacked(molecule, "S"), molecule["electrons"]
    solver = chess_cli.Solver(overlap, tolerance=1e-6)

    def ours(h):
        return solver.density_matrix(h, electrons, temperature=300).matrix

    def dense(h):
        return exact_density(h, overlap, electrons, smearing="fermi", width=KT).kernel

    return settled(molecule, ours, 1e-5), settled(molecule, dense, 1e-9)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_loop_agrees_with_python_and_with_dense_scipy(host, references, ranks, tmp_path):
    printed = on_ranks(ranks, host / "scc", host / "water.bin", cwd=tmp_path).stdout
    energies = np.loadtxt(printed.splitlines(), skiprows=1, usecols=1)
    charges = np.loadtxt(tmp_path / "charges.txt")
    assert abs(len(energies) - references[0][0]) <= 1
    for _, energy, expected in references:
        # The loop stops within 1e-5 of the charges, and an energy is good to a tenth of 1e-6.
        assert energies[-1] == pytest.approx(energy, rel=1e-7)
        np.testing.assert_allclose(charges, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["water.bin", "tolerance", "tight"], "'tight'"), (["Makefile"], "write_input.py")],
)
def test_the_example_says_once_what_is_wrong(host, arguments, cause):
    ended = on_ranks(2, "./scc", *arguments, cwd=host, code=2)
    assert ended.stderr.count(cause) == 1 and not ended.stdout


def test_the_module_takes_two_spins_and_complex_values_and_refuses_wrong_shapes(shell, tmp_path):
    n, electrons = 40, 30.0
    (up, s, _), (down, _, _) = (cluster(n, seed, complex_valued=True) for seed in (1, 2))
    pattern = scipy.sparse.csc_array(scipy.sparse.tril(abs(up) + abs(down) + abs(s)))
    up, down, s = up.toarray(), down.toarray(), s.toarray()
    # The middle rank has no columns.
    runs = [(0, 15), (15, 15), (15, n)]
    places = []
    for rank, (first, end) in enumerate(runs):
        own = pattern[:, first:end]
        places.append((own.indices, np.arange(first, end).repeat(np.diff(own.indptr))))
        parts = [np.int32([n, first, end - first, own.nnz]), np.float64(electrons)]
        parts += [np.int32(own.indptr), np.int32(own.indices)]
        parts += [matrix[places[-1]] for matrix in (s, up, down)]
        (tmp_path / f"input{rank}").write_bytes(b"".join(part.tobytes() for part in parts))

    shutil.copy(Path(__file__).with_name("module_calls.f90"), tmp_path)
    shell(
        f"{FORTRAN} -std=f2018 -fcheck=bounds $(pkg-config --variable=fortran_source chess_cli) "
        "module_calls.f90 $(pkg-config --libs chess_cli)",
        tmp_path,
    )
    on_ranks(3, "./a.out", cwd=tmp_path)

    def solved(overlap, *channels):
        h, whole = (scipy.linalg.block_diag(*m) for m in (channels, [overlap] * len(channels)))
        exact = exact_density(h, whole, electrons, width=0.1, per_state=2 // len(channels))
        spins = [slice(at, at + n) for at in range(0, len(h), n)]
        return [m[spin, spin] for m in (exact.kernel, exact.energy_kernel) for spin in spins], exact

    last, exact = solved(s.real, up.real)
    expected = [*solved(s, up, down)[0], *solved(s, up)[0]]
    expected += [*solved(s.real, up.real, down.real)[0][:2], *last]
    causes = ["The solver is NULL", "Call chess_set_overlap again"]
    causes += [f"{name} has the wrong shape" for name in ("k or w", "h", "k or w", "s", "rows")]
    for rank, place in enumerate(places):
        *found, mu = np.fromfile(tmp_path / f"output{rank}", complex)
        assert mu == pytest.approx(exact.mu, abs=1e-3)
        for values, matrix in zip(np.reshape(found, (len(expected), -1)), expected, strict=True):
            np.testing.assert_allclose(values, matrix[place], rtol=0, atol=1e-8 * abs(matrix).max())
        messages = (tmp_path / f"messages{rank}").read_text().splitlines()
        for message, cause in zip(messages, causes, strict=True):
            assert message.startswith("2 ") and cause in message


@pytest.mark.parametrize(("language", "source"), [("c", "h2.c"), ("fortran", "h2.f90")])
def test_the_programs_of_the_manual_run(shell, tmp_path, language, source):
    page = (ROOT / "docs" / "library.md").read_text()
    program, commands = re.search(rf"```{language}\n(.*?)```\n\n(.*?)\n\n", page, re.S).groups()
    (tmp_path / source).write_text(program)
    printed = shell(commands, tmp_path).stdout
    exact = exact_density(np.array([[-0.5, -0.4], [-0.4, -0.5]]), np.array([[1, 0.5], [0.5, 1]]), 2)
    expected = [*exact.kernel[np.tril_indices(2)], exact.band_energy]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, atol=1e-5)
