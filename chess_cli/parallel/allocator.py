"""Making the C library reuse freed memory, where it is glibc.

Every stage frees a matrix and makes another. By default those pages go back to the system and are
faulted in again, which takes a tenth of a run and interrupts the other threads.
"""

import ctypes
import functools

# The numbers of mallopt's parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_KEPT_BYTES = 2**30


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None


def keep_freed_memory() -> None:
    """Serve all threads from one heap. It holds for the whole process, so is for commands only."""
    if library := _glibc():
        for parameter, value in ((_TRIM_THRESHOLD, _KEPT_BYTES), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            library.mallopt(parameter, value)


def release_freed_memory() -> None:
    """Hand back to the system what has been kept."""
    if library := _glibc():
        library.malloc_trim(ctypes.c_size_t(0))
