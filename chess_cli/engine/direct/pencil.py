"""H and S as SciPy holds them, with products, and with factors whose inertia is checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import MachineError
from . import library
from .interface import Factorisation, Pattern
from .operator import Operator, single_of

Action = Callable[[np.ndarray], np.ndarray]

# A random vector has about 1 / sqrt(n) of any direction. That all of four have less than this part
# of it happens once in 10^8 times.
_PROBES, _LEAST_SHARE = 4, 0.01
_MOST_POWER_STEPS = 8
# The upper triangles of two matrices with this many entries still have 32-bit indices together.
_MOST_ENTRIES = 2**31 - 1


@dataclass(frozen=True)
class Factor:
    """M = L D L^H, near to a Hermitian A. It lasts until the next factor of its kind is made."""

    _library: Factorisation
    #: The library has factorised A with its rows and columns multiplied by this.
    _scale: np.ndarray
    dtype: np.dtype
    #: How many eigenvalues of M are negative.
    negative: int
    #: The spectral radius of I - M^-1 A. Below 1, nothing between M and A is singular, so the two
    #: have the same inertia.
    error: float = math.inf

    def __str__(self) -> str:
        return f"{self.negative} negative pivots in {self.dtype.name}, error {self.error:.1g}"

    def solve(self, block: np.ndarray) -> np.ndarray:
        """M^-1 block"""
        return np.asarray(self._scale * self._library.solve(self._scale * block))

    def lower_solve(self, block: np.ndarray) -> np.ndarray:
        """L^-1 block, for a definite M = L L^H."""
        return self._library.lower_solve(self._scale * block)

    def upper_solve(self, block: np.ndarray) -> np.ndarray:
        """L^-H block, for a definite M = L L^H."""
        return np.asarray(self._scale * self._library.upper_solve(block))


class SparsePencil:
    """It takes over the symbolic analyses of an `earlier` pencil that has the same pattern."""

    def __init__(
        self, hamiltonian: Any, overlap: Any, threads: int, earlier: "SparsePencil | None" = None
    ) -> None:
        self.n, self.threads = hamiltonian.shape[0], threads
        self.has_overlap = overlap is not None
        h = _by_rows(hamiltonian)
        s = _by_rows(overlap if self.has_overlap else scipy.sparse.eye_array(self.n))
        self.hamiltonian, self.overlap = Operator(h, threads), Operator(s, threads)
        self.dtype = np.result_type(h.dtype, s.dtype)
        self.pattern, self._h, self._s = _upper_triangles(h, s)
        diagonal = np.abs(s.diagonal())
        #: Gives S a unit diagonal.
        self.scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
        if np.ptp(self.scale) or self.scale[0] != 1:
            weights = np.repeat(self.scale, np.diff(self.pattern.indptr))
            weights *= self.scale[self.pattern.indices]
            self._h *= weights
            self._s *= weights
        #: The largest element of H in that basis.
        self.largest = float(np.abs(self._h).max())
        self._analyses: dict[tuple[np.dtype, bool], Factorisation] = {}
        if earlier and all(map(np.array_equal, earlier.pattern, self.pattern)):
            self.pattern = earlier.pattern
            self._analyses = {
                key: each
                for key, each in earlier._analyses.items()
                if key[0].kind == self.dtype.kind
            }

    def precision(self, single: bool) -> np.dtype:
        return single_of(self.dtype) if single else self.dtype

    def analysis(self, single: bool, definite: bool = False) -> Factorisation:
        key = self.precision(single), definite
        if key not in self._analyses:
            self._analyses[key] = library.analyse(self.pattern, *key, self.threads)
        return self._analyses[key]

    def random_vectors(self, count: int, seed: int) -> np.ndarray:
        """Their covariance is the identity."""
        parts = 2 if self.dtype.kind == "c" else 1
        numbers = np.random.default_rng(seed).standard_normal((self.n, parts * count))
        return (numbers / math.sqrt(parts)).view(self.dtype)

    def shifted(self, shift: float, single: bool) -> Factor | None:
        """Of H - shift S."""
        values = self._s * -shift
        values = np.add(values, self._h, out=values if values.dtype == self.dtype else None)
        return self._factor(values, lambda x: self.hamiltonian(x) - shift * self.overlap(x), single)

    def cholesky(self, single: bool) -> Factor | None:
        """Of S, or None if that is not positive definite in this precision."""
        factor = self._factor(self._s, self.overlap, single, definite=True)
        return None if factor is None or factor.negative else factor

    def lowered_overlap(self, threshold: float) -> Factor | None:
        """Of S less `threshold` times its diagonal."""
        values, diagonal = self._s.copy(), threshold / self.scale[:, None] ** 2
        values[self.pattern.indptr[:-1]] -= threshold
        return self._factor(values, lambda x: self.overlap(x) - diagonal * x, False)

    def _factor(
        self, values: np.ndarray, exact: Action, single: bool, definite: bool = False
    ) -> Factor | None:
        dtype, analysis = self.precision(single), self.analysis(single, definite)
        for key, other in self._analyses.items():
            if key[1] == definite and other is not analysis:
                other.release()
        # Numbers of order 1 stay clear of float32's underflow, whatever the unit of energy.
        unit = 1.0 if definite else 4.0 ** round(math.log(np.abs(values).max() or 1, 4))
        values = np.multiply(
            values, 1 / unit, out=np.empty(len(values), dtype), casting="same_kind"
        )
        negative = analysis.factorise(values)
        if negative is None or (definite and negative):
            return None
        scale = (self.scale / math.sqrt(unit)).astype(np.finfo(dtype).dtype)[:, None]
        factor = Factor(analysis, scale, dtype, negative)
        return Factor(analysis, scale, dtype, negative, self._error(factor, exact))

    def _error(self, factor: Factor, exact: Action) -> float:
        """By power iteration. It counts only once so little is left of the probes that no direction
        can have kept its length."""
        scale = self.scale[:, None]
        block, left = scale * self.random_vectors(_PROBES, 0), 1.0
        with np.errstate(all="ignore"):
            for step in range(_MOST_POWER_STEPS):
                block /= np.linalg.norm(block / scale)
                block -= factor.solve(exact(block))
                ratio = float(np.linalg.norm(block / scale))
                left *= ratio
                if not ratio or (step and left < _LEAST_SHARE / math.sqrt(self.n)):
                    return ratio
                if step and not ratio < 1:
                    break
        return math.inf


def _by_rows(matrix: Any) -> scipy.sparse.csr_array:
    if scipy.sparse.issparse(matrix) and matrix.format == "csc":
        matrix = matrix.T.conj(copy=False)
    rows = scipy.sparse.csr_array(matrix)
    if rows.dtype.kind == "c" and not rows.data.imag.any():
        rows = scipy.sparse.csr_array(
            (rows.data.real.copy(), rows.indices, rows.indptr), rows.shape
        )
    rows = rows.astype(complex if rows.dtype.kind == "c" else float, copy=False)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def _upper_triangles(
    h: scipy.sparse.csr_array, s: scipy.sparse.csr_array
) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The union of the patterns, stored zeros included, and each matrix's values on it."""
    n = h.shape[0]
    if max(h.nnz, s.nnz) + n > _MOST_ENTRIES:
        raise MachineError(
            "The sparse factorisation counts in 32 bits, and H or S has too many entries for it. "
            "Use --method nested."
        )
    union, uppers = 4 * scipy.sparse.eye_array(n, dtype=np.int8, format="csr"), []
    for bit, matrix in ((1, h), (2, s)):
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(matrix.indptr))
        upper = matrix.indices >= rows
        indptr = np.searchsorted(rows[upper], np.arange(n + 1, dtype=np.int32)).astype(np.int32)
        marks = np.full(indptr[-1], bit, np.int8)
        union = union + scipy.sparse.csr_array((marks, matrix.indices[upper], indptr), (n, n))
        uppers.append(upper)
    values = [np.zeros(union.nnz, matrix.dtype) for matrix in (h, s)]
    for bit, matrix, upper, out in zip((1, 2), (h, s), uppers, values, strict=True):
        out[union.data & bit > 0] = matrix.data[upper]
    pattern = Pattern(union.indptr.astype(np.int32), union.indices.astype(np.int32))
    return pattern, values[0], values[1]
