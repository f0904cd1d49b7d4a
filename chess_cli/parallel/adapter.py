"""From the `comm` that a caller passes to a communicator of ours."""

from typing import Any

from chess_cli.errors import InputError
from chess_cli.parallel.communicator import Communicator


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
