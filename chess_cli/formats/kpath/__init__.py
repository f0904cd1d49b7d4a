"""Paths through the Brillouin zone, from a file or typed inline.

`programs` reads other programs' input files, `columns` a table whose heading names its columns,
and `plain` bare lines of k-points. Each gives a list of stops, which `stops` joins into a path.
"""

import math
import os
import re
from numbers import Integral
from typing import Any

from chess_cli.errors import InputError
from chess_cli.formats.kpath import columns, plain, programs
from chess_cli.formats.kpath.lines import FORMS, lines_of, number
from chess_cli.formats.kpath.stops import SAME_POINT, Stop, path_through
from chess_cli.formats.names import PathLike
from chess_cli.formats.source import open_source
from chess_cli.formats.text import encoding
from chess_cli.kpoints import KPath

# Far longer than the most points that a path may have would fill.
_MOST_BYTES = 1 << 26


def is_inline(kpath: PathLike) -> bool:
    text = os.fspath(kpath)
    return not os.path.exists(text) and bool(re.search(r"\d[\s,]+[-+.\d]+\S*[\s,]+[-+.\d]", text))


def as_kpath(kpath: Any, points: int | None) -> KPath:
    """From a file, from text, or from rows of k-points."""
    if points is not None and not (isinstance(points, Integral) and points >= 2):
        raise InputError(f"--points is {points!r}. Give a whole number, from 2.")
    if isinstance(kpath, str | os.PathLike):
        return read_kpath(kpath, points)
    path = kpath if isinstance(kpath, KPath) else KPath.through(kpath)
    if points is None:
        return path
    corners = [Stop(tuple(point), starts=not place) for place, point in enumerate(path.points)]
    return path_through(corners, points, "--kpath")


def read_kpath(kpath: PathLike, points: int | None = None) -> KPath:
    """The path in a file, or in the text itself. `points` overrides those of each leg."""
    name = os.fspath(kpath)
    if is_inline(name):  # There a semicolon ends a line.
        return _path(name.replace(";", "\n"), "--kpath", points)
    if not os.path.exists(name):
        raise InputError(
            f"--kpath {name}: no such file. Check the path, or type the k-points with their "
            "coordinates: --kpath 'G 0 0 0, M 1/2 0 0, K 1/3 1/3 0'."
        )
    path = _path(_text(name), name, points)
    beside = name.removesuffix(".kpt") + ".labelinfo.dat"
    return _labelled(path, beside) if os.path.isfile(beside) else path


def _path(text: str, name: str, points: int | None) -> KPath:
    stops = (
        programs.read(text, name) or columns.read(text, name) or plain.read(lines_of(text, name))
    )
    if not stops:
        raise InputError(f"{name} holds no k-point. {FORMS}")
    return path_through(stops, points, name)


def _text(name: str) -> str:
    with open_source(name) as source:
        if not encoding.is_text(source) or source.likely_bytes > _MOST_BYTES:
            raise source.error(f"this is not a k-path. {FORMS}")
        data = encoding.plain_characters(b"".join(encoding.pieces(source)))
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise InputError(f"{name}: a label is not in UTF-8. Save the file as UTF-8.") from None


def _labelled(path: KPath, name: str) -> KPath:
    """With Wannier90's lines of a label, a point's number, its distance and the point."""
    labels, jumps, last = list(path.labels), path.jumps.copy(), math.nan
    for row, line in enumerate(_text(name).split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", "!")):
            continue
        label, *rest = re.split(r"\s[#!]", line)[0].strip().rsplit(maxsplit=5)
        numbers = [number(word) for word in rest]
        usable = len(numbers) == 5 and all(map(math.isfinite, numbers))
        place = int(numbers[0]) - 1 if usable else -1
        if not 0 <= place < len(labels) or math.dist(path.points[place], numbers[2:]) > SAME_POINT:
            raise InputError(
                f"{name}, line {row}: this label does not belong to the k-points beside the "
                "file. Copy both from one run of Wannier90, or move this file away."
            )
        labels[place], jumps[place], last = label, numbers[1] == last, numbers[1]
    return KPath(path.points, labels, jumps)
