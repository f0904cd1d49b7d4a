"""SciPy's `.npz` (`scipy.sparse.save_npz`), or a NumPy archive of one dense matrix.

`load_npz` is not used: it trusts the sizes and the indices, so a damaged file can crash it.
"""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import InputError
from chess_cli.formats.assembly import dense_file, from_columns, from_entries, from_rows, index_type
from chess_cli.formats.codes.numpy_npy import read_array, write_header
from chess_cli.formats.limits import check_size, check_square
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import MAX_COMPRESSION, Source

if TYPE_CHECKING:
    from chess_cli.formats.streaming import ColumnStream

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


@contextmanager
def open_arrays(source: Source) -> Iterator[tuple[list[str], Callable[[str], np.ndarray]]]:
    """The names of the archive's arrays, and a function that reads one."""
    path = source.plain_path
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

            def member(key: str) -> np.ndarray:
                info = archive.getinfo(key + ".npy")
                with archive.open(info) as stream:
                    most = min(info.file_size, source.size * MAX_COMPRESSION)
                    return read_array(source, stream, most)

            yield names, member
    except InputError:
        raise
    except (*_DAMAGE, KeyError, ValueError, OverflowError) as error:
        raise source.error(
            f"the archive is cut off or damaged ({error}). Copy or write it again."
        ) from None


def read(source: Source) -> MatrixFile:
    with open_arrays(source) as (names, member):
        if "format" in names:
            return MatrixFile([_sparse(source, member, names)], "scipy-npz")
        if len(names) == 1:
            return dense_file(source, member(names[0]), "numpy-npz")
    raise source.error(
        f"the zip archive holds {len(names)} NumPy arrays, not one matrix. Unpack it, or save the "
        "matrix alone with scipy.sparse.save_npz."
    )


def _sparse(source: Source, member: Any, names: list[str]) -> csc_array:
    name, layout, shape = source.name, member("format").item(), member("shape")
    layout = layout.decode() if isinstance(layout, bytes) else str(layout)
    if shape.shape != (2,) or shape.dtype.kind not in "iu":
        raise source.error("the sparse array is not two-dimensional. Save a square matrix.")
    n, values = int(shape[0]), member("data")
    check_square(name, n, int(shape[1]))
    check_size(name, n, min(values.size, n * n))
    if layout in ("csc", "csr"):
        build = from_columns if layout == "csc" else from_rows
        return build(name, n, member("indptr"), member("indices"), values, 0, add_repeats=True)
    if layout == "coo":
        rows, columns = member("coords") if "coords" in names else (member("row"), member("col"))
    elif layout == "dia" and values.ndim == 2:
        columns, offsets = np.arange(min(values.shape[1], n)), member("offsets").reshape(-1, 1)
        _require_integers(source, offsets)
        rows, columns, values = np.broadcast_arrays(columns - offsets, columns, values[:, :n])
        inside = (rows >= 0) & (rows < n)
        rows, columns, values = rows[inside], columns[inside], values[inside]
    elif layout == "bsr" and values.ndim == 3:
        starts, blocks = member("indptr"), member("indices")
        _require_integers(source, starts, blocks)
        if np.diff(starts.astype(np.int64)).sum() != len(values) or (starts > len(values)).any():
            raise ValueError("the block rows do not match the blocks")
        block_rows = np.arange(len(starts) - 1).repeat(np.diff(starts.astype(np.int64)))
        _, height, width = values.shape
        rows = block_rows.reshape(-1, 1, 1) * height + np.arange(height)[:, None]
        columns = blocks.astype(np.int64).reshape(-1, 1, 1) * width + np.arange(width)
        rows, columns, values = (a.ravel() for a in np.broadcast_arrays(rows, columns, values))
    else:
        raise source.error(f"the layout {layout[:20]!r} is not read. Save the matrix as CSC.")
    _require_integers(source, rows, columns)
    return from_entries(name, n, rows, columns, values, add_repeats=True)


def _require_integers(source: Source, *arrays: np.ndarray) -> None:
    if any(array.dtype.kind not in "iu" or array.ndim == 0 for array in arrays):
        raise source.error("the indices are not lists of integers. Save the matrix again.")


def write(out: IO[bytes], matrix: "ColumnStream", electrons: float | None) -> None:
    index = np.dtype(index_type(max(matrix.n, matrix.entries)))
    with zipfile.ZipFile(out, "w") as archive:
        add_array(archive, "format", np.array(b"csc"))
        add_array(archive, "shape", np.array([matrix.n, matrix.n]))
        add_array(archive, "_is_array", np.array(True))
        add_array(archive, "indptr", matrix.starts.astype(index))
        shape = (matrix.entries,)
        add_pieces(archive, "indices", index, shape, (p.rows for p in matrix.pieces(None)))
        add_pieces(archive, "data", matrix.dtype, shape, (p.values for p in matrix.pieces()))


def add_array(archive: zipfile.ZipFile, key: str, array: np.ndarray) -> None:
    add_pieces(archive, key, array.dtype, array.shape, [array])


def add_pieces(
    archive: zipfile.ZipFile,
    key: str,
    dtype: np.dtype,
    shape: tuple[int, ...],
    pieces: Iterable[np.ndarray],
) -> None:
    with archive.open(key + ".npy", "w", force_zip64=True) as member:
        write_header(member, dtype, shape)
        for piece in pieces:
            member.write(piece.astype(dtype, copy=False).tobytes())


READERS = [
    Reader(
        ".npz", "any", Evidence.MAGIC, lambda source: source.head.startswith(b"PK\x03\x04"), read
    )
]
