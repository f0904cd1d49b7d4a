"""Turns a C call into one of a `HostSolver`, and its outcome into a code and a message.

Libraries that are built already call `answer`, so its arguments have to stay as they are.
"""

import logging
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import ChessError, InputError, MachineError
from ..runtime.wording import for_caller

#: Each solver, by the address that the host has for it.
_SOLVERS: dict[int, Any] = {}
# Without a handler, Python would print warnings on the host's standard error.
logging.getLogger("chess_cli").addHandler(logging.NullHandler())


def answer(name: str, address: int, arguments: tuple) -> tuple[int, bytes]:
    try:
        _call(name, address, arguments)
    except ImportError:
        raise
    except InputError as error:
        code, message = error.exit_code, for_caller(str(error))
    except ChessError as error:
        code, message = error.exit_code, str(error)
    except MemoryError:
        code, message = MachineError.exit_code, "Out of memory. Use more nodes, or ask for more."
    except Exception:
        code = ChessError.exit_code
        message = f"This is a fault in chess-cli. Please report it:\n{traceback.format_exc(-8)}"
    else:
        code, message = 0, ""
    return code, message.encode(errors="replace")


def _call(name: str, address: int, arguments: tuple) -> None:
    if name == "create":
        with _keeping_environment():
            from .host_solver import HostSolver

            _SOLVERS[address] = HostSolver(*arguments)
    elif name == "destroy":
        _SOLVERS.pop(address).destroy()
    else:
        getattr(_SOLVERS[address], name)(*arguments)


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """Variables are set while modules load: by us for mpi4py, and by threadpoolctl for itself."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())
