"""`chess library`: build the library that C and Fortran programs call."""

import shlex
from pathlib import Path

import click

from chess_cli.cli.job import Job
from chess_cli.cli.summary import table
from chess_cli.errors import InputError


@click.command(short_help="Build the library for C and Fortran programs.")
@click.argument("folder", metavar="DIR")
@Job.command
def library(job: Job, folder: str) -> None:
    """Build libchess_cli.so in DIR, with its C header, its Fortran module and a pkg-config file.

    The compiler is the one that CC names, or else cc. The library runs this installation of
    chess-cli, which has to stay where it is. It uses the MPI of the program that calls it.

    \b
    Example:
      chess library ~/chess
      export PKG_CONFIG_PATH=~/chess/lib/pkgconfig
      mpicc host.c $(pkg-config --cflags --libs chess_cli)
    """
    from chess_cli.library.build import build

    if job.comm.size > 1 or not folder:
        raise InputError("Run `chess library DIR` with a folder's name, and without mpiexec.")
    files = build(Path(folder))
    rows = [("" if number else "Wrote", str(path)) for number, path in enumerate(files)]
    rows.append(("Next", f"export PKG_CONFIG_PATH={shlex.quote(str(files[-1].parent))}"))
    job.show(table([*rows, ("", "cc host.c $(pkg-config --cflags --libs chess_cli)")]))
