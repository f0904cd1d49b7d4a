"""Matrix Market, in coordinate or array form.

SciPy's reader is not used on the file itself: it reads `1.0D-03` and `1,5` as 1, and doubles a
file marked symmetric that holds both triangles.
"""

import re
from typing import IO, TYPE_CHECKING

import numpy as np
from scipy.sparse import csc_array

from chess_cli.formats.assembly import from_dense, from_entries
from chess_cli.formats.limits import check_size, check_square
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader, refusal
from chess_cli.formats.source import Source
from chess_cli.formats.text.cursor import Text
from chess_cli.formats.text.encoding import head_text
from chess_cli.formats.text.entries import read_entries
from chess_cli.formats.text.opening import Opening, by_banner, by_shape
from chess_cli.formats.text.printing import entry_lines
from chess_cli.hermitian import add_missing_mirrors
from chess_cli.parallel.communicator import Communicator

if TYPE_CHECKING:
    from chess_cli.formats.streaming import ColumnStream

_PARTS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}


def read(source: Source) -> MatrixFile:
    layout, parts, symmetry = _banner(source)
    text = Text(source)
    text.skip_title()
    header = text.line("the sizes")
    if layout == "array":
        n, columns = header.integers(2, "rows columns")
        count = n * n if symmetry == "general" else n * (n + 1) // 2
    else:
        n, columns, count = header.integers(3, "rows columns entries")
    check_square(source.name, n, columns)
    check_size(source.name, n, count)
    if layout == "array":
        text.require_room(count)
        matrix = _read_array(text, n, count, parts == 2)
    else:
        text.require_room((2 + parts) * count)
        matrix = from_entries(source.name, n, *read_entries(text, count, n, parts))
    text.finish(f"{count:,} entries")
    if symmetry != "general":
        matrix = mirror_marked(source, matrix, symmetry, text.notes)
    return MatrixFile([matrix], "matrix-market", notes=text.notes)


def read_columns(source: Source) -> np.ndarray:
    """An array of any shape, such as vectors."""
    layout, parts, symmetry = _banner(source)
    if symmetry != "general":
        return np.asarray(read(source).channels[0].toarray())
    if layout != "array":
        raise source.error(
            "vectors must be in Matrix Market's array form. Write them from a dense array."
        )
    text = Text(source)
    text.skip_title()
    n, columns = text.line("the sizes").integers(2, "rows columns")
    if min(n, columns) < 1:
        raise source.error(f"the array is {n} x {columns}. Give at least one vector.")
    text.require_room(n * columns)
    values = text.values(n * columns, parts == 2)
    text.finish(f"{n * columns:,} entries")
    return values.reshape(columns, n).T


def mirror_marked(source: Source, matrix: csc_array, symmetry: str, notes: list[str]) -> csc_array:
    """The whole of a matrix marked symmetric or Hermitian, whichever entries were stored."""
    entries = matrix.tocoo(copy=False)
    off_diagonal = entries.row != entries.col
    if symmetry == "symmetric" and matrix.dtype.kind == "c" and matrix.data.imag.any():
        raise source.error(
            "the matrix is marked complex symmetric, which is not Hermitian. If it is meant to be "
            "Hermitian, mark it so."
        )
    whole = add_missing_mirrors(matrix, Communicator())
    if whole.nnz < matrix.nnz + np.count_nonzero(off_diagonal):
        notes.append(
            f"{source.name} is marked {symmetry} but holds both triangles; each element was "
            "taken once."
        )
    return whole


def _banner(source: Source) -> tuple[str, int, str]:
    banner = re.search(r"%[ \t]*matrixmarket(.*)", head_text(source).lower())
    words = re.findall(r"[\w-]+", banner[1]) if banner else []
    kind, layout, field, symmetry = (words + ["general"] * 4)[:4]
    if symmetry == "skew-symmetric":
        raise source.error("the matrix is skew-symmetric. Only Hermitian matrices can be used.")
    if (
        kind != "matrix"
        or layout not in ("coordinate", "array")
        or field not in _PARTS
        or (layout, field) == ("array", "pattern")
        or symmetry not in ("general", "symmetric", "hermitian")
    ):
        raise source.error(
            f"the Matrix Market header says '{' '.join(words)[:80]}'. It must be 'matrix', then "
            "coordinate or array, then real, complex, integer or pattern, then general, symmetric "
            "or hermitian."
        )
    return layout, _PARTS[field], symmetry


def _read_array(text: Text, n: int, count: int, complex_values: bool) -> csc_array:
    """Values run down the columns; a marked matrix has only the lower triangle."""
    values = text.values(count, complex_values)
    if count < n * n and (line := text.peek()) and line.is_number(0):  # Marked, yet whole.
        values, count = np.append(values, text.values(n * n - count, complex_values)), n * n
    if count == n * n:
        return from_dense(text.source.name, values.reshape(n, n).T)[0]
    columns, rows = np.triu_indices(n)
    stored = values != 0
    return from_entries(text.source.name, n, rows[stored], columns[stored], values[stored])


def write(out: IO[bytes], matrix: "ColumnStream", electrons: float | None) -> None:
    field = b"complex" if matrix.is_complex else b"real"
    out.write(b"%%MatrixMarket matrix coordinate " + field + b" general\n")
    out.write(b"%d %d %d\n" % (matrix.n, matrix.n, matrix.entries))
    for piece in matrix.pieces():
        out.write(entry_lines(matrix.n, piece.rows, piece.columns, piece.values))


def _lacks_banner(start: Opening) -> bool:
    """`rows columns entries`, and then `row column value`."""
    return len(start.header) == 3 and len(start.second) == 2 and start.lines[1].is_number(2)


READERS = [
    Reader(
        "Matrix Market",
        "text",
        Evidence.MAGIC,
        by_banner("matrixmarket", r"^[^\w\n]{0,80}%[ \t]*matrixmarket\b"),
        read,
    ),
    refusal(
        "text",
        Evidence.SHAPE,
        by_shape(_lacks_banner),
        "this looks like Matrix Market without its first line. Add one, such as "
        "'%%MatrixMarket matrix coordinate real general'.",
    ),
]
