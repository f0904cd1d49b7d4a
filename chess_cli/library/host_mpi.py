"""Joins the MPI that the host has started. It is never started, stopped or set up here."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, MachineError


def own_copy(handle: int) -> Any:
    """Collective. An mpi4py copy of the communicator that has this Fortran handle."""
    mpi = _bound_to(_running_library())
    with _returning_errors(mpi):
        try:
            comm = mpi.Comm.f2py(handle)
            is_usable = not comm.Is_inter()
        except mpi.Exception:
            is_usable = False
    if not is_usable:
        raise InputError(
            f"{handle} is not the handle of an MPI intracommunicator. Pass MPI_Comm_c2f(comm) "
            "from C, the integer handle from Fortran, or CHESS_SERIAL."
        )
    copy = mpi.Intracomm(comm).Dup()
    copy.Set_errhandler(mpi.ERRORS_RETURN)
    return copy


def has_ended() -> bool:
    return bool(sys.modules["mpi4py.MPI"].Is_finalized())


def _running_library() -> ctypes.CDLL:
    """The MPI library in which the host has called MPI_Init."""
    for path in _loaded_libraries():
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(path, os.RTLD_NOLOAD)
            started, ended = ctypes.c_int(), ctypes.c_int()
            library.MPI_Initialized(ctypes.byref(started))
            library.MPI_Finalized(ctypes.byref(ended))
            if started and not ended:
                return library
    raise InputError(
        "chess_create was given a communicator, but no shared MPI library is running in this "
        "program. Call it between MPI_Init and MPI_Finalize, link MPI dynamically, or pass "
        "CHESS_SERIAL."
    )


def _loaded_libraries() -> Iterator[str | None]:
    """The program itself, and then the MPI libraries that a plug-in may have loaded privately."""
    yield None
    with suppress(OSError):
        lines = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
        paths = {line.split(maxsplit=5)[-1] for line in lines}
        yield from sorted(path for path in paths if Path(path).name.startswith("libmpi"))


def _bound_to(library: ctypes.CDLL) -> Any:
    """mpi4py's module on that library, and not on one that was installed beside Python."""
    is_open_mpi = hasattr(library, "ompi_mpi_comm_self")
    os.environ.pop("MPI4PY_MPIABI", None)
    if library._name:
        os.environ["MPI4PY_LIBMPI"] = library._name
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=False, errors="default")
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).partition("\n")[0]
    else:
        vendor = MPI.get_vendor()[0]
        if (vendor == "Open MPI") == is_open_mpi and MPI.Is_initialized():
            return MPI
        cause = f"it is bound to another {vendor} library"
    raise MachineError(
        f"mpi4py cannot use this program's MPI: {cause}. Build it with the program's own mpicc: "
        f"`MPICC=mpicc {sys.executable} -m pip install --force-reinstall --no-cache-dir "
        "--no-binary mpi4py mpi4py`."
    )


@contextmanager
def _returning_errors(mpi: Any) -> Iterator[None]:
    """MPI reports a bad handle to these two communicators, which by default end the program."""
    handlers = [(comm, comm.Get_errhandler()) for comm in (mpi.COMM_WORLD, mpi.COMM_SELF)]
    for comm, _ in handlers:
        comm.Set_errhandler(mpi.ERRORS_RETURN)
    try:
        yield
    finally:
        for comm, handler in handlers:
            comm.Set_errhandler(handler)
            handler.Free()
