"""BigDFT's segment storage format in binary (`.mpi`).

Four int32 (nspin, n, nseg, nnz), five int32 for each segment, then float64 values spin by spin.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import InputError
from chess_cli.formats.atomic import seekable_path
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import Labels, PathLike
from chess_cli.formats.source import Source
from chess_cli.formats.ssf import parts, segments
from chess_cli.formats.ssf.filling import Room, Sizes
from chess_cli.structure import Structure

_HEADER_BYTES, _SEGMENT_BYTES = 16, 20


def recognise(source: Source) -> bool:
    return _byte_order(source) is not None


def _byte_order(source: Source) -> str | None:
    for order in "<>":
        header = source.leading(order + "i4", 4)
        if header and header[0] in (1, 2) and header[1] > 0 and 0 <= header[2] <= header[3]:
            return order
    return None


class Store:
    """A file with a checked header, from which ranges can be read."""

    def __init__(self, source: Source) -> None:
        self._source, self.name = source, source.name
        self._order = _byte_order(source) or "="
        header = source.leading(self._order + "i4", 4)
        self.spins, self.n, self.segment_count, self.entries = header
        segments.check_header(self.name, *header)
        self._values_offset = _HEADER_BYTES + _SEGMENT_BYTES * self.segment_count
        size = self._values_offset + 8 * self.spins * self.entries
        if self.spins == 2 and self.entries and source.size == size - 8 * self.entries:
            raise source.error(
                "the header has two spins, but the values of one follow, as some releases of "
                "BigDFT write them. Write the matrix as text instead."
            )
        source.require_bytes(size)
        # MPI-IO does not shorten a file that it writes over.
        self._notes = source.surplus_notes(size)

    def segments(self, start: int, stop: int) -> segments.Segments:
        offset = _HEADER_BYTES + _SEGMENT_BYTES * start
        keys = self._source.array(offset, self._order + "i4", 5 * (stop - start))
        return segments.Segments(*keys.reshape(-1, 5).T)

    def values(self, spin: int, start: int, stop: int) -> np.ndarray:
        offset = self._values_offset + 8 * (spin * self.entries + start)
        return self._source.array(offset, self._order + "f8", stop - start)

    def describe(self, channels: list[csc_array]) -> MatrixFile:
        return MatrixFile(channels, "ssf-binary", units="hartree", notes=self._notes)


def read(source: Source) -> MatrixFile:
    return parts.read_whole(Store(source))


@contextmanager
def make_room(path: PathLike, sizes: Sizes, labels: Labels, structure: Structure) -> Iterator[Room]:
    """A file of the full size, with only its header. It replaces `path` after the block."""
    if sizes.entries >= 2**31:
        raise InputError(
            f"SSF binary counts in 32 bits, too few for {sizes.entries:,} entries. Write .h5."
        )
    with seekable_path(path) as plain:
        header = [sizes.spins, sizes.n, sizes.segments, sizes.entries]
        plain.write_bytes(np.array(header, np.int32).tobytes())
        values = _HEADER_BYTES + _SEGMENT_BYTES * sizes.segments
        os.truncate(plain, values + 8 * sizes.spins * sizes.entries)
        yield Room(plain, np.int32, None, _HEADER_BYTES, values)
