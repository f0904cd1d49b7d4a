"""Putting back the files that a run has replaced, when it fails on a later one.

Each file is replaced atomically, but a new K beside an old W would be a trap.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Each path being replaced, with a second name for its old content, or None if it had none.
_replaced: list[tuple[str, str | None]] = []


@contextmanager
def restoring(path: str) -> Iterator[None]:
    """If the block fails, make `path` what it was before. A hard link keeps it without copying."""
    path = os.path.realpath(path)
    kept = None
    if os.path.exists(path):
        kept = os.path.join(os.path.dirname(path), f".chess-{os.urandom(6).hex()}.previous")
    _replaced.append((path, kept))
    if kept and os.path.isfile(path):
        with suppress(OSError):  # Without hard links, each file is still replaced whole.
            os.link(path, kept)
    try:
        yield
    except BaseException:
        _restore(path, kept)
        raise
    finally:
        _remove(kept)
        _replaced.remove((path, kept))


def restore_all() -> None:
    """Undo every open `restoring` block. For signal handlers that exit at once."""
    for path, kept in reversed(_replaced):
        _restore(path, kept)
        _remove(kept)


def _restore(path: str, kept: str | None) -> None:
    if kept is None:
        _remove(path)
    else:
        with suppress(OSError):
            os.replace(kept, path)


def _remove(path: str | None) -> None:
    if path is not None:
        with suppress(OSError):
            os.unlink(path)
