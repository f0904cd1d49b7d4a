"""VASP's POSCAR, in which DeepH keeps the lattice and the atoms."""

import math
import re
from itertools import groupby, takewhile

import numpy as np

from chess_cli.formats.text import numerals
from chess_cli.formats.text.side_files import vectors
from chess_cli.structure import Structure

# In angstrom: a metre, which is more than any vacuum that a cell is padded with.
_LONGEST = 1e10
# Vectors whose cell has less than this share of the product of their lengths lie in a plane.
_FLAT = 1e-12


def parse_poscar(content: str) -> Structure:
    """Use it inside `side_files.understanding`."""
    # The first line is a title, and may be blank.
    numbered = enumerate(content.splitlines()[1:], 2)
    listed = [(number, words) for number, line in numbered if (words := line.split())]
    if not re.match(r"[-+.]*\d|[-+]?(nan|inf)$", listed[0][1][0], re.IGNORECASE):
        del listed[0]  # Blank lines came before the title.
    lines = [words for _, words in listed]
    lattice = _vectors(listed[1:4], 3)
    scale = _scale(*listed[0], lattice)
    if lines[4][0].isdigit():
        raise ValueError("it has no line of element names")
    counts = [int(word) for word in takewhile(str.isdigit, lines[5])]
    if not 0 < sum(counts) <= len(lines):
        raise ValueError(f"it does not list the {sum(counts)} atoms that it counts")
    names = zip(lines[4][: len(counts)], counts, strict=True)
    symbols = [name for name, count in names for _ in range(count)]
    mode = 6 + (lines[6][0][0] in "Ss")  # A line "Selective dynamics" may come first.
    positions = _vectors(listed[mode + 1 :][: len(symbols)], len(symbols))
    with np.errstate(all="ignore"):
        cartesian = scale * (positions if lines[mode][0][0] in "CcKk" else positions @ lattice)
        lattice = scale * lattice
    if not max(np.abs(lattice).max(), np.abs(cartesian).max()) < _LONGEST:
        raise ValueError(f"with the scale in line {listed[0][0]}, a length is over {_LONGEST:g}")
    return Structure(lattice, symbols=symbols, positions=cartesian)


def _vectors(lines: list[tuple[int, list[str]]], count: int) -> np.ndarray:
    rows = [[numerals.real(word.encode()) for word in words[:3]] for _, words in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) < 3 or not all(map(math.isfinite, row)):
            raise ValueError(f"line {number} does not start with three finite numbers")
    return vectors(rows, count)


def _scale(number: int, words: list[str], lattice: np.ndarray) -> np.ndarray:
    """One factor, or one for each Cartesian axis. A negative one is the volume of the cell."""
    typed = takewhile(lambda word: word[0] in "+-.0123456789", words[:3])
    scale = np.array([numerals.real(word.encode()) for word in typed])
    if len(scale) == 1 and -math.inf < scale[0] < 0:
        with np.errstate(all="ignore"):
            volume = abs(np.linalg.det(lattice))
            if not volume > _FLAT * np.linalg.norm(lattice, axis=1).prod():
                raise ValueError(f"line {number} gives a volume, but the lattice vectors span none")
            return np.asarray(np.cbrt(-scale / volume))
    if len(scale) not in (1, 3) or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(f"the scale in line {number} must be a finite number other than 0")
    return scale


def poscar_text(structure: Structure) -> str | None:
    """None if the structure is not known well enough."""
    if structure.lattice is None or structure.positions is None or not structure.symbols:
        return None
    runs = [(symbol, len(list(atoms))) for symbol, atoms in groupby(structure.symbols)]
    lattice, positions = (
        [" ".join(f"{x:24.16f}" for x in row) for row in rows]
        for rows in (structure.lattice, structure.positions)
    )
    names, counts = (" ".join(map(str, column)) for column in zip(*runs, strict=True))
    lines = ["Written by chess-cli", "1.0", *lattice, names, counts, "Cartesian", *positions]
    return "\n".join(lines) + "\n"
