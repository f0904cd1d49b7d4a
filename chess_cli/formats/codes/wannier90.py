"""Wannier90's `_hr.dat` and `_tb.dat`, in eV. The basis is orthonormal.

An element is divided by the degeneracy of its cell R and, if `_wsvec.dat` lies beside the file,
shared equally among the cells R + T that are listed there. The `.win` file, or
WannierTools' `wt.in`, tells the lattice and the spin.
"""

import re
from contextlib import suppress

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.cells import FARTHEST_CELL, doubt_spin
from chess_cli.formats.limits import MAX_DIMENSION, MAX_ENTRIES, check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text import wt_in
from chess_cli.formats.text.cursor import Text
from chess_cli.formats.text.encoding import head_text
from chess_cli.formats.text.entries import read_cell_entries
from chess_cli.formats.text.opening import opening
from chess_cli.formats.text.side_files import numbers_of, text_beside, understanding, vectors
from chess_cli.periodic import PeriodicMatrix, cell_table
from chess_cli.structure import BOHR, Structure

_SUFFIX = re.compile(r"(?i)_(hr|tb)\.dat$")


def _header(text: Text) -> tuple[np.ndarray | None, int, np.ndarray]:
    """The lattice, which only `_tb.dat` has; n; and the degeneracy of each cell."""
    text.skip_title()
    lattice = None
    if (line := text.peek()) and line.width == 3:
        lattice = np.array([numbers_of(text.line("the lattice"), 3, "x y z") for _ in range(3)])
    n, cells = (text.line("the sizes").integers(1, "size")[0] for _ in range(2))
    check_size(text.source.name, n, n * n)
    check_size(text.source.name, cells, cells)
    degeneracies = text.integers(cells, "degeneracy", 1, MAX_DIMENSION)
    # Files typed by hand often have more of them, and Fortran skips the rest of the line.
    if not text.at_line_start() and (rest := text.peek()):
        text.integers(rest.width, "degeneracy", 1, MAX_DIMENSION)
    return lattice, n, degeneracies


def recognise(source: Source) -> bool:
    """The degeneracies that the header counts, and then an element or a cell on a new line."""
    if opening(source).widths[:2] in ([1, 1], [3, 3]):
        with suppress(InputError):
            text = Text(source)
            lattice, _, _ = _header(text)
            whole, width = (5, 7) if lattice is None else (3, 3)
            line = text.line("")
            return line.width == width and len(line.leading_integers(whole)) == whole
    return False


def read(source: Source) -> MatrixFile:
    text = Text(source)
    lattice, n, degeneracies = _header(text)
    text.require_room(4 * n * n * len(degeneracies))
    keys, values = (_hr if lattice is None else _tb)(text, n, len(degeneracies))
    cells = keys[:, :3].reshape(len(degeneracies), -1, 3)
    order = _order(keys)
    if (cells != cells[:, :1]).any() or not np.diff(keys[order], axis=0).any(axis=1).all():
        raise source.error(
            f"each of the {len(cells)} cells must list its {n} x {n} elements together, and once. "
            "Write the file again."
        )
    values /= degeneracies.repeat(n * n)
    found = MatrixFile([], "wannier90", notes=text.notes)
    seed = _SUFFIX.sub("", source.file_name)
    settings = re.sub(r"[!#].*", "", text_beside(source, f"{seed}.win") or "").lower()
    if path := source.beside(f"{seed}_wsvec.dat"):
        keys, values = _shared_out(source, path, keys[order], values[order])
    elif "written on" in head_text(source)[:200] and _flag(settings, "use_ws_distance") != "f":
        found.warnings.append(
            f"{source.sibling(f'{seed}_wsvec.dat')} is missing. Unless use_ws_distance was off, "
            f"the bands of {source.name} differ from Wannier90's between the points of its mesh."
        )
    listed, cell = cell_table(keys[:, :3])
    matrix = PeriodicMatrix.from_entries(n, listed, cell, keys[:, 3] - 1, keys[:, 4] - 1, values)
    if lattice is None:
        with understanding(source, f"{seed}.win", "Wannier90's input"):
            lattice = _lattice(settings)
    found.periodic, found.structure = [matrix], Structure(lattice)
    if not source.wants_overlap:
        found.units = "ev"
        _settle_spin(source, found, settings)
        if wanniertools := wt_in.settings_for(source):
            wanniertools.apply(found)
    return found


def _hr(text: Text, n: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    elements = read_cell_entries(text, cells * n * n, n)
    text.finish(f"{cells} cells")
    return elements


def _tb(text: Text, n: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """R1, R2, R3, m and n of each element, and its value.

    Each cell has a line of its own, and the position operator follows H.
    """
    keys, values = [], []
    for _ in range(cells):
        cell = text.integers(3, "cell", -FARTHEST_CELL, FARTHEST_CELL)
        for lines in text.lines(n * n, "elements of a cell"):
            lines.require(4, "m n real imaginary", exactly=True)
            orbitals = [lines.integers(k, "orbital", 1, n) for k in (0, 1)]
            keys.append(np.column_stack([np.tile(cell, (len(lines), 1)), *orbitals]))
            values.append(lines.values(2, True))
    if text.at_end():
        text.finish(f"{cells} cells")
    return np.concatenate(keys).astype(np.int32), np.concatenate(values)


def _order(keys: np.ndarray) -> np.ndarray:
    return np.lexsort(keys.T)


def _shared_out(
    source: Source, path: str, keys: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted elements, moved. Each has `R1 R2 R3 m n`, a count, and that many lines of T."""
    with open_source(path) as side:
        if "write_ndegen_applied=.true." in head_text(side)[:200].lower():
            return keys, values  # Wannier90 has moved them itself.
        text = Text(side)
        text.skip_title()
        numbers = text.remaining_reals(MAX_ENTRIES)
    starts, place = [], 0
    while place + 5 < len(numbers) and 1 <= numbers[place + 5] < len(numbers):
        starts.append(place)
        place += 6 + 3 * int(numbers[place + 5])
    heads = numbers[np.add.outer(np.array(starts, int), np.arange(6))]
    order = _order(heads[:, :5])
    if (
        place != len(numbers)
        or not np.array_equal(heads[order, :5], keys)
        or (numbers % 1).any()
        or np.abs(numbers).max() > max(FARTHEST_CELL, keys.max())
    ):
        raise InputError(
            f"{path} is cut off, or does not list the elements of {source.name}. Take both from "
            "one run of Wannier90, or move it away."
        )
    counts = heads[order, 5].astype(int)
    within = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    shifts = np.array(starts)[order].repeat(counts) + 6 + 3 * within
    keys = keys.repeat(counts, axis=0)
    keys[:, :3] += numbers[np.add.outer(shifts, np.arange(3))].astype(keys.dtype)
    return keys, (values / counts).repeat(counts)


def _flag(settings: str, key: str) -> str | None:
    """The first letter of a keyword's value in the `.win` file."""
    match = re.search(rf"(?m)^[ \t]*{key}[ \t=:]+\.?(\w)", settings)
    return match and match[1]


def _lattice(settings: str) -> np.ndarray | None:
    match = re.search(r"(?s)begin\W*unit_cell_cart\s*([a-z]*)(.*?)end\W*unit_cell_cart", settings)
    if not match:
        return None
    words = match[2].replace(",", " ").replace("d", "e").split()
    return vectors(np.reshape(words, (-1, 3)), 3) * (BOHR if match[1].startswith("b") else 1)


def _settle_spin(source: Source, found: MatrixFile, settings: str) -> None:
    if settings:
        found.spin_source = source.sibling(f"{_SUFFIX.sub('', source.file_name)}.win")
    if _flag(settings, "spinors") == "t":
        found.spin_degeneracy = 1
        found.notes.append(f"{source.name} holds spinors, by its .win: one electron fills a state.")
    elif _flag(settings, "spin") in ("u", "d"):
        found.note_one_spin(source.name, int(_flag(settings, "spin") == "d"), "its .win")
    elif not settings:
        doubt_spin(found, source.name, "no .win beside it tells")


READERS = [
    Reader("Wannier90", "text", Evidence.CONSISTENCY, recognise, read, in_folder=("*_hr.dat",))
]
