"""The places at which a user's sparse matrix stores entries, in the user's own order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

FORMATS = ("csc", "csr", "coo")


@dataclass(frozen=True, eq=False)
class Entries:
    """It has its own copies of the index arrays, which a caller may use again for other things."""

    kind: type
    shape: tuple[int, ...]
    arrays: tuple[np.ndarray, ...]
    is_compressed: bool

    @classmethod
    def of(cls, matrix: Any) -> "Entries":
        arrays = tuple(each.copy() for each in _index_arrays(matrix))
        return cls(type(matrix), matrix.shape, arrays, matrix.format != "coo")

    def are_those_of(self, matrix: Any) -> bool:
        alike = (type(matrix), matrix.shape) == (self.kind, self.shape)
        return alike and all(map(np.array_equal, self.arrays, _index_arrays(matrix)))

    def with_values(self, values: np.ndarray) -> Any:
        """A matrix of the user's kind, with these values in the order of the user's entries."""
        # The constructors would narrow the indices, so the arrays are put into an empty matrix.
        matrix, arrays = self.kind(self.shape), tuple(each.copy() for each in self.arrays)
        matrix.data = values
        if self.is_compressed:
            matrix.indices, matrix.indptr = arrays
        else:
            matrix.coords, matrix.has_canonical_format = arrays, False
        return matrix

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""
        return self.with_values(np.ones(len(self.arrays[0]), bool)).tocoo(copy=False).coords


def _index_arrays(matrix: Any) -> tuple[np.ndarray, ...]:
    if matrix.format == "coo":
        return matrix.coords
    return matrix.indices[: matrix.nnz], matrix.indptr
