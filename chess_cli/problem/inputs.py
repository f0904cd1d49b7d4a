"""The user's matrices, checked and cut into the ranks' shares."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..errors import InputError
from ..hermitian import add_missing_mirrors, as_share, make_hermitian, whole_columns
from ..parallel.communicator import Communicator
from ..parallel.copies import refuse_unequal_copies
from ..runtime.run import Run
from .entries import FORMATS, Entries

#: An n x n matrix with only this rank's columns.
Share: TypeAlias = scipy.sparse.csc_array
# Indices are 32-bit integers in the kernels, and a complex matrix has twice the rows there.
MAX_SIZE = 2**30 - 32
# Some programs store the tails of Gaussians down to 1e-45. Screening drops those below this part of
# the largest entry at once, so they must not count in a forecast.
_NEGLIGIBLE, _SAMPLED = 1e-9, 100_000
# Below this tolerance, what is negligible falls in proportion.
_USUAL_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Pattern:
    #: Ones wherever the user's matrix, or its transpose, stores an entry. Stored zeros count.
    share: Share
    given: Entries
    was_symmetric: bool
    #: Whether it is H's own, so that results come back entry for entry as H was passed.
    is_of_h: bool
    #: This rank, the number of ranks, and whether they passed shares.
    split: tuple[int, int, bool]


@dataclass(frozen=True)
class Inputs:
    n: int
    #: The spin channels of H, or of the matrix that a function is applied to.
    channels: list[Share]
    #: One for each spin that it was given for, all alike; none for the identity.
    overlaps: list[Share]
    #: The result's, for each spin channel. With only a buffer pattern, it is that one.
    pattern: list[Pattern] | None
    buffer_pattern: Share | None
    #: Whether results are complex arrays.
    is_complex: bool
    #: The engine's rows for each of the user's, and its copies of each eigenvalue: 2 where there
    #: are imaginary parts, since the engines are real.
    copies: int
    #: The entries of each of `matrices` that are not negligible, on all ranks together.
    entries: list[int]
    #: All that the first channel stores.
    nnz: int

    @property
    def matrices(self) -> list[Share]:
        return self.channels + self.overlaps

    @property
    def size(self) -> int:
        return self.n * self.copies


def channels_of(matrix: Any) -> list[Any]:
    """One matrix, or the two of a sequence of spin channels."""
    if isinstance(matrix, list | tuple) and matrix and all(_is_matrix(m) for m in matrix):
        if len(matrix) > 2:
            raise InputError(f"There are {len(matrix)} spin channels. Give one or two.")
        return list(matrix)
    return [matrix]


def _is_matrix(item: Any) -> bool:
    return scipy.sparse.issparse(item) or (isinstance(item, np.ndarray) and item.ndim == 2)


def accept(
    run: Run,
    matrix: Any,
    overlap: Any = None,
    pattern: Any = None,
    buffer_pattern: Any = None,
    name: str = "H",
    known: Iterable[Pattern] = (),
) -> Inputs:
    """Collective. The Hermitian matrices that the user meant, or an error that says why not.

    A pattern that is among those `known` from an earlier call is not examined again.
    """
    is_of_h = isinstance(pattern, str) and name == "H"
    if is_of_h and pattern != "hamiltonian":
        raise InputError(f'pattern is {pattern!r}. Give a matrix, or "hamiltonian".')
    comm, channels = run.comm, channels_of(matrix)
    names = [name] if len(channels) == 1 else [f"{name} (spin up)", f"{name} (spin down)"]
    with run.timed("input"):
        named = list(zip(channels, names, strict=True))
        shares = [_hermitian(run, *each, name, is_of_h) for each in named]
        overlaps = [] if overlap is None else channels_of(overlap)
        overlaps = [_hermitian(run, each, "S", name, is_of_h) for each in overlaps]
        buffer = None
        if buffer_pattern is not None:
            bounding = _pattern(run, buffer_pattern, "--buffer-pattern", name)
            buffer = bounding.share
        if is_of_h:
            pattern = []
            for each in named:
                pattern.append(_pattern(run, *each, name, [*known, *pattern], is_of_h))
        elif pattern is not None:
            pattern = [_pattern(run, pattern, "--pattern", name, known)] * len(shares)
        elif buffer is not None:
            pattern = [bounding] * len(shares)
    if len(overlaps) == 2 and comm.max(int((overlaps[0] != overlaps[1]).nnz > 0)):
        raise InputError("The overlap has two spin channels that differ. Give one overlap.")
    if buffer is not None and not (run.options.is_auto or run.options.follows_paper):
        raise InputError(
            f"--buffer-pattern bounds the recursion of the series, which --method "
            f"{run.options.method} does not use. Leave out one of the two."
        )
    complex_shares = [share for share in shares + overlaps if share.dtype.kind == "c"]
    imaginary = any(share.data.imag.any() for share in complex_shares)
    entries = [significant_entries(share, run.tolerance) for share in shares + overlaps]
    imaginary, nnz, *entries = comm.sum(np.array([imaginary, shares[0].nnz, *entries])).tolist()
    n, copies = shares[0].shape[0], 2 if imaginary else 1
    return Inputs(n, shares, overlaps, pattern, buffer, bool(complex_shares), copies, entries, nnz)


def significant_entries(share: Share, tolerance: float) -> int:
    """About how many entries will take part in products, from a sample of them."""
    sizes = np.abs(share.data[:: share.nnz // _SAMPLED + 1])
    least = _NEGLIGIBLE * min(tolerance / _USUAL_TOLERANCE, 1) * sizes.max(initial=0)
    kept = np.count_nonzero(sizes > least)
    return round(share.nnz * kept / max(len(sizes), 1))


def _hermitian(run: Run, matrix: Any, name: str, first: str, expects_triangle: bool) -> Share:
    part = _own_part(run, matrix, name, first)
    share, notes = make_hermitian(part, run.comm, name, notes_triangle=not expects_triangle)
    for note in notes:
        run.warn(note)
    return share


def _pattern(
    run: Run,
    matrix: Any,
    name: str,
    first: str,
    known: Iterable[Pattern] = (),
    is_of_h: bool = False,
) -> Pattern:
    comm, matrix = run.comm, channels_of(matrix)[0]
    split = comm.rank, comm.size, bool(run.options.distributed)
    with comm.together():
        if getattr(matrix, "format", None) not in FORMATS or matrix.ndim != 2:
            if is_of_h:
                raise InputError(
                    f'pattern="hamiltonian" returns the entries that {name} stores, so that must '
                    "be a SciPy csc, csr or coo array. Convert it, or leave out the pattern."
                )
            matrix = as_share(matrix, name)
    for pattern in known:
        alike = (pattern.is_of_h, pattern.split, pattern.given.shape[0]) == (is_of_h, split, run.n)
        if comm.min(int(alike and pattern.given.are_those_of(matrix))):
            break
    else:
        given = Entries.of(matrix)
        ones = _own_part(run, given.with_values(np.ones(matrix.nnz)), name, first)
        if is_of_h:
            _refuse_repeats(ones := whole_columns(ones, comm, name), comm, name)
        closed = add_missing_mirrors(ones, comm)
        closed.data[:] = 1  # Entries that were repeated have added up.
        pattern = Pattern(closed, given, not comm.sum(closed.nnz - ones.nnz), is_of_h, split)
    if not (pattern.was_symmetric or is_of_h):
        run.warn(f"{name} is not symmetric; its mirror image was added.")
    return pattern


def _refuse_repeats(counts: Share, comm: Communicator, name: str) -> None:
    """Repeated entries add up in H. If each got the element of K, they would add up there too."""
    with comm.together():
        for entry in np.flatnonzero(counts.data > 1)[:1]:
            row, column = counts.indices[entry] + 1, counts.indptr.searchsorted(entry, "right")
            raise InputError(
                f"{name} stores element ({row}, {column}), counted from 1, more than once, so the "
                "result cannot be returned entry for entry. Add up the repeated entries, and pass "
                "each element once, on one rank."
            )


def _own_part(run: Run, matrix: Any, name: str, first: str) -> Share:
    comm = run.comm
    with comm.together():
        share = as_share(matrix, name)
    n = share.shape[0]
    if run.n and n != run.n:
        raise InputError(
            f"{name} is {n} x {n}, but {first} is {run.n} x {run.n}. "
            "Give matrices of one system in one basis."
        )
    if n > MAX_SIZE:
        raise InputError(f"{name} has {n} rows, and the limit is {MAX_SIZE}.")
    run.n = n
    if comm.size == 1 or run.options.distributed:
        return share
    if not name.startswith("--"):  # A pattern's values mean nothing.
        refuse_unequal_copies(share, name, comm)
    return own_columns(share, comm)


def own_columns(whole: Share, comm: Communicator) -> Share:
    """This rank's share of a matrix that every rank has."""
    low, high = (whole.shape[1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    indptr = whole.indptr.clip(whole.indptr[low], whole.indptr[high])
    entries = slice(indptr[0], indptr[-1])
    return Share((whole.data[entries], whole.indices[entries], indptr - indptr[0]), whole.shape)
