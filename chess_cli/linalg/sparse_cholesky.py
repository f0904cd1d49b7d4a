"""The sparse Cholesky factor of S, in the precision that S needs, or what is wrong with S."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..engine.direct import Action, Factor, IndefiniteOverlap, SparsePencil, library
from .bounds import SINGULAR
from .shift_invert import largest_eigenvalue

# A factor in float32 serves up to this relative error. Vectors in float32 then stay orthogonal too.
_SINGLE_ERROR = 1e-3
#: Up to this error, a factor has the inertia of its matrix. The limit is 1; the rest is a margin
#: for the error's estimate.
TRUSTED = 0.4
# A few Lanczos steps find the largest eigenvalue to within this factor.
_MARGIN = 1.2
# The fast library's speed grows as this power of the threads.
_THREAD_SCALING = 0.75


class FactorCost(NamedTuple):
    seconds: float
    #: A forward and a backward solve, for each vector of a block.
    solve_seconds: float
    bytes: float


def factor_cost(pencil: SparsePencil, definite: bool = False) -> FactorCost:
    """In float32, from the symbolic analysis, which is kept, and rates measured on this host."""
    size = pencil.analysis(single=True, definite=definite).size()
    rates = library.rates(pencil.precision(single=True), library.is_fast())
    speedup = pencil.threads**_THREAD_SCALING if library.is_fast() else 1
    seconds = size.operations / rates.factorise + size.entries / rates.entries
    return FactorCost(seconds / speedup, 4 * size.entries / rates.solve / speedup, size.bytes)


class OverlapFactor:
    def __init__(
        self,
        pencil: SparsePencil,
        progress: Callable[[str], None],
        last: "OverlapFactor | None" = None,
    ) -> None:
        """It takes over the factor of the `last` one, if S is the same."""
        self._pencil, self._progress = pencil, progress
        #: S times a fixed vector. The matrix itself may have been changed in place by next time.
        self._signature: np.ndarray = pencil.overlap.rows @ pencil.random_vectors(1, 0)
        self._factor: Factor | None = None
        if last and np.array_equal(last._signature, self._signature):
            self._factor = last._factor

    def factor(self, single: bool = True) -> Factor:
        """One in float64 replaces one in float32, and stays."""
        pencil, factor = self._pencil, self._factor
        if factor and (single or factor.dtype == pencil.dtype):
            return factor
        self._progress("Factorising S")
        factor = pencil.cholesky(single=True) if single else None
        if factor is None or factor.error > _SINGLE_ERROR:
            factor = pencil.cholesky(single=False)
        if factor is None or factor.error > TRUSTED:
            raise _indefinite(pencil)
        self._factor = factor
        return factor

    @cached_property
    def bounds(self) -> Interval:
        """About those of S with a unit diagonal."""
        pencil, scale = self._pencil, self._pencil.scale[:, None]
        if not pencil.has_overlap:
            return Interval(1.0, 1.0)

        def largest(action: Action) -> float:
            return _MARGIN * largest_eigenvalue(action, pencil.random_vectors(1, 0))

        inverse = largest(lambda x: self.solve(x / scale) / scale)
        return Interval(1 / inverse, largest(lambda x: scale * pencil.overlap(scale * x)))

    @property
    def allows_single(self) -> bool:
        return not self._pencil.has_overlap or self.factor().dtype != self._pencil.dtype

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        """Y with Y^H Y at least R^H S^-1 R."""
        if not self._pencil.has_overlap:
            return residuals
        factor, size = self.factor(), np.abs(residuals).max() or 1.0
        whitened = factor.lower_solve(residuals / size).astype(residuals.dtype)
        return np.asarray(whitened * size * (1 + factor.error))

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self.factor().solve(block) if self._pencil.has_overlap else block

    def random_states(self, count: int, seed: int) -> np.ndarray:
        """Vectors with the covariance S^-1, which hold equally much of every level."""
        block = self._pencil.random_vectors(min(count, self._pencil.n), seed)
        return self.factor().upper_solve(block) if self._pencil.has_overlap else block


def defects(pencil: SparsePencil, threshold: float) -> int:
    """How many eigenvalues of S, with a unit diagonal, lie below the threshold or equal it."""
    nudge = SINGULAR
    while (factor := pencil.lowered_overlap(threshold + nudge)) is None or factor.error > TRUSTED:
        nudge *= 10
    return factor.negative


def _indefinite(pencil: SparsePencil) -> IndefiniteOverlap:
    count = max(defects(pencil, 0), 1)
    return IndefiniteOverlap(
        f"The overlap is not positive definite: {count} of its {pencil.n} eigenvalues "
        f"{'is' if count == 1 else 'are'} negative or zero to rounding. Check that S and H are not "
        "swapped, or remove nearly dependent functions from the basis.",
        count,
    )
