"""How fast this host multiplies and reads memory: measured in a moment, and kept on disk."""

import functools
import hashlib
import json
import math
import os
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from ..parallel.cache import cache_folder
from . import tiles
from .team import Team

# Products of this size reach nine tenths of BLAS's full rate, in a few milliseconds.
_SIZE = 384
# More than one core's part of the last cache, on any processor.
_BYTES_A_THREAD, _MOST_BYTES = 2**25, 2**28
# A busy host reads low, never high, so the best figures are kept. They are measured again after
# this long, then after four times as long and so on, up to a day.
_FIRST_WAIT, _LONGEST_WAIT = 15.0, 86400.0
# Figures that no measurement has come near for this long belong to other hardware or libraries.
_FORGOTTEN = 30 * 86400.0


@dataclass(frozen=True)
class Rates:
    """What all the threads of one rank do together in a second."""

    #: Floating-point operations in matrix products.
    float32: float
    float64: float
    #: Bytes read from memory.
    bandwidth: float

    def product(self, dtype: np.dtype) -> float:
        return self.float32 if dtype == np.float32 else self.float64

    def eigh_seconds(self, n: int, generalised: bool = True, vectors: bool = True) -> float:
        """The time of a diagonalisation.

        The reduction to a tridiagonal reads the remaining triangle for each column. The counts of
        operations are LAPACK's, with a third more since its panels are narrow.
        """
        operations = 4 / 3 * (2 / 3 + (10 / 3 if vectors else 0)) + (2 if generalised else 0)
        return n**3 * (4 / 3 / self.bandwidth + operations / self.float64)


@functools.cache
def host_rates(threads: int) -> Rates:
    """Not collective, and ranks may differ: share one rank's rates before deciding by them."""
    folder, now = cache_folder(), time.time()
    path = folder and folder / f"rates-{_processor()}-{threads}.json"
    best, since, until = (_read(path) if path else None) or (None, now, now)
    if best and since <= now < until:
        return best
    rates = _measure(threads)
    if best and 0 <= now - since < _FORGOTTEN:
        rates = Rates(*map(max, astuple(rates), astuple(best)))
    else:
        since = now
    if path:
        wait = min(max(3 * (now - since), _FIRST_WAIT), _LONGEST_WAIT)
        _write(path, {"rates": astuple(rates), "since": since, "until": now + wait})
    return rates


def _measure(threads: int) -> Rates:
    team = Team(threads)

    def rate(amount: float, work: Callable[[int], object]) -> float:
        """From the best time of any thread, while all of them are at it."""

        def timed(member: int) -> float:
            start = time.perf_counter()
            work(member)
            return time.perf_counter() - start

        times = tiles.in_threads(team, timed, [*range(threads)] * 3)
        return min(threads, os.cpu_count() or 1) * amount / min(times)

    def products(dtype: np.dtype) -> float:
        a, out = np.ones((_SIZE, _SIZE), dtype), np.ones((threads, _SIZE, _SIZE), dtype)
        return rate(2 * _SIZE**3, lambda member: np.matmul(a, a, out=out[member]))

    rows = min(_BYTES_A_THREAD, _MOST_BYTES // threads) // (8 * _SIZE)
    memory = tiles.in_threads(team, np.ones, [(rows, _SIZE)] * threads)
    bandwidth = rate(memory[0].nbytes, lambda member: memory[member] @ memory[member][0])
    return Rates(products(np.dtype(np.float32)), products(np.dtype(np.float64)), bandwidth)


def _processor() -> str:
    """A name for the processor and the BLAS, since unlike nodes may share one home folder."""
    facts = [platform.machine(), np.__version__]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in iter(lambda: lines.readline().strip(), ""):
            if line.startswith(("model", "flags", "CPU part", "Features")):
                facts.append(line)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _read(path: Path) -> tuple[Rates, float, float] | None:
    try:
        stored = json.loads(path.read_text())
        rates = Rates(*map(float, stored["rates"]))
        found = rates, float(stored["since"]), float(stored["until"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return found if all(0 < rate < math.inf for rate in astuple(rates)) else None


def _write(path: Path, record: dict[str, object]) -> None:
    draft = path.with_suffix(f".{platform.node()}.{os.getpid()}")
    with suppress(OSError):
        draft.write_text(json.dumps(record))
        draft.replace(path)
