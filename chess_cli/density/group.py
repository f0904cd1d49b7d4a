"""What an attempt works on: A as accurately as its window asks, and the spins that share a mu."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..chebyshev.series import Interval
from ..check.smeared import check_seconds
from ..choose import Budget
from ..engine.interface import Engine, Matrix
from ..linalg.estimate import SpectralEstimate
from ..linalg.reduction import REDUCING, Reduction
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling
from ..problem.occupation import Scale, span_of
from ..problem.space import Space
from .job import Job, Start
from .thresholds import FoldThresholds, Thresholds, for_window
from .window import Holds, Limits, Window

# A is made again for a window that is this many times narrower than the one it was made for.
_NARROWER = 12
# With a window wider than this part of the spectrum, X is taken as sparse whatever the forecast.
_WIDE_WINDOW = 0.02


class WindowReduction(Reduction):
    """A, with the thresholds of all stages. Each spin's A is dropped after its last use."""

    def __init__(self, job: Job, accuracy: Accuracy, budget: Budget) -> None:
        super().__init__(job.pencil, job.basis, budget)
        self.job, self._remade, expected = job, 0, job.expected
        planned = for_window(accuracy, job.basis, expected.window, job.filling, expected.bounds)
        self._make_for(planned, range(job.spins))

    def narrow(self, accuracy: Accuracy) -> None:
        """Make Z and A again, if they were screened or rounded for a far wider window."""
        # A loose search for mu may be the caller, and A still has to serve the whole attempt.
        job, accuracy = self.job, replace(accuracy, target=self.accuracy.target)
        dtype = Thresholds.of(job.pencil, job.basis, accuracy).dtype
        matters = job.space.engine.screens or dtype != self.dtype
        if matters and accuracy.gap < self.accuracy.gap / _NARROWER:
            self._remade += 1
            records, spins = job.space.stages.records, list(self.matrices)
            records[:] = [each for each in records if each["name"] != REDUCING]
            self.matrices.clear()
            with job.space.stages.part(f"Narrower {self._remade}: "):
                self._make_for(accuracy, spins)

    def _make_for(self, accuracy: Accuracy, spins: Sequence[int]) -> None:
        job, basis, self.accuracy = self.job, self.basis, accuracy
        self.thresholds = own = Thresholds.of(job.pencil, basis, accuracy, job.patterns.masked)
        self.mask = job.patterns.mask(own.dtype)
        z = basis.factor(job.space, own.factor, own.dtype, self.mask, accuracy.lanczos_factor)
        about = job.expected.window.ends.centre if basis.corrects_factor else 0
        self.make(z, own.hamiltonian, own.dtype, spins, about)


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
    def scale(self) -> Scale:
        return Scale.of(span_of(*self.spectrum.inner), Accuracy(self.space.run.tolerance).threshold)

    @cached_property
    def limits(self) -> Limits:
        return Limits.of(self.spectrum, self.filling, self.accuracy.threshold)

    def about(self, window: Window) -> "Group":
        """The group with the accuracy, and if need be the A, that suit this window."""
        job = self.job
        accuracy = for_window(self.accuracy, job.basis, window, self.filling, self.bounds)
        self.reduction.narrow(accuracy)
        if window.holds is Holds.MANY_LEVELS:
            a_spin = check_seconds(job.pencil, job.basis, self.filling, self.bounds)
            self.reduction.seconds_after = job.spins * a_spin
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
        if self.space.exact:  # Two more digits cost a small problem next to nothing.
            least = min(least, accuracy.threshold / 100)
        return FoldThresholds(accuracy.with_threshold_below(least), holds, sparse, single_from)

    def next_start(self, window: Window, mu: float) -> Start:
        pencil = self.job.pencil
        return Start(replace(window, ends=pencil.in_users_units(window.ends)), pencil.to_user(mu))
