"""NumPy's `.npy`: a dense n x n array, or 2 x n x n for two spins."""

import math
import warnings
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from chess_cli.formats.assembly import dense_file
from chess_cli.formats.limits import check_memory
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source


def read(source: Source) -> MatrixFile:
    with open(source.plain_path, "rb") as stream:
        array = read_array(source, stream, source.size)
    return dense_file(source, array, "numpy-npy")


def read_array(source: Source, stream: IO[bytes], most_bytes: int) -> np.ndarray:
    """NumPy's reader, once the header is known to ask for no more than the file can hold."""
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
            if dtype.hasobject:
                raise ValueError("it holds pickled Python objects")
            size = math.prod(shape) * max(dtype.itemsize, 1)
            if not 0 <= size <= most_bytes:
                raise ValueError(f"the header claims the shape {shape}, more than the file holds")
            check_memory(source.name, size)
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)
    except (ValueError, TypeError, SyntaxError, TokenError, OverflowError, IndexError) as error:
        cause = str(error).partition(":")[0][:200]
        raise source.error(
            f"the NumPy array cannot be read ({cause}). Save a dense matrix with "
            "numpy.save, or a sparse one with scipy.sparse.save_npz."
        ) from None


def write_header(out: IO[bytes], dtype: np.dtype, shape: tuple[int, ...]) -> None:
    """Start an array whose bytes follow row by row."""
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(out, header)


READERS = [
    Reader(".npy", "any", Evidence.MAGIC, lambda source: source.head.startswith(b"\x93NUMPY"), read)
]
