"""Lines of `row column value`, perhaps after a cell, which several text formats share."""

import numpy as np

from chess_cli.formats.cells import FARTHEST_CELL
from chess_cli.formats.limits import MAX_ENTRIES
from chess_cli.formats.text.cursor import Text

_LAYOUTS = ("row column", "row column value", "row column real imaginary")


def read_entries(
    text: Text, count: int | None, n: int, parts: int, *, exactly: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and columns from 0, and values of `parts` numbers each (0 for a pattern of ones).

    Unless `exactly` is off, a line with further numbers is refused.
    """
    most = MAX_ENTRIES if count is None else count
    rows, columns = text.collector(most, np.int32), text.collector(most, np.int32)
    values = text.collector(most, complex if parts == 2 else float)
    for lines in text.lines(count, "entries"):
        lines.require(2 + parts, _LAYOUTS[parts], exactly=exactly)
        rows.add(lines.integers(0, "row", 1, n) - 1)
        columns.add(lines.integers(1, "column", 1, n) - 1)
        values.add(lines.values(2, parts == 2) if parts else np.ones(len(lines)))
    return rows.array(), columns.array(), values.array()


def read_cell_entries(text: Text, count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Wannier90's lines: R1, R2, R3, m and n of each element, from 1, and its value."""
    keys, values = [np.empty((0, 5), np.int32)], [np.empty(0, complex)]
    for lines in text.lines(count, "elements"):
        lines.require(7, "R1 R2 R3 m n real imaginary", exactly=True)
        columns = [lines.integers(k, "cell", -FARTHEST_CELL, FARTHEST_CELL) for k in range(3)]
        columns += [lines.integers(k, "orbital", 1, n) for k in (3, 4)]
        keys.append(np.column_stack(columns).astype(np.int32))
        values.append(lines.values(5, True))
    return np.concatenate(keys), np.concatenate(values)
