"""One call from Python: its matrices are joined with what their files say, then a run starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from ..errors import ChessError, ToleranceError
from ..parallel.adapter import as_communicator
from ..results import Result
from ..runtime.options import Options
from ..runtime.run import Run
from ..runtime.wording import for_caller
from ..system.files import Files
from ..system.joining import Given, System, join, operand
from .keywords import Keywords

Found = TypeVar("Found", bound=Result)


@dataclass
class Call:
    run: Run
    #: What goes with H; None for a function of one matrix.
    _system: System | None
    _files: Files

    @property
    def system(self) -> System:
        assert self._system is not None
        return self._system

    @property
    def matrices(self) -> tuple[Any, Any]:
        return self.system.hamiltonian, self.system.overlap

    def electrons(self, given: float | None) -> float | None:
        return self.system.electrons if given is None else given

    def stated(self, result: Found) -> Found:
        """The result, whose report now says what was read, and what was taken to go with H."""
        self.add_to(result.report)
        return result

    def add_to(self, report: dict[str, Any]) -> None:
        files, timings = self._files, report["timings"]
        report.update(self._system.report() if self._system else {}, inputs=files.read)
        report["warnings"] = list(dict.fromkeys([*files.warnings, *report["warnings"]]))
        timings["reading"] = files.seconds
        if "total" in timings:
            timings["total"] += files.seconds


@contextmanager
def calling(
    command: str, tolerance: float, keywords: Keywords, hamiltonian: Any, **given: Any
) -> Iterator[Call]:
    """`tolerance` is the command's default, and `given` are the fields of `Given`."""
    with _reading(keywords) as files:
        system = join(files, hamiltonian, Given(units=keywords.get("units"), **given))
    call = Call(
        Run(command, _options(keywords, files.comm, system.units), tolerance), system, files
    )
    try:
        with call.run:
            yield call
    except ToleranceError as error:
        call.add_to(error.report)
        raise


def function_call(
    command: str, tolerance: float, keywords: Keywords, matrix: Any
) -> tuple[Call, Any]:
    """The call for a function of one matrix, and that matrix."""
    with _reading(keywords) as files:
        matrix, units = operand(files, matrix, keywords.get("units"))
    return Call(Run(command, _options(keywords, files.comm, units), tolerance), None, files), matrix


def check_keywords(keywords: Keywords) -> None:
    if unknown := keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {unknown.pop()!r}")
    units = keywords.get("units")
    _options(keywords, keywords.get("comm"), "hartree" if units is None else units)


def _options(keywords: Keywords, comm: Any, units: str) -> Options:
    settled: dict[str, Any] = {**keywords, "comm": comm, "units": units}
    return Options(**settled)


@contextmanager
def _reading(keywords: Keywords) -> Iterator[Files]:
    check_keywords(keywords)
    comm, in_shares = as_communicator(keywords.get("comm")), bool(keywords.get("distributed"))
    try:
        yield Files(comm, keywords.get("progress"), for_caller, in_shares or comm.size == 1)
    except ChessError as error:
        error.args = (for_caller(str(error)),)
        raise
