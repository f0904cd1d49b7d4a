"""Compiles the library for this installation, and lays out its folder."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from ..errors import InputError, MachineError
from ..version import VERSION

SOURCES = Path(__file__).resolve().parent
LIBRARY, HEADER, FORTRAN = "lib/libchess_cli.so", "include/chess_cli.h", "include/chess_cli.f90"
PACKAGE = "lib/pkgconfig/chess_cli.pc"
_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"


def build(folder: Path) -> list[Path]:
    """Write the library's files into `folder`. They replace old ones only once all are made."""
    compiler, headers, libpython = _compiler(), _python_headers(), _libpython()
    folder, names = folder.resolve(), (LIBRARY, HEADER, FORTRAN, PACKAGE)
    try:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(prefix=".chess-", dir=folder)
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}. Name a folder that you can write to."
        ) from None
    with temporary:
        work = Path(temporary.name)
        (work / "installation.h").write_text(_installation(libpython))
        _compile([*compiler, f"-I{work}", *(f"-I{each}" for each in headers)], work)
        for name in (HEADER, FORTRAN):
            shutil.copyfile(SOURCES / Path(name).name, work / Path(name).name)
        (work / Path(PACKAGE).name).write_bytes(os.fsencode(_package(folder)))
        return [(work / Path(name).name).replace(folder / name) for name in names]


def _compiler() -> list[str]:
    if named := shlex.split(os.environ.get("CC", "")):
        if not shutil.which(named[0]):
            raise InputError(
                f"CC is {named[0]}, which is not there. Name a C compiler, or unset CC."
            )
        return named
    for name in filter(shutil.which, ("cc", "gcc", "clang")):
        return [name]
    raise InputError(
        "There is no C compiler. Install one (`apt install gcc` or `dnf install gcc`), load your "
        "site's compiler module, or name one in CC."
    )


def _python_headers() -> list[str]:
    folders = [sysconfig.get_path(name) for name in ("include", "platinclude")]
    if not Path(folders[0], "Python.h").is_file():
        raise InputError(
            f"Python.h is not in {folders[0]}. Install Python's headers: `apt install "
            f"{_PYTHON}-dev` or `dnf install {_PYTHON}-devel`."
        )
    return folders


def _libpython() -> Path:
    """A Python that was linked statically may still have the shared library beside it."""
    setting = sysconfig.get_config_var
    stem = f"libpython{setting('LDVERSION')}"
    for folder in (setting("LIBDIR") or "", Path(sys.base_prefix, "lib")):
        for ending in (".so.1.0", ".so", ".dylib"):
            if (path := Path(folder, stem + ending)).is_file():
                return path
    raise InputError(
        f"This Python has no shared library {stem}.so. Install it (`apt install lib{_PYTHON}` or "
        f"`dnf install {_PYTHON}-libs`), or install chess-cli in a Python that was configured "
        "with --enable-shared."
    )


def _installation(libpython: Path) -> str:
    """The C header that ties the library to this Python, and to the modules that it sees now."""
    # The first place is the current folder or the script's, which is no part of an installation.
    folders = [os.path.abspath(each) for each in sys.path[0 if sys.flags.safe_path else 1 :]]
    if (home := SOURCES.parent.parent) not in [Path(each).resolve() for each in folders]:
        folders.insert(0, str(home))
    texts = {
        "LIBPYTHON": str(libpython),
        "EXECUTABLE": sys.executable,
        "SEARCH_PATH": os.pathsep.join(folders),
        "START": (SOURCES / "start.py").read_text(),
    }
    return "".join(f'#define {name} "{_escaped(text)}"\n' for name, text in texts.items())


def _escaped(text: str) -> str:
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(text))


def _compile(compiler: list[str], work: Path) -> None:
    name = Path(LIBRARY).name
    command = [*compiler, "-O2", "-shared", "-fPIC", "-pthread", str(SOURCES / "chess_cli.c")]
    command += ["-o", str(work / name), "-ldl", "-lm"]
    if sys.platform == "linux":  # Python outlives a dlclose, so the library has to stay as well.
        command += [f"-Wl,-soname,{name}", "-Wl,-z,nodelete"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode or not (work / name).is_file():
        raise MachineError(
            f"{compiler[0]} could not compile the library. Name a working C compiler in CC.\n"
            f"{done.stderr.strip()[-2000:]}".strip()
        )


def _package(folder: Path) -> str:
    prefix = str(folder).replace(" ", "\\ ")
    return f"""\
prefix={prefix}
libdir=${{prefix}}/lib
includedir=${{prefix}}/include
fortran_source=${{prefix}}/{FORTRAN}

Name: chess_cli
Description: Density kernels by Chebyshev expansion, for C and Fortran
Version: {VERSION}
Cflags: -I${{includedir}}
Libs: -L${{libdir}} -Wl,-rpath,${{libdir}} -lchess_cli
"""
