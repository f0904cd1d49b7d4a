"""From one tolerance to thresholds and precision. After a change here, run scripts/sweep.py."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.series import EPSILON
from ..engine.interface import DOUBLE, SINGLE

# Screening at this part of the tolerance gives about a third of it as the largest error. That
# leaves room for the check's safety factor, so that most runs pass at the first attempt.
_THRESHOLD = 0.04
# Screening below this gains nothing over rounding.
_LEAST_THRESHOLD = EPSILON / 16
# Elements below this part of the tolerance are left out of a result. A full result gains little
# from that, and what is left out would be noise in which its check loses sight of single elements.
_OUTPUT_THRESHOLD, _FULL_OUTPUT_THRESHOLD = 0.2, 0.01
# The tightest tolerance that float32 meets, where nothing amplifies its rounding.
_SINGLE = 2e-6
# Errors made before a gap is opened mix states across it, and more so the narrower it is.
# From this part of the spectrum's width on, that is no worse than any other error.
WIDE_GAP = 0.25
# No error is stated below this, since LAPACK itself cannot confirm one.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Accuracy:
    """What one attempt aims at. A checkpoint keeps the fields, in this order."""

    #: The tolerance that the thresholds are set for, on results whose largest element is about 1.
    target: float
    #: The gap, or what a smearing has in its place, as a part of the spectrum's width.
    gap: float = 1.0
    #: 1 at first, and doubled after misses. It lengthens Lanczos runs, and the search for mu is
    #: screened more finely with it.
    lanczos_factor: int = 1
    allow_single: bool = True
    #: The spectrum's width over that without the high virtual states of a large basis set.
    stretch: float = 1.0
    #: How many times more finely products are screened, since Z will magnify their errors.
    magnification: float = 1.0

    @property
    def threshold(self) -> float:
        return max(_THRESHOLD * self.target, _LEAST_THRESHOLD)

    @property
    def relative_gap(self) -> float:
        """The gap over a wide one, and at most 1. The smaller it is, the further K reaches."""
        return min(1.0, self.gap * self.stretch / WIDE_GAP)

    @property
    def is_magnified_across_narrow_gap(self) -> bool:
        """Whether the result is long-ranged in a basis whose Z magnifies its errors."""
        return self.magnification > 1 and self.relative_gap < 0.5

    def output_threshold(self, screens: bool) -> float:
        return self.target * (_OUTPUT_THRESHOLD if screens else _FULL_OUTPUT_THRESHOLD)

    def with_threshold_below(self, threshold: float) -> "Accuracy":
        return replace(self, target=min(self.target, threshold / _THRESHOLD))

    def threshold_across(self, gap: float) -> float:
        """The threshold for a matrix in which the gap is this part of the spectrum's width."""
        return max(self.threshold * min(1.0, gap / WIDE_GAP), _LEAST_THRESHOLD)

    def float32_gap(self, rounding: float, amplification: float = 1) -> float:
        """The least gap across which this `rounding` of float32 mixes the states little enough."""
        return rounding / self.target if self.dtype(amplification) == SINGLE else math.inf

    def dtype(self, amplification: float = 1) -> np.dtype:
        single = self.allow_single and self.target >= _SINGLE * max(amplification, 1)
        return SINGLE if single else DOUBLE


def ratio(error: float, scale: float) -> float:
    """error / scale, but never NaN, which would pass every comparison with a tolerance."""
    if not math.isfinite(error + scale):
        return math.inf
    return error / scale if scale else (math.inf if error else 0.0)
