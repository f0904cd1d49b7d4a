"""Messages are written with the commands' flags. A Python caller gets its arguments' names."""

import re
from contextvars import ContextVar

from ..arguments import METHODS

#: Set by a command for the time of its call.
naming_flags = ContextVar("naming_flags", default=False)

_FLAG = re.compile(
    r"(?<![\w-])--(?!mpi)([a-z]+(?:-[a-z]+)*)"
    rf"(?: (?:({'|'.join(METHODS)}|erf|fermi|mp1|cold|identity|hartree|rydberg|ev)"
    r"|(\d[\d.]*(?:e-?\d+)?(?<!\.)))\b)?"
)


def for_caller(text: str) -> str:
    """`--buffer-pattern` becomes buffer_pattern, and `--method auto` becomes method="auto"."""

    def argument(match: re.Match[str]) -> str:
        flag, word, number = match.groups()
        return flag.replace("-", "_") + (f'="{word}"' if word else f"={number}" if number else "")

    return text if naming_flags.get() else _FLAG.sub(argument, text)
