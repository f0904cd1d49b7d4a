"""Files that several ranks use at once. A name may lead to another file on each host, and a network
file system may lose what one host writes, so neither is taken on trust.
"""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from chess_cli.parallel.communicator import Communicator

_CHUNK_BYTES = 1 << 20
# Hosts with the same disk image can give different files one inode, size and time. A few samples
# of the content tell those apart.
_SAMPLES, _SAMPLE_BYTES = 16, 4096

Path = str | os.PathLike[str]


class Extent(NamedTuple):
    """A run of a file's bytes, with their CRC-32."""

    start: int
    size: int
    checksum: int


class PartWriter:
    """A context manager that writes parts of an existing file, and lists them in `extents`."""

    def __init__(self, file: Path, comm: Communicator) -> None:
        self.extents: list[Extent] = []
        self._is_shared = comm.size > 1
        # Linux's NFS client widens a write to whole pages, and so undoes what another host has put
        # in the rest of a page, unless the file is open for synchronous writing.
        self._descriptor = os.open(file, os.O_WRONLY | (os.O_DSYNC if self._is_shared else 0))

    def __enter__(self) -> "PartWriter":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)

    def write(self, start: int, data: memoryview) -> None:
        if self._is_shared:  # A serial run reads nothing back.
            self.extents.append(Extent(start, len(data), zlib.crc32(data)))
        done = 0
        while done < len(data):
            done += os.pwrite(self._descriptor, data[done:], start + done)


def extents_of(file: Path, spans: Iterable[tuple[int, int]]) -> list[Extent]:
    """What the file holds from each start, for each size."""
    found = []
    with open(file, "rb", buffering=0) as stream:
        for start, size in spans:
            stream.seek(start)
            done = checksum = 0
            while chunk := stream.read(min(size - done, _CHUNK_BYTES)):
                done, checksum = done + len(chunk), zlib.crc32(chunk, checksum)
            found.append(Extent(start, done, checksum))
    return found


def reads_back(file: Path, extents: list[Extent], comm: Communicator) -> bool:
    """Whether the file holds these extents. Every writer must have closed it."""
    forget_cached(file, comm)
    return extents_of(file, [extent[:2] for extent in extents]) == extents


def forget_cached(file: Path, comm: Communicator) -> None:
    """On several hosts, make the next read come from the server and not from this host's memory."""
    if comm.ranks_on_node < comm.size and hasattr(os, "posix_fadvise"):
        with open(file, "rb") as stream, suppress(OSError):  # Not every file system takes advice.
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Identity(NamedTuple):
    """What is equal on all hosts for one file of a shared file system, and changes with it."""

    size: int
    inode: int
    times: tuple[int, int]
    samples: tuple[Extent, ...]


def identity_of(file: Path) -> Identity | None:
    """None if this rank has no such file to read."""
    if not os.path.isfile(file):
        return None
    try:
        with open(file, "rb") as stream:  # Opening makes an NFS client renew what it knows.
            facts = os.fstat(stream.fileno())
        spans = [(facts.st_size * k // _SAMPLES, _SAMPLE_BYTES) for k in range(_SAMPLES)]
        samples = tuple(extents_of(file, spans))
    except OSError:
        return None
    return Identity(facts.st_size, facts.st_ino, (facts.st_mtime_ns, facts.st_ctime_ns), samples)


def ranks_with_other_content(
    file: Path, identities: list[Identity], comm: Communicator
) -> list[int]:
    """Collective. Those whose file, of these identities, is neither rank 0's nor a copy of it."""
    if len(set(identities)) == 1:
        return []
    mine, content = identities[comm.rank], None
    with comm.together():
        if identities.index(mine) == comm.rank:  # One rank reads each copy.
            content = extents_of(file, [(0, mine.size)])
    contents = comm.allgather(content)
    readers = (identities.index(identity) for identity in identities)
    return [rank for rank, reader in enumerate(readers) if contents[reader] != contents[0]]
