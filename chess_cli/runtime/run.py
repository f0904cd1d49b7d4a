"""One call of a solver: its ranks and threads, its messages and its clock."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..errors import ChessError, MachineError, ToleranceError
from ..parallel.adapter import as_communicator
from ..parallel.resources import peak_memory, thread_count
from .options import Options
from .report import plain, skeleton
from .wording import for_caller

_LOG = logging.getLogger("chess_cli")


class Run:
    """A context manager, which also gives a report to a ToleranceError that has none.

    Inside it BLAS keeps to one thread, since its idle ones spin and slow down ours.
    """

    def __init__(self, command: str, options: Options, default_tolerance: float) -> None:
        self._start = time.perf_counter()
        self.command, self.options = command, options
        self.tolerance = float(options.tolerance or default_tolerance)
        self.comm = as_communicator(options.comm)
        self.threads = thread_count(self.comm, options.threads)
        #: The size of the inputs, and what was predicted, once they are known.
        self.n: int | None = None
        self.prediction: dict[str, Any] | None = None
        self.attempts = 0
        #: What a step of the job has to say in the report.
        self.remarks: dict[str, Any] = {}
        self._warnings: list[str] = []
        self._timings: dict[str, float] = {}
        self._timed = 0.0
        self._traffic_before = self._traffic()
        self._blas = ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> "Run":
        self._blas_before = self._blas.limit(limits=1)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._blas_before.restore_original_limits()
        if isinstance(error, RuntimeError) and "can't start new thread" in str(error):
            refusal = f"The system does not allow {self.threads} threads. Give a lower --threads."
            raise MachineError(for_caller(refusal)) from error
        if isinstance(error, ChessError):
            error.args = (for_caller(str(error)),)
        if isinstance(error, ToleranceError):
            report = getattr(error.result, "report", None) or self._assembled(peak_memory(), [])
            warnings = [*report["warnings"], str(error)]
            error.report = {**report, "converged": False, "warnings": warnings, "error": str(error)}

    def note(self, text: str) -> None:
        _LOG.info(for_caller(text))

    def warn(self, text: str) -> None:
        if (text := for_caller(text)) not in self._warnings:
            self._warnings.append(text)
            _LOG.warning(text)

    def progress(self, label: str, fraction: float) -> None:
        if self.options.progress:
            self.options.progress(label, min(fraction, 1.0))

    @contextmanager
    def timed(self, name: str, label: str | None = None) -> Iterator[None]:
        """Add the block's time, less that of blocks inside it, to `timings[name]`."""
        start, inner_before = time.perf_counter(), self._timed
        if label:
            self.progress(label, 0)
        try:
            yield
        finally:
            seconds = time.perf_counter() - start - (self._timed - inner_before)
            self._timings[name] = self._timings.get(name, 0) + seconds
            self._timed += seconds
        if label:
            self.progress(label, 1)

    def report(self, *facts: Mapping[str, Any]) -> dict[str, Any]:
        """Collective. The report, from what the steps return. `errors` and `work` are merged."""
        comm = self.comm
        sent, waiting, exchanges, collectives = self._traffic() - self._traffic_before
        memory, sent, waiting = zip(
            *comm.allgather((peak_memory(), int(sent), waiting)), strict=True
        )
        work: dict[str, Any] = {"gflop": [0.0] * comm.size, "kernel_seconds": [0.0] * comm.size}
        work |= {"bytes_sent": sent, "waiting_seconds": waiting}
        work |= {"exchanges": int(exchanges), "collectives": int(collectives)}
        return self._assembled(max(memory), [{"work": work}, *facts])

    def _traffic(self) -> np.ndarray:
        comm = self.comm
        return np.array([comm.bytes_sent, comm.waiting_seconds, comm.exchanges, comm.collectives])

    def _assembled(self, memory: int, facts: list[Mapping[str, Any]]) -> dict[str, Any]:
        options = self.options
        report = skeleton(
            self.command, options.method, self.n, options.units, self.comm.size, self.threads
        )
        report["errors"]["tolerance"] = self.tolerance
        timings = {**report["timings"], **self._timings, "total": time.perf_counter() - self._start}
        report.update(warnings=self._warnings, timings=timings, attempts=self.attempts)
        report.update(self.remarks, prediction=self.prediction, peak_memory_bytes=memory)
        for key, value in (item for each in facts for item in each.items()):
            report[key] = {**report.get(key, {}), **value} if key in ("errors", "work") else value
        return plain(report)
