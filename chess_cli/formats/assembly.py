"""Build a checked csc_array from the arrays that files hold.

SciPy's compiled code trusts its indices, so every index is checked here first.
"""

import numpy as np
from scipy.sparse import coo_array, csc_array

from chess_cli.errors import InputError
from chess_cli.formats.limits import check_size, check_square
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.source import Source

_ONE_KPOINT = (
    "Save the n x n matrix of one k-point, or write H(R) as Wannier90's _hr.dat for the whole "
    "crystal."
)


def index_type(largest: int) -> type:
    return np.int32 if largest < 2**31 - 1 else np.int64


def as_values(name: str, values: np.ndarray) -> np.ndarray:
    """Numbers of any type as float64 or complex128. Two real fields are a complex number."""
    fields = values.dtype.names or ()
    if len(fields) == 2 and all(values.dtype[field].kind in "iuf" for field in fields):
        real, imaginary = fields[::-1] if fields[0].lower().startswith("i") else fields
        pairs = np.empty(values.shape, complex)
        pairs.real, pairs.imag = values[real], values[imaginary]
        return pairs
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name}: the values are of type {values.dtype}. Store numbers.")
    with np.errstate(all="ignore"):
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def from_columns(
    name: str,
    n: int,
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    base: int,
    *,
    add_repeats: bool = False,
) -> csc_array:
    """From n + 1 column starts and the rows, counted from `base`. Takes the arrays over."""
    if any(array.ndim != 1 for array in (starts, rows, values)) or any(
        array.dtype.kind not in "iu" for array in (starts, rows)
    ):
        raise InputError(f"{name}: the indices are not lists of integers. Write the file again.")
    if len(starts) != n + 1 or len(rows) != len(values):
        raise InputError(
            f"{name}: {len(starts)} column starts, {len(rows)} rows and {len(values)} values do "
            f"not make a {n} x {n} matrix. Write the file again."
        )
    if starts[0] != base or starts[-1] != len(rows) + base or (starts[1:] < starts[:-1]).any():
        raise InputError(
            f"{name}: the column starts must rise from {base} to {len(rows) + base}, but they run "
            f"from {starts[0]} to {starts[-1]}, or fall on the way. Write the file again."
        )
    _check_range(name, rows, base, n)
    dtype = index_type(max(n, len(rows)))
    starts, rows = starts.astype(dtype), rows.astype(dtype, copy=False)
    if base:
        starts -= base
        rows -= base
    matrix = csc_array((as_values(name, values), rows, starts), shape=(n, n))
    if not matrix.has_canonical_format:
        matrix.sort_indices()
        if not add_repeats:
            _refuse_repeats(name, matrix)
        matrix.sum_duplicates()
    return matrix


def from_rows(
    name: str,
    n: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    base: int,
    *,
    add_repeats: bool = False,
) -> csc_array:
    """As `from_columns`, for a matrix stored row by row."""
    return from_columns(name, n, starts, columns, values, base, add_repeats=add_repeats).T.tocsc()


def from_entries(
    name: str,
    n: int,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    *,
    add_repeats: bool = False,
) -> csc_array:
    """From rows and columns counted from 0, in any order. Stored zeros stay."""
    if not (rows.ndim == 1 and rows.shape == columns.shape == values.shape):
        raise InputError(f"{name}: the rows, columns and values differ in number. Write it again.")
    _check_range(name, rows, 0, n)
    _check_range(name, columns, 0, n)
    dtype = index_type(max(n, len(rows)))
    rows, columns = rows.astype(dtype, copy=False), columns.astype(dtype, copy=False)
    matrix = coo_array((as_values(name, values), (rows, columns)), shape=(n, n)).tocsc()
    if matrix.nnz < len(rows) and not add_repeats:
        counts = coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n)).tocsc().tocoo()
        entry = np.argmax(counts.data > 1)
        raise _repeated(name, counts.row[entry], counts.col[entry])
    return matrix


def from_dense(name: str, array: np.ndarray) -> list[csc_array]:
    """The channels of an n x n or spins x n x n array. Its zeros are not stored."""
    check_dense_shape(name, array.shape)
    array = as_values(name, array)
    return [csc_array(channel) for channel in array.reshape(-1, *array.shape[-2:])]


def dense_file(source: Source, array: np.ndarray, format: str) -> MatrixFile:
    """A file of one array. Two matrices are two spins, though they could be two k-points."""
    found = MatrixFile(from_dense(source.name, array), format)
    first, *others = found.channels
    if others and (first != others[0]).nnz:
        if source.wants_overlap:
            raise source.error(
                f"the array has shape {array.shape} and its two matrices differ, but two spins "
                f"share one overlap. A stack of k-points is not read. {_ONE_KPOINT} If this is H "
                "of two spins, --overlap and --hamiltonian are swapped."
            )
        # Two spins are seldom complex, and two k-points often are.
        (found.warnings if first.dtype.kind == "c" else found.notes).append(
            f"{source.name} has shape {array.shape}, and was read as spin up and spin down. If "
            "these are two k-points, save each on its own: a stack of k-points is not read."
        )
    return found


def check_dense_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2 and shape[-1] == shape[-2] and (len(shape) > 3 or shape[0] > 2):
        raise InputError(
            f"{name}: the array has shape {shape}. That is a stack of matrices, as for several "
            f"k-points, which is not read. {_ONE_KPOINT}"
        )
    if len(shape) not in (2, 3):
        raise InputError(
            f"{name}: the array has shape {shape}. Store a matrix as n x n, or as 2 x n x n for "
            "two spins."
        )
    check_square(name, *shape[-2:])
    check_size(name, shape[-1], shape[-1] ** 2, shape[0] if len(shape) == 3 else 1)


def _check_range(name: str, indices: np.ndarray, base: int, n: int) -> None:
    if indices.size and (indices.min() < base or indices.max() >= n + base):
        entry = int(np.argmax((indices < base) | (indices >= n + base)))
        raise InputError(
            f"{name}: entry {entry + 1} has the index {indices[entry]}, out of the range {base} "
            f"to {n - 1 + base}. Check the size in the header, or write the file again."
        )


def _refuse_repeats(name: str, matrix: csc_array) -> None:
    same = np.flatnonzero(matrix.indices[1:] == matrix.indices[:-1]) + 1
    for entry in same[~np.isin(same, matrix.indptr)][:1]:
        raise _repeated(name, matrix.indices[entry], matrix.indptr.searchsorted(entry, "right") - 1)


def _repeated(name: str, row: int, column: int) -> InputError:
    return InputError(
        f"{name}: element ({row + 1}, {column + 1}), counted from 1, is given more than once. "
        "Programs differ on whether repeats add up: write each element once."
    )
