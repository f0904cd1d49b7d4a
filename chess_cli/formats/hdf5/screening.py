"""Refuse an HDF5 file that would hang or crash the library, by trying it in another process."""

import faulthandler
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import suppress

from chess_cli.formats.hdf5 import _walk
from chess_cli.formats.source import Source

_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)
# From this release on, Linux copies the pages that a network card has pinned when a process forks.
_FORK_SAFE_LINUX = (5, 13)
_screened_outputs: set[tuple[object, ...]] = set()


def screen(source: Source) -> None:
    if source.is_screened or _identity(source) in _screened_outputs:
        return
    walk = _in_fork if _may_fork() else _in_new_interpreter
    ended_by = 0
    with suppress(OSError):  # With no process to spare, the file is read untried.
        ended_by = -walk(source.plain_path, source.group or "/")
    if ended_by in (*_CRASHES, signal.SIGPROF):
        effect = "go round in circles" if ended_by == signal.SIGPROF else "crash"
        raise source.error(
            f"the file is damaged: it makes the HDF5 library {effect}. Copy or write it again."
        )
    source.is_screened = True


def screen_output(source: Source) -> None:
    """Try a file that is to be replaced before the job starts its threads, while that is cheap."""
    screen(source)
    _screened_outputs.add(_identity(source))


def _identity(source: Source) -> tuple[object, ...]:
    about = os.stat(source.plain_path)
    return about.st_dev, about.st_ino, about.st_size, about.st_mtime_ns, source.group or "/"


def _may_fork() -> bool:
    """A fork takes milliseconds, and a new interpreter tenths of a second."""
    # A worker may be inside BLAS or HDF5, whose locks do not survive a fork.
    if any(not t.daemon and t is not threading.current_thread() for t in threading.enumerate()):
        return False
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    has_network = "mpi4py.MPI" in sys.modules
    return sys.platform == "linux" and (release >= _FORK_SAFE_LINUX or not has_network)


def _in_fork(path: str, group: str) -> int:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        try:
            faulthandler.disable()
            for number in (*_CRASHES, signal.SIGTERM, signal.SIGINT):
                signal.signal(number, signal.SIG_DFL)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            _walk.walk(path, group)
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _in_new_interpreter(path: str, group: str) -> int:
    command = [sys.executable, "-P", _walk.__file__, path, group]
    return subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL).returncode
