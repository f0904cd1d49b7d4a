"""Run on every rank by test_communicator.py, with messages cut into pieces of the given size."""

import errno
import sys
import time

import numpy as np
import pytest
from mpi4py import MPI

from chess_cli.errors import InputError, MachineError
from chess_cli.parallel import post
from chess_cli.parallel.adapter import as_communicator

post.PIECE_BYTES = int(sys.argv[1])
comm = as_communicator(MPI.COMM_WORLD)
rank, ranks = comm.rank, range(comm.size)
last = comm.size - 1
assert comm.ranks_on_node == comm.size == MPI.COMM_WORLD.size


def values(seed, shape, dtype):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape)) * 100
    if dtype is bool:
        return real > 0
    return np.asarray(real + 1j * imaginary if dtype is complex else real).astype(dtype)


# Reductions: Python scalars of mixed types, then arrays on both sides of the roll call's room.
assert comm.sum(0.5 if rank else 0) == 0.5 * last
assert comm.sum(2**70) == 2**70 * comm.size
assert comm.sum(2**60 + rank) == 2**60 * comm.size + sum(ranks) and comm.sum(True) == comm.size
assert comm.sum(2**70 if rank else 1) == 2**70 * last + 1
assert comm.max(rank) == last and type(comm.max(rank)) is int and comm.min(rank + 0.5) == 0.5
assert np.isnan(comm.max(float("nan") if rank == last else 1.0))
for shape in [(0,), (3, 2), (50, 101)]:
    for dtype in (float, np.int64, complex, bool):
        parts = [values(r, shape, dtype).T for r in ranks]
        mine = parts[rank].copy(order="K")
        total = comm.sum(mine)
        np.testing.assert_allclose(total, np.sum(parts, axis=0, dtype=dtype), atol=1e-11)
        assert len(set(comm.allgather(total.tobytes()))) == 1
        if dtype is not complex:
            np.testing.assert_array_equal(comm.max(mine), np.max(parts, axis=0))
            np.testing.assert_array_equal(comm.min(mine), np.min(parts, axis=0))
        np.testing.assert_array_equal(mine, parts[rank])
assert (comm.sum(np.full(5000, 1j if rank else 1.0)) == 1 + 1j * last).all()

holed = comm.min(np.array([np.nan if rank == last else 0, rank]))
np.testing.assert_array_equal(holed, [np.nan, 0])
before = comm.collectives
assert comm.sum(np.ones(48, np.float32)).dtype == np.float32 and comm.collectives == before + 1

for width in [(), (0,), (90,)]:
    parts = [values(r, (3 * r, *width), complex if r == 1 else float) for r in ranks]
    np.testing.assert_array_equal(comm.concatenate(parts[rank]), np.concatenate(parts), strict=True)
assert comm.allgather("x" * 700 * rank) == ["x" * 700 * r for r in ranks]
assert comm.broadcast(list(range(900)) if rank == last else None, last) == list(range(900))


def parcel(source, target):
    kinds = [((0, 3), float), ((), np.int32), ((7, 90), complex), ((source + 1,), bool)]
    return [values([source, target], shape, dtype).T for shape, dtype in kinds]


outgoing = {target: parcel(rank, target) for target in ranks if target >= rank}
before = comm.bytes_sent
incoming = comm.exchange(outgoing)
assert list(incoming) == list(range(rank + 1))
for source, arrays in incoming.items():
    for got, expected in zip(arrays, parcel(source, rank), strict=True):
        np.testing.assert_array_equal(got, expected, strict=True)
assert incoming[rank][2] is outgoing[rank][2]
assert comm.bytes_sent - before >= (last - rank) * 7 * 90 * 16
assert comm.exchange({}) == {} and comm.exchanges == 2

# Neighbours trade without the others: into arrays that are ready, or into new ones.
left, right = (rank - 1) % comm.size, (rank + 1) % comm.size
before, ready = comm.collectives, np.empty(5000)
first = comm.start_exchange({right: [np.full(5000, rank + 0.5)]}, {left: [ready]})
second = comm.start_exchange({left: parcel(rank, left)}, [right])
for got, expected in zip(second.finish()[right], parcel(right, rank), strict=True):
    np.testing.assert_array_equal(got, expected, strict=True)
assert first.finish()[left][0] is ready and (ready == left + 0.5).all()
assert comm.collectives == before


def pass_round(times=3):
    for _ in range(times):
        comm.start_exchange({right: [np.ones(90_000)]}, {left: [np.empty(90_000)]}).finish()
        comm.start_exchange({left: [np.ones(3)]}, [right]).finish()


# An error on one rank reaches the others wherever they wait, and leaves the communicator usable.
for error in (InputError("bad"), MemoryError("bad"), OSError(errno.ENOSPC, "bad", "K.h5")):
    to_last = lambda: comm.exchange({last: [np.ones(9000)]})  # noqa: E731
    for wait in (lambda: None, comm.barrier, to_last, pass_round):
        pass_round(1)
        with pytest.raises(type(error), match="bad"), comm.together():
            if rank == last:
                raise type(error)(*error.args)
            with comm.together():
                wait()
        assert comm.sum(1) == comm.size
with pytest.raises(MachineError, match="out of step"):
    comm.barrier() if rank else comm.sum(1)
with pytest.raises(MachineError, match="out of step"):
    comm.sum(np.ones(1 + rank))
pass_round()

# Wrapping does not use up MPI's few thousand communicators.
assert len({id(as_communicator(MPI.COMM_WORLD)._comm) for _ in range(3)}) == 1

# A rank that waits sleeps.
naps, sleep = [], time.sleep
time.sleep = lambda seconds: (naps.append(seconds), sleep(seconds))
if rank == 0:
    sleep(0.2)
comm.barrier()
assert comm.sum(len(naps)) > 0
print("checked")
