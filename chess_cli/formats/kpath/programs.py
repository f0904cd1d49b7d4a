"""The k-paths in the input files of other programs."""

import json
import logging
import re
from dataclasses import replace
from itertools import takewhile

from chess_cli.errors import InputError
from chess_cli.formats.kpath import plain
from chess_cli.formats.kpath.lines import CARTESIAN, Line, check_count, lines_of
from chess_cli.formats.kpath.stops import Stop

# VASP's title is one line, but a | in it makes several.
_TITLE_LINES = 8
_MESH = "asks for a mesh, not a path. Give a path here, and the mesh as --kmesh."


def read(text: str, name: str) -> list[Stop]:
    """No stops if the text is not such a file."""
    if '"k_data"' in text or re.match(r'\s*\{\s*["\']', text):
        return _deeph_json(text, name)
    lines = lines_of(text, name)
    for place, line in enumerate(lines):
        words = [word.lower() for word in line.words]
        if words[:2] == ["begin", "kpoint_path"]:
            return _wannier90(line, lines[place + 1 :])
        if words[0] == "kpath_bulk":
            return _wanniertools(line, lines[place + 1 :])
        if words[0] == "k_points" and (style := re.search("crystal|tpiba|auto", line.text.lower())):
            return _quantum_espresso(line, style[0], lines[place + 1 :])
    for place, (count, mode) in enumerate(zip(lines[:_TITLE_LINES], lines[1:], strict=False)):
        is_mode = re.match(r"(?i)\W*(l\b|line|rec|direct|frac|cart|gamma|m|auto)", mode.text)
        if re.fullmatch("nL*", count.kinds) and is_mode and "n" not in mode.kinds:
            return _vasp_or_abacus(count, mode, lines[place + 2 :], lines[:place])
    return []


def _deeph_json(text: str, name: str) -> list[Stop]:
    """DeepH-pack's band.json has the lines of a K_PATH as strings."""
    try:
        legs = json.loads(text).get("k_data")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Correct it there.") from None
    if not (isinstance(legs, list) and legs and all(isinstance(leg, str) for leg in legs)):
        raise InputError(
            f'{name} has no list of legs under "k_data". Write them as DeepH does: '
            '"k_data": ["20 0 0 0 0.5 0 0 G M"].'
        )
    lines = [Line(f"{name}, leg {place} of k_data", leg) for place, leg in enumerate(legs, 1)]
    for line in lines:
        plain.stops_on(line)  # No entry may pass for a title.
    return plain.read(lines)


def _wannier90(begin: Line, lines: list[Line]) -> list[Stop]:
    legs = list(takewhile(lambda line: line.words[0].lower() != "end", lines))
    if not 0 < len(legs) < len(lines):
        raise begin.error("must be followed by legs, and then by 'end kpoint_path'. Add them.")
    return plain.read(legs)


def _wanniertools(card: Line, lines: list[Line]) -> list[Stop]:
    legs = _counted(card, lines)
    for leg in legs:
        if leg.kinds != "LnnnLnnn":
            raise leg.error("is not a leg. Write it as 'G 0 0 0 M 0.5 0 0'.")
    return plain.read(legs)


def _quantum_espresso(card: Line, style: str, lines: list[Line]) -> list[Stop]:
    if style != "crystal":
        raise card.error(_MESH if style == "auto" else CARTESIAN)
    if "crystal_c" in card.text.lower():
        raise card.error("asks for a plane, not a path. Give the path as crystal_b.")
    rows = _counted(card, lines)
    return _corners(rows) if "crystal_b" in card.text.lower() else _listed(rows)


def _vasp_or_abacus(count: Line, mode: Line, rows: list[Line], title: list[Line]) -> list[Stop]:
    """Both have a title, a number and a mode. VASP's line mode has a fourth line, for the axes."""
    if count.numbers[0] == 0:
        raise mode.error(_MESH)
    axes = rows.pop(0) if rows and "n" not in rows[0].kinds else None
    if "cart" in mode.text.lower():
        raise mode.error(CARTESIAN)
    if axes and axes.words[0][0] in "CcKk":
        raise axes.error(CARTESIAN)
    if mode.words[0][0] not in "Ll":
        return _listed(_counted(mode, [count, *rows]))
    is_abacus = any(line.words[0].upper() in ("K_POINTS", "KPOINTS", "K") for line in title)
    if not axes and rows and (is_abacus or "nnnn" in rows[0].kinds):
        return _corners(_counted(mode, [count, *rows]))
    return _pairs(count, rows)


def _counted(card: Line, lines: list[Line]) -> list[Line]:
    """As many lines as the first one counts. Like the programs, it leaves out any further ones."""
    if not lines or not re.fullmatch("nL*", lines[0].kinds):
        raise card.error("must be followed by the number of lines in the path. Add that line.")
    count = _whole(lines[0], lines[0].numbers[0], 1)
    rows = list(takewhile(lambda line: "n" in line.kinds, lines[1:]))
    check_count(lines[0], min(len(rows), count))
    if rows[count:] and rows[count].kinds.count("n") >= 3:
        logging.getLogger("chess_cli").warning(
            "%s counts %d lines, so the path ends there, though more follow.", lines[0].place, count
        )
    return rows[:count]


def _pairs(count: Line, rows: list[Line]) -> list[Stop]:
    """VASP's line mode: two lines a leg, and the same number of points on each."""
    points, ends = _whole(count, count.numbers[0], 2), _listed(rows)
    if len(ends) % 2 or not ends:
        raise (rows or [count])[-1].error(
            "is the last line, but in line mode each leg has two: its start and its end. Add the "
            "missing one."
        )
    return [replace(end, count=points, starts=place % 2 == 0) for place, end in enumerate(ends)]


def _corners(rows: list[Line]) -> list[Stop]:
    """Each corner has the number of steps to the next. One step, or none, is a jump."""
    stops, steps = [], 0
    for row, stop in zip(rows, _listed(rows), strict=True):
        stops.append(replace(stop, count=steps + 1, starts=steps <= 1))
        if len(row.numbers) == 4:
            steps = _whole(row, row.numbers[3], 0)
        elif row is not rows[-1]:
            raise row.error("lacks a number. Write kx, ky, kz and the points to the next corner.")
    return stops


def _listed(rows: list[Line]) -> list[Stop]:
    """Just these points. A fourth number, which is a weight or a count, is left aside."""
    stops: list[Stop] = []
    for row in rows:
        row.check_whole()
        if not re.fullmatch("nnnn?L*", row.kinds):
            raise row.error("is not a k-point. Write it as '0.5 0 0', with any label after it.")
        stops.append(Stop(tuple(row.numbers[:3]), " ".join(row.labels), 2, starts=not stops))
    return stops


def _whole(line: Line, count: float, least: int) -> int:
    if count < least or not count.is_integer():
        raise line.error(f"has the count {count:g}. Give a whole number, from {least}.")
    return int(count)
