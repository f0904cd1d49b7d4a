"""A dense matrix as a table of text, a row a line: `numpy.savetxt`, CSV, a pandas frame."""

import re
from collections.abc import Iterator

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.assembly import from_dense
from chess_cli.formats.limits import check_memory
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.formats.text import encoding
from chess_cli.formats.text.cursor import Line, Text
from chess_cli.formats.text.opening import opening

# Other formats have lines of up to this many numbers. So small a table is looked at whole.
_NARROW = 8
_UNSIGNED = rb"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# 1+2j as NumPy writes it, 1+2i as MATLAB does, or 1 + 2im as Julia does.
_COMPLEX = re.compile(rb"(?<![\w.])(%s) ?([-+]) ?(%s)(?:im|[ijIJ])\b" % (_UNSIGNED, _UNSIGNED))
# What NumPy, Fortran, R and spreadsheets write where they have no number.
_NO_NUMBER = re.compile(r"(?i)[-+]?(nan|inf(inity)?)([-+]\w+j)?|#?n/?a|\*{2,}|#[a-z/0]+[!?]")
_LINES_BEFORE_A_TABLE = 20


def _is_complex(source: Source) -> bool:
    lines = re.sub(r"[#!%].*", "", encoding.head_text(source)[:4096])
    return bool(_COMPLEX.search(lines.encode()))


def _text(source: Source) -> Text:
    def pieces() -> Iterator[bytes]:
        for piece in encoding.pieces(source):
            yield _COMPLEX.sub(rb"\1 \2\3", piece.replace(b"+-", b"-"))

    text = Text(source, pieces() if _is_complex(source) else None)
    text.skip_title()
    return text


def _numbers_columns(line: Line) -> bool:
    return line.width > 1 and line.leading_integers(line.width) == list(range(line.width))


def read(source: Source) -> MatrixFile:
    text, parts = _text(source), 1 + _is_complex(source)
    first = text.peek()
    assert first is not None
    # pandas numbers the columns in a first line and, unless told not to, the rows too.
    is_numbered = _numbers_columns(first)
    n = first.width if is_numbered else first.width // parts
    if is_numbered:
        text.line("the column numbers")
    labels = int(is_numbered and (line := text.peek()) is not None and line.width == parts * n + 1)
    check_memory(source.name, min(24 * parts * n * n, 12 * source.likely_bytes))
    rows = []
    while not text.at_remark():
        line = text.peek()
        assert line is not None
        if line.width != parts * n + labels:
            line.refuse_doubtful(after=0)
            raise line.error(
                f"this row has {(line.width - labels) / parts:g} numbers, but the first has {n}. "
                "The table is cut off, or a cell is empty: write 0 there."
            )
        rows.append(text.reals(line.width)[labels:])
    text.finish("table")
    if is_numbered and not labels and parts == 1 and len(rows) == n - 1:
        rows.insert(0, np.arange(n, dtype=float))  # It was the first row after all.
    if len(rows) != n:
        raise source.error(
            f"the table has {len(rows)} rows and {n} columns, but a matrix must be square. Check "
            "that it is whole, and has no column of labels."
        )
    array = np.array(rows).view(complex if parts == 2 else float)
    return MatrixFile(from_dense(source.name, array), "table", notes=text.notes)


def _first_rows(source: Source, most: int) -> list[Line]:
    text = _text(source)
    return [text.line("") for _ in range(most) if not text.at_remark()]


def recognise(source: Source) -> bool:
    """Rows of one width. A narrow table must be square, and not a list of entries."""
    start = opening(source)
    if _is_complex(source):
        rows = _first_rows(source, 3)
        return len(rows) > 1 and len({row.width for row in rows[1:]}) == 1
    if len(start.lines) < 2:
        return bool(re.fullmatch(rb"\s*-?\d*\.\d+([eE][-+]?\d+)?[ \r]*\n\s*", source.head))
    first, width = start.lines[0], start.widths[0]
    if not first.is_number(0):
        return False
    if _numbers_columns(first) and set(start.widths[1:]) in ({width}, {width + 1}):
        return True
    if len(set(start.widths)) > 1:
        return False
    if width > _NARROW:
        return True
    rows = _first_rows(source, width + 1)
    if [row.width for row in rows] != [width] * width:
        return False
    if width not in (3, 4) or any(len(row.leading_integers(2)) < 2 for row in rows):
        return True
    table = np.array([[row.real(column) for column in range(width)] for row in rows])
    return np.array_equal(table, table.T) and len(first.leading_integers(3)) == 3


def _refuse_spoilt_first_row(source: Source) -> bool:
    """A first row that lacks a number would pass for a title, or for another format's header."""
    lines = encoding.head_text(source).split("\n", _LINES_BEFORE_A_TABLE)[:-1]
    for number, line in enumerate(lines, 1):
        words = re.findall(r'[^\s,;"()]+', line)
        spoilt = list(filter(_NO_NUMBER.fullmatch, words))
        numbers = [word for word in words if re.fullmatch(r"[-+]?\.?\d[-+.\deEdDij]*", word)]
        if len(spoilt) + len(numbers) < len(words) or not line.strip(' \t,;*"'):
            continue  # A title or a comment.
        if spoilt and len(words) > 1:
            raise InputError(
                f"{source.name}, line {number}: '{spoilt[0]}' is not finite, or not a number. "
                "Check the calculation that made the matrix."
            )
        if words != list(map(str, range(len(words)))) or len(words) < 2:  # Or pandas' heading.
            cells, below = (re.split("[,;]", row) for row in [*lines, ""][number - 1 : number + 1])
            if len(cells) == len(below) > 1 and _lacks_inner_cell(cells, below):
                raise InputError(f"{source.name}, line {number}: a cell is empty. Write 0 there.")
            break
    return False


def _lacks_inner_cell(cells: list[str], below: list[str]) -> bool:
    """Empty cells at the end are no sign: a spreadsheet pads a short header with them."""
    last = max(place for place, cell in enumerate(cells) if cell.strip())
    return any(b.strip() and not a.strip() for a, b in zip(cells[:last], below, strict=False))


def _starts_with_a_fraction(source: Source) -> bool:
    """Every other format starts with a whole number. Reading says what is wrong with the table."""
    start = opening(source)
    return len(start.lines) > 1 and not start.header and start.lines[0].is_number(0)


READERS = [
    Reader("", "text", Evidence.CONSISTENCY, _refuse_spoilt_first_row, read),
    Reader("a table or CSV", "text", Evidence.CONSISTENCY, recognise, read),
    Reader("a table or CSV", "text", Evidence.GUESS, _starts_with_a_fraction, read),
]
