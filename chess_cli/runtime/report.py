"""The report's keys, and its values as strict JSON has them. This module needs no NumPy."""

import math
from collections.abc import Callable
from typing import Any

from ..version import VERSION

REPORT_VERSION = 1


def skeleton(
    command: str, method: str, n: int | None, units: str, ranks: int, threads: int
) -> dict[str, Any]:
    """The keys of every report. A run that fails early leaves most of them null."""
    return {
        "report_version": REPORT_VERSION,
        "version": VERSION,
        "command": command,
        "method": method,
        "n": n,
        "units": units,
        "converged": False,
        "npl": None,
        "bounds": None,
        "errors": {"tolerance": None, "polynomial": None, "estimate": None},
        "warnings": [],
        "nnz": None,
        "engine": None,
        "precision": None,
        "attempts": 0,
        "stages": [],
        "prediction": None,
        "timings": {"reading": 0.0, "writing": 0.0},
        "inputs": {},
        "outputs": {},
        "ranks": ranks,
        "threads": threads,
        "peak_memory_bytes": None,
    }


def plain(value: Any, not_finite: Callable[[float], Any] = lambda x: None) -> Any:
    """A copy made of Python's own types, by default with null for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item, not_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, not_finite) for item in value]
    return not_finite(value) if isinstance(value, float) and not math.isfinite(value) else value
