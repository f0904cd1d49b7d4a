"""H c = e S c at one k-point, as a symmetric operator A = Z^T H Z with Z^T S Z = I.

A is formed as a matrix where S is well conditioned, or where all matrices are full. In a real basis
set S^-1/2 reaches too far for that, and the reduction is implicit: A is only applied to vectors.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .. import forecast
from ..chebyshev.series import EPSILON, Interval
from ..engine.interface import DOUBLE, SINGLE
from ..linalg.bounds import steps_for_bounds
from ..linalg.estimate import SpectralEstimate
from ..linalg.implicit_reduction import implicit_reduction
from ..linalg.reduction import Reduction
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.accuracy import ROUNDING
from ..problem.crystal import Crystal, accepted_at
from ..runtime.run import Run
from .curves import SLOPE

# Enough Lanczos steps to see a band of core states as one narrow peak.
_ESTIMATE_STEPS = 30
# A matrix's screened elements add up to about this many thresholds in a row.
_THRESHOLDS_A_ROW = 30.0
# float32 is tried for levels that may be this far off, in a matrix of order 1.
_SINGLE_ERROR = 1e-6


class Point:
    """Energies are the user's. All methods are collective."""

    def __init__(
        self, run: Run, crystal: Crystal, k: np.ndarray, settings: Any, warm: WarmStart
    ) -> None:
        """The repr of `settings` is for the checkpoint."""
        inputs = accepted_at(run, crystal, k)
        screens = forecast.should_screen(run, inputs)
        self.pencil, self.basis = open_pencil(run, inputs, screens, settings, warm)
        self.run, self.space, self.spins = run, self.pencil.space, range(crystal.spins)
        #: The stored entries of H and S.
        self.entries = sum(inputs.entries)
        self.implicit = implicit_reduction(
            self.pencil, self.basis, lambda: crystal.overlap_at(k, run.comm)
        )

    @cached_property
    def estimate(self) -> SpectralEstimate:
        """It is good to a few per cent. Under an implicit reduction it is of A itself."""
        with self.run.timed("forecast", "Estimating the spectrum"):
            if self.implicit:
                self.implicit.factorise(SINGLE)
                return SpectralEstimate(self.space, self.implicit.operators(), _ESTIMATE_STEPS)
            return SpectralEstimate.of_pencil(self.pencil, self.basis, _ESTIMATE_STEPS, threshold=0)

    def reduced(self, width: float, error: float, allows_single: bool) -> Reduction:
        """With an A that moves peaks of this width by about `error` of their height."""
        pencil, basis, space = self.pencil, self.basis, self.space
        # In a matrix of order 1, the levels are to be good to a small part of 1 at any width.
        level_error = error * min(width / pencil.energy_unit, 0.1) / SLOPE
        single = allows_single and level_error > _SINGLE_ERROR and not space.is_small_and_dense
        threshold, dtype = level_error / _THRESHOLDS_A_ROW, SINGLE if single else DOUBLE
        if self.implicit:
            self.implicit.factorise(dtype)
            return self.implicit
        z = None
        # The `Basis` of a small S would make S^-1/2.
        if space.is_small_and_dense and basis.overlap:
            with self.run.timed("overlap"):
                z = space.engine.inverse_factor(basis.overlap.rows)
        reduction = Reduction(pencil, basis)
        reduction.make(z or basis.factor(space, threshold, dtype), threshold, dtype)
        return reduction

    def ends(self, reduction: Reduction) -> Interval:
        """The lowest level of its A and the highest, from inside."""

        def find() -> Interval:
            if self.implicit:
                return self.estimate.inner
            steps = steps_for_bounds(self.space.size)
            return SpectralEstimate(self.space, reduction.operators(), steps).inner

        with self.run.timed("bounds", "Bounding the spectrum"):
            return Interval(*map(self.pencil.to_user, self.space.stages.remember("Ends", find)))

    def screening_error(self, reduction: Reduction, ends: Interval, width: float) -> float:
        """What screening and rounding in A may add to a curve, relative to its highest peak."""
        pencil = self.pencil
        energies = pencil.in_own_units(ends)
        with self.run.timed("check", "Measuring the error"):
            moved = max(reduction.perturbation(spin, energies) for spin in self.spins)
        # A multiple of S in H cancels, and S^-1 amplifies what rounding leaves of it.
        size = 8 * np.abs(ends).max() + abs(pencil.shift) * self.basis.condition**0.5
        return float(max(SLOPE * (pencil.energy_unit * moved + EPSILON * size) / width, ROUNDING))
