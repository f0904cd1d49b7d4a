"""A function to be applied to vectors, and what its methods return."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...problem.accuracy import ratio
from ...problem.space import Space
from ..job import Spin
from ..operand import Operand
from ..support import Support
from .bounds import Bounds
from .columns import Columns


class Product:
    """f(M) V for one spin, as D f(D M D) D V with the operand's equilibration D."""

    def __init__(self, spin: Spin, columns: Columns) -> None:
        self._spin, self.columns, self.bounds = spin, columns, Bounds(spin)
        #: The least ratio of a result's largest element to its vector's that an attempt has shown.
        self.gain = np.inf

    @property
    def operand(self) -> Operand:
        return self._spin.operand

    def times_d(self, block: np.ndarray) -> np.ndarray:
        d = self.operand.equilibration
        return block if d is None else block * d[self.operand.rows.layout.own, None]

    @cached_property
    def start(self) -> np.ndarray:
        """D V"""
        return self.times_d(self.columns.block)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The largest element of each vector of `start`."""
        return self.columns.largest(self.start)

    @cached_property
    def norms(self) -> np.ndarray:
        return self.columns.norms(self.start)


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
