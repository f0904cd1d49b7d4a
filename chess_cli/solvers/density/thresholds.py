"""The precision and the thresholds of the stages around the occupation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...algorithms.inverse_root import BENIGN_CONDITION
from ...control.accuracy import Accuracy
from ...control.basis import Basis
from ...engine.interface import DOUBLE, SINGLE
from ...problem.pencil import Pencil

# Small problems get S^-1/2 this much more accurately than they need, which costs them nothing.
_EXACT_BONUS = 1e-3
# The stated error of f(H) from folds in float32, times the gap at the first of them, with a margin
# of about two. Fewer terms add up in a sparse product: after a rough factor, and without one.
_ROUNDING, _ROUGH_ROUNDING, _SPARSE_ROUNDING = 8e-8, 3e-8, 1e-8
# Up to this condition number, taking f(H) back in float32 adds little to its error.
_SINGLE_CONDITION = 1e4
# After a rough factor: the threshold of what corrects it, in parts of the usual one.
_ROUGH_FACTOR = 0.7
# The same for a way back that ends by squaring K, which removes its largest errors.
_SQUARED = 1.5
# Across a narrow gap: how many times more Z^T H Z may lose than a fold, since it is formed only
# once; and the power of the gap that Z f Z^T follows, in which more and more terms add up.
_ONCE, _KERNEL_RANGE = 7.0, 0.4
# The fields of `Accuracy` after a rough factor, from double-zeta basis sets with polarisation; and
# the power of a narrow gap by which more of every stage's errors add up in an element of K.
_STRETCH, _MAGNIFICATION, _RANGE = 6.0, 5.5, 0.6


def after_rough_factor(accuracy: Accuracy) -> Accuracy:
    accuracy = replace(accuracy, stretch=_STRETCH)
    return replace(accuracy, magnification=_MAGNIFICATION / accuracy.narrowing**_RANGE)


@dataclass(frozen=True)
class Thresholds:
    #: That of Z^T H Z. Folds go over to float32 once they have widened the gap to `single_from`.
    dtype: np.dtype
    single_from: float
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
        """What a buffer pattern has `masked` is no projector."""
        exact, threshold = pencil.space.exact, accuracy.threshold
        across = accuracy.threshold_across(accuracy.gap)
        # In an ill-conditioned basis, a small element of K can be a large part of the projector.
        output = accuracy.output_threshold(pencil.space.engine.screens)
        output /= max(basis.condition / 100, 1) ** 0.5
        single_from = math.inf if exact else _single_from(pencil, basis, accuracy)
        dtype = SINGLE if accuracy.gap >= single_from else DOUBLE
        factor = across * (_EXACT_BONUS if exact else 1)
        squared = None
        if basis.starts_rough:
            threshold /= accuracy.magnification
            if accuracy.is_magnified_across_narrow_gap and not masked:
                squared = _SQUARED * threshold
            factor = _ROUGH_FACTOR * threshold
            across = min(factor, _ONCE * accuracy.narrowing * threshold)
            threshold *= accuracy.narrowing**_KERNEL_RANGE
        return cls(dtype, single_from, factor, across, threshold, output, squared)


def _single_from(pencil: Pencil, basis: Basis, accuracy: Accuracy) -> float:
    """Rounding in float32 turns states across a narrow gap, and S^-1 amplifies it."""
    sparse = _ROUGH_ROUNDING if basis.starts_rough else _SPARSE_ROUNDING
    rounding = sparse if pencil.space.engine.screens else _ROUNDING
    if basis.overlap and (basis.is_exact or basis.starts_rough):  # H is reduced in float64.
        return accuracy.single_from(rounding, max(basis.condition / _SINGLE_CONDITION, 1) ** 0.5)
    conditioning = max(basis.condition / BENIGN_CONDITION / 2, 1)
    return accuracy.single_from(rounding * conditioning, conditioning)
