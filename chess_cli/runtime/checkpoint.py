"""Keeping finished work in a folder, so that a killed job resumes on any number of ranks.

    FOLDER/KEY/state.json     the format's version, small values, and the files of each stage
    FOLDER/KEY/order.npz      the block engine's numbering of the basis, which the others are in
    FOLDER/KEY/stage-*.npz    one rank's part of a stage's matrices
    FOLDER/KEY/batch-*.npz    finished panels of the stage in hand

KEY is a digest of the inputs and options. Files appear by a rename, and a stage counts once
state.json names it, so the folder is whole at every instant. No two ranks write one file, and each
file has checksums, which are verified on reading. Several ranks also read back what they write.
"""

import contextlib
import errno
import hashlib
import json
import logging
import os
import uuid
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from ..engine.interface import DOUBLE, SINGLE, Arrays, Engine, Matrix
from ..errors import InputError, MachineError
from ..parallel.communicator import Communicator
from ..parallel.shared_files import forget_cached

# Version 2 has the files of version 1, but its stages may be in the basis of any factor of S.
FORMAT_VERSION = 2
_LOG = logging.getLogger("chess_cli")
_DAMAGED = "Part of the checkpoint is damaged and is computed again."
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
Folder = str | os.PathLike[str]


def digest(share: scipy.sparse.csc_array, comm: Communicator) -> int:
    """A number that changes with any element, but not with which rank holds which column."""
    total = 0
    for low in range(0, share.shape[1], 1024):
        ends = share.indptr[low : low + 1025]
        entries = slice(ends[0], ends[-1])
        columns = np.repeat(np.arange(low, low + len(ends) - 1, dtype=np.uint64), np.diff(ends))
        bits = _mix(columns << np.uint64(32) | share.indices[entries].astype(np.uint64))
        values = share.data[entries]
        total += int(_mix(bits ^ values.view(np.uint64))[values != 0].sum())
    return comm.sum(total) % 2**64


def _mix(bits: np.ndarray) -> np.ndarray:
    """Spread every bit over the word, by multiplying with odd constants and shifting."""
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(odd)
    return bits ^ bits >> np.uint64(29)


def _folder(root: Folder, identity: Any, version: int) -> Path:
    return Path(root) / hashlib.sha256(json.dumps([version, identity]).encode()).hexdigest()[:20]


class Checkpoint:
    """All methods but `save_batch` are collective."""

    def __init__(
        self, root: Folder, identity: Any, comm: Communicator, version: int = FORMAT_VERSION
    ) -> None:
        self.comm, self.version, self.folder = comm, version, _folder(root, identity, version)
        self.begin("")
        #: What has been taken from the folder.
        self.resumed: list[str] = []
        self._job = ""
        with comm.together():
            state = self._open() if comm.rank == 0 else None
        self._state: dict[str, Any] = comm.broadcast(state)
        self._is_shared = comm.size == 1 or self._all_ranks_reach_it()

    @staticmethod
    def exists(root: Folder, identity: Any, comm: Communicator, version: int) -> bool:
        state = _folder(root, identity, version) / "state.json"
        return bool(comm.broadcast(comm.rank == 0 and os.path.exists(state)))

    def _all_ranks_reach_it(self) -> bool:
        """A rank that does not, as on a host's own disk, gets a folder of that name to itself."""
        comm = self.comm
        sign = self.folder / comm.broadcast(f"{uuid.uuid4().hex}.draft")
        with comm.together():
            if comm.rank == 0:
                self._write(sign.name, lambda file: None)
        is_shared = bool(comm.min(int(sign.exists())))
        with comm.together():
            if comm.rank == 0:
                sign.unlink()
            elif not is_shared:
                self._make_folder()
        if comm.rank == 0 and not is_shared:
            _LOG.warning(
                f"The checkpoint folder {self.folder.parent} is not the same for all ranks, so the "
                "job resumes only from whole stages, with each rank on the same host. To resume "
                "anywhere, use a folder that all ranks share."
            )
        return is_shared

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not os.access(self.folder, os.W_OK):
                raise PermissionError(13, "Permission denied")
        except OSError as error:
            raise InputError(
                f"The checkpoint folder {self.folder.parent} cannot be used: {error.strerror}. "
                "Give --checkpoint a folder that all ranks can write."
            ) from None

    def _open(self) -> dict[str, Any]:
        root = self.folder.parent
        self._make_folder()
        for draft in self.folder.glob("*.draft"):
            draft.unlink(missing_ok=True)
        try:
            state = json.loads((self.folder / "state.json").read_text())
            if state["format_version"] == self.version:
                _LOG.info(f"Resuming from the checkpoint in {root}.")
                return {key: state[key] for key in ("format_version", "values", "stages")}
        except _UNREADABLE:
            if any(path.parent != self.folder for path in root.glob("*/state.json")):
                _LOG.info(
                    f"The checkpoint in {root} is of other inputs or options and is not used."
                )
        return {"format_version": self.version, "values": {}, "stages": {}}

    def numbering(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The order of the basis. Another processor or release might compute another one."""
        order = None
        if self.comm.rank == 0:
            with contextlib.suppress(*_UNREADABLE):
                order = _arrays_in(self.folder / "order.npz")["order"]
        order = self.comm.broadcast(order)
        if order is None:
            if self._state["stages"]:
                _LOG.info(_DAMAGED)
            self.discard()
            order = compute()
            with self.comm.together():
                if self.comm.rank == 0:
                    self._write("order.npz", lambda file: np.savez(file, order=order))
        return order

    def begin(self, stage: str) -> None:
        """Name the stage that the coming jobs, and their batches, belong to."""
        self._stage, self._jobs = stage, 0

    @property
    def names(self) -> list[str]:
        """Those of all values and stages that are kept."""
        return [*self._state["values"], *self._state["stages"]]

    def value(self, name: str) -> Any:
        return self._state["values"].get(name)

    def save_value(self, name: str, value: Any) -> None:
        self._state["values"][name] = value
        self._commit([])

    def load(self, name: str, engine: Engine) -> tuple[list[Matrix], Any] | None:
        """A stage's matrices and notes, or None if it is absent or damaged."""
        stage = self._state["stages"].get(name)
        files = self._read(stage["files"]) if stage else None
        if files is None:
            return None
        self.resumed.append(name)

        def parts(number: int) -> list[Arrays]:
            start = f"{number}."
            return [
                {k[len(start) :]: v for k, v in f.items() if k.startswith(start)} for f in files
            ]

        single = self.comm.max(int(any(f["0.values"].dtype == SINGLE for f in files)))
        dtype = SINGLE if single else DOUBLE
        return [engine.restore(parts(k), dtype) for k in range(stage["matrices"])], stage["notes"]

    def save(self, name: str, engine: Engine, matrices: Sequence[Matrix], notes: Any) -> None:
        """Keep a stage, in place of any earlier one of that name and of the batches."""
        with self.comm.together():
            parts = enumerate(engine.dump(matrix) for matrix in matrices)
            arrays = {f"{k}.{key}": value for k, part in parts for key, value in part.items()}
            file = self._write_arrays("stage", arrays)
        stale = self._state["stages"].get(name, {"files": []})["files"]
        files = self.comm.allgather(file)
        self._state["stages"][name] = {"files": files, "matrices": len(matrices), "notes": notes}
        self._commit([*stale, "batch-*.npz"])

    def discard(self) -> None:
        """Forget everything, before another attempt at the same job."""
        self._state.update(values={}, stages={})
        self._commit(["stage-*.npz", "batch-*.npz"])

    def open_batches(self, job: bytes) -> list[Arrays]:
        self._jobs += 1
        self._job = (
            "batch-" + hashlib.sha256(f"{self._stage} {self._jobs}".encode() + job).hexdigest()[:16]
        )
        found = self.folder.glob(f"{self._job}-*.npz") if self.comm.rank == 0 else ()
        names = self.comm.broadcast(sorted(path.name for path in found))
        batches = self._read(names) if names else None
        if batches is not None:
            self.resumed.append(f"panels of {self._stage}")
        return batches or []

    def save_batch(self, arrays: Arrays) -> None:
        if self._is_shared:  # Rank 0 lists the batches, and deals them out anew.
            self._write_arrays(self._job, arrays)

    def _read(self, names: Sequence[str]) -> list[Arrays] | None:
        """This rank's deal of the files, or None if any rank finds one damaged."""
        files: list[Arrays] | None
        try:
            files = [
                _arrays_in(self.folder / name) for name in names[self.comm.rank :: self.comm.size]
            ]
        except _UNREADABLE:
            files = None
        if self.comm.max(int(files is None)):
            _LOG.info(_DAMAGED)
            return None
        return files

    def _commit(self, stale: Sequence[str]) -> None:
        with self.comm.together():
            if self.comm.rank == 0:
                self._write("state.json", lambda file: file.write(json.dumps(self._state).encode()))
        with self.comm.together():
            if self.comm.rank == 0 or not self._is_shared:
                for pattern in stale:
                    for path in self.folder.glob(pattern):
                        path.unlink(missing_ok=True)

    def _write_arrays(self, kind: str, arrays: dict[str, Any]) -> str:
        name = f"{kind}-{uuid.uuid4().hex}.npz"
        self._write(name, lambda file: np.savez(file, **arrays))
        return name

    def _write(self, name: str, fill: Callable[[IO[bytes]], Any]) -> None:
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        try:
            with draft.open("wb") as file:
                fill(file)
            if self.comm.size > 1 and name.endswith(".npz"):
                _read_back(draft, self.comm)
            os.replace(draft, self.folder / name)
        except OSError as error:
            draft.unlink(missing_ok=True)
            room = "Run" if error.errno == errno.EIO else "Make room there and run"
            raise MachineError(
                f"The checkpoint in {self.folder.parent} cannot be written: {error.strerror}. "
                f"{room} again to resume, or give --checkpoint another folder."
            ) from None


def _read_back(archive: Path, comm: Communicator) -> None:
    forget_cached(archive, comm)
    with contextlib.suppress(*_UNREADABLE), zipfile.ZipFile(archive) as opened:
        if opened.testzip() is None:
            return
    raise OSError(errno.EIO, "it does not read back the same")


def _arrays_in(path: Path) -> Arrays:
    with path.open("rb") as file, np.load(file) as archive:  # Reading verifies the checksums.
        return dict(archive)
