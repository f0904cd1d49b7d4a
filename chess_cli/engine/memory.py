"""Taking memory: aligned for vector loads, and only while the job still fits."""

import mmap
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from ..errors import MachineError
from ..parallel.allocator import release_freed_memory
from ..parallel.communicator import Communicator
from ..parallel.resources import available_memory
from ..quantities import size_text
from .shapes import CACHE_LINE

REMEDY = (
    "Use more nodes or a larger memory request, a looser --tolerance, a larger --width, "
    "or a --buffer-pattern."
)


# Room for the indices and messages that go with an allocation.
_MARGIN_BYTES = 64 * 2**20
# An array this large seldom fits the gaps that others have left, which would then add to the peak.
_LARGE_BYTES = 128 * 2**20
# As in NumPy.
_HUGE_PAGES_FROM = 4 * 2**20


def aligned(rows: int, columns: int, dtype: DTypeLike = float) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = rows * columns * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, columns)


def sparsely_used(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    """An empty array that takes memory only where it is touched. One from the heap would hold on
    to whatever freed memory it was laid over."""
    size = rows * columns * np.dtype(dtype).itemsize
    if size < _HUGE_PAGES_FROM or not hasattr(mmap, "MADV_HUGEPAGE"):
        return aligned(rows, columns, dtype)
    try:
        memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"Unable to allocate {size_text(size)}") from error
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype).reshape(rows, columns)


def zeros_like(vectors: np.ndarray) -> np.ndarray:
    zeros = aligned(*vectors.shape)
    zeros.fill(0)
    return zeros


class MemoryGuard:
    """Watches the large allocations of one rank."""

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._credit = 0

    def reserve(self, size: int) -> None:
        """Raise unless `size` more bytes are free, with a margin for what is not announced."""
        if size > _LARGE_BYTES:
            release_freed_memory()
        self._credit -= size
        if self._credit >= 0:
            return
        free = available_memory(self._comm, 2 * (size + _MARGIN_BYTES))
        if free < size + _MARGIN_BYTES:
            raise MachineError(
                f"The matrices have filled in beyond the memory: {size_text(free)} is left for "
                f"this rank, and the next step needs {size_text(size + _MARGIN_BYTES)}. "
                "Use more nodes or a larger memory request, or a looser --tolerance."
            )
        self._credit = (free - size) // 4  # Asking the system is slow, so ask again only later.
