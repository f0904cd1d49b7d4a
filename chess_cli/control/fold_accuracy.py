"""The sharpness, threshold and precision of each fold, and how near 0 and 1 the last must come."""

from dataclasses import dataclass, replace

import numpy as np

from ..algorithms.purification import GENTLE, GENTLEST, SHARP
from ..engine.interface import SINGLE
from .accuracy import WIDE_GAP, Accuracy
from .window import Window

#: The bands may be left this many thresholds wide, as they are centred on 0 and 1 at the end.
RIPPLE = 12
# Operations a column in a fold that the threshold is meant for. Where X has filled in further, more
# of the screened products add up in each element, and the threshold is lowered. The second
# figure is for a gap after a rough factor.
_USUAL_WORK, _ROUGH_WORK = 2.5e6, 1.6e8
# After a rough factor, the power of the gap so far that gives all folds the same error in K.
_WHILE_NARROW = 0.25
# Z magnifies the states at a gap's edges by only this much.
_EDGE_MAGNIFICATION = 2
# X has filled in once a fold takes this part of a full product's operations.
_FILLED = 0.7
# Nothing but the folds reads X while its window is narrower than this. Held less the window's
# middle, it bears float32 across a gap that is narrower by the second figure.
_CENTRED_BELOW, _CENTRED_GAIN = 0.3, 3


@dataclass(frozen=True)
class FoldAccuracy:
    accuracy: Accuracy
    #: Whether X is expected to stay so.
    sparse: bool
    #: X goes over to float32 once its gap is this wide.
    single_from: float

    @property
    def goal(self) -> float:
        """On a sparse X the last folds are cheap, and a localised state feels the whole ripple."""
        return RIPPLE * self.accuracy.threshold / (6 if self.sparse else 1)

    def sharpness(self, window: Window, size: int) -> float:
        """Gentle while that keeps X sparse. A look cannot foresee that across a narrow gap."""
        if self.accuracy.is_magnified_across_narrow_gap and window.work < _FILLED * size**2:
            return GENTLEST
        return GENTLE if self.sparse else SHARP

    def offset(self, window: Window, padding: float) -> float:
        """About a narrow window X is held less its middle, where float32 rounds it least."""
        accuracy = self.accuracy
        rounds = (
            accuracy.gap < self.single_from < WIDE_GAP or accuracy.is_magnified_across_narrow_gap
        )
        centred = rounds and window.width < _CENTRED_BELOW and not padding
        return (window.low + window.high) / 2 if centred else 0.0

    def threshold(self, window: Window, padding: float) -> float:
        accuracy, (gap, now) = self.accuracy, self._gaps(window, padding)
        across, work = accuracy.threshold_across(now), max(window.work, 1)
        if accuracy.magnification > 1 and not padding:  # The magnification allows for the range.
            own = accuracy.threshold * min(_ROUGH_WORK / work, 1) * now**_WHILE_NARROW
            return min(across / _EDGE_MAGNIFICATION, own / accuracy.magnification)
        # A narrow gap makes the result reach far, so that more screened products add up in it.
        by_range = replace(accuracy, gap=gap).narrowing ** 0.9
        by_work = _USUAL_WORK * accuracy.stretch**2 / work
        return min(across, accuracy.threshold * min(by_range, by_work)) / accuracy.magnification

    def dtype(self, window: Window, padding: float, last: np.dtype) -> np.dtype:
        """That of the next fold."""
        gap = self._gaps(window, padding)[1] * (_CENTRED_GAIN if window.offset else 1)
        return SINGLE if gap >= self.single_from else last

    def _gaps(self, window: Window, padding: float) -> tuple[float, float]:
        """The likely gap, or what a smearing has in its place: in the first X, and now."""
        seen = max(window.gap + 2 * padding, 1e-300)
        gap = min(seen, 1 if window.has_edges and not padding else self.accuracy.gap)
        return gap, window.padded(padding).width * gap / seen
