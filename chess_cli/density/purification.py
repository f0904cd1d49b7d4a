"""Scale-and-fold about a window, with its thresholds, its checkpoint and its last steps.

The folds follow from the window's two ends alone, so the number of products does not depend on
where the levels lie. `linalg/purification.py` has the equations.
"""

from dataclasses import replace

from ..chebyshev.folds import Composition, Fold, Quintic
from ..chebyshev.series import Interval
from ..linalg import purification
from ..linalg.purification import Idempotency, Purification, expected_folds, fold_about
from .group import Group
from .window import Holds, Window

# A quintic may follow the folds once the window's ends are this near 0 and 1. From further away,
# what screening takes from the square of X - X^2 adds up with one sign.
_QUINTIC_FROM = 0.012
# After the last fold, the quintic and the back-transformation cost about this many more.
_FOLDS_AFTER = 3
_LABEL = "Purifying"


class WindowPurification(Purification):
    def __init__(self, group: Group, window: Window, bounds: Interval) -> None:
        """It goes on from the checkpoint, if that has folds. `window` is then theirs."""
        super().__init__(group.engine, bounds)
        self.group, self.window = group, window
        self.thresholds = group.fold_thresholds(window.holds)
        # The last fold's operations per column.
        self._work = 0.0
        # The name in the checkpoint. It is None once the folds are no longer saved.
        self._name: str | None = "Folds about mu" if window.holds is Holds.MANY_LEVELS else "Folds"
        if not self._resume(self._name):
            accuracy, self.offset = self.thresholds.accuracy, self.thresholds.offset(self.ends)
            dtype = self.thresholds.dtype(self._gap, self.offset) if self.offset else None
            self.begin(group.matrices, accuracy.threshold_across(accuracy.gap) / 8, dtype)

    @property
    def ends(self) -> Interval:
        """The values in [0, 1] to which the folds so far have taken the window's ends."""
        return self.polynomial.image(self.window.ends)

    @property
    def distance(self) -> float:
        """How far the further end is from 0 or 1."""
        return max(self.ends.low, 1 - self.ends.high)

    def fold(self, fold: Fold | None = None, total: int | None = None) -> None:
        """One more of about `total` folds: by default, of the side further from its goal."""
        group, stages, dtype = self.group, self.group.space.stages, self.dtype
        sharpness = self.thresholds.sharpness(self._work, group.space.size)
        fold = fold or fold_about(self.ends, sharpness)
        p = self.polynomial.then(fold)
        number, ends = len(p.steps), p.image(self.window.ends)
        total = total or expected_folds(group.accuracy.gap, group.accuracy.threshold)
        span = ((number - 1) / max(total, number), number / max(total, number + 1))
        offset = self.thresholds.offset(ends)
        following = self.thresholds.dtype(self._gap * ends.width / self.ends.width, offset)
        group.spectrum.release()
        with stages.stage(f"Fold {number}", 2, dtype, label=_LABEL, span=span) as record:
            self.apply(fold, self.threshold, offset, following)
        self._work = 1e9 * record["gflop"] / group.spectrum.total
        if self._name:
            notes = dict(bounds=p.bounds, folds=p.steps, offset=offset, work=self._work)
            stages.save(self._name, self.matrices, notes)
        left = max(total - number, 0) + _FOLDS_AFTER
        group.reduction.require_budget(1e9 * record["gflop"] * left, dtype)

    @property
    def is_nearly_done(self) -> bool:
        """Whether a quintic would take the ends from where they are to the goal."""
        is_near = self.distance <= _QUINTIC_FROM and not self.offset
        return is_near and Quintic.within(self.distance).error <= self.thresholds.goal

    def finish(self) -> float:
        """Take the ends to 0 and 1. Returns how near they are."""
        while not self.is_nearly_done:
            self.fold()
        if self.distance <= self.thresholds.goal:
            return self.distance
        quintic, threshold = Quintic.within(self.distance), self.threshold
        with self.group.space.stages.stage("Quintic", 5, self.dtype, label=_LABEL, span=(0.95, 1)):
            self.matrices = [
                purification.apply_quintic(self.engine, x, quintic, threshold)
                for x in self.matrices
            ]
        self.polynomial = self.polynomial.then(quintic)
        return quintic.error

    def narrow_to(self, gap: Interval) -> None:
        """Treat `gap`, whose levels are known, as the window. Later folds are not checkpointed."""
        self.window, self._name = Window(gap, Holds.NO_LEVEL), None
        self.thresholds = replace(self.thresholds, ends_with_levels=True)

    def centre(self, bands: Idempotency, distance: float, levels: int = 0) -> tuple[float, float]:
        """X <- a X + b, which moves the means of the two bands to 0 and 1. Returns a and b.

        That removes their largest effect on the band energy, which a real basis needs.
        The bands are within `distance` of those, and hold all states but so many `levels`.
        With N full states of mean 1 - u and M empty ones of mean v, the traces give u and v:

            Tr X = N (1 - u) + M v,      Tr(X - X^2) = N u + M v
        """
        states, total = round(bands.trace), self.group.spectrum.total - levels
        if distance <= self.thresholds.accuracy.threshold / 4 or not 0 < states < total:
            return 1.0, 0.0
        empty = (bands.undecided + bands.trace - states) / 2 / (total - states)
        full = 1 - (bands.undecided - bands.trace + states) / 2 / states
        scale, shift = 1 / (full - empty), -empty / (full - empty)
        self.matrices = [self.engine.combine([(scale, x)], 0, shift) for x in self.matrices]
        return scale, shift

    @property
    def threshold(self) -> float:
        return self.thresholds.threshold(self._gap, self._work)

    @property
    def _gap(self) -> float:
        """The distance of `Accuracy.gap`, as the folds have widened it."""
        at_first = self.window.ends.width / self.polynomial.bounds.width
        return self.ends.width * min(self.group.accuracy.gap / at_first, 1)

    def _resume(self, name: str) -> bool:
        """Older checkpoints lack some of the notes, and their window was a guess at the gap."""
        stages = self.group.space.stages
        if (saved := stages.load(name)) is None:
            return False
        self.matrices, notes = saved
        bounds = Interval(*notes.get("bounds", self.group.bounds))
        if "bounds" not in notes:
            ends = (bounds.high - bounds.width * notes[key] for key in ("first_high", "first_low"))
            self.window = Window(Interval(*ends), Holds.FEW_LEVELS)
        self.polynomial = Composition(bounds, tuple(Fold(*each) for each in notes["folds"]))
        self.offset, self._work = notes.get("offset", 0.0), notes.get("work", 0.0)
        degree, dtype = self.polynomial.degree, self.dtype
        with stages.stage("Folds from the checkpoint", degree, dtype, label=_LABEL):
            return True
