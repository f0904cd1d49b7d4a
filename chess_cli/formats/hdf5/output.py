"""Write one group of an HDF5 file, keeping the rest of the file, atomically and without locks."""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.atomic import seekable_path
from chess_cli.formats.hdf5 import access
from chess_cli.formats.hdf5.screening import screen_output
from chess_cli.formats.names import Labels, PathLike, split_group
from chess_cli.formats.source import open_source

_OWN_ATTRIBUTES = ("format", "format_version", "n", "nspin", "shells", *Labels._fields)


class _Sink(io.FileIO):
    """A file that keeps its errors from HDF5, which can crash on closing after a failed write."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


class GroupWriter:
    """An open group, whose datasets are filled a range of rows at a time."""

    def __init__(self, group: h5py.Group, sink: _Sink) -> None:
        self.group, self._sink = group, sink

    def put(self, dataset: h5py.Dataset, corner: tuple[int, ...], block: np.ndarray) -> None:
        """Write a block of the dataset's rank. The low-level call saves most of h5py's overhead."""
        if block.size:
            space = dataset.id.get_space()
            space.select_hyperslab(corner, block.shape)
            dataset.id.write(
                h5py.h5s.create_simple(block.shape), space, np.ascontiguousarray(block)
            )
        self._sink.check()

    def reserve(self, name: str, shape: tuple[int, ...], dtype: Any) -> int:
        """Make a contiguous dataset without filling it, and return its place in the file."""
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        dataset = self.group.create_dataset(name, shape, dtype, dcpl=settings)
        return int(dataset.id.get_offset()) if dataset.size else 0


@contextmanager
def writing_group(path: PathLike, datasets: tuple[str, ...]) -> Iterator[GroupWriter]:
    """Open the group that `path` names, cleared of `datasets` and of our attributes."""
    with seekable_path(split_group(path)[0]) as plain, opened_group(path, plain, datasets) as out:
        yield out


@contextmanager
def opened_group(path: PathLike, plain: Path, datasets: tuple[str, ...]) -> Iterator[GroupWriter]:
    """`writing_group`, in the empty file `plain` that is to replace the one of `path`."""
    file, group = split_group(path)
    if group:
        check_group(file, group)
    kept = _copy_if_shared(file, group, datasets, plain)
    with _Sink(plain, "r+") as sink:
        try:
            with h5py.File(sink, "r+" if kept else "w") as handle:
                yield GroupWriter(_cleared(path, handle, group or "/", datasets), sink)
        finally:
            sink.check()


def check_group(file: str, group: str) -> None:
    """Refuse a group that cannot be added to the file without destroying something."""
    if not _has_content(file):
        return
    with open_source(file) as source:
        if not source.is_hdf5:
            raise source.error(f"it is not HDF5, so it has no group {group}. Choose another file.")
        with access.open_screened(source) as old:
            for step in (Path(group), *Path(group).parents):
                link = old.get(str(step), getlink=True) if step.name else None
                if link and (
                    isinstance(link, h5py.ExternalLink)
                    or not isinstance(old.get(str(step)), h5py.Group)
                ):
                    raise source.error(f"{step} exists and is not a group. Choose another name.")


def check_old_file(file: str) -> None:
    """Its other groups will be kept, so it has to be opened. A damaged one is replaced whole."""
    with suppress(InputError), open_source(file) as source:
        if source.is_hdf5:
            screen_output(source)


def _has_content(file: str) -> bool:
    return os.path.isfile(file) and os.path.getsize(file) > 0


def _copy_if_shared(file: str, group: str | None, datasets: tuple[str, ...], copy: Path) -> bool:
    """Start from a copy of the old file if it holds anything that is not being replaced."""
    if not _has_content(file):
        return False
    try:
        with open_source(file) as source:
            if not source.is_hdf5:
                return False
            with access.open_screened(source) as old:
                if group in (None, "/") and set(old) <= set(datasets):
                    return False
            # Copied below, where a full disk is not taken for a failure to read.
            content = open(source.plain_path, "rb")  # noqa: SIM115
    except InputError as error:
        # A damaged file may be replaced whole. One that is only busy still has its groups.
        if group or "already open" in str(error):
            raise
        return False
    with content, open(copy, "wb") as out:
        shutil.copyfileobj(content, out)
    return True


def _cleared(path: PathLike, file: h5py.File, name: str, datasets: tuple[str, ...]) -> h5py.Group:
    group = file.require_group(name)
    is_matrix = set(datasets) <= set(access.MATRIX_DATASETS)
    if is_matrix:
        datasets = (*datasets, *access.matrix_members(group))
    for key in datasets:
        if isinstance(group.get(key), h5py.Group):
            raise InputError(f"{path}: its group '{key}' would be lost. Choose another name.")
        if group.get(key, getlink=True) is not None:
            del group[key]
    if is_matrix:
        for key in set(_OWN_ATTRIBUTES) & set(group.attrs):
            del group.attrs[key]
    return group
