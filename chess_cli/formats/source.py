"""An input file, seen through any compression."""

import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib import import_module
from typing import IO, Any, TypeVar

import numpy as np

from chess_cli.errors import InputError, MachineError
from chess_cli.formats.atomic import scratch_path
from chess_cli.formats.limits import check_memory
from chess_cli.formats.names import PathLike, split_group

# Enough for any header, and for an HDF5 signature behind a user block.
HEAD_BYTES = 1 << 16
# Deflate's best ratio is 1032. Real matrices reach about 4.
MAX_COMPRESSION = 1100

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}

T = TypeVar("T")


class Source:
    """A file being read. `name` is the path as typed, for messages."""

    def __init__(self, path: PathLike, cleanup: ExitStack) -> None:
        self.name = os.fspath(path)
        self.file, self.group = split_group(path)
        self.wants_overlap = False
        #: Whether the HDF5 library is known to survive this file.
        self.is_screened = False
        #: This file, and those beside it that were read with it.
        self.paths = [self.file]
        self._results: dict[Any, Any] = {}
        self._cleanup = cleanup
        self._path = self.file
        if os.path.isdir(self.file):
            raise self.error("this is a folder. Name a file inside it.")
        if not os.path.isfile(self.file):  # A pipe can be read only once.
            with open(self.file, "rb") as pipe:
                self._path = self._spool(pipe)
        with open(self._path, "rb") as stream:
            magic = stream.read(8)
        self._codec = next((v for k, v in _COMPRESSIONS.items() if magic.startswith(k)), None)
        self.head = self.read(self.open(), HEAD_BYTES)
        if not self.head:
            raise self.error("the file is empty. Check that the program writing it finished.")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def sibling(self, name: str) -> str:
        """The path of a file in the same folder; of its gzipped form if only that is there."""
        path = os.path.join(os.path.dirname(self.file), name)
        return path + ".gz" if not os.path.exists(path) and os.path.isfile(path + ".gz") else path

    def beside(self, name: str) -> str | None:
        """The path of a file in the same folder that is to be read too, if it is there."""
        path = self.sibling(name)
        if not os.path.isfile(path):
            return None
        self.paths.append(path)
        return path

    def overlap_among(self, *names: str) -> str:
        """Where S is, of the names that it may have; else where it ought to be."""
        paths = [self.sibling(name) for name in names]
        return (
            self.file if self.file_name in names else next(filter(os.path.isfile, paths), paths[0])
        )

    @property
    def file_name(self) -> str:
        """Without the folder, and without `.gz`."""
        return os.path.basename(self.file).removesuffix(".gz")

    def once(self, function: Callable[["Source"], T]) -> T:
        """`function(self)`, which several readers ask for, worked out only once."""
        if function not in self._results:
            self._results[function] = function(self)
        return self._results[function]

    def open(self) -> IO[bytes]:
        """A new stream of the decompressed bytes, closed with the source."""
        opener = import_module(self._codec).open if self._codec else open
        return self._cleanup.enter_context(opener(self._path, "rb"))

    def read(self, stream: IO[bytes], size: int) -> bytes:
        """Read from a stream of `open`, explaining damaged compression."""
        with self._decompressing():
            return stream.read(size)

    @property
    def most_bytes(self) -> int:
        """An upper bound on the decompressed size that needs no decompression."""
        ratio = {None: 1, "gzip": MAX_COMPRESSION}.get(self._codec, MAX_COMPRESSION**2)
        return self.stored_bytes * ratio

    @property
    def likely_bytes(self) -> int:
        """A guess at the decompressed size: digits compress about three to one."""
        return self.stored_bytes * (3 if self.is_compressed else 1)

    @property
    def stored_bytes(self) -> int:
        return os.path.getsize(self._path)

    @property
    def is_compressed(self) -> bool:
        return self._codec is not None

    @property
    def is_hdf5(self) -> bool:
        """The signature is at byte 0 or, behind a user block, at 512 times a power of two."""
        offsets = [0, *(1 << k for k in range(9, HEAD_BYTES.bit_length()))]
        return any(self.head.startswith(_HDF5_SIGNATURE, offset) for offset in offsets)

    @cached_property
    def plain_path(self) -> str:
        """A path to the decompressed bytes, for readers that seek."""
        if self._codec is None:
            return self._path
        with self._decompressing():
            return self._spool(self.open())

    @property
    def size(self) -> int:
        return os.path.getsize(self.plain_path)

    def require_bytes(self, needed: int) -> None:
        """Refuse a binary file that is shorter than its header says."""
        if needed > self.size:
            raise self.error(
                f"the header calls for {needed:,} bytes, but the file has {self.size:,}. "
                "It is cut off or its header is damaged: copy or write it again."
            )

    def surplus_notes(self, used: int) -> list[str]:
        """A note if the file is longer than its header says."""
        extra = self.size - used
        return [f"{self.name}: {extra:,} bytes after the matrix were ignored."] if extra else []

    def array(self, offset: int, dtype: Any, count: int) -> np.ndarray:
        """`count` binary numbers from byte `offset` on, in this machine's byte order."""
        dtype = np.dtype(dtype)
        self.require_bytes(offset + count * dtype.itemsize)
        check_memory(self.name, count * dtype.itemsize)
        array = np.fromfile(self.plain_path, dtype, count, offset=offset)
        return array.astype(dtype.newbyteorder("="), copy=False)

    def leading(self, dtype: str, count: int) -> list[int]:
        """The file's first `count` binary integers; an empty list if it has fewer."""
        if len(self.head) < count * np.dtype(dtype).itemsize:
            return []
        return np.frombuffer(self.head, dtype, count).tolist()

    def _spool(self, stream: IO[bytes]) -> str:
        path = self._cleanup.enter_context(scratch_path())
        with open(path, "wb") as out:
            shutil.copyfileobj(stream, out)
        return str(path)

    @contextmanager
    def _decompressing(self) -> Iterator[None]:
        damage: tuple[type[Exception], ...] = (EOFError, OSError, zlib.error)
        if self._codec == "lzma":
            damage += (import_module("lzma").LZMAError,)
        try:
            yield
        except damage as error:
            if getattr(error, "errno", None):
                raise
            raise self.error(
                f"the compressed file is cut off or damaged ({error}). Copy it again."
            ) from None


@contextmanager
def open_source(path: PathLike) -> Iterator[Source]:
    """Open an input. The system's errors while it is open become ours, with the file's name."""
    try:
        with ExitStack() as cleanup:
            yield Source(path, cleanup)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it. Check its permissions.") from None
    except OSError as error:
        kind = MachineError if os.path.exists(split_group(path)[0]) else InputError
        raise kind(
            f"{path}: reading failed ({error.strerror or error}). Check the path, the file "
            "system and, for a compressed file, the free space in the temporary folder."
        ) from None
