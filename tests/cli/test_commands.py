"""Each command's files against dense SciPy."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from command_line import SYSTEM, assert_matrix, column, read_report, read_table
from launch import ROOT

from chess_cli.formats import read_matrix, write_matrix

KEYS_OF_EVERY_REPORT = {
    *("report_version", "version", "command", "method", "n", "units", "npl", "bounds", "errors"),
    *("converged", "warnings", "nnz", "timings", "ranks", "threads", "peak_memory_bytes"),
    *("inputs", "outputs"),
}


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_the_samples_run_as_their_readme_says(chess, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("S.h5", "H.h5", "metadata.dat"):
        shutil.copy(ROOT / "sample_matrices" / name, name)
    readme = (ROOT / "sample_matrices" / "README.md").read_text()
    commands = [line.split()[1:] for line in readme.splitlines() if line.startswith("    chess ")]
    assert len(commands) == 4
    for command in commands:
        chess(*command)
        assert read_report().keys() >= KEYS_OF_EVERY_REPORT and read_report()["converged"]
    h, s = read_matrix("H.h5").toarray(), read_matrix("S.h5").toarray()
    energies, states = scipy.linalg.eigh(h, s)
    assert_matrix("K.h5", 2 * states[:, :160] @ states[:, :160].T, 1e-5)
    assert_matrix("power.h5", np.linalg.inv(scipy.linalg.sqrtm(s)), 1e-8)
    assert f"{2 * energies[:160].sum():.6f}" in readme


def test_foe_writes_every_output(chess, chain):
    extras = ["--energy-kernel", "W.mtx", "--populations", "q.csv", "--plot", "K.png"]
    printed = chess("foe", *SYSTEM, "--metadata", "atoms.dat", "--verify", *extras)
    assert_matrix("K.h5", chain.kernel, 1e-5)
    assert_matrix("W.mtx", chain.energy_kernel, 1e-5)
    exact = np.diag(chain.kernel @ chain.s)
    rows = read_table("q.csv")
    functions, atoms = rows[: chain.n], rows[chain.n :]
    np.testing.assert_allclose(column(functions, "population"), exact, atol=3e-5)
    np.testing.assert_array_equal(column(functions, "atom"), chain.atoms + 1)
    np.testing.assert_allclose(column(atoms, "population"), np.bincount(chain.atoms, exact), 1e-4)
    assert [(row["kind"], row["element"]) for row in atoms[:2]] == [("atom", "X"), ("atom", "Y")]
    assert is_png("K.png")
    report = read_report()
    assert report["outputs"]["energy_kernel"] == {"path": "W.mtx", "format": "matrix-market"}
    assert report["inputs"]["overlap"] == {"path": "S.h5", "format": "ssf-hdf5"}
    assert report["errors"]["lapack"] < 1e-5
    assert f"{report['band_energy']:.10g} Ha" in printed.out


def test_the_electron_count_comes_from_the_option_then_the_metadata_then_the_file(chess, chain):
    write_matrix("H.h5", chain.h, electrons=20)
    for options, count in [
        ([], 20),
        (["--metadata", "atoms.dat"], 60),
        (["--metadata", "atoms.dat", "--electrons", 0], 0),
        (["--mu", 0], 60),
    ]:
        chess("foe", *SYSTEM, "--method", "lapack", *options)
        assert np.sum(read_matrix("K.h5") * chain.s) == pytest.approx(count, abs=1e-4)


def test_the_units_of_the_file_set_the_temperature(chess, chain):
    write_matrix("H.h5", chain.h, units="ev")
    chess("foe", *SYSTEM, "--mu", 0.1, "--temperature", 1000)
    filling = 2 * scipy.special.expit((0.1 - chain.energies) / 0.08617333)
    assert_matrix("K.h5", (chain.states * filling) @ chain.states.T, 1e-5)
    assert read_report()["units"] == "ev"
    assert "Nothing is converted" in chess("foe", *SYSTEM, "--mu", 0, "--units", "rydberg").err


@pytest.mark.parametrize("files", [["both.h5"], ["H.h5", "down.h5"]])
def test_two_spins_from_one_file_or_two(chess, chain, files):
    down = chain.h + 2 * chain.s  # Every state of spin down lies above those of spin up.
    write_matrix("down.h5", down)
    write_matrix("both.h5", (chain.h, down))
    write_matrix("S.h5", (chain.s, chain.s))
    options = [word for file in files for word in ("--hamiltonian", file)]
    options += ["--overlap", "S.h5", "--electrons", 60, "--populations", "q.csv"]
    chess("foe", *options, "--plot", "K.png")
    assert_matrix("K.h5", [np.linalg.inv(chain.s), 0 * down], 1e-5)
    np.testing.assert_allclose(column(read_table("q.csv"), "up"), 1, atol=1e-4)
    chess("foe", *options, "--moment", 0)
    assert_matrix("K.h5", [chain.kernel / 2] * 2, 1e-5)


def test_a_pattern_is_kept_exactly(chess, chain):
    write_matrix("full.mtx", np.ones_like(chain.s))
    chess("foe", *SYSTEM, "--pattern", "S.h5", "--buffer-pattern", "full.mtx")
    assert read_matrix("K.h5").nnz == 3 * chain.n - 2
    assert_matrix("K.h5", chain.kernel * (chain.s != 0), 1e-5)


def test_a_loop_restarts_from_the_report_that_it_renews(chess, chain):
    chess("foe", *SYSTEM, "--bounds", -0.1, 0.1)
    chess("foe", *SYSTEM, "--restart", "report.json")
    assert read_report()["inputs"]["restart"]["path"] == "report.json"
    assert_matrix("K.h5", chain.kernel, 1e-5)


def test_a_dry_run_predicts_and_writes_no_result(chess, chain):
    printed = chess("foe", *SYSTEM, "--dry-run")
    assert all(word in printed.out for word in ("Degree", "Memory", "Time"))
    assert read_report()["prediction"]["memory_bytes"] > 0 and not Path("K.h5").exists()


def test_the_report_alone_goes_to_standard_output(chess, chain):
    printed = chess("power", "-a", -1, "--report", "-", "--verbose")
    assert json.loads(printed.out)["converged"] and not Path("report.json").exists()
    assert "using S.h5" in printed.err


def test_quiet_is_silent(chess, chain):
    assert tuple(chess("power", "-a", -1, "--quiet")) == ("", "")


@pytest.mark.parametrize("matrix", [["S.h5"], ["--overlap", "S.h5"]])
def test_power(chess, chain, matrix):
    chess("power", *matrix, "-a", "-1/3", "--output-format", "matrix-market", "--plot", "p.svg")
    assert_matrix("power.mtx", scipy.linalg.fractional_matrix_power(chain.s, -1 / 3), 1e-8)
    assert "<svg" in Path("p.svg").read_text()


def test_apply(chess, chain):
    chess("apply", "H.h5", "--function", "exp", "--scale", -2.0)
    assert_matrix("apply.h5", scipy.linalg.expm(-2 * chain.h), 1e-8)


def test_eigs_with_vectors(chess, chain):
    printed = chess("eigs", *SYSTEM, "--indices", "homo-1:lumo", "--vectors", "c.npy")
    report, vectors = read_report(), np.load("c.npy")
    assert report["indices"] == [29, 30, 31] and "Eigenvalue 31" in printed.out
    np.testing.assert_allclose(report["eigenvalues"], chain.energies[28:31], atol=2e-8)
    overlaps = chain.states[:, 28:31].T @ chain.s @ vectors
    np.testing.assert_allclose(abs(overlaps), np.eye(3), atol=1e-4)


def test_eigs_of_two_spins_says_which_is_which(chess, chain):
    write_matrix("down.h5", chain.h + chain.s)
    printed = chess("eigs", *SYSTEM, "--hamiltonian", "down.h5", "--indices", 1, "--refine")
    lines = [line.split() for line in printed.out.splitlines() if line.startswith("Eigenvalue")]
    exact = {"up": chain.energies[0], "down": chain.energies[0] + 1}
    assert {words[2]: float(words[3]) for words in lines} == pytest.approx(exact, abs=1e-7)


def test_eigs_in_an_interval(chess, chain):
    chess("eigs", *SYSTEM, "--interval", 0, chain.energies[32:34].mean(), "--refine")
    assert read_report()["indices"] == [31, 32, 33]
    assert "none" in chess("eigs", *SYSTEM, "--interval", -0.01, 0.01, "--refine").out


def test_dos_with_projections(chess, chain):
    parts = ["--project", "elements", "--project", "atom:1", "--project", "first, both=1-2"]
    grid = ["--width", 0.05, "--points", 400, "--interval", -1.2, 1.2]
    chess("dos", *SYSTEM, "--metadata", "atoms.dat", *parts, *grid, "--plot", "dos.png")
    rows = read_table("dos.csv")
    assert list(rows[0]) == ["energy", "total", "X", "Y", "atom_1", "first, both"]
    np.testing.assert_allclose(column(rows, "energy"), np.linspace(-1.2, 1.2, 400), atol=1e-12)
    distance = (column(rows, "energy")[:, None] - chain.energies) / 0.05
    peaks = 2 * np.exp(-(distance**2)) / (0.05 * np.sqrt(np.pi))
    weights = chain.states * (chain.s @ chain.states)
    limit = read_report()["errors"]["tolerance"] * peaks.sum(axis=1).max()
    for label, functions in [
        ("total", slice(None)),
        ("Y", chain.atoms % 2 == 1),
        ("atom_1", [0, 1]),
        ("first, both", [0, 1]),
    ]:
        exact = peaks @ weights[functions].sum(axis=0)
        np.testing.assert_allclose(column(rows, label), exact, rtol=0, atol=limit)
    assert is_png("dos.png")


def test_convert_carries_the_electron_count_and_the_units(chess, chain):
    chess("convert", "H.h5", "H.txt.gz")
    chess("convert", "H.txt.gz", "back.h5", "--electrons", 7.5, "--units", "ev")
    chess("convert", "back.h5", "all.h5:/H")
    copy = read_matrix("all.h5:/H", details=True)
    np.testing.assert_array_equal(copy.channels[0].toarray(), chain.h)
    assert (copy.electrons, copy.units) == (7.5, "ev")


def test_info(chess, chain):
    lines = chess("info", "H.h5", "--plot", "H.png").out.splitlines()
    facts = {line.split()[0]: line.split()[1] for line in lines}
    assert (facts["Format"], facts["n"], facts["Entries"]) == ("ssf-hdf5", "60", "178")
    assert float(facts["Trace"]) == pytest.approx(np.trace(chain.h))
    assert float(facts["Electrons"]) == 60 and is_png("H.png")


def test_info_plots_a_matrix_with_no_entries(chess, chain):
    write_matrix("zero.mtx", scipy.sparse.csc_array((1, 1)))
    chess("info", "zero.mtx", "--plot", "zero.png")
    assert is_png("zero.png")


def test_a_siesta_file_gives_its_own_overlap(chess, chain, public):
    pytest.importorskip("sisl")
    (file,) = (public / "siesta").glob("h2o_dipole.HSX*")
    chess("eigs", "--hamiltonian", file, "--indices", "homo:lumo", "--refine")
    assert np.diff(read_report()["eigenvalues"]) == pytest.approx(5.912279, abs=1e-5)
