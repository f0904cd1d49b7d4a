"""The `chess` command: a file a command, each a thin caller of the Python interface.

Modules here import NumPy and everything heavier inside functions, so that help and usage errors
appear at once.
"""

import atexit
import gc
import os
import sys
from contextlib import suppress
from typing import NoReturn

# Importing SciPy and numba makes about a million objects and no garbage. At Python's default of
# 700 new objects between collections, looking for some takes a tenth of the start-up.
OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> NoReturn:
    """Run the command line and end the process."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    from chess_cli.cli import streams

    streams.make_dependable()
    from chess_cli.cli import app, signals

    signals.stop_at_once()
    _leave(app.run(sys.argv[1:]))


def _leave(code: int) -> NoReturn:
    """Exit without freeing every object one by one, which takes longer than a small job."""
    # MPICH signs off with its launcher in an exit handler of the C library. Without that, the
    # launcher kills the other ranks. A profiler or debugger has yet to report.
    if "mpi4py.MPI" in sys.modules or sys.getprofile() or sys.gettrace():
        gc.freeze()
        sys.exit(code)
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(code)
