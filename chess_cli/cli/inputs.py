"""Reading a command's files, and checking that they belong together."""

import json
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from chess_cli.errors import InputError
from chess_cli.parallel.communicator import Communicator

log = logging.getLogger("chess_cli")


@dataclass
class System:
    """This rank's shares of H (a tuple for two spins) and S, and what the files say about them."""

    hamiltonian: Any
    overlap: Any
    electrons: float | None
    metadata: Any


class Inputs:
    """The files read so far."""

    def __init__(self, comm: Communicator, progress: Callable[[str, float], None]) -> None:
        self._comm, self._progress = comm, progress
        #: The path and format of each file, by its role.
        self.read: dict[str, dict[str, str]] = {}
        self.seconds = 0.0
        self.n, self._first = 0, ""
        #: --units, or else those of the main matrix's file.
        self.units: str | None = None

    def file(self, role: str, path: str, overlap: bool = False) -> Any:
        """The `MatrixFile` at `path`. `overlap` picks S from a file that holds both H and S."""
        start = time.perf_counter()
        self._progress(f"Reading {path}", 0.0)
        from chess_cli.formats import read_file

        file = read_file(path, self._comm, overlap=overlap)
        for note in file.notes:
            log.info(note if path in note else f"{path}: {note}")
        self._check_size(path, file.channels[0].shape[0])
        self.read[role] = {"path": path, "format": file.format}
        self.seconds += time.perf_counter() - start
        return file

    def main_file(self, role: str, path: str, overlap: bool = False) -> Any:
        """The file whose units are the run's, unless --units says otherwise."""
        file = self.file(role, path, overlap)
        if self.units and file.units and self.units != file.units:
            log.warning(
                f"{path} says that it is in {file.units}, but is taken to be in {self.units}. "
                "Nothing is converted."
            )
        self.units = self.units or file.units
        return file

    def matrix(self, path: str, overlap: bool = False) -> Any:
        """The matrix that a function is applied to; a tuple for two spins."""
        return _one_or_two(self.main_file("matrix", path, overlap).channels)

    def patterns(self, pattern: str | None, buffer_pattern: str | None) -> dict[str, Any]:
        """The solvers' arguments for --pattern and --buffer-pattern."""
        paths = {"pattern": pattern, "buffer_pattern": buffer_pattern}
        return {
            role: self.file(role, path).channels[0]
            for role, path in paths.items()
            if path is not None
        }

    def system(
        self, hamiltonians: Sequence[str], overlap: str | None, metadata: str | None
    ) -> System:
        """H, S and the metadata."""
        roles = ("hamiltonian", "hamiltonian_down")
        files = [self.main_file(*pair) for pair in zip(roles, hamiltonians, strict=False)]
        if len({file.units for file in files} - {None}) > 1:
            raise InputError(f"{' and '.join(hamiltonians)} differ in their units. Convert one.")
        channels = [channel for file in files for channel in file.channels]
        if len(hamiltonians) > 2 or len(channels) > 2:
            raise InputError(
                f"--hamiltonian names more than two spin channels ({', '.join(hamiltonians)}). "
                "Give one file, or two files with one channel each."
            )
        atoms = None if metadata is None else self.metadata(metadata)
        counts = {file.electrons for file in files} - {None}
        electrons = counts.pop() if len(counts) == 1 else None  # Two that differ settle nothing.
        if atoms is not None:
            electrons = atoms.electrons
        if overlap is None and files[0].holds_overlap:
            overlap = hamiltonians[0]
            log.info(f"Taking S from {overlap}, which holds both H and S")
        shares = None if overlap is None else self._overlap(overlap)
        return System(_one_or_two(channels), shares, electrons, atoms)

    def metadata(self, path: str) -> Any:
        """BigDFT's metadata."""
        from chess_cli.formats import read_metadata

        metadata = self._from_rank_0(lambda: read_metadata(path))
        self._check_size(path, metadata.n)
        self.read["metadata"] = {"path": path, "format": "bigdft-metadata"}
        return metadata

    def earlier_report(self, path: str) -> dict[str, Any]:
        """The report named by --restart."""
        report = self._from_rank_0(lambda: _load_report(path))
        self.read["restart"] = {"path": path, "format": "json"}
        return report

    def _from_rank_0(self, read: Callable[[], Any]) -> Any:
        """Read a small file once, so that all ranks agree on it."""
        with self._comm.together():
            return self._comm.broadcast(read() if self._comm.rank == 0 else None)

    def _overlap(self, path: str) -> Any:
        """S. BigDFT stores it once for each spin."""
        first, *others = self.file("overlap", path, overlap=True).channels
        if others and self._comm.max((first != others[0]).nnz):
            raise InputError(
                f"{path} holds two different spin channels, but both spins share one overlap. "
                "Check that --overlap and --hamiltonian are not swapped."
            )
        return first

    def _check_size(self, path: str, n: int) -> None:
        if not self.n:
            self.n, self._first = n, path
        elif n != self.n:
            raise InputError(
                f"{path} has n = {n}, but {self._first} has n = {self.n}. "
                "Give files from the same calculation."
            )


def _one_or_two(channels: Sequence[Any]) -> Any:
    return channels[0] if len(channels) == 1 else tuple(channels)


def _load_report(path: str) -> dict[str, Any]:
    remedy = "Give the report.json of an earlier run, or leave --restart out."
    try:
        with open(path, "rb") as file:
            report = json.load(file)
    except OSError as error:
        raise InputError(f"--restart {path}: {error.strerror}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"--restart {path} is not JSON ({error}). {remedy}") from error
    if not isinstance(report, dict):
        raise InputError(f"--restart {path} is JSON, but not a report. {remedy}")
    return report
