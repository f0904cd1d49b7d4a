"""The problem in an orthonormal basis: A = Z^T H Z with Z^T S Z = I.

Z is the paper's S^-1/2, or any other factor of S^-1. It is made as accurately as the window asks.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Budget
from ..control.accuracy import Accuracy
from ..control.forecast import Costs
from ..control.spectrum import SpectrumEstimate
from ..engine.interface import Engine, Matrix, Rows
from ..problem.filling import Filling
from ..problem.occupation import Scale, span_of
from ..problem.space import Space
from .job import Job
from .limits import Limits
from .records import Holds, Start, Window
from .thresholds import FoldThresholds, Thresholds, for_window

# A is made again for a window that is this many times narrower than the one it was made for.
_NARROWER = 12
# With a window of this part of the spectrum, X decays well before a few columns show it.
_WIDE_WINDOW = 0.02


class Reduction:
    """One attempt's Z, and A for each spin until that is taken out."""

    def __init__(self, job: Job, accuracy: Accuracy, budget: Budget) -> None:
        self.job, self._budget, self._flop = job, budget, job.space.engine.flop
        self._costs, self._remade = Costs.of(job.space), 0
        expected = job.expected
        self.matrices: dict[int, Matrix] = {}
        planned = for_window(accuracy, job.basis, expected.window, job.filling, expected.bounds)
        self._make(planned, range(job.spins))

    def sharpen(self, accuracy: Accuracy) -> None:
        """Make Z and A again, if they were screened or rounded for a far wider window."""
        job = self.job
        dtype = Thresholds.of(job.pencil, job.basis, accuracy).dtype
        matters = job.space.engine.screens or dtype != self.thresholds.dtype
        if matters and accuracy.gap < self.accuracy.gap / _NARROWER:
            self._remade += 1
            records, spins = job.space.stages.records, list(self.matrices)
            records[:] = [each for each in records if each["name"] != _NAME]
            self.matrices.clear()
            with job.space.stages.part(f"Narrower {self._remade}: "):
                self._make(accuracy, spins)

    def affords(self, flop: float, dtype: np.dtype) -> bool:
        """Collective. Whether the budget allows that many more operations of that precision."""
        engine, costs = self.job.space.engine, self._costs
        done, self._flop = engine.layout.comm.sum(engine.flop - self._flop), engine.flop
        # The work since the last question, which is mostly one product, shows how full X is.
        fill = min(done / self.job.spins / costs.n**3, 1) ** 0.5
        self._budget.spent += costs.seconds_for(done, dtype, fill)
        return self._budget.allows(costs.seconds_for(flop, dtype, fill))

    def _make(self, accuracy: Accuracy, spins: Sequence[int]) -> None:
        job, space, pencil = self.job, self.job.space, self.job.pencil
        self.accuracy = accuracy
        self.thresholds = own = Thresholds.of(pencil, job.basis, accuracy, job.patterns.masked)
        self.mask = job.patterns.mask(own.dtype)
        self.z = job.basis.factor(space, own.factor, own.dtype, self.mask, accuracy.lanczos_factor)

        def reduced(h: Rows) -> Matrix:
            if not job.basis.starts_rough:
                return self.z.to_orthonormal(h, own.hamiltonian, own.dtype)
            # What is left of Z^T S Z - I hardly turns the states of H - mu S across the window.
            mu = job.expected.window.ends.centre
            shifted = self.z.to_orthonormal(pencil.shifted(h, mu), own.hamiltonian, own.dtype)
            return space.engine.combine([(1, shifted)], 0, mu)

        def compute() -> list[Matrix]:
            return [reduced(pencil.hamiltonians[spin]) for spin in spins]

        with space.run.timed("sandwiches"):
            made = space.stages.matrices(_NAME, compute) if pencil.overlap else compute()
        self.matrices.update(zip(spins, made, strict=True))


_NAME = "S^-1/2 H S^-1/2"


@dataclass(frozen=True)
class Group:
    """The spin channels that share a mu, in the orthonormal basis."""

    reduction: Reduction
    spins: list[int]
    filling: Filling
    accuracy: Accuracy
    #: Lanczos recurrences on their A.
    spectrum: SpectrumEstimate
    start: Start | None

    @property
    def job(self) -> Job:
        return self.reduction.job

    @property
    def space(self) -> Space:
        return self.job.space

    @property
    def engine(self) -> Engine:
        return self.space.engine

    @property
    def matrices(self) -> list[Matrix]:
        return [self.reduction.matrices[spin] for spin in self.spins]

    @property
    def bounds(self) -> Interval:
        return self.spectrum.bounds

    @property
    def scale(self) -> Scale:
        return Scale.of(span_of(*self.spectrum.inner), Accuracy(self.space.run.tolerance).threshold)

    @cached_property
    def limits(self) -> Limits:
        how = self.filling, self.bounds, self.accuracy.threshold, len(self.spins)
        return Limits.of(self.spectrum.quadrature, *how)

    def about(self, window: Window) -> "Group":
        """With the accuracy, and if need be the A, that suit this window."""
        accuracy = for_window(self.accuracy, self.job.basis, window, self.filling, self.bounds)
        self.reduction.sharpen(accuracy)
        return replace(self, accuracy=accuracy)

    def smeared(self, width: float) -> "Group":
        """For a system that was given no width, and has no gap."""
        return replace(self, filling=replace(self.filling, width=width), start=None)

    def fold_thresholds(self, holds: Holds) -> FoldThresholds:
        job, accuracy = self.job, self.accuracy
        single_from = Thresholds.of(job.pencil, job.basis, accuracy).single_from
        sparse = self.engine.screens and (job.expected.fill < 1 or accuracy.gap > _WIDE_WINDOW)
        # Whatever the tolerance, the trace has to count single states.
        least = min(0.3 / self.spectrum.total, 1e-4) / accuracy.lanczos_factor**3
        return FoldThresholds(accuracy.with_threshold_below(least), holds, sparse, single_from)

    def numbered(self, number: int) -> AbstractContextManager[None]:
        """Keeps the stages of each window after the first apart in a checkpoint."""
        return self.space.stages.part(f"Window {number + 1}: ") if number else nullcontext()
