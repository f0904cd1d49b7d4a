"""One call from Python: its matrices are joined with what their files say, then a run starts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..errors import ChessError
from ..parallel.adapter import as_communicator
from ..runtime.options import Options
from ..runtime.run import Run
from ..runtime.wording import for_caller
from ..system.files import Files
from .keywords import Keywords


class Call(Run):
    """A run whose report also says what was read, and what was `taken` to go with H."""

    def __init__(
        self,
        command: str,
        default_tolerance: float,
        keywords: Keywords,
        files: Files,
        units: str,
        taken: dict[str, Any],
    ) -> None:
        settled: dict[str, Any] = {**keywords, "comm": files.comm, "units": units}
        super().__init__(command, Options(**settled), default_tolerance)
        self._files, self._taken = files, taken

    def _assembled(self, memory: int, facts: list[Mapping[str, Any]]) -> dict[str, Any]:
        files = self._files
        report = super()._assembled(memory, [*facts, self._taken, {"inputs": files.read}])
        report["warnings"] = list(dict.fromkeys([*files.warnings, *report["warnings"]]))
        report["timings"]["reading"] = files.seconds
        report["timings"]["total"] += files.seconds
        return report


def check_keywords(keywords: Keywords) -> None:
    if unknown := keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {unknown.pop()!r}")
    given: dict[str, Any] = {**keywords}
    if given.get("units") is None:  # They are left to the files.
        given.pop("units", None)
    Options(**given)


@contextmanager
def reading(keywords: Keywords) -> Iterator[Files]:
    """A bad keyword is refused before anything is read, and errors name Python's arguments."""
    check_keywords(keywords)
    comm, in_shares = as_communicator(keywords.get("comm")), bool(keywords.get("distributed"))
    try:
        yield Files(comm, keywords.get("progress"), for_caller, in_shares or comm.size == 1)
    except ChessError as error:
        error.args = (for_caller(str(error)),)
        raise
