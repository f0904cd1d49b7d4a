"""A command's output files: checked before the work, and written all or not at all after it."""

import csv
import io
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from chess_cli import formats
from chess_cli.cli import signals
from chess_cli.cli.rollback import restoring
from chess_cli.errors import InputError
from chess_cli.formats import names
from chess_cli.formats.atomic import atomic_stream
from chess_cli.formats.output_checks import check_output
from chess_cli.parallel.allocator import release_freed_memory
from chess_cli.parallel.communicator import Communicator
from chess_cli.plots import picture_type


class Outputs:
    """The files to write, by the option that names each. One not asked for is passed over."""

    def __init__(self, comm: Communicator, progress: Callable[[str, float], None]) -> None:
        self._comm, self._progress = comm, progress
        self._paths: dict[str, str] = {}
        self._formats: dict[str, str] = {}
        self._inputs: list[str | None] = []
        self._undo = ExitStack()
        #: The path and format of each file that has been written.
        self.written: dict[str, dict[str, str]] = {}
        self.seconds = 0.0
        #: If results are those of a molecule, its atoms: they can then be written as one cell.
        self.molecule: Any = None

    def add(self, key: str, path: str | None, format: str) -> None:
        """Ask for a file that is not a matrix."""
        if path is not None:
            self._paths[key], self._formats[key] = path, format

    def add_matrix(self, key: str, path: str | None, format: str | None, stem: str = "") -> None:
        """Ask for a matrix. With a `stem` it is written even if no path is given."""
        if path is None and stem:
            output = names.OUTPUTS.get(formats.output_format("default.h5", format))
            extensions = output.extensions if output else (".h5",)
            path = stem + (extensions or (".txt",))[0]
        if path is not None:
            if os.path.isdir(path):
                check_output(path)  # That says more than a complaint about the extension.
            self.add(key, path, formats.output_format(path, format))

    def add_plot(self, path: str | None) -> None:
        """Ask for the picture."""
        if path is not None:
            self.add("plot", path, picture_type(path))

    def add_vectors(self, path: str | None) -> None:
        """Ask for eigenvectors."""
        if path is not None:
            self.add("vectors", path, names.vector_format(path).lstrip("."))

    def check(self, inputs: Iterable[str | None], restart: str | None = None) -> None:
        """Refuse outputs that cannot be written, that coincide, or that would replace an input."""
        self._inputs = list(dict.fromkeys([*self._inputs, *inputs]))
        with self._comm.together():
            if self._comm.rank != 0:
                return
            for number, (key, path) in enumerate(self._paths.items()):
                # A loop restarts from the report that it is about to renew.
                check_output(path, [*self._inputs, None if key == "report" else restart])
                for other in list(self._paths)[:number]:
                    if self._coincide(key, other):
                        options = " and ".join(f"--{k.replace('_', '-')}" for k in (other, key))
                        raise InputError(f"{options} both name {path}. Give each its own file.")

    def check_room_for(self, matrix: Any, overlap: Any = None) -> None:
        """Refuse a format that cannot hold a result with the spins and values of these inputs."""
        channels = _channels(matrix)
        is_complex = any(m.dtype.kind == "c" for m in (*channels, overlap) if m is not None)
        for key, format in self._formats.items():
            if format in names.OUTPUTS or format in names.PERIODIC_OUTPUTS:
                formats.check_holds(
                    self._paths[key],
                    format,
                    spins=len(channels),
                    complex_values=is_complex,
                    periodic=hasattr(channels[0], "cells") or self._is_one_cell(key),
                )

    @property
    def need_cells(self) -> bool:
        """Whether a result is to be written in a format that holds only M(R)."""
        return any(format in names.PERIODIC_OUTPUTS for format in self._formats.values())

    def divert(self, tag: str) -> None:
        """Write NAME.tag.EXT from now on, and leave NAME.EXT as it is."""
        for key in self._paths.keys() - {"report"}:
            file, group = names.split_group(self._paths[key])
            if _is_device(file):
                continue
            ending = len(names.extension(file)) + len(".gz") * names.is_gzip_name(file)
            stem = file[: len(file) - ending]
            self._paths[key] = f"{stem}.{tag}{file[len(stem) :]}" + (f":{group}" if group else "")
        self.check(self._inputs)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """If the block fails, put back the files that it has replaced."""
        release_freed_memory()  # The system needs pages for the files.
        try:
            with signals.cleaning_up(), self._undo, self._comm.together():
                yield
        except Exception:
            self.written.clear()
            raise

    def matrix(
        self,
        key: str,
        shares: Any,
        electrons: float | None = None,
        units: str | None = None,
        spin_degeneracy: int | None = None,
        has_overlap: bool = False,
        structure: Any = None,
    ) -> None:
        """Write a matrix from every rank's share; a tuple of shares for two spins."""
        if key in self._paths and shares is not None:
            shares = self._as_one_cell(shares) if self._is_one_cell(key) else shares
            with self._file(key) as path:
                self._formats[key] = formats.write_file(
                    path,
                    _channels(shares),
                    format=self._formats[key],
                    electrons=electrons,
                    units=units,
                    spin_degeneracy=spin_degeneracy,
                    has_overlap=has_overlap,
                    structure=structure,
                    comm=self._comm,
                )

    def vectors(self, result: Any, n: int) -> None:
        """Write the eigenvectors from every rank's rows."""
        if "vectors" in self._paths and result.vectors is not None:
            with self._file("vectors") as path:
                values = result.eigenvalues, result.indices
                formats.write_vectors(path, result.rows, result.vectors, n, *values, self._comm)

    def product(self, result: Any, n: int) -> None:
        """Write f(M) V from every rank's rows. Two spins stand side by side, spin up first."""
        import numpy as np

        spins = _channels(result.vectors)
        vectors = spins[0] if len(spins) == 1 else np.column_stack(spins)
        with self._file("output") as path:
            self._formats["output"] = formats.write_vectors(
                path, result.rows, vectors, n, comm=self._comm
            )

    def table(self, key: str, rows: Iterable[list[Any]]) -> None:
        """Write rank 0's rows as CSV."""
        if key in self._paths and self._comm.rank == 0:
            with self._file(key) as path, atomic_stream(path) as stream:
                text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
                csv.writer(text, lineterminator="\n").writerows(rows)
                text.detach()

    def plot(self, draw: Callable[[Any], Any]) -> None:
        """Save the figure that `draw` makes, on rank 0, with the module `plots.figures`."""
        if "plot" in self._paths and self._comm.rank == 0:
            with self._file("plot") as path, atomic_stream(path) as stream:
                from chess_cli.plots import figures

                draw(figures).savefig(stream, format=self._formats["plot"])

    def heat_map(self, shares: Any, title: str) -> None:
        """Plot the magnitudes of a matrix."""
        if "plot" in self._paths:
            grid, n = self.magnitudes(shares), _channels(shares)[0].shape[0]
            self.plot(lambda figures: figures.matrix_figure(grid, n, title))

    def magnitudes(self, shares: Any) -> Any:
        """The pixels of a matrix's heat map."""
        from chess_cli.plots.magnitudes import largest_magnitudes

        return largest_magnitudes(_channels(shares), self._comm)

    def _is_one_cell(self, key: str) -> bool:
        return self.molecule is not None and self._formats[key] in names.PERIODIC_OUTPUTS

    def _as_one_cell(self, shares: Any) -> list[Any]:
        from chess_cli.problem.crystal import Crystal, one_cell

        parts = Crystal(list(map(one_cell, _channels(shares))), None, False, self._comm.size > 1)
        whole = parts.gathered(self._comm, everywhere=False).hamiltonians
        return [replace(matrix, structure=self.molecule) for matrix in whole]

    def _coincide(self, *keys: str) -> bool:
        """Whether one of two outputs would replace the other."""
        files, groups = zip(*(names.split_group(self._paths[key]) for key in keys), strict=True)
        if os.path.realpath(files[0]) != os.path.realpath(files[1]) or _is_device(files[0]):
            return False
        have_groups = all(self._formats[key].endswith("-hdf5") for key in keys)
        return not have_groups or (groups[0] or "/") == (groups[1] or "/")

    @contextmanager
    def _file(self, key: str) -> Iterator[str]:
        start, path = time.perf_counter(), self._paths[key]
        self._progress(f"Writing {path}", 0.0)
        if self._comm.rank == 0:
            self._undo.enter_context(restoring(names.split_group(path)[0]))
        yield path
        self.written[key] = {"path": path, "format": self._formats[key]}
        self.seconds += time.perf_counter() - start


def _channels(shares: Any) -> list[Any]:
    return list(shares) if isinstance(shares, tuple | list) else [shares]


def _is_device(path: str) -> bool:
    """Whether this is something like /dev/null or a pipe, which has no content to lose."""
    return os.path.exists(path) and not os.path.isfile(path)
