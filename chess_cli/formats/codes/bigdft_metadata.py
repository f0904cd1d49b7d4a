"""BigDFT's `sparsematrix_metadata.dat`: the atoms, their electrons and their basis functions."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.limits import check_size
from chess_cli.formats.names import PathLike
from chess_cli.formats.reader import Evidence, refusal
from chess_cli.formats.source import open_source
from chess_cli.formats.text.cursor import Text
from chess_cli.formats.text.encoding import is_text
from chess_cli.formats.text.opening import Opening, by_shape
from chess_cli.structure import BOHR, Structure


@dataclass
class Metadata:
    electrons: float
    """The sum of the atoms' valence electrons."""
    n: int
    atoms: np.ndarray
    """The atom of each basis function, from 0."""
    symbols: list[str]
    """The name of each atom's type."""
    valences: np.ndarray
    """The valence electrons of each atom."""
    positions: np.ndarray | None
    """In angstrom."""

    @property
    def structure(self) -> Structure:
        return Structure(
            symbols=self.symbols,
            positions=self.positions,
            atom_of_row=self.atoms,
            valences=self.valences,
        )


def read_metadata(path: PathLike) -> Metadata:
    with open_source(path) as source:
        text = Text(source)
        if not is_text(source) or not _starts_as_metadata(Text(source)):
            raise source.error(
                "this is not BigDFT metadata, which starts with 'n atoms types' and a line of "
                "units. Pass the file sparsematrix_metadata.dat."
            )
        text.skip_title()
        n, atom_count, type_count = text.line("the header").integers(3, "n atoms types")
        check_size(source.name, n, n)
        if min(atom_count, type_count) < 1:
            raise text.error("there must be at least one atom and one type. Correct the line.")
        text.require_room(n + 4 * atom_count + 3 * type_count)
        text.line("the units")
        text.line("the cell")
        if (shift := text.peek()) and shift.is_number(2):
            text.line("the shift")
        valence, names = _read_types(text, type_count)
        types, positions = _read_atoms(text, atom_count, type_count)
        atoms = _read_functions(text, n, atom_count)
        text.finish(f"{n:,} basis functions")
    symbols = [names[kind] for kind in types]
    return Metadata(float(valence[types].sum()), n, atoms, symbols, valence[types], positions)


def _starts_as_metadata(text: Text) -> bool:
    text.skip_title()
    lines = [text.line("") for _ in range(2) if not text.at_end()]
    return len(lines) == 2 and len(lines[0].leading_integers(3)) == 3 and not lines[1].is_number(0)


def _read_types(text: Text, count: int) -> tuple[np.ndarray, list[str]]:
    valence, names = [], []
    for _ in range(count):
        line = text.line("the last atom type")
        if line.width < 3 or line.is_number(2) or not 0 <= line.real(1) < np.inf:
            raise line.error(
                "expected 'nuclear charge, valence electrons, name'. Correct the line."
            )
        valence.append(line.real(1))
        names.append(line.as_typed(2).decode(errors="replace"))
    return np.array(valence), names


def _read_atoms(text: Text, count: int, type_count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Each atom's type, from 0, and position. These are in bohr, whichever unit the file names."""
    types, positions = [], []
    for lines in text.lines(count, "lines of 'type, x, y, z'"):
        lines.require(4, "type, x, y, z")
        types.append(lines.integers(0, "type", 1, type_count) - 1)
        with suppress(InputError):  # No result depends on the positions.
            positions.append(np.stack([lines.reals(column) for column in (1, 2, 3)], axis=1))
    are_known = len(positions) == len(types)
    return np.concatenate(types), BOHR * np.concatenate(positions) if are_known else None


def _read_functions(text: Text, n: int, atom_count: int) -> np.ndarray:
    atoms = text.collector(n, np.int64)
    for lines in text.lines(n, "lines of 'atom'"):
        lines.require(1, "atom", exactly=True)
        atoms.add(lines.integers(0, "atom", 1, atom_count) - 1)
    return atoms.array()


def _is_metadata(start: Opening) -> bool:
    return len(start.header) == len(start.lines) == 3 and start.lines[1].word(0).isalpha()


READERS = [
    refusal(
        "text",
        Evidence.SHAPE,
        by_shape(_is_metadata),
        "this looks like BigDFT metadata, not a matrix. Pass it as --metadata.",
    )
]
