"""The threshold and the precision of each fold, and how near 0 and 1 the last one has to come."""

from dataclasses import dataclass

import numpy as np

from ..engine.interface import DOUBLE, SINGLE
from .accuracy import WIDE_GAP, Accuracy
from .window import Window

#: The bands may be left this many thresholds wide, as they are centred on 0 and 1 at the end.
RIPPLE = 12
# Operations a column in a fold that the threshold is meant for. Where X has filled in further, more
# of the screened products add up in each element, and the threshold is lowered.
_USUAL_WORK = 2.5e6
# Two folds take a small distance d from 0 and 1 to about d^2 over this, at best.
_TWO_FOLDS = 6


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

    def threshold(self, window: Window, padding: float) -> float:
        accuracy, (gap, now) = self.accuracy, self._gaps(window, padding)
        # A narrow gap makes the result reach far, so that more screened products add up in it.
        by_range = min(1.0, gap * accuracy.stretch / WIDE_GAP) ** 0.9
        by_work = _USUAL_WORK * accuracy.stretch**2 / max(window.work, 1)
        threshold = min(accuracy.threshold_across(now), accuracy.threshold * min(by_range, by_work))
        return threshold / accuracy.magnification

    def dtype(self, window: Window, padding: float, last: np.dtype) -> np.dtype:
        """That of the next fold.

        The last two damp the rounding of all earlier folds within the bands, but nothing damps
        their own. It matters for a long-ranged X whose errors Z will magnify.
        """
        accuracy = self.accuracy
        magnified = accuracy.magnification > 1 and accuracy.narrowing < 0.5
        if magnified and window.certain and window.distance**2 < _TWO_FOLDS * self.goal:
            return DOUBLE
        return SINGLE if self._gaps(window, padding)[1] >= self.single_from else last

    def _gaps(self, window: Window, padding: float) -> tuple[float, float]:
        """The likely gap, or what a smearing has in its place: in the first X, and now."""
        seen = max(window.gap + 2 * padding, 1e-300)
        gap = min(seen, 1 if window.has_edges and not padding else self.accuracy.gap)
        return gap, window.padded(padding).width * gap / seen
