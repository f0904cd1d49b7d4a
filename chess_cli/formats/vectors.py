"""Files of vectors: an n x m array, which is written from rows that are spread over the ranks."""

import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from chess_cli.formats.atomic import atomic_stream
from chess_cli.formats.codes.matrix_market import read_columns
from chess_cli.formats.codes.numpy_npy import read_array, write_header
from chess_cli.formats.codes.scipy_npz import add_array, add_pieces, open_arrays
from chess_cli.formats.names import PathLike, vector_format
from chess_cli.formats.output_checks import check_output
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.streaming import PARALLEL_PIECE, Gatherer
from chess_cli.formats.text.encoding import head_text
from chess_cli.formats.text.printing import value_lines
from chess_cli.parallel.adapter import as_communicator
from chess_cli.parallel.communicator import Communicator

_DATASETS = ("vectors", "eigenvalues", "indices")


class _RowStream:
    """The whole array as rank 0 sees it, a bounded block at a time."""

    def __init__(self, rows: np.ndarray, vectors: np.ndarray, n: int, comm: Communicator) -> None:
        self._order, is_flat = np.argsort(rows), vectors.ndim == 1
        vectors = vectors[:, None] if is_flat else vectors
        self._rows, self._vectors = rows[self._order], vectors
        self.shape = (int(n), int(comm.max(vectors.shape[1])))
        #: A single vector stays one where the format allows it.
        self.stored_shape = self.shape[:1] if is_flat else self.shape
        self.dtype = np.dtype(complex if comm.max(int(vectors.dtype.kind == "c")) else float)
        self.gatherer = Gatherer(comm, self._part)

    def blocks(self, first_column: int = 0, columns: int | None = None) -> Iterator[np.ndarray]:
        """The rows in order: of all columns, or of a range of them."""
        n, columns = self.shape[0], self.shape[1] if columns is None else columns
        height = max(1, PARALLEL_PIECE // max(columns, 1))
        for first in range(0, n, height):
            block = np.zeros((min(height, n - first), columns), self.dtype)
            for rows, part in self.gatherer.ask(first, first + height, first_column, columns):
                block[rows - first] = part
            yield block

    def _part(self, first: int, stop: int, first_column: int, columns: int) -> list[np.ndarray]:
        own = slice(*self._rows.searchsorted([first, stop]))
        part = self._vectors[self._order[own], first_column : first_column + columns]
        return [self._rows[own], part] if part.size else []


def read_vectors(path: PathLike) -> tuple[np.ndarray, str]:
    """The array in a file of any format that `write_vectors` has, and that format's name."""
    with open_source(path) as source:
        if source.is_hdf5:
            return _read_hdf5(source), "hdf5"
        if source.head.startswith(b"PK"):
            with open_arrays(source) as (names, member):
                return member(_chosen(source, names, (source.group or "").strip("/"))), "numpy-npz"
        if source.group:
            raise source.error("this file has no parts to name. Leave out what follows the colon.")
        if source.head.startswith(b"\x93NUMPY"):
            with open(source.plain_path, "rb") as stream:
                return read_array(source, stream, source.size), "numpy-npy"
        if "matrixmarket" in head_text(source).lower():
            return read_columns(source), "matrix-market"
        raise source.error(
            "this is not a file of vectors. Save them as the columns of an array in .npy, .npz, "
            "HDF5 or Matrix Market."
        )


def _chosen(source: Source, names: list[str], asked: str = "") -> str:
    """The array that is asked for, or else `vectors`, or else the only one."""
    if (name := asked or (names[0] if len(names) == 1 else "vectors")) not in names:
        raise source.error(
            f"there is no array '{name}' among those here ({', '.join(names[:8]) or 'none'}). "
            f"Name the one with the vectors, as in {source.file}:/NAME."
        )
    return name


def _read_hdf5(source: Source) -> np.ndarray:
    import h5py

    from chess_cli.formats.hdf5 import access

    with access.open_named(source) as node:
        if node is None:
            raise source.error("the file has no such group or dataset. Check the name.")
        if isinstance(node, h5py.Group):
            return access.array(source.name, node, _chosen(source, list(node)))
        return access.array(source.name, node.parent, node.name)


def write_vectors(
    path: PathLike,
    rows: Any,
    vectors: np.ndarray,
    n: int,
    eigenvalues: Any = None,
    indices: Any = None,
    comm: Any = None,
) -> str:
    """Write the array whose row `rows[k]` is this rank's `vectors[k]`; None stands for all rows.

    HDF5 and .npz files also get the eigenvalues and their indices, if there are any. Returns the
    format's name. Collective.
    """
    end = vector_format(path)
    rows = np.arange(n) if rows is None else np.asarray(rows, np.int64)
    stream = _RowStream(rows, vectors, n, as_communicator(comm))
    labels = {}
    if eigenvalues is not None:
        labels = {
            "eigenvalues": np.asarray(eigenvalues, float),
            "indices": np.asarray(indices, int),
        }

    def write() -> None:
        check_output(path)
        if end == ".h5":
            return _write_hdf5(path, stream, labels)
        with atomic_stream(path) as out:
            {".npy": _write_npy, ".npz": _write_npz, ".mtx": _write_mtx}[end](out, stream, labels)

    stream.gatherer.run(write)
    return {".h5": "hdf5", ".npy": "numpy-npy", ".npz": "numpy-npz", ".mtx": "matrix-market"}[end]


def _write_hdf5(path: PathLike, stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    from chess_cli.formats.hdf5.output import writing_group

    with writing_group(path, _DATASETS) as out:
        out.group.update(labels)
        dataset = out.group.create_dataset("vectors", stream.stored_shape, stream.dtype)
        done = 0
        for block in stream.blocks():
            out.put(dataset, (done, 0)[: dataset.ndim], block.reshape(-1, *dataset.shape[1:]))
            done += len(block)


def _write_npy(out: IO[bytes], stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    write_header(out, stream.dtype, stream.stored_shape)
    for block in stream.blocks():
        out.write(block.tobytes())


def _write_npz(out: IO[bytes], stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(out, "w") as archive:
        for key, array in labels.items():
            add_array(archive, key, array)
        add_pieces(archive, "vectors", stream.dtype, stream.stored_shape, stream.blocks())


def _write_mtx(out: IO[bytes], stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    field = "complex" if stream.dtype.kind == "c" else "real"
    header = [f"%%MatrixMarket matrix array {field} general"]
    header += [f"% {key}: {' '.join(map(repr, array.tolist()))}" for key, array in labels.items()]
    out.write("\n".join([*header, "{} {}\n".format(*stream.shape)]).encode())
    for column in range(stream.shape[1]):
        for block in stream.blocks(column, 1):
            out.write(value_lines(block.ravel()))
