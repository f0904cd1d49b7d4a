"""The report as strict JSON."""

import json
import math
import sys
from typing import Any

from chess_cli.formats.atomic import atomic_path
from chess_cli.version import VERSION


def outline(command: str, n: int, units: str, ranks: int, threads: int) -> dict[str, Any]:
    """The keys of every report. A solver that fails early leaves most of them null."""
    from chess_cli.solvers.run import REPORT_VERSION

    return {
        "report_version": REPORT_VERSION,
        "version": VERSION,
        "command": command,
        "method": None,
        "n": n,
        "units": units,
        "converged": False,
        "npl": None,
        "bounds": None,
        "errors": {"tolerance": None, "polynomial": None, "estimate": None},
        "warnings": [],
        "nnz": None,
        "timings": {},
        "ranks": ranks,
        "threads": threads,
        "peak_memory_bytes": None,
    }


def write(report: dict[str, Any], path: str) -> None:
    """Write the report to a file, or to standard output if `path` is -."""
    text = json.dumps(_strict(report), indent=2, allow_nan=False) + "\n"
    if path == "-":
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    with atomic_path(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write(text)


def _strict(value: Any) -> Any:
    """Plain Python values, with null for NaN and infinity, which JSON does not have."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
