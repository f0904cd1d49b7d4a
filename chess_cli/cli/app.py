"""The group of commands, and the turning of their outcome into an exit code."""

import time
from collections.abc import Sequence

import click

from chess_cli.cli.apply import apply
from chess_cli.cli.bands import bands
from chess_cli.cli.convert import convert
from chess_cli.cli.doctor import doctor
from chess_cli.cli.dos import dos
from chess_cli.cli.eigs import eigs
from chess_cli.cli.failures import announce
from chess_cli.cli.fermi import fermi
from chess_cli.cli.foe import foe
from chess_cli.cli.info import info
from chess_cli.cli.library import library
from chess_cli.cli.power import power
from chess_cli.errors import ChessError
from chess_cli.parallel.launcher import GRACE_SECONDS, detect_launch
from chess_cli.version import VERSION


class CommandsInOrder(click.Group):
    """Lists the commands as given, the most used first."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=CommandsInOrder,
    commands=[foe, power, eigs, apply, dos, fermi, bands, convert, info, doctor, library],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(VERSION, prog_name="chess")
def chess() -> None:
    """Functions of large sparse Hermitian matrices, by Chebyshev expansion, with a measured error.

    \b
    Example:
      chess foe --overlap S.h5 --hamiltonian H.h5 --electrons 256
      mpiexec -n 4 chess power S.h5 -a -0.5

    `chess COMMAND --help` describes a command. The exit code is 0 when done, 1 when the machine
    failed the run, 2 for bad usage or input, and 3 when the tolerance was not reached.
    """


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit code.

    A job reports its own failure. What arrives here happened before the ranks were joined.
    """
    try:
        return chess.main(arguments, prog_name="chess", standalone_mode=False) or 0
    except (click.ClickException, ChessError) as error:
        if detect_launch().rank != 0:
            time.sleep(GRACE_SECONDS)
        elif isinstance(error, click.ClickException):
            error.show()
        else:
            announce(error)
        return error.exit_code
