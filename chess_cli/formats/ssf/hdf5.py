"""BigDFT's segment storage format in HDF5: our own format. docs/formats.md has the layout."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import InputError
from chess_cli.formats.assembly import as_values, index_type
from chess_cli.formats.atomic import seekable_path
from chess_cli.formats.hdf5 import access
from chess_cli.formats.hdf5.structures import read_structure, write_structure
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import Labels, PathLike, split_group
from chess_cli.formats.ssf import segments
from chess_cli.formats.ssf.filling import Room, Sizes
from chess_cli.structure import Structure

VERSION = 1


class Store:
    """An SSF group with a checked header, from which ranges can be read."""

    def __init__(self, name: str, group: h5py.Group) -> None:
        self.name = name
        version = access.number_attribute(name, group, "format_version")
        if version not in (None, VERSION):
            raise InputError(
                f"{name}: the file has format version {version:g}, but this release reads version "
                f"{VERSION}. Upgrade chess-cli."
            )
        n = access.number_attribute(name, group, "n")
        if n is None or not n.is_integer():
            raise InputError(f"{name}: the attribute 'n' must give the number of rows. Set it.")
        self.n = int(n)
        self._keyg = access.dataset(name, group, "keyg")
        self._keyv = access.dataset(name, group, "keyv") if "keyv" in group else None
        self._values = access.dataset(name, group, "values")
        if self._keyg.shape[1:] != (2, 2) or self._keyg.dtype.kind not in "iu":
            raise self._wrong(self._keyg, "integers of shape (nseg, 2, 2)")
        self.segment_count: int = self._keyg.shape[0]
        keyv = self._keyv
        if keyv is not None and (
            keyv.shape != (self.segment_count,) or keyv.dtype.kind not in "iu"
        ):
            raise self._wrong(keyv, f"integers of shape ({self.segment_count},)")
        shape = self._values.shape
        self.spins: int = shape[0] if len(shape) == 2 else 1
        claimed = access.number_attribute(name, group, "nspin") or self.spins
        if len(shape) == 1 and claimed == 2 and shape[0] % 2 == 0:  # As the original holds them.
            self.spins = 2
        if len(shape) not in (1, 2) or claimed != self.spins:
            raise self._wrong(
                self._values, f"numbers of shape (nspin, nnz), with nspin = {claimed:g}"
            )
        self.entries: int = shape[1] if len(shape) == 2 else shape[0] // self.spins
        segments.check_header(name, self.spins, self.n, self.segment_count, self.entries)
        self._labels = access.labels(name, group)
        with access.explaining_damage(name):
            self._structure = read_structure(name, group, self.n, access.SSF_PREFIX)

    def segments(self, start: int, stop: int) -> segments.Segments:
        with access.explaining_damage(self.name):
            keyv = None if self._keyv is None else self._keyv[start:stop]
            return segments.Segments(keyv, *self._keyg[start:stop].reshape(-1, 4).T)

    def values(self, spin: int, start: int, stop: int) -> np.ndarray:
        with access.explaining_damage(self.name):
            if self._values.ndim == 2:
                return as_values(self.name, self._values[spin, start:stop])
            offset = spin * self.entries
            return as_values(self.name, self._values[offset + start : offset + stop])

    def describe(self, channels: list[csc_array]) -> MatrixFile:
        return MatrixFile(channels, "ssf-hdf5", structure=self._structure, **self._labels)

    def _wrong(self, dataset: h5py.Dataset, expected: str) -> InputError:
        return InputError(
            f"{self.name}: {dataset.name} has type {dataset.dtype} and shape {dataset.shape}. "
            f"Write it as {expected}."
        )


def reaches_beyond(file: str, group: h5py.Group) -> bool:
    """Whether some of the matrix is in other files, by a link or as a dataset's storage."""
    arrays = [a for a in map(group.get, access.SSF_DATASETS) if isinstance(a, h5py.Dataset)]
    homes = {array.file.filename for array in arrays}
    is_linked = any(os.path.isfile(home) and not os.path.samefile(home, file) for home in homes)
    return is_linked or any(array.is_virtual or array.external for array in arrays)


@contextmanager
def make_room(path: PathLike, sizes: Sizes, labels: Labels, structure: Structure) -> Iterator[Room]:
    """A closed file whose datasets are yet to be filled. It replaces `path` after the block."""
    from chess_cli.formats.hdf5.output import opened_group

    index = index_type(max(sizes.n, sizes.entries))
    with seekable_path(split_group(path)[0]) as plain:
        with opened_group(path, plain, access.SSF_MEMBERS) as out:
            out.group.attrs.update(format="chess-ssf", format_version=VERSION)
            out.group.attrs.update(n=sizes.n, nspin=sizes.spins)
            out.group.attrs.update(labels.given())
            write_structure(out.group, structure, access.SSF_PREFIX)
            keyg = out.reserve("keyg", (sizes.segments, 2, 2), index)
            keyv = out.reserve("keyv", (sizes.segments,), index)
            values = out.reserve("values", (sizes.spins, sizes.entries), sizes.dtype)
        yield Room(plain, index, keyv, keyg, values)
