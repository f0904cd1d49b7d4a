"""Write eigenvectors: an n x m array whose rows are spread over the ranks."""

import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from chess_cli.formats.atomic import atomic_stream
from chess_cli.formats.codes.numpy_npy import write_header
from chess_cli.formats.codes.scipy_npz import add_array, add_pieces
from chess_cli.formats.names import PathLike, vector_format
from chess_cli.formats.output_checks import check_output
from chess_cli.formats.streaming import PARALLEL_PIECE, Gatherer
from chess_cli.formats.text.printing import value_lines
from chess_cli.parallel.adapter import as_communicator
from chess_cli.parallel.communicator import Communicator

_DATASETS = ("vectors", "eigenvalues", "indices")


class _RowStream:
    """The whole array as rank 0 sees it, a bounded block at a time."""

    def __init__(self, rows: np.ndarray, vectors: np.ndarray, n: int, comm: Communicator) -> None:
        self._order = np.argsort(rows)
        self._rows, self._vectors = rows[self._order], vectors
        self.shape = (int(n), int(comm.max(vectors.shape[1])))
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


def write_vectors(
    path: PathLike,
    rows: Any,
    vectors: np.ndarray,
    n: int,
    eigenvalues: Any,
    indices: Any,
    comm: Any = None,
) -> str:
    """Write the array whose row `rows[k]` is this rank's `vectors[k]`; None stands for all rows.

    HDF5 and .npz files also get the eigenvalues and their indices. Returns the format's name.
    Collective.
    """
    end = vector_format(path)
    rows = np.arange(n) if rows is None else np.asarray(rows, np.int64)
    stream = _RowStream(rows, vectors, n, as_communicator(comm))
    labels = {"eigenvalues": np.asarray(eigenvalues, float), "indices": np.asarray(indices, int)}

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
        dataset = out.group.create_dataset("vectors", stream.shape, stream.dtype)
        done = 0
        for block in stream.blocks():
            out.put(dataset, (done, 0), block)
            done += len(block)


def _write_npy(out: IO[bytes], stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    write_header(out, stream.dtype, stream.shape)
    for block in stream.blocks():
        out.write(block.tobytes())


def _write_npz(out: IO[bytes], stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(out, "w") as archive:
        for key, array in labels.items():
            add_array(archive, key, array)
        add_pieces(archive, "vectors", stream.dtype, stream.shape, stream.blocks())


def _write_mtx(out: IO[bytes], stream: _RowStream, labels: dict[str, np.ndarray]) -> None:
    field = "complex" if stream.dtype.kind == "c" else "real"
    header = [f"%%MatrixMarket matrix array {field} general"]
    header += [f"% {key}: {' '.join(map(repr, array.tolist()))}" for key, array in labels.items()]
    out.write("\n".join([*header, "{} {}\n".format(*stream.shape)]).encode())
    for column in range(stream.shape[1]):
        for block in stream.blocks(column, 1):
            out.write(value_lines(block.ravel()))
