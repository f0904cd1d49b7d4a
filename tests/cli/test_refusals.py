"""Bad usage and failed runs: one message, the right exit code, and no file harmed."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from command_line import SYSTEM, assert_matrix, read_report, snapshot

import chess_cli
from chess_cli.errors import ToleranceError
from chess_cli.formats import write_matrix

FOE = " ".join(["foe", *SYSTEM])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FOE} -o H.h5", "overwrite the input H.h5"),
        (f"{FOE} -o link.h5", "overwrite the input S.h5"),
        (f"{FOE} --report ./S.h5", "overwrite the input S.h5"),
        (f"{FOE} --metadata atoms.dat --populations atoms.dat", "overwrite the input"),
        (f"{FOE} --restart list.json --populations list.json", "overwrite the input"),
        (f"{FOE} -o folder", "is a folder"),
        (f"{FOE} --energy-kernel absent/W.h5", "does not exist"),
        (f"{FOE} --plot absent/K.png", "does not exist"),
        (f"{FOE} --energy-kernel ./K.h5", "--output and --energy-kernel both name"),
        (f"{FOE} --report K.h5", "--report and --output both name"),
        (f"{FOE} --report a.h5 -o a.h5:/K", "both name"),
        (f"{FOE} -o K.xyz", "--output-format"),
        (f"{FOE} --plot K.doc", ".png"),
        (f"{FOE} --electrons 2 --mu 0", "exclude each other"),
        (f"{FOE} --width 1 --temperature 300", "exclude each other"),
        (f"{FOE} --tolerance nan", "not finite"),
        (f"{FOE} --tolerance 0", "not above zero"),
        (f"{FOE} --bounds 1 -1", "low end first"),
        (f"{FOE} --restart S.h5", "S.h5 is not JSON"),
        (f"{FOE} --restart list.json", "not a report"),
        (f"{FOE} --pattern small.mtx", "small.mtx has n = 2, but H.h5 has n = 60"),
        (f"{FOE} --hamiltonian H.h5 --hamiltonian H.h5", "more than two spin"),
        (f"{FOE} --hamiltonian H.h5 -o K.mtx", "two spin channels"),
        ("foe --hamiltonian S.h5", "--electrons N"),
        ("foe --hamiltonian absent.h5", "absent.h5"),
        ("foe", "--hamiltonian"),
        ("power S.h5 --overlap S.h5 -a 1", "Give one"),
        ("eigs --hamiltonian H.h5", "--indices"),
        ("eigs --hamiltonian H.h5 --indices 1 --vectors c.txt", ".npy"),
        ("dos --hamiltonian H.h5 --project atoms", "--metadata"),
        ("dos --hamiltonian H.h5 --project 0-3", "from 1 to 60"),
        ("dos --hamiltonian H.h5 --project total=1", "is taken"),
        ("dos --hamiltonian H.h5 --metadata atoms.dat --project element:Z", "X, Y"),
        ("convert H.h5 H.h5", "overwrite the input"),
    ],
)
def test_refused_before_the_solver(chess, chain, command, message):
    os.mkdir("folder")
    os.symlink("S.h5", "link.h5")
    Path("list.json").write_text("[]")
    write_matrix("small.mtx", np.eye(2))
    before = snapshot()
    assert message in chess(*command.split(), code=2).err
    assert snapshot() == before and not Path("report.json").exists()


def test_a_missing_matplotlib_is_noticed_before_any_reading(chess, chain, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed = chess("foe", *SYSTEM, "--plot", "K.png", code=2)
    assert "pip install matplotlib" in printed.err and "Reading" not in printed.err


def test_two_outputs_may_share_an_hdf5_file(chess, chain):
    chess("foe", *SYSTEM, "-o", "H.h5:/K", "--energy-kernel", "H.h5:/W")
    assert_matrix("H.h5", chain.h, 0)
    assert_matrix("H.h5:/K", chain.kernel, 1e-5)
    assert_matrix("H.h5:/W", chain.energy_kernel, 1e-5)


@pytest.mark.parametrize("name", ["[red]a b", 'it\'s "x"', "a:b", "./$\\frac$ 100%s"])
def test_odd_names_are_printed_and_stored_as_typed(chess, chain, name):
    os.rename("S.h5", f"{name}.h5")
    printed = chess("power", f"{name}.h5", "-a", 2, "-o", f"{name}.mtx", "--plot", f"{name}.png")
    assert f"{name}.h5" in printed.err and f"{name}.mtx" in printed.out
    report = read_report()
    assert report["inputs"]["matrix"]["path"] == f"{name}.h5"
    assert report["outputs"]["output"]["path"] == f"{name}.mtx"
    assert_matrix(f"{name}.mtx", chain.s @ chain.s, 1e-8)


def test_input_that_the_solver_refuses_is_named_and_reported(chess, chain):
    printed = chess("foe", "--overlap", "H.h5", "--hamiltonian", "S.h5", "--electrons", 2, code=2)
    assert "overlap H.h5" in printed.err
    report = read_report()
    assert not report["converged"] and report["error"] in printed.err and report["outputs"] == {}


def test_a_refused_degree_exits_with_3_and_a_report(chess, chain):
    before = snapshot()
    chess("foe", *SYSTEM, "--mu", chain.energies[3], "--width", 1e-12, "--method", "series", code=3)
    assert not read_report()["converged"] and snapshot() == before


def test_a_missed_tolerance_leaves_the_earlier_output_alone(chess, chain, monkeypatch):
    solve = chess_cli.density_matrix

    def fall_short(**problem):
        error = ToleranceError("The error is too large.", solve(**problem))
        error.report = {**error.result.report, "gap": float("nan")}
        raise error

    monkeypatch.setattr(chess_cli, "density_matrix", fall_short)
    Path("K.mtx.gz").write_text("earlier")
    printed = chess("foe", *SYSTEM, "-o", "K.mtx.gz", code=3)
    assert Path("K.mtx.gz").read_text() == "earlier" and "K.unconverged.mtx.gz" in printed.err
    assert_matrix("K.unconverged.mtx.gz", chain.kernel, 1e-5)
    report = read_report()
    assert report["converged"] is False and report["gap"] is None
    assert report["outputs"]["output"]["path"] == "K.unconverged.mtx.gz"


def test_a_failure_on_the_last_output_puts_back_the_first(chess, chain, monkeypatch):
    def no_space(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", no_space)
    Path("K.h5").write_text("earlier")
    before = snapshot()
    printed = chess("foe", *SYSTEM, "--energy-kernel", "W.h5", "--plot", "K.png", code=1)
    assert "K.png" in printed.err and "No space" in printed.err
    assert snapshot() == before and read_report()["outputs"] == {}
