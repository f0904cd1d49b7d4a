"""What the direct engine asks of a library of sparse factorisations."""

from typing import NamedTuple, Protocol

import numpy as np

from ...errors import OverlapError

ADVICE = "On x86-64 Linux, install chess-cli with the extra `direct`, which brings Pardiso."
TOO_LARGE = (
    "SciPy's SuperLU counts in 32 bits, and cannot factorise a matrix this large. "
    f"Leave out --method direct. {ADVICE}"
)


class Pattern(NamedTuple):
    """The upper triangle of a Hermitian matrix by rows, sorted, with the whole diagonal."""

    indptr: np.ndarray
    indices: np.ndarray

    @property
    def n(self) -> int:
        return len(self.indptr) - 1


class Size(NamedTuple):
    """Of a factor, as the symbolic analysis predicts it. Infinite if the library cannot make it."""

    entries: float
    #: Multiplications and additions of one factorisation, each complex one counted once.
    operations: float
    bytes: float


class Factorisation(Protocol):
    """A = L D L^H for one matrix after another, all of one pattern and type."""

    def size(self) -> Size: ...

    def factorise(self, values: np.ndarray) -> int | None:
        """The number of negative eigenvalues of D, or None if the factorisation broke down."""

    def solve(self, block: np.ndarray) -> np.ndarray:
        """A^-1 block"""

    def lower_solve(self, block: np.ndarray) -> np.ndarray:
        """L^-1 block, for a definite A = L L^H."""

    def upper_solve(self, block: np.ndarray) -> np.ndarray:
        """L^-H block, for a definite A = L L^H."""

    def release(self) -> None:
        """Give back the memory of the factor, and keep the analysis."""


class IndefiniteOverlap(OverlapError):
    """S has `directions` eigenvalues that are negative, or zero to rounding."""

    def __init__(self, message: str, directions: int = 0) -> None:
        super().__init__(message)
        self.directions = directions
