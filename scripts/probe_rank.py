"""Run `chess` with meters on this rank, and save their readings as FOLDER/RANK.json.

    mpiexec -n 4 python scripts/probe_rank.py FOLDER shared foe --overlap ...

With `idle` for `shared`, the second of two ranks is given no columns to read, compute or write.
What it still does is the work that more ranks cannot divide. Times are the processor's, without
start-up and waiting, so that they mean the same when ranks share cores.
"""

import importlib
import json
import os
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from chess_cli.cli import main
from chess_cli.engine import layout, warmup
from chess_cli.engine.block import engine, matrix, ordering, panels, partition
from chess_cli.engine.team import Team
from chess_cli.formats.ssf import parts
from chess_cli.parallel import mpi, post
from chess_cli.parallel.resources import peak_memory

readings: Counter = Counter()
_running = ["serial_seconds"]
_since = 0.0


def _book() -> None:
    global _since
    now = time.thread_time()
    readings[_running[-1]] += now - _since
    _since = now


def timed(owner: type, name: str, meter: str) -> None:
    """Book the time of a method to `meter`, and not to that of its caller."""
    method = getattr(owner, name)

    def metered(*arguments, **options):
        _book()
        _running.append(meter)
        try:
            return method(*arguments, **options)
        finally:
            _book()
            _running.pop()

    setattr(owner, name, metered)


def counted(name: str, meter) -> None:
    """After each call of the communicator's method, add `meter(result, *arguments)`."""
    method = getattr(mpi.MPICommunicator, name)

    def metered(*arguments, **options):
        result = method(*arguments, **options)
        readings.update(meter(result, *arguments))
        return result

    setattr(mpi.MPICommunicator, name, metered)


def _parcels(_, comm, outgoing, *incoming) -> dict[str, int]:
    """Halos go to neighbours. Inputs, links and results are dealt out to all ranks."""
    size = sum(a.nbytes for rank, arrays in outgoing.items() if rank != comm.rank for a in arrays)
    if incoming:
        return {"halos": 1, "halo_bytes": size}
    caller = Path(sys._getframe(2).f_code.co_filename).stem
    if caller in ("matrix", "reach"):
        return {"unannounced_halos": 1, "halo_bytes": size}
    return {"deals": 1, "dealt_bytes": size}


def attach_meters() -> None:
    timed(post.Post, "wait", "waiting_seconds")
    timed(Team, "map", "threaded_seconds")
    for name in ("_send_to_owners", "start_offer", "fetch", "_add_fetched"):
        timed(matrix.BlockMatrix, name, "packing_seconds")
    for name in ("_roll_call", "_complete"):
        counted(name, lambda *_: {"collectives": 1})
    counted("_bytes_from_all", lambda result, *_: {"gathered_bytes": result[0].nbytes})
    counted("_in_place", lambda result, *_: {"reduced_bytes": result.nbytes})
    for name in ("exchange", "start_exchange"):
        counted(name, _parcels)


def leave_second_rank_idle(rank: int) -> None:
    for module in (engine, layout, ordering, panels, partition):
        module.even_cuts = lambda count, parts: np.array([0, *[count] * parts])
        module.balanced_cuts = lambda costs, parts: np.array([0, *[len(costs)] * parts])
    parts._column_boundary = lambda store, segment: store.segment_count if segment else 0
    if rank:  # As on a host that does not share the file system.
        os.access = lambda path, mode, **options: False


def _bytes_written() -> int:
    return int(Path("/proc/self/io").read_text().split()[3])


if __name__ == "__main__":
    folder, mode = Path(sys.argv.pop(1)), sys.argv.pop(1)
    rank = mpi.MPI.COMM_WORLD.rank
    warmup.compile_kernels()
    for module in ("cli.app", "cli.foe", "api.solver", "density.solve"):
        importlib.import_module(f"chess_cli.{module}")
    if mode == "idle":
        leave_second_rank_idle(rank)
    attach_meters()
    mpi.MPI.COMM_WORLD.Barrier()
    _since, written, memory = time.thread_time(), _bytes_written(), peak_memory()
    start = time.perf_counter()
    try:
        main()
    finally:
        _book()
        readings.update(written=_bytes_written() - written, memory=peak_memory())
        readings.update(memory_at_start=memory, wall_seconds=time.perf_counter() - start)
        (folder / f"{rank}.json").write_text(json.dumps(readings))
