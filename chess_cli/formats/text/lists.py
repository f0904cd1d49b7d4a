"""Short lists that people type or save from a spreadsheet, with words as well as numbers."""

import csv
import re
from collections.abc import Iterable, Iterator

from chess_cli.formats.source import Source
from chess_cli.formats.text import encoding

# A comment starts a line or follows a gap, so that a label such as water#2 stays whole.
_COMMENT = re.compile(r"""(^["']?|(?<=[\s,;]))[#!%].*|(?<=\d)!.*""")


def lines_of(source: Source) -> list[str]:
    if not encoding.is_text(source):
        raise source.error("this is not a text file. Give plain text or CSV.")
    content = encoding.plain_characters(b"".join(encoding.pieces(source)))
    return content.decode(errors="backslashreplace").replace("\x1a", "").split("\n")


def rows_of(lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that has any. Spaces do not divide cells."""
    for number, line in enumerate(lines, 1):
        line = re.sub(r"[;\t]", ",", _COMMENT.sub("", line)[: csv.field_size_limit()])
        cells = [cell.strip() for cell in next(csv.reader([line], skipinitialspace=True), [])]
        if any(cells) and cells[0].lower() != "sep=":
            yield number, cells
