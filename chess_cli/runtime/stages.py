"""The pieces of an engine's work: shown as progress, listed in the report, and checkpointed."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..engine.interface import DOUBLE, Engine, Matrix
from ..engine.table import ENGINES
from .checkpoint import Checkpoint
from .report import plain
from .run import Run

_LOG = logging.getLogger("chess_cli")
Record = dict[str, Any]


class Stages:
    def __init__(self, run: Run, engine: Engine, checkpoint: Checkpoint | None) -> None:
        self.run, self.engine, self.checkpoint = run, engine, checkpoint
        engine.journal = checkpoint
        #: The stages of the attempt in hand.
        self.records: list[Record] = []
        self._part = ""
        self._work_before = engine.flop, engine.kernel_seconds

    @property
    def resumes_version_1(self) -> bool:
        """Such a checkpoint's matrices are in the basis of the symmetric S^-1/2."""
        return self.checkpoint is not None and self.checkpoint.version == 1

    def resumes(self, pattern: str) -> bool:
        """Whether any part of the checkpoint has a name that matches this regular expression."""
        names = self.checkpoint.names if self.checkpoint else []
        return any(re.fullmatch(pattern, name.split(": ")[-1]) for name in names)

    @contextmanager
    def part(self, prefix: str) -> Iterator[None]:
        """Keep apart in the checkpoint what has the same name elsewhere in the job."""
        outer = self._part
        self._part += prefix
        try:
            yield
        finally:
            self._part = outer

    @contextmanager
    def stage(
        self,
        name: str,
        degree: int = 1,
        dtype: np.dtype = DOUBLE,
        *,
        label: str | None = None,
        span: tuple[float, float] = (0, 1),
        listed_in: list[Record] | None = None,
    ) -> Iterator[Record]:
        """A piece of matrix work, which fills `span` of the bar `label`. Yields its record."""
        engine, label = self.engine, label or name
        engine.progress = lambda done: self.run.progress(
            label, span[0] + done * (span[1] - span[0])
        )
        engine.progress(0)
        if self.checkpoint:
            self.checkpoint.begin(self._part + name)
        start, flop = time.perf_counter(), engine.flop
        record = {"name": name, "degree": degree, "precision": dtype.name}
        yield record
        engine.progress(1)
        engine.progress = lambda done: None
        seconds, gflop = time.perf_counter() - start, self.run.comm.sum(engine.flop - flop) / 1e9
        record |= {"seconds": seconds, "gflop": gflop}
        (self.records if listed_in is None else listed_in).append(record)
        _LOG.debug(f"{name}: degree {record['degree']}, {seconds:.2f} s, {gflop:.1f} GFLOP")

    def matrices(
        self, name: str, compute: Callable[[], list[Matrix]], degree: int = 1, **display: Any
    ) -> list[Matrix]:
        """A stage whose matrices are kept in the checkpoint, or taken from it."""
        with self.stage(name, degree, **display) as record:
            saved = self.load(name)
            matrices = saved[0] if saved else compute()
            if not saved:
                self.save(name, matrices)
            record["precision"] = matrices[0].dtype.name
        return matrices

    def load(self, name: str) -> tuple[list[Matrix], Any] | None:
        return self.checkpoint.load(self._part + name, self.engine) if self.checkpoint else None

    def save(self, name: str, matrices: Sequence[Matrix], notes: Any = None) -> None:
        if self.checkpoint:
            with self.run.timed("checkpoint"):
                self.checkpoint.save(self._part + name, self.engine, matrices, plain(notes, float))

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """A small result, as plain lists and numbers, that a resumed job gets back bit for bit."""
        value = self.checkpoint.value(self._part + name) if self.checkpoint else None
        if value is None:
            value = plain(compute(), float)
            if self.checkpoint:
                self.checkpoint.save_value(self._part + name, value)
        return value

    def describe(self) -> dict[str, Any]:
        """Collective. What the report says of the engine's work."""
        engine, (flop, seconds) = self.engine, self._work_before
        mine = (engine.flop - flop) / 1e9, engine.kernel_seconds - seconds
        gflop, kernel_seconds = zip(*self.run.comm.allgather(mine), strict=True)
        work = {"gflop": gflop, "kernel_seconds": kernel_seconds}
        facts = {"engine": ENGINES[engine.screens].name, "stages": self.records, "work": work}
        return facts | ({"resumed": self.checkpoint.resumed} if self.checkpoint else {})
