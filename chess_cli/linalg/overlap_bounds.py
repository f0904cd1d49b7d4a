"""The ends of the spectrum of S, or the error for an S that is not positive definite."""

import math
from typing import NoReturn

from ..chebyshev.series import Interval
from ..engine.interface import Factor, Operator
from ..engine.shapes import HALF_BUNDLE
from ..errors import OverlapError
from ..problem.pencil import Overlap
from ..problem.space import SMALL
from .bounds import SINGULAR, checked_bounds, positive_bounds
from .lanczos import Lanczos
from .vectors import Composed, in_single

# Lanczos steps for the largest eigenvalues of S and S^-1, and the margin that so few steps need.
_FEW_STEPS, _FEW_STEPS_MARGIN = 16, 1.05
# A copy of S in float32, screened at the first figure, shows eigenvalues down to the second.
_SINGLE_THRESHOLD, _SINGLE_LOWEST = 3e-7, 5e-5
# Lanczos steps for the eigenvalue that an error names.
_STEPS_FOR_A_MESSAGE = 400


def bounds_from_factor(overlap: Overlap, z: Factor) -> Interval:
    """The lowest eigenvalue of S is one over the largest of Z Z^T, which Lanczos finds sooner."""

    def largest(operator: Operator) -> float:
        lanczos = Lanczos(operator, count=HALF_BUNDLE)
        return _FEW_STEPS_MARGIN * lanczos.extend(_FEW_STEPS).extremes().high

    inverse = Composed(overlap.rows.layout, in_single(lambda v: z.times(z.transpose_times(v))))
    bounds = Interval(1 / largest(inverse), largest(overlap.rows))
    if not bounds.high / bounds.low < 1 / SINGULAR:
        refuse_overlap(overlap, bounds.low)
    return bounds


def bounds_from_lanczos(overlap: Overlap, lanczos_factor: int) -> Interval:
    """From a fast copy of a large S, unless its lowest eigenvalue is too small for that to show."""
    n, s = overlap.rows.layout.n, overlap.rows
    if n > SMALL:
        copy = s.without_small(_SINGLE_THRESHOLD)
        lanczos = Lanczos(copy, count=HALF_BUNDLE)
        inner, outer = positive_bounds(lanczos, n, lanczos_factor, _SINGLE_LOWEST)
        if outer is not None:
            return checked_bounds([copy], inner, outer)
        del copy, lanczos
    inner, outer = positive_bounds(Lanczos(s, count=HALF_BUNDLE), n, lanczos_factor)
    if outer is None:
        refuse_overlap(overlap, inner.low)
    return checked_bounds([s], inner, outer)


def refuse_overlap(overlap: Overlap, lowest_seen: float = math.inf) -> NoReturn:
    """Raise an error with the lowest eigenvalue of the user's S."""
    rows = overlap.rows
    rows.rescale(1, None if overlap.scale is None else 1 / overlap.scale)
    size = rows.largest() or 1.0
    rows.rescale(1 / size)
    lowest, highest = Lanczos(rows).extend(_STEPS_FOR_A_MESSAGE).extremes()
    if lowest < -1e-10 * abs(highest) or highest <= 0:
        raise OverlapError(
            f"The overlap is not positive definite: its lowest eigenvalue is "
            f"{lowest * size:.6g}. Check that --overlap and --hamiltonian are not swapped, "
            "and that S is complete."
        )
    raise OverlapError(
        f"The overlap is singular to rounding: its lowest eigenvalue is "
        f"{min(lowest, lowest_seen) * size:.2g} or less, and its highest "
        f"{highest * size:.3g}. Remove the linearly dependent functions from the basis."
    )
