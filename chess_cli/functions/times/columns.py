"""The user's vectors V: checked, and turned into a real block of this rank's rows and back."""

import zlib
from typing import Any

import numpy as np
import scipy.sparse

from ...engine.memory import aligned
from ...engine.shapes import HALF_BUNDLE
from ...errors import InputError
from ...parallel.communicator import Communicator
from ...problem.space import Space


def checked_vectors(given: Any, n: int, comm: Communicator) -> np.ndarray:
    """Collective. All of V, in float64 or complex128, or an error that says what is wrong."""
    with comm.together():
        try:
            v = given.toarray() if scipy.sparse.issparse(given) else np.asarray(given)
        except ValueError as error:
            raise InputError(f"--times is not an array: {error}") from None
        if v.dtype.kind not in "biufc":
            raise InputError("--times does not hold numbers. Give a real or complex array.")
        if v.ndim not in (1, 2) or len(v) != n or not v.size:
            has_rows = v.ndim == 2 and v.shape[1] == n and v.size
            remedy = "Transpose it so that" if has_rows else "Give an array in which"
            raise InputError(
                f"--times has the shape {v.shape}, but the matrix is {n} x {n}. {remedy} "
                f"each vector is a column of {n} numbers."
            )
        v = np.ascontiguousarray(v, complex if v.dtype.kind == "c" else float)
        if not np.isfinite(v).all():
            row, column = np.argwhere(~np.isfinite(v.reshape(n, -1)))[0]
            raise InputError(
                f"--times: element {row + 1} of vector {column + 1}, counted from 1, is not "
                "finite. Check the calculation that made the vectors."
            )
    if comm.size > 1 and len(set(comm.allgather((v.shape, zlib.crc32(v.data))))) > 1:
        raise InputError("--times differs between the ranks. Give all of the vectors on each.")
    return v


class Columns:
    """V on an engine that keeps the user's order of the rows. All methods are collective.

    The parts of a complex number take two rows if M is complex, and two columns if only V is.
    Each vector is scaled by a power of two to order 1, so that its square cannot overflow.
    """

    def __init__(self, space: Space, v: np.ndarray) -> None:
        own = space.engine.layout.own
        self._space, self._shape = space, v.shape
        self.rows = np.arange(own.start // space.copies, own.stop // space.copies)
        self._is_complex = space.is_complex or v.dtype.kind == "c"
        part = v.reshape(space.n, -1)[own.start // space.copies : own.stop // space.copies]
        self.count = part.shape[1]
        if space.copies == 2:
            part = np.stack((part.real, part.imag), axis=1).reshape(-1, self.count)
        part = part.view(float)
        self._width = part.shape[1]
        #: Zero vectors fill it up to the width that the kernels take without a copy.
        self.block = aligned(len(part), -(-self._width // HALF_BUNDLE) * HALF_BUNDLE)
        self.block[:, : self._width], self.block[:, self._width :] = part, 0
        self._exponents = np.frexp(self.largest(self.block))[1]
        self._scale(self.block, -self._exponents)

    def _scale(self, block: np.ndarray, exponents: np.ndarray) -> None:
        used = block[:, : self._width]
        np.ldexp(used, exponents.repeat(self._width // self.count), out=used)

    def _unpacked(self, block: np.ndarray) -> np.ndarray:
        used = block[:, : self._width]
        if self._space.copies == 2:
            return used[0::2] + 1j * used[1::2]
        return used if self._width == self.count else used.view(complex)

    def largest(self, block: np.ndarray) -> np.ndarray:
        """The largest magnitude in each vector. It is infinite if an element is NaN."""
        sizes = np.abs(self._unpacked(block)).max(axis=0, initial=0)
        return np.asarray(self._space.run.comm.max(np.where(np.isnan(sizes), np.inf, sizes)))

    def norms(self, block: np.ndarray) -> np.ndarray:
        squares = self._space.engine.layout.dots(block, block)[: self._width]
        return np.sqrt(squares.reshape(self.count, -1).sum(axis=1))

    def deliver(self, block: np.ndarray) -> np.ndarray:
        """A result, which is used up, in the shape of V: all rows, or else this rank's own."""
        run = self._space.run
        with np.errstate(over="ignore"):
            self._scale(block, self._exponents)
        if run.comm.max(int(np.isinf(block).any())):
            raise InputError("The result is too large for float64. Scale down --times.")
        part = np.ascontiguousarray(self._unpacked(block), complex if self._is_complex else float)
        if run.comm.size > 1 and not run.options.distributed:
            part = np.concatenate(run.comm.allgather(part))
        return part.reshape(len(part), *self._shape[1:])
