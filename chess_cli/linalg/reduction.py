"""The problem H c = e S c in an orthonormal basis:

    A = Z^T H Z,      Z^T S Z = I,      c = Z u

Z is the paper's S^-1/2, or any other factor of S^-1. All work on A is counted against a budget.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..choose import OVERSPENT, Budget
from ..engine.interface import DOUBLE, Factor, Matrix, Operator, Rows
from ..engine.shapes import BUNDLE
from ..errors import ToleranceError
from ..forecast import Costs
from ..problem.accuracy import Accuracy
from ..problem.pencil import Pencil
from .basis import Basis
from .inverse_root import BENIGN_CONDITION

#: Screening A below this gains nothing over the rounding of its products in float64.
LEAST_THRESHOLD = 1e-13
# An operator that is screened keeps about this part of the elements in its matrix's blocks.
_KEPT = 0.4
# The entries of A over those of H, in a minimal basis and in a real one.
_FILL_IN, _FILL_IN_A_REAL_BASIS = 2, 6
# Z and A together take this many products: with S^-1/2, and in float64 with Cholesky's factor.
_ROOT_PRODUCTS, _CHOLESKY_PRODUCTS = 7, 2.25
# In a real basis they take this many times the operations of the approximate inverse factor.
_CORRECTED = 9.0
# So many matrices are held beside A while it is made.
_MATRICES = 3


class ReductionCost(NamedTuple):
    """What Z and every spin's A will take."""

    seconds: float
    memory: float
    #: Those of one A.
    entries: float

    @classmethod
    def of(cls, costs: Costs, pencil: Pencil, basis: Basis, dtype: np.dtype) -> "ReductionCost":
        """Collective. On the engine that has these `costs`."""
        entries, spins = float(costs.n**2), len(pencil.hamiltonians)
        if costs.screens:
            fill_in = _FILL_IN_A_REAL_BASIS if basis.corrects_factor else _FILL_IN
            in_h = pencil.layout.comm.sum(pencil.hamiltonians[0].entries)
            entries = min(in_h * (fill_in if basis.overlap else 1), entries)
        fill = min(entries / _KEPT / costs.n**2, 1)
        if basis.overlap is None:
            seconds = 0.0
        elif costs.screens and basis.approximate_flop:
            seconds = costs.seconds_for(_CORRECTED * basis.approximate_flop, dtype)
        elif costs.screens or not basis.any_factor:
            seconds = _ROOT_PRODUCTS * costs.product_seconds(fill, dtype)
        else:
            seconds = _CHOLESKY_PRODUCTS * costs.product_seconds(1, DOUBLE)
        return cls(spins * seconds, (_MATRICES + spins) * costs.matrix_bytes(fill, dtype), entries)


class Reduction:
    """All methods are collective."""

    z: Factor

    def __init__(self, pencil: Pencil, basis: Basis, budget: Budget | None = None) -> None:
        """Nothing is made before `make` or `sharpen`."""
        self.pencil, self.basis = pencil, basis
        self._budget = budget or Budget(pencil.space.run, math.inf)
        #: A for each spin, and the threshold and precision that it was made with.
        self.matrices: dict[int, Matrix] = {}
        self.threshold, self.dtype = math.inf, DOUBLE
        #: The time of a check that is yet to come, where that may outweigh all the products.
        self.seconds_after = 0.0
        self._costs, self._flop = Costs.of(pencil.space), pencil.space.engine.flop

    def make(self, z: Factor, threshold: float, dtype: np.dtype, about: float = 0) -> None:
        """A = Z^T (H - about S) Z + about I, so an inexact Z moves levels near `about` least."""
        pencil, space = self.pencil, self.pencil.space
        self.z, self.threshold, self.dtype = z, threshold, dtype

        def reduced(h: Rows) -> Matrix:
            if not about:
                return z.to_orthonormal(h, threshold, dtype)
            shifted = z.to_orthonormal(pencil.shifted(h, about), threshold, dtype)
            return space.engine.combine([(1, shifted)], 0, about)

        def compute() -> list[Matrix]:
            return [reduced(h) for h in pencil.hamiltonians]

        with space.run.timed("sandwiches"):
            made = (
                space.stages.matrices("S^-1/2 H S^-1/2", compute) if pencil.overlap else compute()
            )
        self.matrices = dict(enumerate(made))

    def sharpen(self, threshold: float) -> None:
        """Make Z and A, unless they have been screened at about this threshold or below."""
        basis, space = self.basis, self.pencil.space
        threshold = LEAST_THRESHOLD if space.is_small_and_dense else max(threshold, LEAST_THRESHOLD)
        if self.threshold <= 2 * threshold:
            return
        self.threshold = threshold = float(f"{threshold:.0e}")  # It names the stage on any ranks.
        amplification = 1 if basis.is_exact else basis.condition / BENIGN_CONDITION / 2
        # The tolerance that has this threshold decides the precision.
        dtype = Accuracy(threshold / Accuracy(1).threshold).dtype(amplification)
        if self.matrices and basis.is_exact and not space.engine.screens and dtype == self.dtype:
            return
        self.matrices.clear()
        with space.stages.part(f"Floor {threshold:g}: "):
            self.make(basis.factor(space, threshold, dtype), threshold, dtype)

    def operator(self, spin: int, threshold: float = 0) -> Operator:
        """A, to multiply vectors with."""
        engine = self.pencil.space.engine
        return engine.operator(self.matrices[spin], max(threshold, self.threshold))

    def operators(self) -> list[Operator]:
        return [self.operator(spin) for spin in range(len(self.pencil.hamiltonians))]

    def z_times(self, vectors: np.ndarray) -> np.ndarray:
        """Z vectors"""
        return self.z.times(vectors, self.threshold)

    def z_transposed_times(self, vectors: np.ndarray) -> np.ndarray:
        """Z^T vectors"""
        return self.z.transpose_times(vectors, self.threshold)

    def perturbation(self, spin: int, energies: Interval) -> float:
        """About how far the eigenvalues of A among these are from those of the exact H and S.

        It is the size of Z^T (H - e S) Z - (A - e) on random vectors.
        """
        pencil, layout = self.pencil, self.pencil.layout
        probes = layout.random_vectors(BUNDLE, 7)
        mapped = self.z_times(probes)
        in_h = (
            self.z_transposed_times(pencil.hamiltonians[spin] @ mapped)
            - self.operator(spin) @ probes
        )
        in_s = self.z_transposed_times(pencil.times_overlap(mapped)) - probes
        defects = (in_h - energy * in_s for energy in energies)
        return math.sqrt(max(layout.dots(d, d).mean() for d in defects) / layout.n)

    def require_budget(self, flop: float, dtype: np.dtype) -> None:
        """Stop unless the budget allows so many more operations, and what comes after them."""
        if not self._budget.allows(flop * self.spend(dtype) + self.seconds_after):
            raise ToleranceError(OVERSPENT.reason)

    def spend(self, dtype: np.dtype) -> float:
        """Count the products so far against the budget. Returns the time of one operation."""
        engine, costs = self.pencil.space.engine, self._costs
        done, self._flop = engine.layout.comm.sum(engine.flop - self._flop), engine.flop
        # The work since the last call, which is mostly one product, shows how full it was.
        fill = min(done / len(self.pencil.hamiltonians) / costs.n**3, 1) ** 0.5
        self._budget.spent += costs.seconds_for(done, dtype, fill)
        return costs.seconds_for(1, dtype, fill)

    def charge(self, a: Operator, products: int, size: int) -> None:
        """Count the products of `a` with `size` vectors that are to come, and a projection."""
        layout, engine = a.layout, self.pencil.space.engine
        if isinstance(a, Rows):
            entries: float = a.entries
        else:
            fill = engine.size_in_bytes(self.matrices[0]) / engine.bytes_for(1, self.dtype)
            entries = fill * layout.n * len(layout.rows) * (_KEPT if engine.screens else 1)
        self._budget.spent += self._costs.block_seconds(layout.comm.sum(entries), products, size)
        self.require_budget(0, self.dtype)
        engine.flop += 2.0 * products * entries * size
        self._flop = engine.flop

    def describe(self) -> dict[str, Any]:
        """For the report."""
        facts = self.pencil.space.stages.describe() | self.basis.describe()
        return facts | {"precision": self.dtype.name}
