"""What ranks do together, with a serial stand-in so that one code path serves both."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from numpy import ndarray

#: Arrays, by the rank that they go to or come from.
Parcels = Mapping[int, Sequence["ndarray"]]


class Transfer(NamedTuple):
    """An exchange that is under way."""

    #: Call now and then while computing, since MPI moves data only when it is called.
    advance: Callable[[], bool]
    #: Waits, and returns what each rank has sent, in the order of the ranks.
    finish: Callable[[], dict[int, list["ndarray"]]]


def allowed_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


class Communicator:
    """One rank on its own. `MPICommunicator` gives the same methods their meaning on many.

    Every method is collective: all ranks call it, in the same order.
    """

    def __init__(self) -> None:
        self.rank = 0
        self.size = 1
        self.bytes_sent = 0
        self.exchanges = 0
        #: Steps in which all ranks took part, and the time spent on those and on messages.
        self.collectives = 0
        self.waiting_seconds = 0.0
        self.rank_on_node = 0
        #: The cores that each rank of this node may run on.
        self.cores_on_node = [allowed_cores()]

    @property
    def ranks_on_node(self) -> int:
        """How many ranks share this node's memory."""
        return len(self.cores_on_node)

    def sum(self, value: Any) -> Any:
        """The sum over ranks of a scalar or an array, with the same bits on all of them."""
        return value

    def max(self, value: Any) -> Any:
        """The largest value over ranks, element by element for an array."""
        return value

    def min(self, value: Any) -> Any:
        """The smallest value over ranks, element by element for an array."""
        return value

    def allgather(self, item: Any) -> list[Any]:
        """Every rank's item, in the order of the ranks."""
        return [item]

    def concatenate(self, part: "ndarray") -> "ndarray":
        """Every rank's rows, in the order of the ranks. It may be `part` itself."""
        return part

    def broadcast(self, item: Any, root: int = 0) -> Any:
        """The item of rank `root`."""
        return item

    def barrier(self) -> None:
        """Wait until every rank is here."""

    def exchange(self, outgoing: Parcels) -> dict[int, list["ndarray"]]:
        """Send `outgoing[r]` to rank r; return what each rank sent here, in the order of the ranks.

        Arrays that a rank sends to itself are not copied.
        """
        self.exchanges += 1
        return {rank: list(arrays) for rank, arrays in outgoing.items()}

    def start_exchange(self, outgoing: Parcels, incoming: Parcels | Iterable[int]) -> Transfer:
        """Begin an exchange in which each rank waits only for those that it trades with.

        `incoming` names the ranks that send here, or on all ranks gives contiguous arrays to fill
        from the others. The outgoing arrays must stay as they are until it is finished.
        """
        arrived = self.exchange(outgoing)
        return Transfer(lambda: True, lambda: arrived)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank an error that the block raises on some.

        The block may hold collective calls: the other ranks raise from their next one.
        """
        yield

    def abort_when_alone(self, seconds: float, last_words: Callable[[BaseException], int]) -> None:
        """End the job if a failed rank has waited `seconds` for the others to hear of it.

        One failed rank then calls `last_words` with its error, and gets the exit code from it.
        """


def own_range(count: int, comm: Communicator) -> range:
    """This rank's run of so many items. The first rank is the last to go without."""
    return range(*(math.ceil(count * rank / comm.size) for rank in (comm.rank, comm.rank + 1)))
