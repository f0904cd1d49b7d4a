"""The lines of a k-path's text, each as its numbers and its labels."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

from chess_cli.errors import InputError
from chess_cli.formats.text import numerals
from chess_cli.plain_text import printable

FORMS = (
    "Write a k-point and its label on each line, such as '0.5 0 0 M', or name the columns in a "
    "first line, such as 'kx,ky,kz,label'."
)
CARTESIAN = (
    "is for Cartesian coordinates. Give the k-points in fractions of the reciprocal vectors."
)
# A spreadsheet's errors, such as #REF!, are no comments.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|!|//")
_BARE_NUMBERS = re.compile(r"\s*[-+.\d][-+.\d\s/,eEdD]*")
_EMPTY_CELL = re.compile(r"[\d.]\"?\s*([,;])\s*(\"\"\s*)?\1[\s,;\"]*[-+.\d]")
_NO_NUMBER = re.compile(r"(?i:[-+]?(nan|inf)|n/a)|NA")
_DAMAGED_NUMBER = re.compile(r"[-+.\d*#]|(nan|inf)$", re.IGNORECASE)


@dataclass(frozen=True)
class Line:
    #: The file and the line's number, for messages.
    place: str
    text: str

    @cached_property
    def words(self) -> list[str]:
        """A lone comma between digits is a decimal one."""
        decimal = r"(?<![^\s;\"])([-+]?\d+),(\d+([eE][-+]?\d+)?)(?![^\s;\"])"
        text = re.sub(decimal, r"\1.\2", self.text)
        text = re.sub(r"\(\s*[\d.]+\s*\)", "*", text)  # A spreadsheet's way to write a minus.
        return re.findall(r"[^\s,;:=()\[\]\"]+", text)

    @cached_property
    def kinds(self) -> str:
        """For each word, n if it is a number and L if it is not."""
        return "".join("n" if math.isfinite(number(word)) else "L" for word in self.words)

    @property
    def numbers(self) -> list[float]:
        return [number(word) for word in self._words_of("n")]

    @property
    def labels(self) -> list[str]:
        return self._words_of("L")

    @property
    def is_data(self) -> bool:
        """Whether it is meant as a k-point, even a damaged one, and not as a title."""
        has_gap = any(map(_NO_NUMBER.fullmatch, self.labels))
        return bool(re.search("nn|^nLn", self.kinds)) or has_gap or "#" in self.text

    @property
    def quoted(self) -> str:
        return f"'{printable(self.text.strip()[:80])}'"

    def _words_of(self, wanted: str) -> list[str]:
        return [word for word, kind in zip(self.words, self.kinds, strict=True) if kind == wanted]

    def check_whole(self) -> None:
        """Refuse a line that has lost a number, since the next one would take its place."""
        if _EMPTY_CELL.search(self.text):
            raise self.error("has an empty cell. Write its number, even if that is 0.")
        if any(map(_DAMAGED_NUMBER.match, self.labels)):
            raise self.error(f"is not understood. {FORMS}")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {self.quoted} {message}")


def number(word: str) -> float:
    """The value of a decimal or of a fraction such as 1/3; NaN for any other word."""
    top, slash, bottom = word.encode(errors="replace").partition(b"/")
    return numerals.real(top) / ((numerals.real(bottom) or math.nan) if slash else 1)


def uncommented(line: str) -> str:
    """A comment of one word after bare numbers is their label, and stays."""
    content, *comment = COMMENT.split(line, maxsplit=1)
    if comment and len(comment[0].split()) == 1 and _BARE_NUMBERS.fullmatch(content):
        return f"{content} {comment[0]}"
    return content


def lines_of(text: str, name: str) -> list[Line]:
    """Without comments and blank lines. A | that makes the path jump is a line of its own."""
    lines = []
    for row, whole in enumerate(text.split("\n"), 1):
        parts = re.split(r"(\|)(?!\w+\s*$)", uncommented(whole))
        lines += [Line(f"{name}, line {row}", part.strip()) for part in parts]
    return [line for line in lines if line.words]


def check_count(announcing: Line, *counts: int) -> None:
    """Refuse a text whose first number is none of the ways to count what follows it."""
    if announcing.numbers[0] not in counts:
        raise InputError(
            f"{announcing.place} announces {announcing.numbers[0]:g} k-points, but {counts[0]} "
            "follow. Correct that number, or copy the file again."
        )
