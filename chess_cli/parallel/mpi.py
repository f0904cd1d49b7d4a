"""The communicator on real MPI. Importing this module starts MPI.

Every collective opens with the same roll call, in which each rank says what it has come for. A rank
that has failed answers the roll call with its error, so the others raise it from whichever
collective they are in, instead of waiting for ever. The roll call is also where ranks wait for each
other, and they sleep there if cores are shared: MPI's own waiting spins, which starves the ranks
still at work.
"""

import functools
import math
import os
import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np
from mpi4py import MPI

from chess_cli.errors import ChessError, MachineError
from chess_cli.parallel.communicator import Communicator, allowed_cores

# MPI counts are 32-bit integers, so a message must stay below 2 GiB.
PIECE_BYTES = 2**30
# Room for a pickled scalar, so that most reductions are over with the roll call.
ANSWER_BYTES = 48
ANSWER = np.dtype([("call", "i8"), ("length", "i8"), ("inline", "u1", ANSWER_BYTES)])
# Up to this many elements from all ranks together, gathering them beats a tree of reductions.
GATHERED_ELEMENTS = 4096
# A waiting rank naps for this part of the time it has waited, which bounds what napping costs.
NAP_FRACTION = 0.05
LONGEST_NAP_SECONDS = 0.002
# The kernel rounds shorter naps up to about this, so until then a rank only yields its core.
SHORTEST_NAP_SECONDS = 5e-5
# A rank with a core of its own naps only in a long wait, since an idle core can be slow to wake.
AWAKE_SECONDS = 0.1
# Time for a message to cross the machine, with a wide margin.
NOTICE_SECONDS = 0.3
DATA_TAG, FAILURE_TAG = 0, 1


class Call(IntEnum):
    """What a rank has come to the roll call for."""

    FAILURE = 0
    END_OF_BLOCK = 1
    BARRIER = 2
    GATHER = 3
    BROADCAST = 4
    REDUCE = 5
    EXCHANGE = 6


_PRIVATE_COPY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, kept: kept[0].Free())


class MPICommunicator(Communicator):
    """Many ranks, on a private copy of the caller's communicator."""

    def __init__(self, comm: Any) -> None:
        super().__init__()
        # MPI has room for only a few thousand communicators, so the copy is made once and kept.
        if comm.Get_attr(_PRIVATE_COPY) is None:
            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            comm.Set_attr(_PRIVATE_COPY, (comm.Dup(), node.rank, node.allgather(allowed_cores())))
            node.Free()
        self._comm, self.rank_on_node, self.cores_on_node = comm.Get_attr(_PRIVATE_COPY)
        self.rank, self.size = comm.rank, comm.size
        shared = len(frozenset().union(*self.cores_on_node)) < self.ranks_on_node
        self._awake = SHORTEST_NAP_SECONDS / NAP_FRACTION if shared else AWAKE_SECONDS
        self._patience = float("inf")
        self._last_words: Callable[[BaseException], int] = lambda error: 1

    def sum(self, value: Any) -> Any:
        return self._reduce(value, np.add, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, np.maximum, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, np.minimum, MPI.MIN)

    def allgather(self, item: Any) -> list[Any]:
        return self._roll_call(Call.GATHER, item)

    def broadcast(self, item: Any, root: int = 0) -> Any:
        items = self._roll_call(Call.BROADCAST, item if self.rank == root else None)
        return item if self.rank == root else items[root]

    def barrier(self) -> None:
        self._roll_call(Call.BARRIER)

    def exchange(self, outgoing: Mapping[int, Sequence[np.ndarray]]) -> dict[int, list[np.ndarray]]:
        self.exchanges += 1
        sent = {
            rank: [np.asarray(array, order="C") for array in arrays]
            for rank, arrays in outgoing.items()
            if rank != self.rank
        }
        layouts = {
            rank: [np.frombuffer(pickle.dumps([(a.shape, a.dtype) for a in arrays]), np.uint8)]
            for rank, arrays in sent.items()
        }
        lengths_out, lengths_in = np.zeros((2, self.size), np.int64)
        for rank, (layout,) in layouts.items():
            lengths_out[rank] = layout.size
        self._roll_call(Call.EXCHANGE)
        _complete([self._comm.Ialltoall(lengths_out, lengths_in)])
        layouts_in = {
            int(rank): [np.empty(lengths_in[rank], np.uint8)] for rank in np.flatnonzero(lengths_in)
        }
        self._transfer(layouts, layouts_in)
        received = {
            rank: [np.empty(shape, dtype) for shape, dtype in pickle.loads(layout.data)]
            for rank, (layout,) in layouts_in.items()
        }
        self._transfer(sent, received)
        if self.rank in outgoing:
            received[self.rank] = list(outgoing[self.rank])
        return dict(sorted(received.items()))

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if getattr(error, "_on_all_ranks", False):
                raise
            self._roll_call(Call.FAILURE, _portable(error, self.rank), error)
        else:
            self._roll_call(Call.END_OF_BLOCK)

    def abort_when_alone(self, seconds: float, last_words: Callable[[BaseException], int]) -> None:
        self._patience, self._last_words = seconds, last_words

    def _roll_call(self, call: Call, item: Any = None, error: Exception | None = None) -> list[Any]:
        """Wait for all ranks and return their items, or raise the error that one of them brings."""
        payload = b"" if item is None else pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        mine, answers = np.zeros(1, ANSWER), np.empty(self.size, ANSWER)
        mine["call"], mine["length"] = call, len(payload)
        if len(payload) <= ANSWER_BYTES:
            mine["inline"][0, : len(payload)] = np.frombuffer(payload, np.uint8)
        request = self._comm.Iallgather(mine.view(np.uint8), answers.view(np.uint8))
        if not _doze_until(request, self._awake, self._patience if error else math.inf) and error:
            self._abort(error)
        self.bytes_sent += len(payload)
        items = self._collect(payload, answers)
        calls = answers["call"]
        if error is None and (calls == call).all():
            return items
        failure: Exception
        if (calls == Call.FAILURE).any():
            first = int(np.argmax(calls == Call.FAILURE))
            failure = items[first]
            if error is not None and (first == self.rank or type(error) is type(failure)):
                failure = error  # It has the traceback, and this rank's share of a result.
        else:
            names = ", ".join(Call(number).name.lower() for number in np.unique(calls))
            failure = MachineError(
                f"The ranks are out of step ({names}). "
                "Every rank must make the same calls with the same options."
            )
        vars(failure)["_on_all_ranks"] = True
        raise failure

    def _collect(self, payload: bytes, answers: np.ndarray) -> list[Any]:
        """Every rank's item: from the roll call if it fitted there, else sent after it."""
        lengths = answers["length"]
        items: list[Any] = [None] * self.size
        for rank in np.flatnonzero((lengths > 0) & (lengths <= ANSWER_BYTES)):
            items[rank] = pickle.loads(answers["inline"][rank].tobytes())
        long_lengths = np.where(lengths > ANSWER_BYTES, lengths, 0)
        senders = np.flatnonzero(long_lengths)
        if not senders.size:
            return items
        starts = np.concatenate([[0], np.cumsum(long_lengths)])
        joined = np.empty(starts[-1], np.uint8)
        parts = {int(rank): joined[starts[rank] : starts[rank + 1]] for rank in senders}
        if self.rank in parts:
            parts[self.rank][:] = np.frombuffer(payload, np.uint8)
        if senders.size > 1 and joined.size <= PIECE_BYTES:
            layout = [joined, long_lengths.tolist(), starts[:-1].tolist(), MPI.BYTE]
            _complete([self._comm.Iallgatherv(MPI.IN_PLACE, layout)])
        else:
            for sender, part in parts.items():
                _complete([self._comm.Ibcast(piece, sender) for piece in _pieces(part)])
        for sender, part in parts.items():
            items[sender] = pickle.loads(part.data)
        return items

    def _reduce(self, value: Any, combine: np.ufunc, operation: MPI.Op) -> Any:
        """Combine in one fixed order: MPI's Allreduce may round differently on each rank."""
        if not isinstance(value, np.ndarray | np.generic):
            values = self._roll_call(Call.REDUCE, value)
            if combine is np.add:
                return functools.reduce(lambda a, b: a + b, values)
            result = combine.reduce(values)  # Unlike the built-in max, this keeps a NaN.
            return result.item() if result.ndim == 0 else result
        if value.size == 1 or value.size * self.size <= GATHERED_ELEMENTS:
            return functools.reduce(combine, self._roll_call(Call.REDUCE, value))
        dtype = np.result_type(*set(self._roll_call(Call.REDUCE, value.dtype.str)))
        total = np.array(value, np.uint8 if dtype.kind == "b" else dtype, order="C")
        operation = MPI.MAX if dtype.kind == "b" and combine is np.add else operation
        for piece in _pieces(total):
            buffers = (MPI.IN_PLACE, piece) if self.rank == 0 else (piece, None)
            _complete([self._comm.Ireduce(*buffers, operation, 0)])
            _complete([self._comm.Ibcast(piece, 0)])
        self.bytes_sent += total.nbytes
        return total.view(dtype)

    def _transfer(
        self, outgoing: Mapping[int, list[np.ndarray]], incoming: Mapping[int, list[np.ndarray]]
    ) -> None:
        """Fill the incoming arrays. MPI keeps the order of the messages between two ranks."""
        requests = [
            post(piece, rank, DATA_TAG)
            for post, parcels in ((self._comm.Irecv, incoming), (self._comm.Isend, outgoing))
            for rank, arrays in parcels.items()
            for array in arrays
            for piece in _pieces(array.reshape(-1).view(np.uint8))
        ]
        _complete(requests)
        self.bytes_sent += sum(array.nbytes for arrays in outgoing.values() for array in arrays)

    def _abort(self, error: Exception) -> None:
        """End the job. Of several failed ranks the lowest speaks, so that there is one message."""
        for rank in range(self.rank + 1, self.size):
            self._comm.Isend(b"", rank, FAILURE_TAG)
        deadline = time.monotonic() + NOTICE_SECONDS
        while time.monotonic() < deadline:
            if self._comm.Iprobe(tag=FAILURE_TAG):
                time.sleep(self._patience)  # The lower rank ends the job meanwhile.
                self._comm.Abort(1)
            time.sleep(LONGEST_NAP_SECONDS)
        code = self._last_words(error)
        time.sleep(NOTICE_SECONDS)  # A launcher drops the output it has not yet forwarded.
        self._comm.Abort(code)


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array, each small enough for one message."""
    flat, step = array.reshape(-1), max(1, PIECE_BYTES // array.itemsize)
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def _complete(requests: list[MPI.Request]) -> None:
    """Finish transfers that all ranks have begun. Data moves only while MPI is being polled."""
    while not MPI.Request.Testall(requests):
        os.sched_yield()


def _doze_until(request: MPI.Request, awake: float, seconds: float) -> bool:
    """Wait for a request without holding a core; False if it is still open after `seconds`."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        if waited < awake:
            os.sched_yield()
        else:
            time.sleep(min(waited * NAP_FRACTION, LONGEST_NAP_SECONDS))
    return True


def _portable(error: Exception, rank: int) -> Exception:
    """A copy of an error that is sure to survive pickling, without the data it may hold."""
    if isinstance(error, ChessError):
        kind = next(c for c in type(error).__mro__ if c.__module__ == ChessError.__module__)
        return kind(str(error))
    if isinstance(error, MemoryError):
        return MemoryError(str(error))
    if isinstance(error, OSError):
        if error.errno is None:
            return OSError(str(error))
        return OSError(error.errno, error.strerror, error.filename)
    return RuntimeError(f"Rank {rank} failed:\n{''.join(traceback.format_exception(error))}")
