"""CP2K's `.csr` files: despite the name, a list of (row, column, value) with no header.

They are text, or one Fortran record for each entry. The largest index is the size. With
REAL_SPACE there is a file for each cell, and only the log tells which cell that is.
"""

import os
import re
from contextlib import suppress

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.assembly import from_entries
from chess_cli.formats.limits import MAX_DIMENSION, check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import overlap_names
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text import encoding
from chess_cli.formats.text.cursor import Text
from chess_cli.formats.text.encoding import is_text
from chess_cli.formats.text.entries import read_entries
from chess_cli.formats.text.opening import Opening, by_shape
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import Structure

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]

_NAME = re.compile(
    r"(?P<project>.*?)(?P<matrix>KS|S|P|HCORE)_SPIN_(?P<spin>[12])"
    r"(?P<place>_K_\d+|_R_(?P<image>\d+))?(?P<step>(?!\d).*)"
)
# The number of an image is printed as *** from 1000 on.
_IMAGE = r"[ \t]*(?:\d+|\*+)" + r"[ \t]+(-?\d{1,3})" * 3 + r"[ \t]*\n"
_LATTICE = "".join(
    rf"\s*CELL\| Vector {axis} \[angstrom\]:" + r" *(-?\d+\.\d+)" * 3 + ".*" for axis in "abc"
)
_LOG_STARTS = re.compile(r"CP2K|DBCSR\||SCF WAVEFUNCTION|CSR writ")
# Any program may list rows, columns and values. These digits show that CP2K did.
_AS_CP2K_PRINTS = re.compile(r"\d +-?0\.\d{14}E[-+]\d{3}\s")


def recognise(source: Source) -> bool:
    return _record_type(source) is not None


def read(source: Source) -> MatrixFile:
    found = MatrixFile([], "cp2k-text" if is_text(source) else "cp2k-binary", units="hartree")
    name = _NAME.fullmatch(source.file_name)
    if name and name["image"]:
        _read_images(source, name, found)
    else:
        rows, columns, values = _entries(source, found.notes)
        n = _size(source, rows, columns)
        found.channels = [from_entries(source.name, n, rows, columns, values)]
    if name:
        form = name.expand(r"\g<project>{}\g<place>\g<step>").replace
        found.overlap_path = source.overlap_among(form("{}", "S_SPIN_1"))
        other = form("{}", f"{name['matrix']}_SPIN_2")
        if name["matrix"] != "S" and os.path.exists(source.sibling(other)):
            found.note_one_spin(source.name, int(name["spin"]) - 1)
    elif not is_text(source) or _AS_CP2K_PRINTS.search(encoding.head_text(source)):
        twins = overlap_names(source.file_name)
        found.has_overlap, found.overlap_path = (
            True,
            source.overlap_among(*twins) if twins else None,
        )
    return found


def _size(source: Source, rows: np.ndarray, columns: np.ndarray) -> int:
    n = int(max(rows.max(), columns.max())) + 1
    check_size(source.name, n, min(len(rows), n * n))
    # There is no count to check, but a whole file reaches the end of the last row.
    diagonal = rows[rows == columns]
    if rows.max() < n - 1 or (len(diagonal) == n - 1 and n - 1 not in diagonal):
        raise source.error(
            f"the entries reach index {n}, but end before element ({n}, {n}). The file is cut "
            "off: copy or write it again."
        )
    return n


def _read_images(source: Source, name: re.Match[str], found: MatrixFile) -> None:
    """All the files that differ from the one named in the number of the image alone."""
    before, after = name.string[: name.start("image")], name["step"]
    series = re.compile(rf"{re.escape(before)}(\d+){re.escape(after)}(\.gz)?")
    files = sorted(os.listdir(os.path.dirname(source.file) or "."))
    last = max(int(match[1]) for file in files if (match := series.fullmatch(file)))
    cells, log = _listed_cells(source, files, name, last)
    parts = []
    for image in range(last if cells is None else len(cells)):
        file = f"{before}{image + 1}{after}"
        if (path := source.beside(file)) is None:
            raise source.error(
                f"this is one cell of CP2K's REAL_SPACE output, and {source.sibling(file)} is "
                "missing. Keep the files of all cells, and the log, in one folder."
            )
        if os.path.getsize(path):  # A cell with nothing above the threshold has an empty file.
            with open_source(path) as part:
                rows, columns, values = _entries(part, found.notes)
            parts.append((np.full(len(rows), image, np.int32), rows, columns, values))
    cell, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    n = _size(source, rows, columns)
    if cells is None:
        found.channels = [from_entries(source.name, n, rows, columns, values, add_repeats=True)]
        found.warnings.append(
            f"No log beside {source.name} lists CP2K's {last} periodic images, so this is their "
            "sum, the matrix at Gamma alone. For other k, put CP2K's output in that folder."
        )
        return
    if (rows <= columns).all():  # UPPER_TRIANGULAR: the rest of M(R) is in M(-R).
        above = rows < columns
        mirrors = cell + len(cells), columns, rows, values.conj()
        pairs = zip((cell, rows, columns, values), mirrors, strict=True)
        cell, rows, columns, values = (np.append(own, other[above]) for own, other in pairs)
    both = np.concatenate([cells, -cells])
    found.periodic = [PeriodicMatrix.from_entries(n, both, cell, rows, columns, values)]
    if lattices := set(re.findall(_LATTICE, log)):
        lattice = np.array(lattices.pop(), float).reshape(3, 3)
        found.structure = Structure(None if lattices else lattice)
    # With two spins the log has a count for each, which one file must not take for the whole.
    counts = set(re.findall(r"(?m)^ Number of electrons: +(\d+) *$", log))
    if len(counts) == 1 and not re.search(r"(?m)^ Spin 2 *$", log):
        found.electrons = float(counts.pop())


def _listed_cells(
    source: Source, files: list[str], name: re.Match[str], last: int
) -> tuple[np.ndarray | None, str]:
    """The table of images in this project's log, and that log."""
    # The label has 14 columns, so that a long one ends as "HCORE CSR writ".
    table = rf"(?m)^ *{name['matrix']} CSR writ.*periodic images\s+Number.*\n((?:{_IMAGE})+)"
    listed = {}
    for file in files:
        log = "" if _NAME.fullmatch(file) else _log(source.sibling(file))
        projects = re.findall(r"GLOBAL\| Project name +(\S+)", log)
        if not projects or any(name["project"].startswith(f"{p}-") for p in projects):
            for match in re.finditer(table, log):
                listed[tuple(re.findall(_IMAGE, match[1]))] = file, log
    # The images change as the atoms move, and each step has its table.
    fitting = [cells for cells in listed if len(cells) == last] or list(listed)
    if not fitting:
        return None, ""
    if len(fitting) > 1 or len(fitting[0]) < last:
        logs = " and ".join(sorted({listed[cells][0] for cells in fitting}))
        raise source.error(
            f"the {last} files of CP2K's REAL_SPACE output do not fit one table of periodic images "
            f"in {logs}. Keep the files and the log of a single step in the folder."
        )
    file, log = listed[fitting[0]]
    source.beside(file)
    return np.array(fitting[0], int), log


def _log(path: str) -> str:
    """The text of a file, if it starts as CP2K's output does."""
    if os.path.isfile(path):
        with suppress(InputError), open_source(path) as side:
            if is_text(side) and _LOG_STARTS.search(encoding.head_text(side)):
                return b"".join(encoding.pieces(side)).decode(errors="replace") + "\n"
    return ""


def _entries(source: Source, notes: list[str]) -> Entries:
    if not is_text(source):
        return _binary(source)
    text = Text(source)
    text.skip_title()
    first = text.peek()
    entries = read_entries(text, None, MAX_DIMENSION, 2 if first and first.is_number(3) else 1)
    text.finish("entries")
    notes += text.notes
    return entries


def _record_type(source: Source) -> np.dtype | None:
    for order in "<>":
        for length, value in ((16, "f8"), (24, "c16")):
            words = source.leading(order + "i4", length // 4 + 2)
            following = source.leading(order + "i4", length // 4 + 3)[-1:]
            if words and words[0] == words[-1] == length and following in ([], [length]):
                integer = order + "i4"
                fields = [(name, integer) for name in ("open", "row", "column")]
                return np.dtype([*fields, ("value", order + value), ("close", integer)])
    return None


def _binary(source: Source) -> Entries:
    dtype = _record_type(source)
    if dtype is None:
        raise source.error("it does not start as CP2K's binary files do. Copy or write it again.")
    records = source.array(0, dtype, source.size // dtype.itemsize)
    length = dtype.itemsize - 8
    good = (records["open"] == length) & (records["close"] == length)
    good &= (records["row"] > 0) & (records["column"] > 0)
    if not good.all() or records.nbytes < source.size:
        raise source.error(
            f"record {np.argmin(np.append(good, False)) + 1} of this CP2K binary file is cut off "
            "or damaged. Copy or write the file again."
        )
    return records["row"] - 1, records["column"] - 1, records["value"]


def _is_list(start: Opening) -> bool:
    return len(start.header) == 2 and start.lines[0].is_number(2)


READERS = [
    Reader(
        "CP2K",
        "binary",
        Evidence.CONSISTENCY,
        recognise,
        read,
        in_folder=("*KS_SPIN_?-*.csr", "*KS_SPIN_?_R_1-*.csr"),
        overlap_in_folder=("*-S_SPIN_1-*.csr", "*-S_SPIN_1_R_1-*.csr"),
    ),
    Reader("CP2K", "text", Evidence.SHAPE, by_shape(_is_list), read),
]
