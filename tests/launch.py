"""Run `chess` and Python scripts as a user would: in their own process, or under a real mpiexec."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent
CHESS = [sys.executable, "-m", "chess_cli"]
# Far beyond any run here, compiling included: it turns a hang into a failure.
HANG_SECONDS = 300


def mpiexec(ranks):
    """The words that start `ranks` ranks; none for `ranks=None`. Skips the test without MPI."""
    if ranks is None:
        return []
    program = shutil.which("mpiexec", path=os.pathsep.join([str(BIN), os.environ["PATH"]]))
    if program is None:
        pytest.skip("there is no mpiexec")
    return [program, "-n", str(ranks)]


def start(command, *, ranks=None, cwd=None, env=None, **options):
    """Start a command. `env` adds to the environment, and a value of None removes a variable."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), str(ROOT / "scripts")])
    merged = {**os.environ, "PYTHONPATH": path, **(env or {})}
    return subprocess.Popen(
        [*mpiexec(ranks), *map(str, command)],
        cwd=cwd,
        env={name: str(value) for name, value in merged.items() if value is not None},
        stdin=subprocess.DEVNULL,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
        text=True,
        errors="surrogateescape",
        start_new_session=True,
    )


def finish(process, *, code=0, timeout=HANG_SECONDS):
    """Wait for a process and assert its exit code, unless `code` is None."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{process.args} hangs:\n{process.communicate()}")
    assert code in (None, process.returncode), f"exit {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run(command, *, code=0, timeout=HANG_SECONDS, **options):
    return finish(start(command, **options), code=code, timeout=timeout)


def run_chess(*arguments, **options):
    """`chess ARGUMENTS`, with the options ranks, cwd, env, code and timeout."""
    return run([*CHESS, *arguments], **options)


def run_python(script, *arguments, ranks=None, **options):
    """Run a script (a Path) or source text (a str). An exception on one rank ends all of them."""
    source = [script] if isinstance(script, Path) else ["-c", textwrap.dedent(script)]
    guard = [] if ranks is None else ["-m", "mpi4py"]
    return run([sys.executable, *guard, *source, *arguments], ranks=ranks, **options)
