"""Finding Intel's MKL, and loading it so that it suits this process.

MKL ends the process if it cannot load its threading library, so that is tried first. Its settings
hold for the whole process, and the caller's program may be using it too.
"""

import ctypes
import functools
import importlib.metadata
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

#: The oldest release that is tested, as in pyproject.toml.
OLDEST = (2024, 2)
# MKL's numbers for its threading layers, and the bit of its interface layer for 64-bit integers.
_INTEL, _SEQUENTIAL, _GNU, _ILP64 = 0, 1, 3, 1
_OPENMP = {_INTEL: "libiomp5.so", _GNU: "libgomp.so.1"}
# With any of these, OpenMP pins the threads of every rank to the node's first cores.
_BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "KMP_AFFINITY", "GOMP_CPU_AFFINITY")


class Mkl:
    """Raises OSError if the library at `path` cannot be used."""

    def __init__(self, path: Path) -> None:
        self.path, self._loaded_by = path, os.getpid()
        with _kept_affinity(), _without_binding():
            self._library = library = ctypes.CDLL(str(path))
            self._threading = library.MKL_Set_Threading_Layer(_threading_layer(path.parent))
            text = ctypes.create_string_buffer(200)
            library.MKL_Get_Version_String(text, len(text) - 1)
            library.MKL_Get_Max_Threads()  # This starts OpenMP, before anything else can.
        found = re.search(rb"Version (\d+)\.(\d+)", text.value)
        release = tuple(map(int, found.groups())) if found else (0, 0)
        self.version = "{}.{}".format(*release)
        if release < OLDEST:
            raise OSError("it is version {}, and {}.{} is needed".format(self.version, *OLDEST))
        # The first call has fixed the interface layer, so this one only reports it.
        is_wide = library.MKL_Set_Interface_Layer(0) & _ILP64
        self.integer: np.dtype = np.dtype(np.int64 if is_wide else np.int32)

    def call(self, name: str, threads: int, *arguments: np.ndarray | int | None) -> None:
        """A routine that takes all its arguments by reference."""
        arrays = [np.array(a, self.integer) if isinstance(a, int) else a for a in arguments]
        pointers = [None if each is None else ctypes.c_void_p(each.ctypes.data) for each in arrays]
        process, library = os.getpid(), self._library
        if process != self._loaded_by and self._threading != _INTEL:
            threads = 1  # Only Intel's OpenMP starts its threads again after a fork.
        with _kept_affinity(), _without_binding():
            before = library.MKL_Set_Num_Threads_Local(threads)
            getattr(library, name)(*pointers)
            library.MKL_Set_Num_Threads_Local(before)


@functools.cache
def load() -> Mkl | None:
    """The first MKL that can be used. Any that is left aside gets a note."""
    for path in dict.fromkeys(each.resolve() for each in _candidates()):
        try:
            return Mkl(path)
        except (OSError, AttributeError) as error:
            logging.getLogger("chess_cli").info(f"Leaving aside the MKL at {path}: {error}.")
    return None


def _candidates() -> Iterator[Path]:
    """From pip's package, from conda's, and from an environment module."""
    if sys.platform != "linux":
        return
    with suppress(importlib.metadata.PackageNotFoundError):
        files = importlib.metadata.files("mkl") or []
        yield from (Path(file.locate()) for file in files if file.name.startswith("libmkl_rt.so"))
    roots = [sys.prefix, os.environ.get("CONDA_PREFIX"), os.environ.get("MKLROOT")]
    folders = [f"{root}/{part}" for root in roots if root for part in ("lib", "lib/intel64")]
    for folder in (*folders, *os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep)):
        if os.path.isabs(folder):
            with suppress(OSError):
                yield from sorted(Path(folder).glob("libmkl_rt.so*"), reverse=True)


def _threading_layer(folder: Path) -> int:
    """One whose library loads. TBB is never taken, since it ignores the number of threads."""
    asked = os.environ.get("MKL_THREADING_LAYER", "").upper()
    for layer in {"SEQUENTIAL": (), "GNU": (_GNU,)}.get(asked, (_INTEL, _GNU)):
        for name in (folder / _OPENMP[layer], _OPENMP[layer]):
            with suppress(OSError):
                ctypes.CDLL(str(name))
                return layer
    return _SEQUENTIAL


@contextmanager
def _without_binding() -> Iterator[None]:
    """OpenMP reads its variables once in each process, in whichever call first starts threads."""
    hidden = {name: os.environ.pop(name) for name in _BINDING if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(hidden)


@contextmanager
def _kept_affinity() -> Iterator[None]:
    """An OpenMP that the caller's program has started may still pin the calling thread."""
    before = os.sched_getaffinity(0)
    try:
        yield
    finally:
        if os.sched_getaffinity(0) != before:
            os.sched_setaffinity(0, before)
