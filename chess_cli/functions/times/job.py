"""A function to be applied to vectors, and what its methods return."""

from dataclasses import dataclass

import numpy as np

from ...problem.accuracy import ratio
from ...problem.space import Space
from ..support import Support
from .columns import Columns
from .product import Product


@dataclass(frozen=True)
class Job:
    space: Space
    columns: Columns
    products: list[Product]


def relative(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each vector's error over its largest element, which may itself be too large by that error."""
    pairs = zip(errors.tolist(), sizes.tolist(), strict=True)
    return np.array([ratio(error, max(size - error, 0)) for error, size in pairs])


@dataclass(frozen=True)
class SpinSolution:
    block: np.ndarray
    support: Support
    #: One for each vector, in the tolerance's terms.
    errors: np.ndarray
    degree: int = 0
    polynomial_error: float = 0.0
    #: Whether what is left is rounding, which no other attempt would lower.
    is_final: bool = False


@dataclass(frozen=True)
class Solution:
    spins: list[SpinSolution]
    tolerance: float

    @property
    def excess(self) -> float:
        errors = [min(each.errors.max(), 1) for each in self.spins if not each.is_final]
        return float(max(errors, default=0) / self.tolerance)
