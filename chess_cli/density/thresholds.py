"""From one accuracy to the precision and the screening threshold of every stage.

A real basis is that of a DFT code, as against a minimal one. Its S is so ill-conditioned that Z is
an approximate inverse factor with a correction (`Basis.corrects_factor`).
After a change here, run scripts/sweep.py and scripts/sweep_large.py.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import DOUBLE, SINGLE
from ..linalg.basis import Basis
from ..linalg.inverse_root import BENIGN_CONDITION
from ..linalg.purification import GENTLE, GENTLEST, SHARP
from ..problem.accuracy import WIDE_GAP, Accuracy
from ..problem.filling import Filling
from ..problem.pencil import Pencil
from .window import Holds, Window, step_range

# Small problems get S^-1/2 this much more accurately than they need, which costs them nothing.
_EXACT_BONUS = 1e-3
# Folds in float32 give f(A) an error of about rounding / (2 gap), for the gap at the first of them.
# This rounding is for full matrices, for sparse ones in a real basis, and for other sparse ones.
_ROUNDING, _REAL_BASIS_ROUNDING, _SPARSE_ROUNDING = 8e-8, 3e-8, 1e-8
# Up to this condition number, taking f(H) back in float32 adds little to its error.
_SINGLE_CONDITION = 1e4
# In a real basis, the threshold of the correction of Z, in parts of the usual one.
_CORRECTION = 0.7
# The same for a back-transformation that ends by squaring K, which removes its largest errors.
_SQUARED = 1.5
# Across a narrow gap in a real basis, Z^T H Z is screened this many times more coarsely than a
# fold, as it is formed only once. The threshold of Z f Z^T falls as this power of the relative gap.
_REDUCTION_COARSENING, _KERNEL_EXPONENT = 7.0, 0.4
# `Accuracy.stretch` and `.magnification` in a real basis, fitted to polarised double-zeta sets. The
# second is divided by this power of the relative gap, since more errors add up in a long-ranged K.
_STRETCH, _MAGNIFICATION, _MAGNIFICATION_EXPONENT = 6.0, 5.5, 0.6
#: The bands may be left this many thresholds wide, as they are centred on 0 and 1 at the end.
BAND_WIDTH = 12
# A fold's threshold is lowered once it takes more operations per column than this, since more
# screened products then add up in each element. The second figure is for a gap in a real basis.
_USUAL_WORK, _REAL_BASIS_WORK = 2.5e6, 1.6e8
# In a real basis, thresholds that grow as this power of the gap give each fold the same error in K.
_GAP_EXPONENT = 0.25
# Z magnifies the states at a gap's edges by only this much.
_EDGE_MAGNIFICATION = 2
# X has filled in once a fold takes this part of a full product's operations.
_FILLED = 0.7
# While the window is narrower than _CENTRED_BELOW, X - c I is stored, where c is its centre. Then
# float32 is accurate enough across a gap that is _CENTRED_GAIN times narrower.
_CENTRED_BELOW, _CENTRED_GAIN = 0.3, 3
# An error between a level inside the window and a band acts across this part of its width.
_LEVELS_PART = 0.5


def for_window(
    accuracy: Accuracy, basis: Basis, window: Window, filling: Filling, bounds: Interval
) -> Accuracy:
    """The accuracy with its `gap`: the least distance across which errors mix full and empty."""
    distance = window.ends.width * (_LEVELS_PART if window.holds is Holds.FEW_LEVELS else 1)
    if window.holds is Holds.MANY_LEVELS and filling.width:
        distance = step_range(filling)
    accuracy = replace(accuracy, gap=min(distance / bounds.width, 1.0))
    if not basis.corrects_factor:
        return accuracy
    accuracy = replace(accuracy, stretch=_STRETCH)
    return replace(
        accuracy, magnification=_MAGNIFICATION / accuracy.relative_gap**_MAGNIFICATION_EXPONENT
    )


@dataclass(frozen=True)
class Thresholds:
    """The thresholds and the precision of the stages before and after the occupation."""

    #: The precision of Z^T H Z. Folds turn to float32 once they widen the gap to `float32_gap`.
    dtype: np.dtype
    float32_gap: float
    #: For Z, for Z^T H Z, for Z f Z^T, and for the elements that are written.
    factor: float
    hamiltonian: float
    kernel: float
    output: float
    #: If a projector is to be squared once more in the user's basis, for that and for Z f Z^T.
    squared: float | None

    @classmethod
    def of(
        cls, pencil: Pencil, basis: Basis, accuracy: Accuracy, masked: bool = False
    ) -> "Thresholds":
        """A kernel that a buffer pattern has `masked` is no projector, and is never squared."""
        exact, threshold = pencil.space.is_small_and_dense, accuracy.threshold
        across = accuracy.threshold_across(accuracy.gap)
        # In an ill-conditioned basis, a small element of K can be a large part of the projector.
        output = accuracy.output_threshold(pencil.space.engine.screens)
        output /= max(basis.condition / 100, 1) ** 0.5
        float32_gap = math.inf if exact else _float32_gap(pencil, basis, accuracy)
        dtype = SINGLE if accuracy.gap >= float32_gap else DOUBLE
        factor = across * (_EXACT_BONUS if exact else 1)
        squared = None
        if basis.corrects_factor:
            threshold /= accuracy.magnification
            if accuracy.is_magnified_across_narrow_gap and not masked:
                squared = _SQUARED * threshold
            factor = _CORRECTION * threshold
            across = min(factor, _REDUCTION_COARSENING * accuracy.relative_gap * threshold)
            threshold *= accuracy.relative_gap**_KERNEL_EXPONENT
        return cls(dtype, float32_gap, factor, across, threshold, output, squared)


def _float32_gap(pencil: Pencil, basis: Basis, accuracy: Accuracy) -> float:
    """Rounding in float32 turns states across a narrow gap, and S^-1 amplifies it."""
    sparse = _REAL_BASIS_ROUNDING if basis.corrects_factor else _SPARSE_ROUNDING
    rounding = sparse if pencil.space.engine.screens else _ROUNDING
    if basis.overlap and (basis.is_exact or basis.corrects_factor):  # H is reduced in float64.
        return accuracy.float32_gap(rounding, max(basis.condition / _SINGLE_CONDITION, 1) ** 0.5)
    conditioning = max(basis.condition / BENIGN_CONDITION / 2, 1)
    return accuracy.float32_gap(rounding * conditioning, conditioning)


@dataclass(frozen=True)
class FoldThresholds:
    """Each fold's threshold. `gap` is the distance of `Accuracy.gap`, as the folds have widened it.

    `work` counts the operations per column in the last fold.
    """

    accuracy: Accuracy
    holds: Holds
    #: Whether X is expected to stay sparse.
    sparse: bool
    float32_gap: float
    #: Whether the window's levels have been found. Errors of the last folds then stay in K.
    ends_with_levels: bool = False

    @property
    def goal(self) -> float:
        """How near 0 and 1 the bands have to end. A localised state feels the whole ripple."""
        return BAND_WIDTH * self.accuracy.threshold / (6 if self.sparse else 1)

    def sharpness(self, work: float, size: int) -> float:
        """Gentle folds keep X sparse. In a real basis only the work shows whether it still is."""
        if self.accuracy.is_magnified_across_narrow_gap and work < _FILLED * size**2:
            return GENTLEST
        return GENTLE if self.sparse else SHARP

    def offset(self, ends: Interval) -> float:
        """The c for which X - c I is stored. A narrow window's centre lessens float32 rounding."""
        accuracy = self.accuracy
        rounds = accuracy.gap < self.float32_gap < WIDE_GAP
        rounds |= accuracy.is_magnified_across_narrow_gap
        centred = rounds and ends.width < _CENTRED_BELOW and self.holds is not Holds.MANY_LEVELS
        return ends.centre if centred else 0.0

    def threshold(self, gap: float, work: float) -> float:
        accuracy, work = self.accuracy, max(work, 1)
        across = accuracy.threshold_across(gap)
        if accuracy.magnification > 1 and self.holds is not Holds.MANY_LEVELS:
            own = accuracy.threshold * min(_REAL_BASIS_WORK / work, 1) * gap**_GAP_EXPONENT
            return min(across / _EDGE_MAGNIFICATION, own / accuracy.magnification)
        # A narrow window makes X reach far, so that more screened products add up in it.
        # The power is empirical.
        by_range = accuracy.relative_gap**0.9
        by_work = _USUAL_WORK * accuracy.stretch**2 / work
        if self.ends_with_levels:  # What is dropped from an extended level adds up with one sign.
            by_range *= min(by_work, 1)
        return min(across, accuracy.threshold * min(by_range, by_work)) / accuracy.magnification

    def dtype(self, gap: float, offset: float) -> np.dtype | None:
        """float32 once the next fold can bear it. Until then X keeps its precision."""
        return SINGLE if gap * (_CENTRED_GAIN if offset else 1) >= self.float32_gap else None
