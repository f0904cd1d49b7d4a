"""The small interface behind which the block engine and its dense twin hide.

Every matrix is real and symmetric, and its columns are spread over the ranks. It has two forms. A
`Matrix` is multiplied with other matrices, in the working precision and with screening. `Rows` are
multiplied with vectors, in float64 and exactly. All methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from .layout import Layout
from .memory import aligned

Matrix = Any
Terms = Sequence[tuple[float, Matrix]]
Term = tuple[float, np.ndarray]
Arrays = dict[str, np.ndarray]


class Journal(Protocol):
    """Where the finished panels of the stage in hand are kept."""

    def open_batches(self, job: bytes) -> list[Arrays]:
        """Collective. Begin a job, and return this rank's deal of the batches saved for it."""

    def save_batch(self, arrays: Arrays) -> None:
        """Not collective."""


class Rows(ABC):
    """This rank's rows of a matrix."""

    layout: Layout

    @property
    @abstractmethod
    def entries(self) -> int:
        """How many numbers this rank multiplies a vector with."""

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
        out = aligned(*vectors.shape)
        self.multiply(vectors, 1.0, 0.0, out)
        return out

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

    def times(self, factor: float) -> "Rows":
        scaled = self.plus(0, self)
        scaled.rescale(factor)
        return scaled

    def without_small(self, floor: float) -> "Rows":
        """Rows that are faster to multiply, and may lack the elements below `floor`."""
        return self

    @abstractmethod
    def rescale(self, factor: float, scale: np.ndarray | None = None) -> None:
        """self = factor diag(scale) self diag(scale). `scale` has all n numbers."""

    @abstractmethod
    def share(self) -> scipy.sparse.csc_array:
        """An n x n matrix with only this rank's columns, in the user's numbering."""


class Algebra(ABC):
    """Products and sums of symmetric matrices that commute, so that results are symmetric too.

    `floor` is the screening threshold: contributions of a smaller norm may be left out.
    """

    name: str

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.dtype: np.dtype[Any] = np.dtype(np.float64)
        #: This rank's count of floating-point operations in matrix products, and their time.
        self.flop = 0.0
        self.kernel_seconds = 0.0
        #: Told the finished fraction of the operation in hand.
        self.progress: Callable[[float], None] = lambda fraction: None
        self.journal: Journal | None = None

    @contextmanager
    def part_of_progress(self, start: float, stop: float) -> Iterator[None]:
        """Let the block's operations fill only this part of the bar; none, if it is empty."""
        whole = self.progress
        self.progress = lambda done: whole(start + done * (stop - start)) if stop > start else None
        try:
            yield
        finally:
            self.progress = whole

    @property
    def columns(self) -> slice:
        """The columns whose values `column_dots` returns on this rank."""
        return self.layout.own

    @abstractmethod
    def distribute(self, share: scipy.sparse.csc_array) -> Rows:
        """Take in a matrix in the user's numbering, whichever ranks hold its columns."""

    @abstractmethod
    def load(self, rows: Rows, floor: float) -> Matrix:
        """The rows in the working precision."""

    @abstractmethod
    def unload(self, matrix: Matrix, floor: float) -> Rows:
        """The matrix without the elements up to `floor`."""

    @abstractmethod
    def product(
        self,
        a: Matrix,
        b: Matrix,
        floor: float,
        alpha: float = 1,
        plus: Terms = (),
        shift: float = 0,
    ) -> Matrix:
        """alpha a b + sum(factor * term for factor, term in plus) + shift I"""

    def averaged_product(
        self,
        a: Matrix,
        b: Matrix,
        floor: float,
        alpha: float = 1,
        plus: Terms = (),
        shift: float = 0,
    ) -> Matrix:
        """`product` with (a b + b a) / 2, which keeps a long recurrence stable."""
        return self.product(a, b, floor, alpha, plus, shift)

    @abstractmethod
    def combine(self, terms: Terms, floor: float, shift: float = 0) -> Matrix:
        """sum(factor * term for factor, term in terms) + shift I"""

    @abstractmethod
    def sandwich(self, outer: Matrix, inner: Matrix, floor: float) -> Matrix:
        """outer inner outer; these two need not commute."""

    @abstractmethod
    def diagonal(self, matrix: Matrix) -> np.ndarray:
        """The diagonal, for `columns`."""

    @abstractmethod
    def column_dots(self, matrices: Sequence[Matrix], others: Sequence[Matrix]) -> np.ndarray:
        """[i, j] is the diagonal of matrices[i] @ others[j], for `columns`."""

    @abstractmethod
    def size_in_bytes(self, matrix: Matrix) -> int:
        """What the matrix takes on all ranks together."""

    @abstractmethod
    def dump(self, matrix: Matrix) -> Arrays:
        """This rank's part, for a file."""

    @abstractmethod
    def restore(self, parts: Sequence[Arrays]) -> Matrix:
        """The matrix from its dumped parts, dealt out to the ranks in any way."""

    def product_traces(self, matrix: Matrix, others: Sequence[Matrix]) -> np.ndarray:
        """Tr(matrix @ other) for each of the others."""
        return self.layout.comm.sum(self.column_dots([matrix], others)[0].sum(axis=1))

    def trace(self, matrix: Matrix) -> float:
        return float(self.layout.comm.sum(self.diagonal(matrix).sum()))
