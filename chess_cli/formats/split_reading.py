"""Read a seekable SSF file on several ranks, each of which takes only its own columns."""

from contextlib import ExitStack
from dataclasses import replace

from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import PathLike, split_group
from chess_cli.formats.registry import is_ssf_binary
from chess_cli.formats.source import open_source
from chess_cli.formats.ssf import binary, parts
from chess_cli.formats.streaming import scatter
from chess_cli.parallel.communicator import Communicator
from chess_cli.parallel.shared_files import identity_of, ranks_with_other_content


def read_in_parts(path: PathLike, comm: Communicator) -> MatrixFile | None:
    """Each rank's own columns of rank 0's file, or None if the file does not allow that."""
    file = split_group(path)[0]
    identities = comm.allgather(identity_of(file))
    if None in identities:  # A file on rank 0's local disk is not there for the other nodes.
        return None
    others = ranks_with_other_content(file, identities, comm)
    with ExitStack() as stack:
        with comm.together():
            store = _open_store(path, stack) if comm.rank == 0 else None
        if not comm.broadcast(store is not None):
            return None
        found: MatrixFile | None
        if others:
            with comm.together():
                whole = parts.read_whole(store) if store else None
            found = scattered(whole, comm)
            found.warnings.append(
                f"{file} is another file for rank {others[0]} than for rank 0, whose file was "
                "used. If that is the wrong one, name a file in a folder that all ranks share."
            )
        else:
            with comm.together():
                store = store or _open_store(path, stack)
            assert store is not None
            found = parts.read_own_columns(store, comm)
    if comm.max(int(identity_of(file) != identities[comm.rank])):
        return None  # It changed meanwhile, so the ranks may hold parts of two matrices.
    return found and replace(found, paths=[file])


def scattered(whole: MatrixFile | None, comm: Communicator) -> MatrixFile:
    """Collective. Each rank's share of what rank 0 has read."""
    if whole and comm.size == 1:
        return whole
    channels = scatter(whole.channels if whole else None, comm)
    return replace(comm.broadcast(whole and replace(whole, channels=[])), channels=channels)


def _open_store(path: PathLike, stack: ExitStack) -> parts.Store | None:
    with ExitStack() as opening:
        source = opening.enter_context(open_source(path))
        source.is_screened = True  # By rank 0, in finding its reader.
        store: parts.Store | None = None
        if source.is_compressed:
            return None
        if source.is_hdf5:
            from chess_cli.formats.hdf5 import access
            from chess_cli.formats.ssf import hdf5

            node = opening.enter_context(access.open_matrix(source))
            # Only the named file is known to be the same for all ranks, not those that it links to.
            if access.is_ssf(node) and not hdf5.reaches_beyond(source.file, node):
                store = hdf5.Store(source.name, node)
        elif is_ssf_binary(source):
            store = binary.Store(source)
        stack.callback(opening.pop_all().close)
    return store
