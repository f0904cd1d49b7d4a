"""Steering the folds of the nested schedule, about a gap or about the states that are smeared.

About a gap X always ends as the projector below some energy, and its trace proves whether that is
the Fermi level. A given mu is kept away from 0 and 1, which proves that it lies in that gap.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms import purification
from ..algorithms.purification import MOST_FOLDS, expected_folds, fold_about
from ..chebyshev.folds import Fold
from ..chebyshev.series import Interval
from ..engine.interface import Matrix
from ..problem.filling import Filling
from .accuracy import Accuracy
from .fold_accuracy import FoldAccuracy
from .fold_ending import Ending, Projectors
from .gap_search import GapSearch
from .retry import Retry
from .smeared_folds import DRIFT, is_worth_folding, smearing_reach
from .spectrum import DEGENERATE, SpectrumEstimate
from .window import Window

# Each wrong gap narrows the search at least to one side of it.
_MOST_TRIES = 12
# A state this far from 0 and 1 shows in Tr(X - X^2), so the image of mu stays at least as far.
_SEEN = 0.08
# A smeared Fermi level counts as located once the window is narrower than this many paddings, and
# one that an earlier try has found is given this part of a padding as a margin.
_LOCATED, _MU_DOUBT = 2.2, 0.2


class NoGap(Exception):
    """The gap is too narrow to be filled as a step."""


@dataclass(frozen=True)
class Start:
    """What the last step of a loop has found. It is tried first, and never trusted."""

    gap: Interval | None = None
    block: np.ndarray | None = None


@dataclass(frozen=True)
class Folded:
    """Matrices of which the smeared occupation is a smooth function."""

    matrices: list[Matrix]
    window: Window
    #: The folds are monotonic this far beyond the window, in the first X.
    padding: float

    def covers(self, level: float, width: float) -> bool:
        """Whether a smearing about this point of the first X is a step outside the padding."""
        low, high = self.window.first_low, self.window.first_high
        drift = DRIFT * width
        return (low - drift <= level or low <= self.padding) and (
            level <= high + drift or high >= 1 - self.padding
        )


class Folding:
    def __init__(
        self,
        spectrum: SpectrumEstimate,
        filling: Filling,
        accuracy: Accuracy,
        sparse: bool,
        start: Start,
        single_from: float,
    ) -> None:
        """`sparse` is whether X is expected to stay so.

        X goes over to float32 once its gap is as wide as `single_from`.
        """
        self.spectrum, self.filling, self._start = spectrum, filling, start
        self.space, self.engine = spectrum.space, spectrum.space.engine
        # Whatever the tolerance, the trace has to count single states.
        least = min(0.3 / spectrum.total, 1e-4) / accuracy.lanczos_factor**3
        self.accuracy, self._asked = accuracy.with_threshold_below(least), accuracy
        self._of_folds = FoldAccuracy(self.accuracy, sparse, single_from)
        self.search = GapSearch(spectrum, filling, accuracy.lanczos_factor)
        # The series that counts a small system's states is that much finer, and would see a kink.
        finest = replace(accuracy, target=accuracy.target / spectrum.total)
        reach = smearing_reach(filling, finest if self.space.exact else accuracy)
        self._reach = reach / spectrum.bounds.width
        self._ending = Ending(self.search, filling, self._of_folds, accuracy, start.block)
        self.window = Window()

    def fold(
        self, hamiltonians: Sequence[Matrix], about: float | None = None
    ) -> Projectors | Folded:
        """`about` is a smeared mu that is known. At zero temperature it may raise NoGap."""
        stages, listed = self.space.stages, len(self.space.stages.records)
        xs = [] if about is not None else self._resumed()
        if not xs:
            xs = self._first(hamiltonians)
            if about is None:
                if not (self._start.gap and self.search.as_before(self.window, self._start.gap)):
                    self.search.first(self.window, xs, self.accuracy.gap)
                about = self.filling.mu if self._padding else None
            if about is not None:
                doubt = 0 if self.filling.mu is not None else _MU_DOUBT * self._reach
                low, high = np.clip(self.search.to_x(about) + np.array([-doubt, doubt]), 0, 1)
                self.window = Window(low, high, low, high, certain=True)
            self.window.offset = self._of_folds.offset(self.window, self._padding)
            if self.window.offset:
                dtype = self._of_folds.dtype(self.window, 0, xs[0].dtype)
                xs = [self.engine.cast(x, dtype) for x in self._first(hamiltonians)]
        for _ in range(_MOST_TRIES):
            found = self._converge(xs)
            if isinstance(found, Folded):
                return found
            xs.clear()
            if isinstance(found, Projectors):
                if not self._padding or found.gap.width >= 2 * self._step_clearance:
                    self.space.run.progress("Folding", 1)
                    return found
                # The gap is the right one, but the smearing reaches across it.
                about = found.gap.cut_to(self.spectrum.bounds).centre
                del stages.records[listed:], found
                return self.fold(hamiltonians, about)
            if (window := self.search.beyond(self.window, found)) is None:
                break
            self.space.run.note(
                "The folds opened a gap next to the Fermi level's, and start again."
            )
            del stages.records[listed:]
            self.window, xs = window, self._first(hamiltonians)
        raise Retry(self._asked.with_more_lanczos_steps())

    def _resumed(self) -> list[Matrix]:
        saved = self.space.stages.load("Folds")
        if saved is None:
            return []
        self.window = Window.from_notes(saved[1])
        degree, dtype = 2 ** len(self.window.folds), saved[0][0].dtype
        with self.space.stages.stage("Folds from the checkpoint", degree, dtype, label="Folding"):
            return saved[0]

    def _first(self, hamiltonians: Sequence[Matrix]) -> list[Matrix]:
        threshold = self.accuracy.threshold_across(self.accuracy.gap) / 8
        how = self.spectrum.bounds, threshold, self.window.offset
        return [purification.normalised(self.engine, h, *how) for h in hamiltonians]

    @property
    def _padding(self) -> float:
        """Zero once the occupation is known to be a step, as it is if the gap is wide enough."""
        window, filling = self.window, self.filling
        if not (filling.width and window.certain and filling.may_have_gap):
            return self._reach
        level = self.search.level
        clear = window.gap / 2
        if filling.states is None:
            clear = min(level - window.first_low, window.first_high - level)
        return 0 if clear * self.spectrum.bounds.width >= self._step_clearance else self._reach

    @property
    def _step_clearance(self) -> float:
        """How far mu has to be from any level for the smearing to be a step."""
        return self._reach * self.spectrum.bounds.width - DRIFT * (self.filling.width or 0)

    def _converge(self, xs: list[Matrix]) -> Projectors | Folded | int:
        """Or, after a wrong gap, how many states are missing. `xs` is updated in place."""
        window = self.window
        while True:
            if self.search.is_due(window, self._padding):
                self._look_again(xs)
            padding = self._padding
            # Until a smeared Fermi level has been located, it is looked for as a gap would be.
            if padding and window.gap < _LOCATED * padding:
                level = None if self.filling.mu is None else self.search.level
                if not self._is_worth_folding(padding, level):
                    return Folded(xs, window, padding)
            else:
                found = self._ending.attempt(window, xs, not padding)
                if found is not None:
                    return found
                self._require_gap()
            xs[:] = self._folded(xs, padding)
            self.space.stages.save("Folds", xs, vars(window))

    def _is_worth_folding(self, padding: float, level: float | None) -> bool:
        window, filling = self.window, self.filling
        if len(window.folds) >= MOST_FOLDS:
            return False
        width = (filling.width or 0) / self.spectrum.bounds.width
        error = self._asked.threshold
        return is_worth_folding(window, padding, filling.smearing, level, width, error)

    def _has_no_gap(self) -> bool:
        ends = self.search.ends(self.window)
        return not self.filling.width and self.spectrum.has_no_gap(self.filling, ends)

    def _look_again(self, xs: list[Matrix]) -> None:
        before = copy.deepcopy(vars(self.window))
        self.search.again(self.window, xs)
        if self._has_no_gap():  # No trace would correct that verdict, so ask twice.
            vars(self.window).update(before)
            self.search.again(self.window, xs, 300)

    def _require_gap(self) -> None:
        window, accuracy = self.window, self.accuracy
        resolved = window.unfolded(1 - _SEEN) - window.unfolded(_SEEN)
        on_a_level = self.filling.mu is not None and not self.filling.width
        on_a_level &= resolved < DEGENERATE / 100
        if self._has_no_gap() or on_a_level or len(window.folds) > MOST_FOLDS:
            raise Retry(self._asked.with_more_lanczos_steps()) if self.filling.width else NoGap
        # Screening or rounding has blurred a gap that is far narrower than they were set for.
        if window.gap < accuracy.gap / (8 if window.certain else 500) and not self.space.exact:
            narrower = replace(self._asked, gap=window.gap / (1.5 if window.certain else 10))
            if self.engine.screens or window.gap < self._of_folds.single_from / 8 < math.inf:
                raise Retry(narrower)

    def _folded(self, xs: list[Matrix], padding: float) -> list[Matrix]:
        window, number = self.window, len(self.window.folds) + 1
        self.spectrum.release()
        fold, threshold = self._next_fold(padding), self._of_folds.threshold(window, padding)
        total = expected_folds(min(window.gap, self.accuracy.gap), self.accuracy.threshold)
        span = ((number - 1) / max(total, number), number / max(total, number + 1))
        with self.space.stages.stage(
            f"Fold {number}", 2, xs[0].dtype, label="Folding", span=span
        ) as record:
            window.apply(fold)
            before, window.offset = window.offset, self._of_folds.offset(window, padding)
            fold = fold.between(before, window.offset)
            xs = [purification.apply_fold(self.engine, x, fold, threshold) for x in xs]
            dtype = self._of_folds.dtype(window, padding, xs[0].dtype)
            xs = [self.engine.cast(x, dtype) for x in xs]
        window.work = 1e9 * record["gflop"] / self.spectrum.total
        return xs

    def _next_fold(self, padding: float) -> Fold:
        window, sharpness = self.window, self._of_folds.sharpness(self.window, self.space.size)
        ends, lowering = window.padded(padding), None
        if padding:
            return fold_about(ends, sharpness)
        if window.distance <= self.accuracy.threshold:  # Only stragglers are left, on either side.
            lowering = bool(window.folds) and Fold(*window.folds[-1]).square < 0
        if self.filling.mu is not None:
            level = window.folded(self.search.level)
            image = fold_about(ends, sharpness, lowering)(level)
            if not (window.certain and _SEEN < image < 1 - _SEEN):
                lowering = level > 0.5
        return fold_about(ends, sharpness, lowering)
