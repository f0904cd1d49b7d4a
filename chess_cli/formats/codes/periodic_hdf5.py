"""Our own format for the M(R) of a crystal. docs/formats.md has the layout."""

from typing import Any

import numpy as np

from chess_cli.formats.assembly import as_values, index_type
from chess_cli.formats.cells import check_cells
from chess_cli.formats.hdf5 import access
from chess_cli.formats.hdf5.structures import read_structure, write_structure
from chess_cli.formats.limits import check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import Labels, PathLike
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.periodic import PeriodicMatrix

VERSION = 1


def recognise(source: Source) -> bool:
    with access.open_matrix(source) as node:
        return access.is_periodic(node)


def read(source: Source) -> MatrixFile:
    with access.open_matrix(source) as group:
        return _read_group(source, group)


def _read_group(source: Source, group: Any) -> MatrixFile:
    name = source.name
    version = access.number_attribute(name, group, "format_version")
    if version != VERSION:
        raise source.error(
            f"the file has format version {version or 0:g}, but this release reads version "
            f"{VERSION}. Upgrade chess-cli."
        )
    cells, starts, rows, cell = (
        access.integers(name, group, key) for key in ("cells", "column_starts", "rows", "cell")
    )
    values = as_values(name, access.array(name, group, "values"))
    n, count = starts.size - 1, rows.size
    if not (
        (cells.shape[1:], starts.ndim, values.shape[1:]) == ((3,), 1, (count,))
        and rows.shape == cell.shape == (count,)
        and n == access.number_attribute(name, group, "n")
        and len(values) == access.number_attribute(name, group, "nspin")
    ):
        raise source.error("the shapes of its datasets do not fit n and nspin. Write it again.")
    check_size(name, n, min(count, n * n), len(values))
    check_cells(name, cells)
    lengths: Any = np.diff(starts.astype(np.int64))
    if (starts[0], starts[-1]) != (1, count + 1) or (lengths < 0).any():
        raise source.error(f"column_starts must rise from 1 to {count + 1}. Write the file again.")
    for key, indices, last in (("rows", rows, n), ("cell", cell, len(cells))):
        if count and not 1 <= indices.min() <= indices.max() <= last:
            raise source.error(f"'{key}' must lie between 1 and {last}. Write the file again.")
    entries: tuple[Any, Any, Any] = (
        cell - 1,
        rows - 1,
        np.repeat(np.arange(n, dtype=index_type(n)), lengths),
    )
    return MatrixFile(
        [],
        "periodic-hdf5",
        **access.labels(name, group),
        periodic=[PeriodicMatrix.from_entries(n, cells, *entries, spin) for spin in values],
        structure=read_structure(name, group, n),
    )


def write(path: PathLike, channels: list[PeriodicMatrix], labels: Labels) -> None:
    from chess_cli.formats.hdf5.output import writing_group

    first = channels[0]
    cell, rows, _ = first.entries()
    arrays = {
        "cells": first.cells.astype(np.int32),
        "column_starts": first.stacked.indptr.astype(np.int64) + 1,
        "rows": (rows + 1).astype(np.int32, copy=False),
        "cell": (cell + 1).astype(np.int16 if len(first.cells) < 2**15 else np.int32),
    }
    with writing_group(path, (*access.PERIODIC_DATASETS, *access.STRUCTURE_DATASETS)) as out:
        group = out.group
        group.attrs.update(format=access.PERIODIC_FORMAT, format_version=VERSION)
        group.attrs.update(n=first.n, nspin=len(channels), **labels.given())
        write_structure(group, first.structure)
        for key, array in arrays.items():
            group.create_dataset(key, data=array)
        dtype = np.result_type(*(matrix.dtype for matrix in channels))
        values = group.create_dataset("values", (len(channels), len(rows)), dtype)
        for spin, matrix in enumerate(channels):
            out.put(values, (spin, 0), matrix.values.astype(dtype, copy=False)[np.newaxis])


READERS = [Reader("our periodic HDF5", "hdf5", Evidence.CONSISTENCY, recognise, read)]
