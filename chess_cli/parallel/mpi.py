"""The communicator on real MPI. Importing this module starts MPI.

Every collective opens with the same roll call: one short sum over all ranks, in which each says
what it has come for, and which is all there is to a sum of a few numbers. A rank that has failed
answers the roll call too, so the others raise its error from whichever collective they are in,
instead of waiting for ever. Exchanges between neighbours have no roll call.
"""

import math
import pickle
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from chess_cli.errors import ChessError, MachineError
from chess_cli.parallel import post
from chess_cli.parallel.communicator import Communicator, Parcels, Transfer, allowed_cores
from chess_cli.parallel.post import Delivery, Post, pieces

# The types that MPI reduces. Python's integers are objects where 64 bits might not hold their sum.
TYPES = tuple(map(np.dtype, "? i1 u1 i2 u2 i4 u4 i8 u8 f4 f8 c8 c16 O".split()))  # noqa: SIM905
# A sum of this many real numbers travels in the roll call, and still fits one network packet.
CARRIED = 64
# The numbers of a roll call: how many ranks have failed; a code for the call, and its square, whose
# sums show whether all codes are equal; how many ranks bring each type; how many have more to
# send; and what is carried.
FAILED, CODE, SQUARE, FIRST_TYPE = range(4)
MORE = FIRST_TYPE + len(TYPES)
# Sizes enter the code modulo this prime, which keeps the sum of the squares exact.
SIZES_TOLD_APART = 1021
# Time for a message to cross the machine, with a wide margin.
NOTICE_SECONDS = 0.3
# Ranks that all meet the same error are at the roll call within this time, and need no notices.
NOTICE_AFTER_SECONDS = 0.05


class Call(IntEnum):
    """What a rank has come to the roll call for."""

    FAILURE = 0
    END_OF_BLOCK = 1
    BARRIER = 2
    GATHER = 3
    BROADCAST = 4
    SUM = 5
    MAX = 6
    MIN = 7
    EXCHANGE = 8


OPERATIONS = {
    Call.SUM: (np.add, MPI.SUM),
    Call.MAX: (np.maximum, MPI.MAX),
    Call.MIN: (np.minimum, MPI.MIN),
}
_PRIVATE_COPY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, kept: kept[0].comm.Free())


class MPICommunicator(Communicator):
    """Many ranks, on a private copy of the caller's communicator."""

    def __init__(self, comm: Any) -> None:
        super().__init__()
        # MPI has room for only a few thousand communicators, so the copy is made once and kept.
        if comm.Get_attr(_PRIVATE_COPY) is None:
            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            cores = node.allgather(allowed_cores())
            shares_cores = len(frozenset().union(*cores)) < len(cores)
            comm.Set_attr(_PRIVATE_COPY, (Post(comm.Dup(), shares_cores), node.rank, cores))
            node.Free()
        self._post: Post
        self._post, self.rank_on_node, self.cores_on_node = comm.Get_attr(_PRIVATE_COPY)
        self._comm, self.rank, self.size = self._post.comm, comm.rank, comm.size
        self._patience = math.inf
        self._last_words: Callable[[BaseException], int] = lambda error: 1

    def sum(self, value: Any) -> Any:
        return self._reduce(int(value) if isinstance(value, bool) else value, Call.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, Call.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, Call.MIN)

    def allgather(self, item: Any) -> list[Any]:
        pickled = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        self._roll_call(Call.GATHER)
        return self._unpickled_from_all(pickled)

    def concatenate(self, part: np.ndarray) -> np.ndarray:
        answers = self._roll_call(Call.GATHER, math.prod(part.shape[1:]), part.dtype)
        part = np.ascontiguousarray(part, _common_type(answers))
        joined, _ = self._bytes_from_all(part.reshape(-1).view(np.uint8))
        rows = -1 if math.prod(part.shape[1:]) else self.sum(len(part))
        return joined.view(part.dtype).reshape(rows, *part.shape[1:])

    def broadcast(self, item: Any, root: int = 0) -> Any:
        pickled = pickle.dumps(item, pickle.HIGHEST_PROTOCOL) if self.rank == root else b""
        length = int(self._roll_call(Call.BROADCAST, root, more=len(pickled))[MORE])
        content = np.frombuffer(pickled, np.uint8) if pickled else np.empty(length, np.uint8)
        self._complete([self._comm.Ibcast(piece, root) for piece in pieces(content)])
        self.bytes_sent += len(pickled)
        return item if self.rank == root else pickle.loads(content.data)

    def barrier(self) -> None:
        self._roll_call(Call.BARRIER)

    def exchange(self, outgoing: Parcels) -> dict[int, list[np.ndarray]]:
        """Nobody knows who will send, so each rank joins the roll call once its own labels have
        been taken, and takes labels until the roll call is over (Hoefler's consensus)."""
        delivery, sent = self._begin(outgoing)
        labels = delivery.send_labels(sent, until_taken=True)
        delivery.send(sent)

        def are_taken() -> bool:
            delivery.take_labels()
            return MPI.Request.Testall(labels)

        self._await(delivery, are_taken)
        self._roll_call(Call.EXCHANGE, meanwhile=delivery.take_labels)
        return self._finish(delivery)

    def start_exchange(self, outgoing: Parcels, incoming: Parcels | Iterable[int]) -> Transfer:
        delivery, sent = self._begin(outgoing)
        if isinstance(incoming, Mapping):
            delivery.receive(incoming)
        else:
            delivery.expect_labels(rank for rank in incoming if rank != self.rank)
            delivery.send_labels(sent)
        delivery.send(sent)
        return Transfer(delivery.advance, lambda: self._finish(delivery))

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if getattr(error, "_on_all_ranks", False):
                raise
            self._fail(error)
        else:
            self._roll_call(Call.END_OF_BLOCK)

    def abort_when_alone(self, seconds: float, last_words: Callable[[BaseException], int]) -> None:
        self._patience, self._last_words = seconds, last_words

    def _begin(self, outgoing: Parcels) -> tuple[Delivery, Parcels]:
        """A delivery that has this rank's own parcel already, and the parcels for the others."""
        sent = {
            rank: [np.asarray(array, order="C") for array in arrays]
            for rank, arrays in outgoing.items()
            if rank != self.rank
        }
        self.exchanges += 1
        self.bytes_sent += sum(array.nbytes for arrays in sent.values() for array in arrays)
        delivery = Delivery(self._post)
        if self.rank in outgoing:
            delivery.arrived[self.rank] = list(outgoing[self.rank])
        return delivery, sent

    def _finish(self, delivery: Delivery) -> dict[int, list[np.ndarray]]:
        self._await(delivery, delivery.advance)
        self._post.end(delivery.number)
        return dict(sorted(delivery.arrived.items()))

    def _await(self, delivery: Delivery, is_over: Callable[[], bool]) -> None:
        self._wait(lambda: is_over() or self._post.is_lost(delivery.number))
        if not is_over():
            self._fail(None)

    def _wait(self, is_over: Callable[[], bool], seconds: float = math.inf) -> bool:
        start = time.perf_counter()
        in_time = self._post.wait(is_over, seconds)
        self.waiting_seconds += time.perf_counter() - start
        return in_time

    def _complete(self, requests: list[MPI.Request]) -> None:
        """Finish collectives that all ranks have begun."""
        self.collectives += 1
        self._wait(lambda: MPI.Request.Testall(requests))

    def _roll_call(
        self,
        call: Call,
        size: int = 0,
        dtype: np.dtype | None = None,
        more: int = 0,
        carried: Any = (),
        meanwhile: Callable[[], None] = lambda: None,
    ) -> np.ndarray:
        """Wait for all ranks and return the sums of their answers, or raise the error of one."""
        answers, code = np.zeros(MORE + 1 + CARRIED), call + len(Call) * (size % SIZES_TOLD_APART)
        answers[CODE], answers[SQUARE], answers[MORE] = code, code * code, more
        answers[MORE + 1 : MORE + 1 + len(carried)] = carried
        if dtype is not None:
            answers[FIRST_TYPE + TYPES.index(dtype)] = 1
        request = self._comm.Iallreduce(MPI.IN_PLACE, answers)
        self.collectives += 1

        def is_over() -> bool:
            meanwhile()
            return request.Test()

        self._wait(is_over)
        if answers[FAILED] or self.size * int(answers[SQUARE]) != int(answers[CODE]) ** 2:
            self._raise_on_all(call, None)
        return answers

    def _fail(self, error: Exception | None) -> NoReturn:
        """Answer the roll call with an error, or with none if it is another rank's."""
        answers = np.zeros(MORE + 1 + CARRIED)
        answers[FAILED] = 1
        request = self._comm.Iallreduce(MPI.IN_PLACE, answers)
        if error is not None and not self._wait(request.Test, NOTICE_AFTER_SECONDS):
            self._post.give_notice()
            if not self._wait(request.Test, self._patience):
                self._abort(error)
        self._wait(request.Test)
        self._raise_on_all(Call.FAILURE, error)

    def _raise_on_all(self, call: Call, error: Exception | None) -> NoReturn:
        self._post.clear()
        mine = call, None if error is None else _portable(error, self.rank)
        calls, errors = zip(*self._unpickled_from_all(pickle.dumps(mine)), strict=True)
        failed = [rank for rank, each in enumerate(errors) if each is not None]
        if not failed:
            names = ", ".join(each.name.lower() for each in sorted(set(calls)))
            failure: Exception = MachineError(
                f"The ranks are out of step ({names}). "
                "Every rank must make the same calls with the same options."
            )
        elif error is not None and (
            failed[0] == self.rank or type(error) is type(errors[failed[0]])
        ):
            failure = error  # It has the traceback, and this rank's share of a result.
        else:
            failure = errors[failed[0]]
        vars(failure)["_on_all_ranks"] = True
        raise failure

    def _unpickled_from_all(self, pickled: bytes) -> list[Any]:
        joined, starts = self._bytes_from_all(np.frombuffer(pickled, np.uint8))
        return [pickle.loads(part.data) for part in np.split(joined, starts[1:-1])]

    def _bytes_from_all(self, mine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every rank's bytes, one after the other, and where each rank's start."""
        lengths = np.full(self.size, len(mine), np.int64)
        self._complete([self._comm.Iallgather(MPI.IN_PLACE, lengths)])
        starts = np.concatenate(([0], np.cumsum(lengths)))
        joined = np.empty(starts[-1], np.uint8)
        joined[starts[self.rank] : starts[self.rank + 1]] = mine
        self.bytes_sent += len(mine)
        if joined.size <= post.PIECE_BYTES:
            layout = [joined, lengths.tolist(), starts[:-1].tolist(), MPI.BYTE]
            self._complete([self._comm.Iallgatherv(MPI.IN_PLACE, layout)])
        else:
            for sender, part in enumerate(np.split(joined, starts[1:-1])):
                self._complete([self._comm.Ibcast(piece, sender) for piece in pieces(part)])
        return joined, starts

    def _reduce(self, value: Any, call: Call) -> Any:
        """MPI's standard promises every rank the same bits."""
        combine, operation = OPERATIONS[call]
        is_huge = isinstance(value, int) and abs(value) * self.size >= 2**63
        mine = np.asarray(value, object if is_huge else None)
        kind, flat = mine.dtype.kind, mine.reshape(-1)
        if call != Call.SUM:  # MPI does not say what becomes of a NaN.
            more, carried = kind == "f" and bool(np.isnan(flat.max(initial=0))), flat[:0]
        else:
            more = flat.size > CARRIED or kind not in "biuf"
            if kind in "iu" and not more:  # Their sum must be exact in float64.
                more = np.abs(flat, dtype=float).max(initial=0) * self.size >= 2**53
            carried = flat[:0].real if more else flat
        answers = self._roll_call(call, flat.size, mine.dtype, more, carried)
        dtype = _common_type(answers)
        if dtype.kind == "O":
            return combine.reduce(np.array(self.allgather(value), object))
        if call == Call.SUM and not answers[MORE]:
            total = answers[MORE + 1 :][: flat.size].astype(dtype)
        else:
            total = np.array(flat, dtype)
            self._in_place(total, operation)
        if call != Call.SUM and answers[MORE]:
            total[self._in_place(np.isnan(flat), MPI.MAX)] = np.nan
        total = total.reshape(mine.shape)
        if isinstance(value, np.ndarray) or total.ndim:
            return total
        return total[()] if isinstance(value, np.generic) else total.item()

    def _in_place(self, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
        if values.dtype.kind == "b":
            operation = MPI.LAND if operation == MPI.MIN else MPI.LOR
        self._complete([self._comm.Iallreduce(MPI.IN_PLACE, p, operation) for p in pieces(values)])
        self.bytes_sent += values.nbytes
        return values

    def _abort(self, error: Exception) -> None:
        """End the job. Of several failed ranks the lowest speaks, so that there is one message."""
        for rank in range(self.rank + 1, self.size):
            self._comm.Isend(b"", rank, post.ABORT_TAG)
        if self._wait(lambda: self._comm.Iprobe(tag=post.ABORT_TAG), NOTICE_SECONDS):
            time.sleep(self._patience)  # The lower rank ends the job meanwhile.
            self._comm.Abort(1)
        code = self._last_words(error)
        time.sleep(NOTICE_SECONDS)  # A launcher drops the output it has not yet forwarded.
        self._comm.Abort(code)


def _common_type(answers: np.ndarray) -> np.dtype:
    return np.result_type(*(TYPES[k] for k in np.flatnonzero(answers[FIRST_TYPE:MORE])))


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
