"""The files of one run: read, remembered for the report, and told of."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from chess_cli.errors import InputError
from chess_cli.formats.names import split_group
from chess_cli.parallel.communicator import Communicator

if TYPE_CHECKING:
    from chess_cli.formats.matrix_file import MatrixFile
    from chess_cli.formats.origin import Origin
    from chess_cli.structure import Structure

log = logging.getLogger("chess_cli")

#: The format of a matrix that was passed in memory, and knows of no file.
IN_MEMORY = "array"


class Files:
    """Every method is collective. `wording` fits a message to the caller."""

    def __init__(
        self,
        comm: Communicator,
        progress: Callable[[str, float], None] | None = None,
        wording: Callable[[str], str] = str,
        in_shares: bool = True,
    ) -> None:
        self.comm, self._progress, self.wording = comm, progress, wording
        #: Whether a rank holds its own columns of a plain matrix, and not all of it.
        self.in_shares = in_shares
        #: The path and format of each file, by its role.
        self.read: dict[str, dict[str, str]] = {}
        #: Every file that was opened, with those found beside the ones named.
        self.paths: list[str] = []
        self.seconds = 0.0
        self.n, self._first = 0, ""
        #: What belongs among the report's warnings. Each has been logged.
        self.warnings: list[str] = []

    def note(self, message: str) -> None:
        log.info("%s", self.wording(message))

    def warn(self, message: str) -> None:
        if (message := self.wording(message)) not in self.warnings:
            self.warnings.append(message)
            log.warning("%s", message)

    def open(self, role: str, path: Any, **how: Any) -> "MatrixFile":
        """`how` is for `read_file`."""
        start, path = time.perf_counter(), os.fspath(path)
        if self._progress:
            self._progress(f"Reading {path}", 0.0)
        from chess_cli.formats import read_file

        file = read_file(path, self.comm, **how)
        for note in file.notes:
            self.note(note if path in note else f"{path}: {note}")
        for warning in file.warnings:
            self.warn(warning)
        self.read[role] = {"path": path, "format": file.format}
        group = split_group(path)[1]
        self.paths += [file.paths[0] + (f":{group}" if group else ""), *file.paths[1:]]
        self.seconds += time.perf_counter() - start
        return file

    def take(self, role: str, given: Any, **how: Any) -> "MatrixFile":
        """A path, anything that `read_matrix` returns, or a bare matrix, as a `MatrixFile`."""
        from chess_cli.formats.matrix_file import MatrixFile
        from chess_cli.formats.origin import origin_of
        from chess_cli.problem.crystal import is_periodic
        from chess_cli.problem.inputs import channels_of

        if is_path(given):
            return self.open(role, given, **how)
        is_pair = is_periodic(given) and isinstance(given, list | tuple)
        matrices = list(given) if is_pair else channels_of(given)
        origin = self.origin(matrices[0])
        if origin is None:
            name = "S" if role == "overlap" else "H"
            file = MatrixFile([], IN_MEMORY, name=name)
            file.structure = getattr(matrices[0], "structure", file.structure)
        else:
            file = replace(origin.file)
            for warning in file.warnings:
                self.warn(warning)
            if role.startswith("hamiltonian"):
                self._check_use(file, origin, matrices)
        if is_periodic(given):
            # What is computed from H is not H, and must not pass for the file's matrix.
            file.periodic = [replace(m, origin=None) if origin_of(m) else m for m in matrices]
        else:
            file.channels = matrices
        return file

    def origin(self, matrix: Any) -> "Origin | None":
        """The file that a matrix was read from. One rank may have read it for all."""
        from chess_cli.formats.origin import origin_of

        own = origin_of(matrix)
        first = self.comm.min(self.comm.size if own is None else self.comm.rank)
        if first == self.comm.size:
            return None
        return self.comm.allgather(own if self.comm.rank == first else None)[first]

    def _check_use(self, file: "MatrixFile", origin: "Origin", matrices: list[Any]) -> None:
        """Note where the matrices are no longer all that their file held."""
        from chess_cli.formats.origin import origin_of

        if len(matrices) < origin.spins:
            file.note_one_spin(file.name, origin.spin, "its file")
        own = origin_of(matrices[0])
        file.is_edited = bool(self.comm.max(int(bool(own and not own.is_unchanged(matrices[0])))))

    def described(
        self, known: "Structure", n: int, metadata: str | None, atoms: Any
    ) -> tuple[float | None, "Structure"]:
        """The electrons of --metadata, and what is `known` of n rows with its atoms or --atoms."""
        neutral = None
        if metadata is not None:
            from chess_cli.formats import read_metadata

            found = self.from_rank_0(lambda: read_metadata(metadata))
            self.check_size(metadata, found.n)
            self.read["metadata"] = {"path": metadata, "format": "bigdft-metadata"}
            neutral, known = float(found.electrons), known.with_atoms(found.structure)
        if atoms is not None and not is_path(atoms):
            from chess_cli.structure import of_atoms

            known = known.with_atoms(of_atoms(atoms, n))
        elif atoms is not None:
            from chess_cli.formats.atoms import read_atoms, with_listed_atoms

            path = os.fspath(atoms)
            given = self.from_rank_0(lambda: read_atoms(path))
            self.read["atoms"] = {"path": path, "format": "atoms"}
            known = with_listed_atoms(known, given, path, n)
        return neutral, known

    def vectors(self, path: Any) -> Any:
        """All of the array that --times names."""
        from chess_cli.formats.vectors import read_vectors

        start, path = time.perf_counter(), os.fspath(path)
        vectors, format = self.from_rank_0(lambda: read_vectors(path))
        self.read["times"] = {"path": path, "format": format}
        self.seconds += time.perf_counter() - start
        return vectors

    def exists(self, path: str) -> bool:
        return bool(self.from_rank_0(lambda: os.path.exists(split_group(path)[0])))

    def from_rank_0(self, read: Callable[[], Any]) -> Any:
        """Read a small file once, so that all ranks agree on it."""
        with self.comm.together():
            return self.comm.broadcast(read() if self.comm.rank == 0 else None)

    def check_size(self, path: str, n: int) -> None:
        if not self.n:
            self.n, self._first = n, path
        elif n != self.n:
            raise InputError(
                f"{path} has n = {n}, but {self._first} has n = {self.n}. "
                "Give files from the same calculation."
            )


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def matrices_of(file: "MatrixFile") -> list[Any]:
    """A matrix for each spin: M(R) where the file's cells were kept."""
    return [*(file.periodic or file.channels)]


def one_or_two(channels: list[Any]) -> Any:
    return channels[0] if len(channels) == 1 else tuple(channels)
