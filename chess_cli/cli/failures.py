"""One message and one exit code for each way a run can fail."""

import errno
import sys
import traceback

from chess_cli.errors import ChessError, MachineError

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def explain(error: BaseException) -> ChessError:
    """The error in the user's terms, with a remedy."""
    if isinstance(error, ChessError):
        return error
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return MachineError(
            f"Out of memory{detail}. Ask for more memory, spread the job over more nodes, or "
            "loosen --tolerance."
        )
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        remedy = (
            "Free some space, or write to another disk."
            if error.errno in FULL_DISK
            else "Check the file system, then run again."
        )
        return MachineError(f"{place}{error.strerror or error}. {remedy}")
    trace = "".join(traceback.format_exception(error))
    return ChessError(f"This is a fault in chess-cli. Please report it with these lines:\n{trace}")


def announce(error: ChessError) -> None:
    print(f"Error: {error}", file=sys.stderr, flush=True)
