"""What an attempt works on: A, as accurate as the expected window asks, and spins with one mu."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..chebyshev.series import Interval
from ..check.smeared import check_seconds
from ..choose import Budget
from ..engine.interface import Engine, Matrix
from ..linalg.estimate import SpectralEstimate
from ..linalg.reduction import Reduction
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling
from ..problem.occupation import EnergyScale, span_of
from ..problem.space import Space
from .job import Job, Start
from .thresholds import FoldThresholds, Thresholds, for_window
from .window import Holds, Limits, Window

# With a window wider than this part of the spectrum, X is taken as sparse whatever the forecast.
_WIDE_WINDOW = 0.02


class WindowReduction(Reduction):
    """A, with the thresholds of all stages. Each spin's A is dropped after its last use."""

    def __init__(self, job: Job, accuracy: Accuracy, budget: Budget) -> None:
        super().__init__(job.pencil, job.basis, budget)
        self.job, basis, (bounds, window, _) = job, job.basis, job.expected
        self.accuracy = for_window(accuracy, basis, window, job.filling, bounds)
        self.thresholds = own = Thresholds.of(job.pencil, basis, self.accuracy, job.patterns.masked)
        self.mask = job.patterns.mask(own.dtype)
        z = basis.factor(job.space, own.factor, own.dtype, self.mask, accuracy.lanczos_factor)
        self.make(z, own.hamiltonian, own.dtype, window.ends.centre if basis.corrects_factor else 0)


@dataclass(frozen=True)
class Group:
    """The spin channels that share a mu, in the orthonormal basis."""

    reduction: WindowReduction
    spins: list[int]
    filling: Filling
    accuracy: Accuracy
    #: Lanczos recurrences on their A.
    spectrum: SpectralEstimate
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
    def scale(self) -> EnergyScale:
        return EnergyScale.of(span_of(*self.spectrum.inner), self.space.run.tolerance)

    @cached_property
    def limits(self) -> Limits:
        return Limits.of(self.spectrum, self.filling, self.accuracy.threshold)

    def about(self, window: Window) -> "Group":
        """The group with the accuracy that suits this window."""
        job = self.job
        accuracy = for_window(self.accuracy, job.basis, window, self.filling, self.bounds)
        if window.holds is Holds.MANY_LEVELS:
            a_spin = check_seconds(job.pencil, job.basis, self.filling, self.bounds)
            self.reduction.seconds_after = job.spins * a_spin
        return replace(self, accuracy=accuracy)

    def smeared(self, width: float) -> "Group":
        """For a system that was given no width, and has no gap."""
        return replace(self, filling=replace(self.filling, width=width), start=None)

    def fold_thresholds(self, holds: Holds) -> FoldThresholds:
        job, accuracy = self.job, self.accuracy
        float32_gap = Thresholds.of(job.pencil, job.basis, accuracy).float32_gap
        sparse = self.engine.screens and (job.expected.fill < 1 or accuracy.gap > _WIDE_WINDOW)
        # Whatever the tolerance, the trace has to count single states.
        least = min(0.3 / self.spectrum.total, 1e-4) / accuracy.lanczos_factor**3
        if self.space.is_small_and_dense:  # Two more digits cost a small problem next to nothing.
            least = min(least, accuracy.threshold / 100)
        return FoldThresholds(accuracy.with_threshold_below(least), holds, sparse, float32_gap)

    def next_start(self, window: Window, mu: float) -> Start:
        pencil = self.job.pencil
        return Start(replace(window, ends=pencil.in_users_units(window.ends)), pencil.to_user(mu))
