"""Standard streams that are closed, full, or read by a program that has left.

None of these is a reason to lose a run. Only a standard output that somebody wanted and that could
not be stored is an error.
"""

import errno
import io
import os
import select
import sys
from typing import Any

from chess_cli.errors import MachineError

_OUTPUT = 1
# Nobody is listening: the other end of the pipe is closed, or the stream is not open for writing.
_UNWANTED = (errno.EPIPE, errno.ECONNRESET, errno.EBADF)


class _Outlet(io.FileIO):
    """Drops what it cannot write."""

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                if (done := super().write(rest)) is None:  # A launcher's pipe may not block.
                    select.select([], [self], [])
                rest = rest[done or 0 :]
        except OSError as error:
            if self.fileno() == _OUTPUT and error.errno not in _UNWANTED:
                raise MachineError(
                    f"Standard output cannot be written ({error.strerror}). Send it elsewhere."
                ) from None
        return size


def make_dependable() -> None:
    """Replace `sys.stdout` and `sys.stderr`. Call this before any file is opened."""
    # A file would be given the number of a closed stream, and then get a library's messages.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for descriptor, name in enumerate(("stdout", "stderr"), _OUTPUT):
        old = getattr(sys, name)
        if old is not getattr(sys, f"__{name}__"):
            continue  # A program that calls us has put a stream of its own there.
        encoding = old.encoding if old else "utf-8"
        # File names are printed as typed, in any encoding.
        errors = "surrogateescape" if encoding.lower() == "utf-8" else "backslashreplace"
        outlet: Any = _Outlet(descriptor, "w", closefd=False)
        setattr(sys, name, io.TextIOWrapper(outlet, encoding, errors, line_buffering=True))
