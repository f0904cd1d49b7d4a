"""What ranks do together, with a serial stand-in so that one code path serves both."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from chess_cli.errors import InputError

if TYPE_CHECKING:
    from numpy import ndarray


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

    def broadcast(self, item: Any, root: int = 0) -> Any:
        """The item of rank `root`."""
        return item

    def barrier(self) -> None:
        """Wait until every rank is here."""

    def exchange(self, outgoing: Mapping[int, Sequence["ndarray"]]) -> dict[int, list["ndarray"]]:
        """Send `outgoing[r]` to rank r; return what each rank sent here, in the order of the ranks.

        Arrays that a rank sends to itself are not copied.
        """
        self.exchanges += 1
        return {rank: list(arrays) for rank, arrays in outgoing.items()}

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


def as_communicator(comm: Any) -> Communicator:
    """The communicator for a caller's `comm`: None, an mpi4py communicator, or one of ours."""
    if comm is None:
        return Communicator()
    if isinstance(comm, Communicator):
        return comm
    if not hasattr(comm, "Iallgather"):
        raise InputError(
            f"comm is a {type(comm).__name__}. Pass an mpi4py communicator such as "
            "MPI.COMM_WORLD, or None for a serial run."
        )
    from chess_cli.parallel.mpi import MPICommunicator

    return MPICommunicator(comm)
