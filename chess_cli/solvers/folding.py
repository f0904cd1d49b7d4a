"""The nested schedule: the zero-temperature density matrix by folding the spectrum about its gap.

X = (high - H) / (high - low) has the occupied states at its top. Each fold maps [0, 1] onto itself and
widens a window that is known to hold the HOMO and the LUMO, until X is a projector. The window comes
from Lanczos surveys of X itself, which resolve the gap better as it widens and count states better as
X nears a projector. States outside the window keep their side of it, so once its ends have reached 0
and 1, and the trace is right, the projector is the right one.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..chebyshev.folds import Fold
from ..chebyshev.quadrature import Quadrature
from ..chebyshev.series import Interval
from ..engine.algebra import Matrix
from .accuracy import Accuracy, Redo
from .pencil import Survey
from .run import Run
from .vectors import Lanczos

# Counts of states are trusted to this many standard deviations.
_SIGMAS = 4.0
_SURVEY_STEPS = 16
# A window wider than this could hide a narrow gap near one of its ends, so X is surveyed again.
_WIDE = 0.5
# If the window is seen to be empty, the next survey waits until its ends are this near 0 and 1.
_NEARLY_DONE = 0.03
# Surveys leave out elements below this part of the window's distance from 0 and 1.
_SURVEY_FLOOR = 0.005
# Leaving them out moves eigenvalues by up to about this many times their size.
_BLUR = 6
# Enough for a gap of 1e-9 with the plainest folds.
_MOST_FOLDS = 150


class NoGap(Exception):
    """The gap is narrower than the narrowest that was asked for."""


@dataclass
class _State:
    """All that the loop knows, in plain numbers so that a checkpoint can keep it."""

    #: The window in the present X.
    low: float = 0.0
    high: float = 1.0
    folds: list[list[float]] = field(default_factory=list)
    surveyed_at: int = 0
    #: Whether the last survey saw no states in the middle of the window.
    empty: bool = False
    #: Whether that empty stretch is known to have the right number of states above it.
    certain: bool = False
    #: The distance from a projector at each fold since the window's ends reached 0 and 1.
    defects: list[float] = field(default_factory=list)

    @property
    def distance(self) -> float:
        return max(self.low, 1 - self.high)

    def unfolded(self, x: float) -> float:
        for fold in reversed(self.folds):
            x = Fold(*fold).undo(x)
        return x

    @property
    def gap(self) -> float:
        """An upper limit on the gap, as a part of the spectrum's width."""
        return self.unfolded(self.high) - self.unfolded(self.low)


@dataclass(frozen=True)
class Projectors:
    matrices: list[Matrix]
    #: An energy inside the gap, and limits from outside on the gap's ends.
    inside: float
    window: Interval
    #: How far an eigenvalue may still be from 0 or 1, by the polynomials alone.
    error: float
    folds: int


def expected_folds(gap: float, error: float) -> int:
    """About how many folds a gap takes: each widens it by 1.7, and then two square the error."""
    return math.ceil(
        math.log(1 / min(gap, 1)) / math.log(1.7) + 2 * math.log2(math.log2(1 / error))
    )


class Folding:
    """Fills either `states` states or those below `mu`."""

    def __init__(
        self, run: Run, survey: Survey, accuracy: Accuracy, states: int | None, mu: float | None
    ) -> None:
        self.run, self.algebra, self.survey, self.accuracy = run, run.algebra, survey, accuracy
        self.states = states
        self._level = None if mu is None else (survey.bounds.high - mu) / survey.bounds.width
        self.state = _State()

    def projectors(self, hamiltonians: list[Matrix], narrowest: float) -> Projectors:
        """Raises NoGap if the gap is below `narrowest`, an energy."""
        run, accuracy, bounds = self.run, self.accuracy, self.survey.bounds
        xs = self._begin(hamiltonians)
        state, target = self.state, accuracy.floor
        while state.distance > target or not self._is_projector(xs, target):
            since = len(state.folds) - state.surveyed_at
            due = state.distance < _NEARLY_DONE or not state.empty
            if not state.certain and state.high - state.low > _WIDE and since >= 2 and due:
                self._survey_again(xs)
            if state.gap * bounds.width < narrowest or len(state.folds) >= _MOST_FOLDS:
                raise NoGap
            # Screening has blurred a gap that is far narrower than it was set for.
            if state.gap < accuracy.gap / (8 if state.certain else 500):
                raise Redo(replace(accuracy, gap=state.gap / (1.5 if state.certain else 10)))
            xs = self._fold(xs)
            run.save("Folds", xs, vars(state))
        run.progress("Folding", 1)
        high, low = (
            bounds.high - bounds.width * state.unfolded(x) for x in (state.low, state.high)
        )
        inside = bounds.high - bounds.width * state.unfolded(0.5)
        return Projectors(xs, inside, Interval(low, high), state.distance, len(state.folds))

    def _begin(self, hamiltonians: list[Matrix]) -> list[Matrix]:
        run, algebra, bounds = self.run, self.algebra, self.survey.bounds
        saved = run.load("Folds")
        if saved:
            self.state = _State(**saved[1])
            with run.stage(
                "Folds from the checkpoint", 2 ** len(self.state.folds), label="Folding"
            ):
                return saved[0]
        floor, top = self.accuracy.floor_across(self.accuracy.gap) / 8, bounds.high / bounds.width
        xs = [algebra.combine([(-1 / bounds.width, h)], floor, top) for h in hamiltonians]
        self._narrow(self.survey.quadrature.mapped(-1 / bounds.width, top), xs, self.survey.blur)
        return xs

    def _survey_again(self, xs: list[Matrix]) -> None:
        state, care = self.state, self.accuracy.care
        with self.run.timed("gap"):
            floor = 0 if self.survey.exact else _SURVEY_FLOOR * max(state.distance, 1e-3) / care
            steps = _SURVEY_STEPS * care * (3 if self.survey.exact else 1)
            seed = 100 + len(state.folds)
            runs = [Lanczos(self.algebra.unload(x, floor), seed).extend(steps) for x in xs]
            self._narrow(Quadrature(runs), xs, _BLUR * floor + 1e-9)

    def _narrow(self, quadrature: Quadrature, xs: list[Matrix], blur: float) -> None:
        """Shrink the window to what a survey of X allows."""
        state = self.state
        if self.states is None:
            assert self._level is not None
            window, doubt = quadrature.around(self._image(self._level)), 0.0
        else:
            trace = sum(self.algebra.trace(x) for x in xs)
            sigmas = _SIGMAS * self.accuracy.care
            window, sigma = quadrature.fermi_window(self.states, trace, sigmas)
            doubt = sigmas * sigma
        low, high = max(state.low, window.low - blur), min(state.high, window.high + blur)
        if not low < high:
            raise self._lost()
        middle = Interval(low + (high - low) / 5, high - (high - low) / 5)
        state.low, state.high, state.surveyed_at = low, high, len(state.folds)
        state.empty = quadrature.weight(middle) < 0.05
        if self.states is None:
            state.certain = state.empty and middle.low < self._image(self._level) < middle.high
        else:
            count = quadrature.weight(Interval(middle.centre, np.inf))
            count += trace - quadrature.spectrum.trace(lambda x: x)
            state.certain = state.empty and abs(count - self.states) + doubt < 0.9

    def _image(self, x: float | None) -> float:
        assert x is not None
        for fold in self.state.folds:
            x = Fold(*fold)(x)
        return x

    def _fold(self, xs: list[Matrix]) -> list[Matrix]:
        """Fold the side that is further from its goal."""
        state, accuracy = self.state, self.accuracy
        lowering = state.low > 1 - state.high
        if state.distance <= accuracy.floor:  # Only stragglers are left, on either side.
            lowering = bool(state.folds) and state.folds[-1][0] < 0
        elif self._level is not None and not state.certain:
            lowering = self._image(self._level) > 0.5
        fold = Fold.lowering(state.low) if lowering else Fold.raising(state.high)
        opening = (state.high - state.low) * min(1.0, accuracy.gap / max(state.gap, 1e-300))
        floor = accuracy.floor_across(opening if state.distance > 0.1 else 1)
        number = len(state.folds) + 1
        total = max(expected_folds(min(state.gap, accuracy.gap), accuracy.floor), number + 1)
        span = ((number - 1) / total, number / total)
        with self.run.stage(f"Fold {number}", 2, label="Folding", span=span):
            product = self.algebra.product
            xs = [product(x, x, floor, fold.square, [(fold.linear, x)], fold.constant) for x in xs]
        state.low, state.high = max(fold(state.low), 0.0), min(fold(state.high), 1.0)
        state.folds.append(list(fold))
        return xs

    def _is_projector(self, xs: list[Matrix], target: float) -> bool:
        """Whether X is as near a projector as screening lets it come.

        X - X^2 has no negative eigenvalues, so its largest element is on its diagonal.
        """
        algebra, comm, state = self.algebra, self.run.comm, self.state
        diagonals = np.array([algebra.diagonal(x) for x in xs])
        defects = diagonals - np.array([algebra.column_dots([x], [x])[0, 0] for x in xs])
        defect = comm.max(float(np.abs(defects).max(initial=0)))
        trace, undecided = comm.sum(np.array([diagonals.sum(), defects.sum()]))
        if not math.isfinite(defect) or defect > 1:
            raise self._lost()
        state.defects.append(defect)
        noise = 30 * target * algebra.layout.n
        if undecided > 0.05 + noise:  # Some states are still on their way.
            state.certain = state.empty = False
            return False
        if self.states is not None and abs(trace - self.states) > 0.3 + noise:
            raise self._lost()
        stalled = len(state.defects) > 2 and defect > state.defects[-3] / 4
        return bool(stalled or (defect <= 4 * target and abs(undecided) <= target * trace))

    def _lost(self) -> Redo:
        """A survey has misled the folds."""
        return Redo(replace(self.accuracy, care=2 * self.accuracy.care))
