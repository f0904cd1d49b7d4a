"""What the sweeps share: one timed run, its faults, and the summary of many."""

import itertools
import logging
import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import chess_cli

# `auto` may take this many times LAPACK's time, and this many seconds more.
SLOWER, GRACE = 2.5, 5


@dataclass
class Trial:
    seed: int
    title: str
    tolerance: float
    fixed_pattern: bool
    #: Whether a slow run of `auto` is compared with LAPACK's.
    timed: bool = False
    converged: bool = False
    #: None if the run was refused before it had a result.
    error: float | None = None
    estimate: float = 0.0
    #: The larger of the relative errors of the band energy and of the electron count.
    trace_error: float = 0.0
    attempts: int = 0
    seconds: float = 0.0
    lapack_seconds: float = np.inf

    @property
    def faults(self) -> list[str]:
        slow = (
            ["far slower than LAPACK"]
            if self.seconds > SLOWER * self.lapack_seconds + GRACE
            else []
        )
        if self.error is None:
            return slow
        promised = self.converged and not self.fixed_pattern
        checks = {
            "beyond its tolerance": promised and self.error > self.tolerance,
            "a trace beyond its tolerance": promised and self.trace_error > self.tolerance / 10,
            "the estimate is too low": self.estimate < self.error / 3,
        }
        return [fault for fault, found in checks.items() if found] + slow


def attempt(trial: Trial, solve: partial) -> Any:
    """The result, even one that missed its tolerance; or None if the run was refused."""
    start = time.perf_counter()
    try:
        result, trial.converged = solve(), True
    except chess_cli.ToleranceError as error:
        result = error.result
    trial.seconds = time.perf_counter() - start
    if result is not None:
        estimate, trial.attempts = result.report["errors"]["estimate"], result.report["attempts"]
        trial.estimate = np.inf if estimate is None else estimate
    if trial.timed and solve.keywords["method"] == "auto" and trial.seconds > GRACE:
        start = time.perf_counter()
        with mock.patch.dict(os.environ, CHESS_ENGINE=""), suppress(chess_cli.ToleranceError):
            solve(method="lapack", restart=None)
        trial.lapack_seconds = time.perf_counter() - start
    return result


def line(trial: Trial) -> str:
    error = "none" if trial.error is None else f"{trial.error:.1e}"
    parts = [
        f"{trial.seed:5} tolerance {trial.tolerance:.0e} error {error:7}",
        f"estimate {trial.estimate:.1e} attempts {trial.attempts}",
        f"{trial.seconds:5.1f} s  {trial.title}",
        *([f"(LAPACK {trial.lapack_seconds:.1f} s)"] if trial.lapack_seconds < np.inf else []),
        *(["pattern"] if trial.fixed_pattern else []),
        *([] if trial.converged else ["EXIT 3"]),
        *(f"FAULT: {fault}" for fault in trial.faults),
    ]
    return " ".join(parts)


def summarise(trials: list[Trial]) -> str:
    solved = [t for t in trials if t.error is not None]
    free = [t for t in solved if t.converged and not t.fixed_pattern]
    ratios = np.array([t.estimate / t.error for t in solved if t.error])
    worst_trace = max((10 * t.trace_error / t.tolerance for t in free), default=0)
    quantiles = ", ".join(f"{x:.2f}" for x in np.quantile(ratios, [0, 0.5, 0.95]))
    rows = {
        "problems": len(trials),
        "with a fixed pattern": sum(t.fixed_pattern for t in trials),
        "tolerance not reached (exit code 3)": sum(not t.converged for t in trials),
        "needed more than one attempt": sum(t.attempts > 1 for t in free),
        "largest error / tolerance": f"{max((t.error / t.tolerance for t in free), default=0):.2f}",
        "largest trace error / (tolerance / 10)": f"{worst_trace:.2f}",
        "estimate / error: least, median, 95%": quantiles,
        "faults": sum(bool(t.faults) for t in trials),
    }
    return "\n".join(f"{label:42}{value}" for label, value in rows.items())


def run_all(*series: Iterable[Trial]) -> None:
    """Print each trial as it ends, then the summary, and exit with 1 if any had a fault."""
    logging.getLogger("chess_cli").setLevel(logging.ERROR)
    trials = []
    for trial in itertools.chain(*series):
        trials.append(trial)
        print(line(trial), flush=True)
    print(summarise(trials))
    sys.exit(any(trial.faults for trial in trials))
