"""Errors on one rank, signals, and disks that misbehave."""

import fcntl
import os
import resource
import signal
import sys
import textwrap
import time
from pathlib import Path

import h5py
import pytest
from command_line import SYSTEM, assert_matrix, read_report, snapshot
from launch import HANG_SECONDS, finish, run_chess, run_python, start

# `chess`, with a stand-in for the solver that shows progress and then does what a test needs.
WITH_SOLVER = """
import os, pathlib
import chess_cli
from chess_cli.cli import main

def compiled_code():
    pathlib.Path(f"busy{{os.getpid()}}").touch()
    sum(range(10**14))  # One call that holds the interpreter and never looks for signals.

def solver(comm, progress, **problem):
    progress("Expanding", 0.5)
{}

chess_cli.density_matrix = solver
main()
"""


def with_solver(body):
    return WITH_SOLVER.format(textwrap.indent(textwrap.dedent(body), "    "))


def wait_for(pattern, count, process):
    deadline = time.monotonic() + HANG_SECONDS
    while len(found := list(Path().glob(pattern))) < count:
        assert process.poll() is None and time.monotonic() < deadline, finish(process, timeout=0)
        time.sleep(0.01)
    return found


@pytest.mark.parametrize("others", ["comm.exchange({})", "compiled_code()"])
def test_an_error_on_some_ranks_ends_all_with_one_message(chain, others):
    script = with_solver(f"""
        comm.barrier()
        if comm.rank > 0:
            raise MemoryError("no room")
        {others}
    """)
    script = f"import chess_cli.cli.job as job; job.PATIENCE_SECONDS = 0.5\n{script}"
    Path("K.h5").write_text("earlier")
    ended = run_python(script, "foe", *SYSTEM, ranks=3, code=None)
    assert ended.returncode != 0 and "Traceback" not in ended.stderr
    assert ended.stderr.count("Error: Out of memory (no room)") == 1
    assert Path("K.h5").read_text() == "earlier" and not read_report()["converged"]


def test_bad_input_on_ranks_is_told_once_with_exit_code_2(chain):
    Path("H.h5").write_bytes(Path("H.h5").read_bytes()[:3000])
    refusal = run_chess("foe", *SYSTEM, ranks=2, code=2).stderr
    assert refusal.count("Error: H.h5") == 1 and "Traceback" not in refusal


@pytest.mark.parametrize(
    ("ranks", "number"), [(None, signal.SIGTERM), (None, signal.SIGINT), (2, signal.SIGTERM)]
)
def test_a_signal_stops_compiled_code_and_collectives(chain, ranks, number):
    script = with_solver("compiled_code() if comm.rank == 0 else comm.barrier()")
    process = start(
        [sys.executable, "-c", script, "foe", *SYSTEM],
        ranks=ranks,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for("busy*", 1, process)
    process.send_signal(number)
    ended = finish(process, code=None if ranks else -number)
    assert ended.returncode != 0 and "Traceback" not in ended.stderr


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_signal_while_writing_leaves_the_earlier_outputs(chain, name):
    script = f"""
        import os, signal
        from chess_cli.cli import main
        replace = os.replace

        def stop_short(source, target):
            if ".partial" in str(source) and os.path.basename(target) == "W.h5":
                signal.raise_signal(signal.{name})
            replace(source, target)

        os.replace = stop_short
        main()
    """
    for output in ("K.h5", "W.h5"):
        Path(output).write_text("earlier")
    before = snapshot()
    run_python(script, "foe", *SYSTEM, "--energy-kernel", "W.h5", code=-getattr(signal, name))
    if name == "SIGTERM":
        assert snapshot() == before
    else:  # Nothing can be undone, but every file is whole.
        assert Path("W.h5").read_text() == "earlier"
        assert_matrix("K.h5", chain.kernel, 1e-5)


def test_a_full_disk_leaves_the_earlier_output(chain):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    Path("K.h5").write_text("earlier")
    before = snapshot()
    options = {"env": {"PYTHONDONTWRITEBYTECODE": 1}, "preexec_fn": limit_file_size}
    failure = run_chess("foe", *SYSTEM, code=1, **options).stderr
    assert "Error: K.h5" in failure and "Traceback" not in failure
    assert snapshot() == before and not read_report()["converged"]


def test_files_that_are_locked_or_open_elsewhere_do_not_stop_a_run(chain):
    # A lock that cannot be had is also what a file system without locks gives.
    with open("H.h5") as locked, h5py.File("K.h5", "w") as old_output:
        fcntl.flock(locked, fcntl.LOCK_EX)
        old_output["values"] = [1.0]
        run_chess("foe", *SYSTEM, ranks=2)
        assert old_output["values"][0] == 1.0
    assert_matrix("K.h5", chain.kernel, 1e-5)
    assert not [name for name in os.listdir() if name.startswith(".")]
