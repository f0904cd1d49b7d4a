"""The one interface of the block engine and the dense engine.

Every matrix is real and symmetric, and its columns are spread over the ranks. It has two forms. A
`Matrix` is multiplied with other matrices, in its own precision and with screening. `Rows` are
multiplied with vectors, in float64 and exactly. All methods are collective.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, Protocol, TypeVar

import numpy as np
import scipy.sparse

from . import tall
from .cost import matrix_bytes
from .layout import Layout
from .memory import aligned


class Matrix(Protocol):
    """Only its engine looks inside it. The operands of one operation have one precision."""

    @property
    def dtype(self) -> np.dtype: ...


M = TypeVar("M", bound=Matrix)
Terms = Sequence[tuple[float, M]]
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
Term = tuple[float, np.ndarray]
Arrays = dict[str, np.ndarray]


class Journal(Protocol):
    """Where the finished panels of the stage in hand are kept."""

    def open_batches(self, job: bytes) -> list[Arrays]:
        """Collective. Begin a job, and return this rank's deal of the batches saved for it."""

    def save_batch(self, arrays: Arrays) -> None:
        """Not collective."""


class Operator(ABC):
    """Anything that multiplies a block of vectors: a C-ordered array of this rank's rows."""

    layout: Layout

    @abstractmethod
    def multiply(
        self,
        vectors: np.ndarray,
        alpha: float,
        keep: float,
        out: np.ndarray,
        beta: float = 0,
        plus: Term | None = None,
    ) -> None:
        """out = keep * out + alpha * self @ vectors + beta * vectors + plus[0] * plus[1]

        With `keep` = 0, `out` may hold anything.
        """

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        out = aligned(len(vectors), vectors.shape[1], vectors.dtype)
        self.multiply(vectors, 1.0, 0.0, out)
        return out


class Rows(Operator):
    """This rank's rows of a matrix, in float64."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """How many numbers this rank multiplies a vector with."""

    @abstractmethod
    def local(self) -> scipy.sparse.csr_array:
        """A copy of the rows, as a SciPy matrix with the engine's column numbers."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """This rank's part of the diagonal."""

    @abstractmethod
    def largest(self, scale: np.ndarray | None = None) -> float:
        """The largest magnitude of any element of diag(scale) self diag(scale)."""

    @abstractmethod
    def row_dots(self, other: "Rows") -> np.ndarray:
        """This rank's part of the diagonal of self @ other."""

    @abstractmethod
    def plus(self, factor: float, other: "Rows") -> "Rows":
        """self + factor * other"""

    @abstractmethod
    def cut(self, pattern: "Rows", scale: np.ndarray | None = None) -> tuple["Rows", float]:
        """The elements where `pattern` has ones, and what `largest` would say of the others."""

    def times(self, factor: float) -> "Rows":
        scaled = self.plus(0, self)
        scaled.rescale(factor)
        return scaled

    def without_small(self, threshold: float) -> Operator:
        """A faster operator, whose elements may be off by `threshold`."""
        return self

    @abstractmethod
    def rescale(self, factor: float, scale: np.ndarray | None = None) -> None:
        """self = factor diag(scale) self diag(scale). `scale` has all n numbers."""

    @abstractmethod
    def share(self) -> scipy.sparse.csc_array:
        """An n x n matrix with only this rank's columns, in the user's numbering."""


class Factor(ABC, Generic[M]):
    """A matrix Z with Z^T S Z = I, which takes the place of the paper's S^-1/2."""

    @abstractmethod
    def to_orthonormal(self, rows: Rows, threshold: float, dtype: np.dtype) -> M:
        """Z^T rows Z, in that precision. The factor chooses the precision of the work."""

    @abstractmethod
    def from_orthonormal(self, matrix: M, threshold: float) -> M:
        """Z matrix Z^T"""

    @abstractmethod
    def times(self, vectors: np.ndarray, threshold: float | None = None) -> np.ndarray:
        """Z vectors, in their precision. Without a `threshold`, a sparse Z is good to about 1%."""

    @abstractmethod
    def transpose_times(self, vectors: np.ndarray, threshold: float | None = None) -> np.ndarray:
        """The transpose of the map of `times`, exactly."""


class ExactFactor(Factor[M]):
    """A factor with no error but rounding."""

    @abstractmethod
    def inverse(self, dtype: np.dtype = DOUBLE) -> M:
        """S^-1 = Z Z^T"""


class Eigenbasis(ABC):
    """All solutions of H c = e S c, with c^T S c = 1."""

    #: In ascending order, on every rank.
    energies: np.ndarray
    #: The largest row norms of C^T S C - I and of C^T H C - diag(energies).
    skew: float
    residual: float

    @abstractmethod
    def vectors(self, numbers: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Those eigenvectors, as a block."""

    @abstractmethod
    def matrix(self, values: np.ndarray) -> Rows:
        """sum(values[i] c_i c_i^T)"""

    @abstractmethod
    def apply(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """sum(values[i] c_i c_i^T) vectors"""

    @abstractmethod
    def error(self, values: np.ndarray) -> float:
        """The error of `matrix(values)` relative to its size, to first order in the residuals."""


class Meter:
    """Counts the matrix products that are made on a layout, and shows their progress."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        #: This rank's count of floating-point operations in matrix products, and their time.
        self.flop = 0.0
        self.kernel_seconds = 0.0
        #: Told the finished fraction of the operation in hand.
        self.progress: Callable[[float], None] = lambda fraction: None

    @contextmanager
    def counted(self, flop: float) -> Iterator[None]:
        """Book the block as matrix products of `flop` operations on all ranks together."""
        start = time.perf_counter()
        yield
        self.flop += flop / self.layout.comm.size
        self.kernel_seconds += time.perf_counter() - start
        self.progress(1.0)

    @contextmanager
    def part_of_progress(self, start: float, stop: float) -> Iterator[None]:
        """Let the block's operations fill only this part of the bar; none, if it is empty."""
        whole = self.progress
        self.progress = lambda done: whole(start + done * (stop - start)) if stop > start else None
        try:
            yield
        finally:
            self.progress = whole


class Engine(Meter, ABC, Generic[M]):
    """Products and sums of symmetric matrices that commute, so that results are symmetric too.

    `threshold` is the screening threshold: contributions of a smaller norm may be left out.
    """

    #: Whether a threshold saves work. If not, thresholds are ignored and only rounding errs.
    screens: bool
    journal: Journal | None = None

    @property
    def columns(self) -> slice:
        """The columns whose values `diagonal` returns on this rank."""
        return self.layout.own

    @abstractmethod
    def distribute(self, share: scipy.sparse.csc_array) -> Rows:
        """Take in a matrix in the user's numbering, whichever ranks hold its columns."""

    @abstractmethod
    def load(self, rows: Rows, threshold: float, dtype: np.dtype) -> M:
        """The rows as a matrix of that precision."""

    @abstractmethod
    def identity(self, dtype: np.dtype) -> M:
        """I"""

    @abstractmethod
    def cast(self, matrix: M, dtype: np.dtype) -> M:
        """The matrix in that precision: itself, if it has it already."""

    def operator(self, matrix: M, threshold: float) -> Operator:
        """The fastest operator on vectors, if elements may be off by `threshold`."""
        return self.unload(matrix, threshold)

    @abstractmethod
    def unload(self, matrix: M, threshold: float) -> Rows:
        """The matrix without the elements up to `threshold`."""

    @abstractmethod
    def product(
        self,
        a: M,
        b: M,
        threshold: float,
        alpha: float = 1,
        plus: Terms[M] = (),
        shift: float = 0,
    ) -> M:
        """alpha a b + sum(factor * term for factor, term in plus) + shift I"""

    def averaged_product(
        self,
        a: M,
        b: M,
        threshold: float,
        alpha: float = 1,
        plus: Terms[M] = (),
        shift: float = 0,
    ) -> M:
        """`product` with (a b + b a) / 2, which keeps a long recurrence stable."""
        return self.product(a, b, threshold, alpha, plus, shift)

    @abstractmethod
    def combine(self, terms: Terms[M], threshold: float, shift: float = 0) -> M:
        """sum(factor * term for factor, term in terms) + shift I, for at least one term."""

    @abstractmethod
    def sandwich(self, outer: M, inner: M, threshold: float) -> M:
        """outer inner outer; these two need not commute."""

    @abstractmethod
    def plus_outer(self, matrix: M, left: np.ndarray, right: np.ndarray, threshold: float) -> M:
        """matrix + left right^T, for two blocks of vectors with a symmetric product."""

    @abstractmethod
    def outer(self, block: np.ndarray, other: np.ndarray | None = None) -> M:
        """C C^T of a block of vectors C, or (C D^T + D C^T) / 2 with another one."""

    @abstractmethod
    def mirror_product(self, a: M, b: M, threshold: float, least: float) -> M:
        """X[i, j] X[j, i] for X = a b, which is symmetric even if a and b do not commute.

        Both have just been loaded. Elements of the result below `least` may be left out.
        """

    def orthonormalise(self, block: np.ndarray) -> np.ndarray | None:
        """Orthonormal vectors with the same span, in the same precision.

        The result is None if the vectors are linearly dependent, or not finite.
        """
        with self.part_of_progress(0, 0), self.counted(2 * self.layout.n * block.shape[1] ** 2):
            return tall.orthonormalise(self.layout, block)

    @abstractmethod
    def inverse_factor(
        self, rows: Rows, shift: float = 0, dtype: np.dtype = DOUBLE
    ) -> ExactFactor[M] | None:
        """The exact factor of rows + shift I. It is full, so an engine that screens has none.

        Raises LinAlgError on all ranks if the matrix is not positive definite.
        """

    @abstractmethod
    def eigh(self, h: Rows, s: Rows | None = None, factor: Factor | None = None) -> Eigenbasis:
        """Diagonalise by LAPACK. The `inverse_factor` of S, if it is at hand, is not made again.

        Raises LinAlgError on all ranks if S is not positive definite.
        """

    @abstractmethod
    def diagonal(self, matrix: M) -> np.ndarray:
        """The diagonal, for `columns`."""

    @abstractmethod
    def diagonal_of_square(self, matrix: M) -> np.ndarray:
        """That of matrix @ matrix, for `columns`."""

    @abstractmethod
    def product_traces(self, matrix: M, others: Sequence[M]) -> np.ndarray:
        """Tr(matrix @ other) for each of the others."""

    @abstractmethod
    def size_in_bytes(self, matrix: M) -> int:
        """What the matrix takes on all ranks together."""

    def bytes_for(self, fill: float, dtype: np.dtype) -> float:
        """About what a matrix takes that has this fraction of its blocks."""
        return matrix_bytes(self.screens, self.layout.n, fill, dtype)

    @abstractmethod
    def dump(self, matrix: M) -> Arrays:
        """This rank's part, for a file."""

    @abstractmethod
    def restore(self, parts: Sequence[Arrays], dtype: np.dtype) -> M:
        """The matrix from its dumped parts, however those are dealt out to the ranks."""

    def trace(self, matrix: M) -> float:
        return float(self.layout.comm.sum(self.diagonal(matrix).sum()))


class ScreeningEngine(Engine[M]):
    """It can also run a whole recurrence on a few columns at a time, within a pattern."""

    screens = True

    @abstractmethod
    def recurrence(self, a: M, steps: np.ndarray, mask: M | None) -> M:
        """The last of the matrices X' = alpha a X + beta X + gamma X_before + delta I, from X = 0.

        `steps` has a row (alpha, beta, gamma, delta, threshold) for each. None is stored.
        """

    @abstractmethod
    def recurrence_traces(self, a: M, steps: np.ndarray, mask: M | None) -> np.ndarray:
        """[step, 0] is Tr(X' X') and [step, 1] is Tr(X' X), for the steps of `recurrence`."""
