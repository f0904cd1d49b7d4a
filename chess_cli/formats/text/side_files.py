"""The small files that programs keep beside a matrix: settings, lists of numbers, structures."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text import encoding
from chess_cli.formats.text.cursor import Line, Text

_YES = ("true", "t", "yes", "y", "on", "1", "1.0")
_NO = ("false", "f", "no", "n", "off", "0", "0.0")


def text_beside(source: Source, name: str) -> str | None:
    """The text of a file in the same folder, if there is one."""
    path = source.beside(name)
    if path is None:
        return None
    with open_source(path) as side:
        return encoding.plain_characters(b"".join(encoding.pieces(side))).decode(errors="replace")


def json_beside(source: Source, name: str) -> dict[str, Any]:
    content = text_beside(source, name)
    with understanding(source, name, "JSON"):
        return dict(json.loads(content or "{}"))


def flag_of(source: Source, name: str, settings: dict[str, Any], key: str) -> bool | None:
    """A yes or a no in a side file, however a script or a person has spelled it."""
    if settings.get(key) is None:
        return None
    word = str(settings[key]).strip().strip(".").lower()
    with understanding(source, name, "settings"):
        if word not in (*_YES, *_NO):
            raise ValueError(f"{key} is {settings[key]!r}, and must be true or false")
    return word in _YES


def rows_beside(source: Source, name: str) -> list[list[float]] | None:
    """The numbers on each line of a file in the same folder, if there is one."""
    path = source.beside(name)
    if path is None:
        return None
    with open_source(path) as side:
        text, rows = Text(side), []
        text.skip_title()
        while line := text.peek():
            rows.append(text.reals(line.width).tolist())
    return rows


def numbers_of(line: Line, count: int, layout: str) -> list[float]:
    """The finite numbers with which a line starts."""
    line.refuse_doubtful(after=0)
    numbers = [line.real(column) for column in range(count)]
    if not all(map(math.isfinite, numbers)):
        raise line.error(f"expected '{layout}'. Correct the line.")
    return numbers


def vectors(rows: Any, count: int) -> np.ndarray:
    """`count` rows of three finite numbers. Use it inside `understanding`."""
    array = np.array(rows, float)
    if array.shape != (count, 3) or not np.isfinite(array).all():
        raise ValueError(f"expected {count} vectors of three numbers")
    return array


@contextmanager
def understanding(source: Source, name: str, expected: str) -> Iterator[None]:
    """Turn what goes wrong in taking a side file apart into a message that names it."""
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        SyntaxError,
        RecursionError,
        OverflowError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"{source.sibling(name)} cannot be read as {expected} ({cause}). It goes with "
            f"{source.name}: correct it, or move it away."
        ) from None
