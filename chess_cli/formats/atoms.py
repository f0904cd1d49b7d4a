"""The file of --atoms: a line for each basis function, with its atom and perhaps the element."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.atomic import atomic_stream
from chess_cli.formats.names import PathLike
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text.lists import lines_of, rows_of
from chess_cli.plain_text import printable
from chess_cli.structure import Structure, usual_symbol

_LAYOUT = "Give a line for each basis function: its atom's number from 1 and, if you like, element."
_HEADING = b"# The atom of each basis function, written by chess-cli\n"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# More lines of prose than this before the first atom, and the file is something else.
_TITLE_LINES = 20


def read_atoms(path: PathLike) -> Structure:
    with open_source(path) as source:
        entries = _entries(source)
        _check_numbers(source, {atom for _, atom, _ in entries})
        named: dict[int, tuple[int, str]] = {}
        for line, atom, symbol in entries:
            if symbol and (first := named.setdefault(atom, (line, symbol)))[1] != symbol:
                raise source.error(
                    f"atom {atom} is {first[1]} on line {first[0]}, but {symbol} on line {line}. "
                    "Give each atom its own number, counting through all the elements."
                )
        for line, atom, _ in entries if named else ():
            if atom not in named:
                raise source.error(
                    f"atom {atom}, on line {line}, has no element. Give every atom one, or none."
                )
    symbols = [named[atom][1] for atom in sorted(named)]
    atoms = np.array([atom - 1 for _, atom, _ in entries])
    return Structure(symbols=symbols or None, atom_of_row=atoms)


def _entries(source: Source) -> list[tuple[int, int, str]]:
    """The line, the atom and the element, which may be empty, of each basis function."""
    entries: list[tuple[int, int, str]] = []
    for count, (line, cells) in enumerate(rows_of(lines_of(source))):
        words = " ".join(cells).split()
        numbers = [float(word) for word in words if _NUMBER.fullmatch(word)]
        names = [word.strip("'") for word in words if not _NUMBER.fullmatch(word)]
        # Further words, such as the orbital's name, may follow. A second number would be ambiguous.
        is_prose = not numbers or (len(names) > 1 and not _NUMBER.fullmatch(words[0]))
        if len(numbers) == 1 and numbers[0].is_integer() and not is_prose:
            entries.append((line, int(numbers[0]), usual_symbol(printable("".join(names[:1])))))
        elif entries or not is_prose or count > _TITLE_LINES:
            found = printable(" ".join(words)[:60])
            hint = " BigDFT's metadata goes to --metadata." * (not entries and len(numbers) == 3)
            raise source.error(f"line {line} is '{found}'. {_LAYOUT}{hint}")
    if not entries:
        raise source.error(f"it lists no atoms. {_LAYOUT}")
    return entries


def _check_numbers(source: Source, atoms: set[int]) -> None:
    if min(atoms) < 1:
        remedy = "Add 1 to every number." if min(atoms) == 0 else _LAYOUT
        raise source.error(f"it has an atom {min(atoms)}, but atoms count from 1. {remedy}")
    if max(atoms) > len(atoms):
        missing = min(set(range(1, len(atoms) + 1)) - atoms)
        raise source.error(
            f"the atoms run up to {max(atoms)}, but atom {missing} has no basis function. Number "
            "the atoms 1, 2, 3, ... with no gap, and not by their nuclear charges."
        )


def given_atoms(atoms: Any) -> tuple[Structure, str]:
    """The atoms of a Python caller, a path or integers from 0, and their name in messages."""
    if isinstance(atoms, str | os.PathLike):
        return read_atoms(atoms), os.fspath(atoms)
    rows = np.asarray(atoms)
    if rows.dtype.kind not in "iu" or rows.ndim != 1 or not _has_no_gap(rows):
        raise InputError(
            "atoms must give each basis function the number of its atom: 0, 1, 2, ... with no gap."
        )
    return Structure(atom_of_row=rows.astype(np.int64)), "atoms"


def with_listed_atoms(known: Structure, given: Structure, name: str, n: int) -> Structure:
    """What is `known` of a matrix of n rows, with the atoms of a list that has to fit it."""
    atoms = given.atoms
    assert atoms is not None
    # The list may have each orbital of a basis of spinors once, if their order is known.
    is_in_order = known.spinors == "atom" and (np.diff(atoms) >= 0).all()
    if 2 * len(atoms) == n and (known.spinors == "orbital" or is_in_order):
        return known.with_atoms(replace(given, atom_of_row=atoms.repeat(2)))
    if len(atoms) != n:
        raise InputError(
            f"{name} lists {len(atoms):,} basis functions, but the matrix has {n:,}. Give the "
            "number of the atom for each row of the matrix"
            + (": a spinor's up and down are a row each." if 2 * len(atoms) == n else ".")
        )
    return known.with_atoms(given)


def write_atoms_beside(matrix: PathLike, structure: Structure) -> str | None:
    """Write MATRIX.atoms and return its name, unless that is another's file, or beside a stream."""
    path, atoms = f"{matrix}.atoms", structure.atoms
    if atoms is None or not _has_no_gap(atoms) or os.path.islink(matrix):
        return None
    if not os.path.isfile(matrix) or (os.path.lexists(path) and not _is_ours(path)):
        return None
    symbols = structure.symbols or [""] * structure.atom_count
    lines = (f"{atom + 1} {symbols[atom]}".strip() + "\n" for atom in atoms.tolist())
    with atomic_stream(path) as stream:
        stream.write(_HEADING + "".join(lines).encode())
    return path


def _has_no_gap(atoms: np.ndarray) -> bool:
    used = np.unique(atoms)
    return len(used) > 0 and np.array_equal(used, np.arange(len(used)))


def _is_ours(path: str) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(len(_HEADING)) == _HEADING
