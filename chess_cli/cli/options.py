"""The options that several commands share."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import click

from chess_cli.arguments import METHODS
from chess_cli.errors import InputError
from chess_cli.formats.names import OUTPUT_FORMATS, UNITS, unit_name

Decorator = Callable[[Any], Any]


class Number(click.ParamType):
    """A finite number, which may be written as a fraction: -1/3."""

    name = "number"

    def __init__(self, positive: bool = False) -> None:
        self.positive = positive

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        top, slash, bottom = str(value).partition("/")
        try:
            number = float(top) / (float(bottom) if slash else 1)
        except (ValueError, ZeroDivisionError):
            self.fail(f"{value} is not a number.", param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not finite.", param, ctx)
        if self.positive and number <= 0:
            self.fail(f"{value} is not above zero.", param, ctx)
        return number


class Named(click.Choice):
    """One of the choices, or any other name that `usual` turns into one."""

    def __init__(self, choices: Sequence[str], usual: Callable[[str], str | None]) -> None:
        super().__init__(choices, case_sensitive=False)
        self._usual = usual

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with suppress(InputError):
            value = self._usual(value.lower()) or value
        return super().convert(value, param, ctx)


NUMBER, POSITIVE = Number(), Number(positive=True)
UNIT = Named(UNITS, unit_name)
SMEARING = Named(["erf", "fermi", "mp1", "cold"], {"gaussian": "erf"}.get)


def combine(*decorators: Decorator) -> Decorator:
    """One decorator that adds several options, listed in the given order."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def file_option(*names: str, help: str, **settings: Any) -> Decorator:
    """An option that takes a file name, which is kept as typed."""
    return click.option(*names, metavar="FILE", help=help, **settings)


def range_option(name: str, help: str) -> Decorator:
    """An option that takes a low and a high number."""

    def check(ctx: click.Context, param: click.Parameter, ends: Any) -> Any:
        if ends and ends[0] > ends[1]:
            raise click.BadParameter(f"{ends[0]:g} is above {ends[1]:g}. Give the low end first.")
        return ends

    return click.option(name, type=NUMBER, nargs=2, metavar="LO HI", callback=check, help=help)


def refuse_together(**given: Any) -> None:
    """Fail if more than one of these options has a value."""
    names = [f"--{name.replace('_', '-')}" for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise InputError(f"{' and '.join(names)} exclude each other. Give only one.")


def mesh_option(help: str) -> Decorator:
    """--kmesh and --kshift. Click reads an eager option first, wherever it was typed."""

    def check(ctx: click.Context, param: click.Parameter, shift: Any) -> Any:
        if shift and not isinstance(ctx.params.get("kmesh"), tuple):
            raise click.UsageError(
                "--kshift moves a mesh. Give --kmesh too, or leave out --kshift."
            )
        return shift

    counts = click.IntRange(min=1)
    return combine(
        click.option("--kmesh", type=counts, nargs=3, metavar="NX NY NZ", is_eager=True, help=help),
        click.option(
            "--kshift",
            type=NUMBER,
            nargs=3,
            metavar="SX SY SZ",
            callback=check,
            help="Move the mesh by these parts of a step. Monkhorst and Pack's has 1/2 along each "
            "axis with an even count.  [default: 0 0 0]",
        ),
    )


kmesh = mesh_option("Sample a crystal on this Gamma-centred mesh. Results are for one cell.")
one_kpoint = click.option(
    "--kpoint",
    type=NUMBER,
    nargs=3,
    metavar="KX KY KZ",
    help="Take a crystal at this k-point, in fractions of the reciprocal vectors.  "
    "[default: Gamma]",
)
occupation = combine(
    click.option(
        "--moment",
        type=NUMBER,
        metavar="M",
        help="With two spins, fix the electrons up minus those down.  [default: one mu for both]",
    ),
    click.option(
        "--smearing",
        type=SMEARING,
        help="The occupation: erfc((e - mu)/W)/2, also called gaussian; Fermi's with W = kT; "
        "Methfessel and Paxton's of first order; or Marzari and Vanderbilt's.",
    ),
    click.option(
        "--width",
        type=POSITIVE,
        metavar="W",
        help="The smearing's width, in the units of H.  [default: the zero-temperature result]",
    ),
    click.option("--temperature", type=NUMBER, metavar="K", help="Fermi smearing, in kelvin."),
)
atoms = file_option(
    "--atoms",
    help="The atom of each basis function, one a line: its number from 1 and, optionally, its "
    "element.  [default: from the input's files]",
)
system = combine(
    file_option(
        "--hamiltonian",
        multiple=True,
        required=True,
        help="H, in any format. For two spins: a file with two channels, or this option twice, "
        "up and then down.",
    ),
    file_option(
        "--overlap",
        help="S, or the word identity.  [default: from H's file or beside it, else the identity]",
    ),
    file_option("--metadata", help="BigDFT's metadata, with the atoms and the electron count."),
    atoms,
    click.option(
        "--spin-degeneracy",
        type=click.Choice([1, 2]),
        help="Electrons a state.  "
        "[default: the file's; else 2 with one spin channel, and 1 with two]",
    ),
    click.option(
        "--overlap-threshold",
        type=POSITIVE,
        metavar="T",
        help="Diagonalise, and drop the directions in which S has an eigenvalue below this.",
    ),
)
electrons = click.option(
    "--electrons",
    type=NUMBER,
    metavar="N",
    help="The electron count, both spins together.  [default: from --metadata, else H's file]",
)
output_format = click.option(
    "--output-format",
    metavar="NAME",
    help=f"One of {', '.join(OUTPUT_FORMATS)}.  [default: by the extension]",
)
patterns = combine(
    file_option("--pattern", help="Give the result exactly the sparsity pattern of this matrix."),
    file_option("--buffer-pattern", help="Keep the recursion within the pattern of this matrix."),
)
units = click.option(
    "--units",
    type=UNIT,
    help="The units that the input is in; nothing is converted.  "
    "[default: the file's, else hartree]",
)
threads = click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help="Threads a rank.  [default: the rank's part of the cores]",
)
quiet = click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")


def matrix_output(stem: str) -> Decorator:
    """-o and --output-format, for a command whose result is a matrix."""
    return combine(
        file_option("-o", "--output", help=f"Where to write the result.  [default: {stem}.h5]"),
        output_format,
    )


def plot(what: str) -> Decorator:
    """--plot."""
    return file_option("--plot", help=f"Draw {what}, as .png, .pdf or .svg.")


def solver(tolerance_help: str, kpoint: bool = True) -> Decorator:
    """The options of every command that runs a solver. `SolverJob` takes them."""
    return combine(
        *([one_kpoint] if kpoint else []),
        click.option("--tolerance", type=POSITIVE, metavar="T", help=tolerance_help),
        click.option(
            "--method",
            type=click.Choice(METHODS),
            default="auto",
            show_default=True,
            help="series is one expansion, nested composes low-degree ones, direct factorises "
            "(for levels, and for the powers -1, -1/2 and 1/2), subspace serves many k-points of a "
            "large cell from one basis, and lapack diagonalises. auto takes the cheaper of the "
            "first two, unless that needs over 5 s and another is clearly faster.",
        ),
        units,
        range_option("--bounds", "A guess at the ends of the spectrum. It is checked."),
        file_option("--restart", help="An earlier report, to take guesses from. They are checked."),
        click.option(
            "--verify",
            is_flag=True,
            help="Also measure the round-trip error and, where it fits in memory, the difference "
            "from LAPACK.",
        ),
        file_option(
            "--report",
            default="report.json",
            show_default=True,
            help="Where to write the JSON report; - is standard output.",
        ),
        click.option(
            "--checkpoint",
            metavar="DIR",
            help="Keep finished work in this folder, and resume from it.",
        ),
        click.option(
            "--dry-run", is_flag=True, help="Stop after predicting the degree, memory and time."
        ),
        threads,
        quiet,
        click.option("-v", "--verbose", is_flag=True, help="Show each decision of the solver."),
    )


def element_tolerance(default: str) -> str:
    """The help of --tolerance where the result is a matrix."""
    return f"The largest error of any element, relative to the largest.  [default: {default}]"
