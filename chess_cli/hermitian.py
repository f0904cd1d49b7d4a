"""Turn a user's matrix into the Hermitian one that was meant, or say why there is none.

Every function takes a share: an n x n csc_array holding this rank's columns. What users pass need
only add up to the matrix; `whole_columns` makes shares of that.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array, csc_array, issparse

from chess_cli.errors import InputError

if TYPE_CHECKING:
    from chess_cli.parallel.communicator import Communicator

# A x and A^H x differ by a few roundings when ranks add their parts in another order.
_ROUNDING = 32 * np.finfo(float).eps
# Asymmetry this far below the largest element is less than single precision's rounding, in which
# many programs store or print. It changes no conclusion, and is not worth a note.
_SILENT = 5e-8
# Grid integration leaves about 1e-6 of asymmetry. Beyond a thousandth of the largest elements in
# its row and column, the matrix is not meant to be Hermitian. The scale is local so that a deep
# core level cannot hide a fault elsewhere.
_LOCAL_LIMIT = 1e-3
# A nearly empty row has no scale of its own: this share of the largest element always passes.
_GLOBAL_LIMIT = 1e-5


def make_hermitian(
    share: Any, comm: "Communicator", name: str, notes_triangle: bool = True
) -> tuple[csc_array, list[str]]:
    """Return the Hermitian matrix that `share` stands for, and notes on what was changed.

    One triangle is mirrored and slight asymmetry is averaged out. Anything worse, NaN and Inf are
    errors that name the element. A Hermitian matrix costs two matrix-vector products and is not
    copied. The argument is never changed. Collective.
    """
    with comm.together():
        matrix = as_share(share, name)
    matrix = whole_columns(matrix, comm, name)
    if _passes_probe(matrix, comm):
        return matrix, []
    with comm.together():
        check_finite(matrix, name)
    triangle = _only_triangle(matrix, comm) or _only_triangle(_without_zeros(matrix), comm)
    matrix, mirror = on_one_pattern([matrix, adjoint(matrix, comm)])
    notes = []
    if triangle:
        rows, columns = matrix.indices, _columns(matrix)
        absent = rows < columns if triangle == "lower" else rows > columns
        ours = np.where(absent, mirror.data, matrix.data)
        theirs = np.where(rows == columns, mirror.data, ours)
        matrix, mirror = _with_values(matrix, ours), _with_values(matrix, theirs)
        notes += [_triangle_note(name, triangle)] if notes_triangle else []
    notes += _judge_asymmetry(matrix, mirror, comm, name)
    return _with_values(matrix, 0.5 * matrix.data + 0.5 * mirror.data), notes


def complete_triangle(
    share: csc_array, comm: "Communicator", name: str
) -> tuple[csc_array, list[str]]:
    """Mirror a matrix that stores entries on one side of its diagonal only. Collective."""
    triangle = _only_triangle(share, comm)
    if not triangle:
        return share, []
    return add_missing_mirrors(share, comm), [_triangle_note(name, triangle)]


def add_missing_mirrors(share: csc_array, comm: "Communicator") -> csc_array:
    """Store conj(A[i, j]) at (j, i) wherever nothing is stored there yet. Collective."""
    share = whole_columns(share, comm, "A pattern")
    mirror = adjoint(share, comm)
    stored = _with_values(share, np.ones(share.nnz, bool))
    share, mirror, stored = on_one_pattern([share, mirror, stored])
    return _with_values(share, np.where(stored.data, share.data, mirror.data))


def as_share(matrix: Any, name: str) -> csc_array:
    """Any square array as a float64 or complex128 csc_array with sorted, distinct rows."""
    if not issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError(f"{name} is not a matrix: {error}") from None
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} does not hold numbers. Pass a SciPy sparse or NumPy array.")
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name} has shape {shape}. It must be square, with at least one row.")
    dtype = complex if matrix.dtype.kind == "c" else float
    if not isinstance(matrix, csc_array):
        matrix = csc_array(matrix if issparse(matrix) else matrix.astype(dtype, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix.astype(dtype, copy=False)  # Done any earlier, this sorts the caller's arrays.


def whole_columns(part: csc_array, comm: "Communicator", name: str) -> csc_array:
    """A share of the sum of the ranks' parts: `part` itself, unless ranks split a column.

    Stored zeros stay, and all shares are complex if one part is. Collective.
    """
    if comm.size == 1:
        return part
    n, is_filled = part.shape[0], part.indptr[1:] > part.indptr[:-1]
    most, least, is_complex = comm.max(np.array([n, -n, part.dtype.kind == "c"]))
    if most != -least:
        raise InputError(
            f"{name} is {-least} x {-least} on one rank and {most} x {most} on another. "
            "Every rank's share must have the shape of the whole matrix."
        )
    part = part.astype(complex if is_complex else float, copy=False)
    if np.count_nonzero(comm.max(is_filled)) == comm.sum(np.count_nonzero(is_filled)):
        return part
    outgoing, cuts = {}, np.arange(comm.size + 1) * n // comm.size
    for rank in np.flatnonzero(np.diff(part.indptr[cuts])).tolist():
        starts = part.indptr[cuts[rank] : cuts[rank + 1] + 1]
        entries = slice(starts[0], starts[-1])
        columns = np.arange(cuts[rank], cuts[rank + 1], dtype=np.int32).repeat(np.diff(starts))
        outgoing[rank] = [part.data[entries], part.indices[entries], columns]
    return _summed(comm.exchange(outgoing), part)


def _summed(parcels: dict[int, list[np.ndarray]], like: csc_array) -> csc_array:
    """The matrix of parcels of values, rows and columns."""
    if not parcels:
        return csc_array(like.shape, dtype=like.dtype)
    values, rows, columns = map(np.concatenate, zip(*parcels.values(), strict=True))
    return coo_array((values, (rows, columns)), shape=like.shape).tocsc()


def check_finite(share: csc_array, name: str) -> None:
    """Raise an error that names the first NaN or Inf."""
    with np.errstate(all="ignore"):
        if np.isfinite(share.data.sum()):
            return
    for entry in np.flatnonzero(~np.isfinite(share.data))[:1]:
        row, column = _place(share, entry)
        raise InputError(
            f"{name}: element ({row}, {column}), counted from 1, is {share.data[entry]}. "
            "Every element must be finite: check the calculation that made the matrix."
        )


def adjoint(share: csc_array, comm: "Communicator") -> csc_array:
    """This rank's columns of A^H. Collective."""
    if comm.size == 1:
        return share.T.tocsc().conj(copy=False)
    n, is_filled = share.shape[0], share.indptr[1:] > share.indptr[:-1]
    owner = comm.max(np.where(is_filled, np.int32(comm.rank), np.int32(-1)))
    unowned = np.flatnonzero(owner < 0)
    owner[unowned] = unowned * comm.size // n
    target, columns = owner[share.indices], _columns(share)
    # Sorting short integers takes one pass, whatever the number of ranks.
    by_rank = np.argsort(target.astype(np.min_scalar_type(comm.size)), kind="stable")
    outgoing = {
        rank: [share.data[chosen].conj(), columns[chosen], share.indices[chosen]]
        for rank, chosen in enumerate(np.split(by_rank, np.bincount(target).cumsum()))
        if len(chosen)
    }
    return _summed(comm.exchange(outgoing), share)


def on_one_pattern(matrices: Sequence[csc_array]) -> list[csc_array]:
    """The matrices with zeros added so that all store the same places. Stored zeros stay."""
    first = matrices[0]
    if all(
        np.array_equal(first.indptr, other.indptr) and np.array_equal(first.indices, other.indices)
        for other in matrices[1:]
    ):
        return list(matrices)
    # SciPy's sum drops zeros, so add one flag bit for each matrix in place of its values.
    flags = [_with_values(m, np.full(m.nnz, 1 << k, np.uint8)) for k, m in enumerate(matrices)]
    union = sum(flags[1:], flags[0])
    padded = []
    for k, matrix in enumerate(matrices):
        values = np.zeros(union.nnz, matrix.dtype)
        values[(union.data & (1 << k)) != 0] = matrix.data
        padded.append(_with_values(union, values))
    return padded


def _passes_probe(share: csc_array, comm: "Communicator") -> bool:
    """Whether A x = A^H x to rounding, for a random x that weighs every element about equally."""
    x = np.random.default_rng(0).uniform(-1, 1, share.shape[0])
    x += np.sign(x)
    with np.errstate(all="ignore"):
        mirrored, difference = (share.T @ x).conj(), share @ x
        difference -= mirrored
        scale, worst = comm.max(np.abs(mirrored).max()), np.abs(comm.sum(difference)).max()
        return bool(np.isfinite(scale) and worst <= _ROUNDING * scale)


def _only_triangle(share: csc_array, comm: "Communicator") -> str | None:
    """Which side of the diagonal holds all the entries off it, "lower" or "upper", if one does."""
    filled = np.flatnonzero(share.indptr[1:] > share.indptr[:-1])
    above = (share.indices[share.indptr[filled]] < filled).any()
    below = (share.indices[share.indptr[filled + 1] - 1] > filled).any()
    above, below = comm.max(np.array([above, below], int))
    if above == below:
        return None
    return "upper" if above else "lower"


def _judge_asymmetry(
    matrix: csc_array, mirror: csc_array, comm: "Communicator", name: str
) -> list[str]:
    """A note on how far A is from A^H, which has the same pattern; an error if it is too far."""
    with np.errstate(over="ignore"):
        difference = np.abs(matrix.data - mirror.data)
        sizes = [each.max(initial=0.0) for each in (difference, np.abs(matrix.data))]
    largest, scale = comm.max(np.array(sizes))
    kind = "Hermitian" if matrix.dtype.kind == "c" else "symmetric"
    if largest > _GLOBAL_LIMIT * scale and (
        fault := _worst_fault(matrix, mirror, difference, comm)
    ):
        _, row, column, value, mirrored = fault
        cause = "on the diagonal, which must be real"
        if row != column:
            cause = f"but element ({column}, {row}) is {np.conj(mirrored):.6g}"
        raise InputError(
            f"{name} is not {kind}: element ({row}, {column}), counted from 1, is {value:.6g} "
            f"{cause}. Check that it is the right matrix and is complete; if it is, pass its "
            f"{kind} part (A + A^H)/2."
        )
    if largest <= _SILENT * scale:
        return []
    return [f"{name} is {kind} only to {largest:.1e}; it was symmetrised as (A + A^H)/2."]


def _worst_fault(
    matrix: csc_array, mirror: csc_array, difference: np.ndarray, comm: "Communicator"
) -> tuple[Any, ...] | None:
    """The largest difference beyond the limits, its row and column, and the two values."""
    columns, scale = _columns(matrix), np.zeros(matrix.shape[0])
    with np.errstate(over="ignore"):
        np.maximum.at(scale, columns, np.maximum(np.abs(matrix.data), np.abs(mirror.data)))
    scale = comm.max(scale)
    root = np.sqrt(scale)
    allowed = _LOCAL_LIMIT * root[matrix.indices] * root[columns] + _GLOBAL_LIMIT * scale.max()
    faults = np.flatnonzero(difference > allowed)
    worst = None
    if faults.size:
        entry = faults[np.argmax(difference[faults])]
        worst = (difference[entry], *_place(matrix, entry), matrix.data[entry], mirror.data[entry])
    return max(filter(None, comm.allgather(worst)), key=lambda fault: fault[:3], default=None)


def _triangle_note(name: str, triangle: str) -> str:
    return f"{name} holds only its {triangle} triangle; the other was filled in by symmetry."


def _without_zeros(share: csc_array) -> csc_array:
    if share.data.all():
        return share
    share = share.copy()
    share.eliminate_zeros()
    return share


def _with_values(pattern: csc_array, values: np.ndarray) -> csc_array:
    return csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _columns(share: csc_array) -> np.ndarray:
    return np.repeat(np.arange(share.shape[1], dtype=share.indices.dtype), np.diff(share.indptr))


def _place(share: csc_array, entry: Any) -> tuple[int, int]:
    """Row and column of a stored entry, from 1."""
    return int(share.indices[entry]) + 1, int(np.searchsorted(share.indptr, entry, side="right"))
