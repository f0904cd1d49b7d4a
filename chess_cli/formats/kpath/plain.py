"""K-points on bare lines, whose form tells what each number is.

50  0 0 0  0.5 0 0  GAMMA M     DeepH's K_PATH: a leg of 50 points, with both its ends
0.5 0 0  1.0                    Wannier90's _band.kpt, under a line that counts the points
G 0 0 0  M 0.5 0 0              a leg, as Wannier90 and WannierTools write it
0.5 0 0  M   or   M 1/2 0 0     a corner. If some points have no label, they are a plain list
"""

import math
import re
from dataclasses import replace

from chess_cli.formats.kpath.lines import CARTESIAN, FORMS, Line, check_count
from chess_cli.formats.kpath.stops import Stop

_NAME_THE_COLUMNS = (
    "Name the columns in a first line, such as 'kx ky kz weight' or 'index kx ky kz'."
)
# A title that puts the axes in another order.
_OTHER_ORDER = re.compile(r"\bk_?[yz23]\b.*\bk_?[x1]\b|\bk_?[z3]\b.*\bk_?[y2]\b", re.IGNORECASE)
# Weights that are printed to four digits add up to 1 within this.
_WEIGHT_ROUNDING = 1e-2


def read(lines: list[Line]) -> list[Stop]:
    stops: list[Stop] = []
    rows: list[Line] = []
    announcing, jump = None, True
    for line in lines:
        if line.text == "|":
            jump = True
        elif line.kinds == "n" and not stops and announcing is None:
            announcing = line
        elif stops or line.is_data or _OTHER_ORDER.search(line.text):
            first, *others = stops_on(line)
            stops += [replace(first, starts=jump or first.starts), *others]
            rows.append(line)
            jump = False
        elif re.search("(?i)cart|tpiba", line.text):  # Any other line here is a title.
            raise line.error(CARTESIAN)
    if announcing and stops:
        check_count(announcing, len(stops), sum(stop.starts for stop in stops))
    _check_weights(rows, is_counted=announcing is not None)
    return stops


def stops_on(line: Line) -> list[Stop]:
    line.check_whole()
    numbers, labels, kinds = line.numbers, line.labels, line.kinds
    if re.fullmatch("n{7}(LL)?", kinds) and numbers[0] >= 1 and numbers[0].is_integer():
        first, last = labels or ("", "")
        count = int(numbers[0])
        return [
            Stop(tuple(numbers[1:4]), first, starts=True),
            Stop(tuple(numbers[4:]), last, count),
        ]
    # Words before the numbers may be a title, unless they are set off as one cell.
    in_one_cell = re.fullmatch("L+nnn", kinds) and re.search(r'[,;\t"]', line.text)
    if re.fullmatch("nnnn?L*", kinds) or in_one_cell:
        return [Stop(tuple(numbers[:3]), " ".join(labels))]
    if not re.fullmatch("(Lnnn)+|(nnnL)+|(nnn)+", kinds):
        raise line.error(f"is not understood. {FORMS}")
    points = [tuple(numbers[first : first + 3]) for first in range(0, len(numbers), 3)]
    stops = [Stop(*pair) for pair in zip(points, labels or [""] * len(points), strict=True)]
    return [replace(stops[0], starts=len(stops) > 1), *stops[1:]]


def _check_weights(rows: list[Line], is_counted: bool) -> None:
    """Of four numbers the last is taken for a weight, so that must be beyond doubt.

    The first may as well be the row's number or a distance, and the last a count of points.
    """
    weighted = [row for row in rows if row.kinds.count("n") == 4]
    if not weighted:
        return
    for row in rows:
        if row.kinds.count("n") != 4:
            raise row.error(
                f"does not have four numbers, as {weighted[0].quoted} has. Write every "
                "k-point with the same columns."
            )
    firsts, *_, weights = zip(*(row.numbers for row in rows), strict=True)
    are_equal = len(set(weights)) == 1 and weights[0] > 0
    add_up = math.isclose(sum(weights), 1, abs_tol=_WEIGHT_ROUNDING) and min(weights) > 0
    if (
        not all(0 <= weight <= 1 for weight in weights)
        or not (is_counted or are_equal or add_up)
        or (are_row_numbers(firsts) and set(weights) != {1})
    ):
        raise rows[0].error(f"has four numbers, and which are k is in doubt. {_NAME_THE_COLUMNS}")


def are_row_numbers(column: tuple[float, ...]) -> bool:
    """Whether it counts several rows, from 0 or from 1."""
    counts = all(value == column[0] + row for row, value in enumerate(column))
    return len(column) > 1 and column[0] in (0, 1) and counts
