"""A table of k-points whose heading names its columns, as pandas, spreadsheets and we write it."""

import csv
import math
import re
from dataclasses import dataclass, replace

from chess_cli.errors import InputError
from chess_cli.formats.kpath.lines import (
    CARTESIAN,
    COMMENT,
    Line,
    check_count,
    lines_of,
    number,
    uncommented,
)
from chess_cli.formats.kpath.plain import are_row_numbers
from chess_cli.formats.kpath.stops import Stop
from chess_cli.plain_text import from_cell

# The names of the three coordinates. A table with two sets means the earlier as the fractions.
_AXES = [names.split() for names in ("k1 k2 k3", "ka kb kc", "kx ky kz", "b1 b2 b3", "x y z")]
_LABELS = ("label", "labels", "name", "symbol", "point", "kpoint")
_DELIMITERS = ";\t,"
# What a heading may say beside the names, as in `# columns: kx (fractional)`.
_REMARK = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|frac(tional)?|reduced|coordinates")
_CARTESIAN_UNIT = re.compile(
    r"cart|1 ?/ ?(a\b|ang|\u00e5|bohr|nm)|(a|ang\w*|\u00e5|bohr|nm)\^?-1|\u207b"
)
# pandas calls the columns of a bare array 0, 1 and 2.
_NUMBERED = re.compile(r'([,;\t]?)"?0"?([,;\t])"?1"?\2"?2"?')


@dataclass
class _Heading:
    line: Line
    names: list[str]
    #: The names of the three coordinates.
    axes: list[str]
    delimiter: str | None

    @property
    def label(self) -> str | None:
        return next((name for name in _LABELS if name in self.names), None)

    def misfit(self, row: Line) -> InputError:
        return row.error(
            f"does not fit the heading {self.line.quoted}. Give each row a cell for every column, "
            "and each column a name."
        )


def read(text: str, name: str) -> list[Stop]:
    """No stops if no line before the k-points names the columns."""
    lines = [Line(f"{name}, line {row}", line) for row, line in enumerate(text.split("\n"), 1)]
    heading = None
    for line in lines:
        if found := _heading(line, is_first=heading is None):
            heading = found
        elif _is_row(line, is_headed=heading is not None):
            break
    else:
        return []
    if heading is None:
        return []
    first = lines.index(line)
    rows = [line for line in lines[first:] if line.words and not COMMENT.match(line.text.lstrip())]
    cells = _cells(heading, [row for row in rows if row.text.strip() != "|"])
    if cells is None:
        return []
    stops = _stops(heading, rows, cells)
    for line in lines_of("\n".join(line.text for line in lines[:first]), name):
        if line.kinds == "n":
            check_count(line, len(stops))
        elif re.search("(?i)cart|tpiba", line.text) and line.place != heading.line.place:
            raise line.error(CARTESIAN)
    return stops


def _is_row(line: Line, is_headed: bool) -> bool:
    """Whether it is more than a title, a count or a comment, even if it has lost some numbers."""
    content = Line(line.place, COMMENT.split(line.text)[0].strip())
    if is_headed:
        return "n" in content.kinds and not content.text.isdigit()
    return content.is_data


def _heading(line: Line, is_first: bool) -> _Heading | None:
    if is_first and (numbered := _NUMBERED.fullmatch(line.text.rstrip())):
        return _Heading(line, [""] * len(numbered[1]) + _AXES[0], _AXES[0], numbered[2])
    text = re.sub(r"^ *[#!%/]+ *([\w ]+: )?", "", line.text.lower())
    delimiter = next((each for each in _DELIMITERS if each in text.strip()), None)
    if delimiter:
        cells = _split(Line(line.place, text), delimiter)
    else:
        cells = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)
    named = [(re.sub(r"[\W_]", "", _REMARK.sub("", cell)), cell) for cell in cells]
    named = [(name, cell) for name, cell in named if name or delimiter]
    names = [name for name, _ in named]
    axes = max(_AXES, key=lambda axes: len(set(axes) & set(names)))
    if len(set(axes) & set(names)) < 2:
        return None
    if any(name in axes and _CARTESIAN_UNIT.search(cell) for name, cell in named):
        raise line.error(CARTESIAN)
    return _Heading(line, names, axes, delimiter)


def _split(line: Line, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise line.error(f"is not a row of a table ({error}). Correct the line.") from None
    return [cell.strip() for cell in cells]


def _cells(heading: _Heading, rows: list[Line]) -> list[dict[str, str]] | None:
    """The cells of each row by name, with the label under "label"; None if there is no table."""
    delimiter, names = heading.delimiter, heading.names
    is_delimited = delimiter is not None and delimiter in rows[0].text
    if delimiter == "\t":  # People also line columns up with tabs, as many as it takes.
        is_delimited = all(len(_split(row, "\t")) == len(names) for row in rows)
    if is_delimited:
        assert delimiter is not None
        table = [_split(row, delimiter) for row in rows]
    else:
        # Without a delimiter an empty label leaves no trace, so the words are sorted by kind.
        names = [name for name in names if name and name != heading.label]
        rows = [Line(row.place, uncommented(row.text)) for row in rows]
        table = [[*map(repr, row.numbers), " ".join(row.labels)] for row in rows]
    firsts = tuple(number(cells[0]) for cells in table)
    if are_row_numbers(firsts) and all(_has_number(cells, len(names)) for cells in table):
        names = ["", *names]  # R and a printed data frame do not name the rows' numbers.
    elif (
        not is_delimited and len(rows[0].numbers) != len(names) and _may_be_prose(heading, rows[0])
    ):
        return None
    for axis in heading.axes:
        if names.count(axis) != 1:
            raise heading.line.error(
                f"must name one column {axis}. Give all three coordinates, each once."
            )
    if not is_delimited:
        for row in rows:
            row.check_whole()
            if len(row.numbers) != len(names):
                raise heading.misfit(row)
    return [_named(heading, names, row, cells) for row, cells in zip(rows, table, strict=True)]


def _has_number(cells: list[str], place: int) -> bool:
    return place < len(cells) and math.isfinite(_value(cells[place]))


def _may_be_prose(heading: _Heading, first: Line) -> bool:
    """Whether it may be a title, as 'a path in the kx ky plane' is, over plain lines."""
    order = [name for name in heading.names if name in heading.axes]
    return order == sorted(order) and (
        len(first.numbers) != 4 or bool(COMMENT.match(heading.line.text.lstrip()))
    )


def _named(heading: _Heading, names: list[str], row: Line, cells: list[str]) -> dict[str, str]:
    beyond = [cell for cell in cells[len(names) :] if cell]
    missing = set(names[len(cells) :]) - {"", heading.label}
    if missing or any(math.isfinite(_value(cell)) for cell in beyond):
        raise heading.misfit(row)
    named = dict(zip(names, cells, strict=False))
    label = named.get(heading.label or "label", "")
    return named | {"label": from_cell(label or " ".join(beyond))}


def _value(cell: str) -> float:
    """Inside a cell, a comma is a decimal one."""
    return number(COMMENT.split(cell)[0].strip().replace(",", "."))


def _stops(heading: _Heading, rows: list[Line], table: list[dict[str, str]]) -> list[Stop]:
    stops: list[Stop] = []
    jump, distance, cells_of = True, math.nan, iter(table)
    for row in rows:
        if row.text.strip() == "|":
            jump = True
            continue
        cells = next(cells_of)
        for axis in heading.axes:
            if not math.isfinite(_value(cells[axis])):
                raise row.error(f"has no number for {axis}. Write one, even if it is 0.")
        # In a table of bands, the distance stands still where the path jumps between two labels.
        before, distance = distance, _value(cells.get("distance", ""))
        jump = jump or bool(distance == before and cells["label"] and stops[-1].label)
        point = tuple(_value(cells[axis]) for axis in heading.axes)
        stops.append(Stop(point, cells["label"], starts=jump))
        jump = False
    if all(stop.label for stop in stops):
        return stops
    return [replace(stop, count=2) for stop in stops]  # A list, in which every row counts.
