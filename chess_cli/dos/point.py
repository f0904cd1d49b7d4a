"""H c = e S c at one k-point, as a symmetric operator A = Z^T H Z with Z^T S Z = I.

A is formed as a matrix where S is well conditioned, or where all matrices are full. In a real basis
set S^-1/2 reaches too far for that. Z then comes from the sparse Cholesky factor of S, and A is
only ever applied to vectors.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import forecast
from ..chebyshev.series import Interval
from ..choose import Budget
from ..engine.interface import DOUBLE, SINGLE, Factor, Operator
from ..linalg.bounds import steps_for_bounds
from ..linalg.decay import expected_fill
from ..linalg.estimate import SpectralEstimate
from ..linalg.reduction import ImplicitReduction, Reduction
from ..linalg.sparse_inverse_factor import SparseInverseFactor, sparse_inverse_factor
from ..linalg.vectors import Action, Composed
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.accuracy import ROUNDING
from ..problem.crystal import Crystal, accepted_at
from ..problem.occupation import span_of
from ..runtime.run import Run
from .curves import SLOPE, Grid

# Enough Lanczos steps to see a band of core states as one narrow peak.
_ESTIMATE_STEPS = 30
# A matrix's screened elements add up to about this many thresholds in a row.
_THRESHOLDS_A_ROW = 30.0
# At the default width, A is screened at about this part of the tolerance.
_TYPICAL_THRESHOLD = 1e-4
# float32 is tried for levels that may be this far off, in a matrix of order 1.
_SINGLE_ERROR = 1e-6


@dataclass(frozen=True)
class Shape:
    """What the spectral estimate shows of the curve, in the user's energies."""

    #: The default width, or the one that was asked for.
    width: float
    #: The spectrum's width without its wide empty stretches, which cost Lanczos few steps.
    extent: float
    #: About the part of all states that the highest peak in the range holds.
    height: float


class Point:
    """All methods are collective."""

    def __init__(
        self, run: Run, crystal: Crystal, k: np.ndarray, settings: Any, warm: WarmStart
    ) -> None:
        """The repr of `settings` is for the checkpoint."""
        inputs = accepted_at(run, crystal, k)
        screens = forecast.should_screen(run, inputs)
        self.pencil, self.basis = open_pencil(run, inputs, screens, settings, warm)
        self.run, self.space = run, self.pencil.space
        #: The stored entries of H and S.
        self.entries = sum(inputs.entries)
        #: Z, if it is made of the sparse factor of S.
        self.sparse_factor: SparseInverseFactor | None = sparse_inverse_factor(
            self.pencil, self.basis, lambda: crystal.overlap_at(k, run.comm)
        )

    @cached_property
    def full_factor(self) -> Factor | None:
        """Z, if it is the inverse Cholesky factor of a full S."""
        basis = self.basis
        if basis.cholesky or basis.overlap is None:
            return basis.cholesky
        with self.run.timed("overlap"):
            return self.space.engine.inverse_factor(basis.overlap.rows)

    @property
    def forms_matrix(self) -> bool:
        """Whether A is formed. In an orthonormal basis a sparse H serves as it is."""
        is_orthonormal = self.basis.overlap is None and self.space.engine.screens
        return not (self.sparse_factor or is_orthonormal)

    @cached_property
    def _rough_operators(self) -> list[Operator]:
        """A for each spin: good to a few per cent, or exact where that costs no more."""
        z: Action
        z_transposed: Action
        if exact := self.sparse_factor or (self.full_factor if self.space.exact else None):
            z, z_transposed = exact.times, exact.transpose_times
        else:
            z, z_transposed = self.basis.approximate_actions(self.space)

        def reduced(h: Operator) -> Operator:
            return Composed(h.layout, lambda vectors: z_transposed(h @ z(vectors)))

        return [reduced(h) for h in self.pencil.hamiltonians]

    @cached_property
    def estimate(self) -> SpectralEstimate:
        with self.run.timed("forecast", "Estimating the spectrum"):
            return SpectralEstimate(self.space, self._rough_operators, _ESTIMATE_STEPS)

    @cached_property
    def fill(self) -> float:
        """About the fraction of its blocks that A has, if it is formed."""
        if not self.space.engine.screens:
            return 1.0
        threshold = _TYPICAL_THRESHOLD * self.run.tolerance
        with self.run.timed("forecast"):  # Two Lanczos steps give a column of A itself.
            return expected_fill(self._rough_operators[0], 2, lambda e: e, threshold)

    def shape(self, grid: Grid) -> Shape:
        def measure() -> list[float]:
            quadrature, unit = self.estimate.quadrature, self.pencil.energy_unit
            states = quadrature.weights.sum()
            quartiles = quadrature.quantile(0.75 * states) - quadrature.quantile(0.25 * states)
            spacings = np.diff(np.sort(quadrature.nodes))
            extent = np.minimum(spacings, quartiles or math.inf).sum()
            span = span_of(*map(self.pencil.to_user, self.estimate.inner))
            width = grid.width_for(span, unit * quartiles)
            shown = grid.interval and Interval(*map(self.pencil.from_user, grid.interval))
            height = quadrature.highest_peak(math.sqrt(math.pi) * width / unit, shown) / states
            return [width, unit * extent, height]

        return Shape(*self.space.stages.remember("Shape of the spectrum", measure))

    def counts_below(self, energies: Interval) -> list[int]:
        """About how many levels of a spin lie below each of two of the user's energies."""
        quadrature = self.estimate.quadrature
        counts = quadrature.counts_below(self.pencil.from_user(np.array(energies)))
        return [round(each * self.space.n / self.estimate.total) for each in counts]

    def reduced(self, width: float, error: float, allows_single: bool) -> Reduction:
        """With an A that moves peaks of this width by about `error` of their height."""
        pencil, budget = self.pencil, Budget(self.run, math.inf)
        # In a matrix of order 1, the levels are to be good to a small part of 1 at any width.
        level_error = error * min(width / pencil.energy_unit, 0.1) / SLOPE
        single = allows_single and level_error > _SINGLE_ERROR and not self.space.exact
        threshold, dtype = level_error / _THRESHOLDS_A_ROW, SINGLE if single else DOUBLE
        if not self.forms_matrix:
            if self.sparse_factor:
                self.sparse_factor.factorise(dtype)
            return ImplicitReduction(pencil, self.basis, budget, self.sparse_factor)
        reduction = Reduction(pencil, self.basis, budget)
        z = self.full_factor or self.basis.factor(self.space, threshold, dtype)
        reduction.make(z, threshold, dtype, range(len(pencil.hamiltonians)))
        return reduction

    def ends(self, operators: list[Operator]) -> Interval:
        """The lowest level of these A and the highest, from inside, in the user's energies."""

        def find() -> Interval:
            if self.sparse_factor:  # The estimate is of A itself.
                return self.estimate.inner
            return SpectralEstimate(self.space, operators, steps_for_bounds(self.space.size)).inner

        with self.run.timed("bounds", "Bounding the spectrum"):
            return Interval(*map(self.pencil.to_user, self.space.stages.remember("Ends", find)))

    def screening_error(self, reduction: Reduction, ends: Interval, width: float) -> float:
        """What screening and rounding in A may add to a curve, relative to its highest peak."""
        pencil = self.pencil
        energies = Interval(*map(pencil.from_user, ends))
        with self.run.timed("check", "Measuring the error"):
            spins = range(len(pencil.hamiltonians))
            moved = pencil.energy_unit * max(reduction.perturbation(s, energies) for s in spins)
        # A multiple of S in H cancels, and S^-1 amplifies what rounding leaves of it.
        size = 8 * np.abs(ends).max() + abs(pencil.shift) * self.basis.condition**0.5
        return max(SLOPE * (moved + np.finfo(float).eps * size) / width, ROUNDING)

    def describe(self, reduction: Reduction) -> dict[str, Any]:
        """For the report."""
        facts = reduction.describe()
        if self.sparse_factor or self.full_factor:
            facts["overlap"] |= {"npl": 0}
        return facts
