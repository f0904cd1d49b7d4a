"""What to tell of an overlap that is indefinite or nearly singular: where, and in how many
directions."""

import math

import numpy as np

from ..errors import InputError
from ..problem.crystal import Crystal
from ..runtime.run import Run

# A message is worth a few seconds, which the spectrum of S takes at this size.
_MOST_DENSE = 3000
# Beside a unit diagonal, an eigenvalue below this is zero to rounding.
_ZERO = 1e-10
# Below this, the error of a predicted H or of its single precision gives spurious levels.
_NEARLY_ZERO = 1e-6
# An S that is further from definite than this, beside its largest eigenvalue, is another matrix.
_SLIGHTLY = 0.01


def refusal(
    run: Run, crystal: Crystal, point: np.ndarray, seen: InputError | None = None
) -> InputError:
    """The error for an S that failed at this point. Collective, if the crystal is in shares."""
    place, n = crystal.place(point), crystal.n
    if n > _MOST_DENSE:
        return InputError(
            f"{seen or 'The overlap is not positive definite.'}{place and f' This is{place}.'} "
            f"Where the cell can be diagonalised, {_remedy(_NEARLY_ZERO)}"
        )
    values = np.linalg.eigvalsh(crystal.overlap_at(point, run.comm).toarray())
    lowest, highest = values[0], max(values[-1], 0)
    at_fault = f"{_directions(max(int((values <= _ZERO * highest).sum()), 1), n)} at fault"
    if lowest >= -_ZERO * highest and highest > 0:
        return InputError(
            f"The overlap is singular to rounding{place}: its lowest eigenvalue is {lowest:.2g}, "
            f"and {at_fault}. Remove the linearly dependent functions from the basis, or "
            f"{_remedy(_NEARLY_ZERO * highest / 10)}"
        )
    slight = -lowest < _SLIGHTLY * highest
    return InputError(
        f"The overlap is not positive definite{place}: its lowest eigenvalue is {lowest:.6g}, and "
        f"{at_fault}. Check that --overlap and --hamiltonian are not swapped, and that S is "
        f"complete. If it is, {_remedy(max(-lowest, _NEARLY_ZERO * highest) if slight else 1e-3)}"
    )


def near_singularity(crystal: Crystal, point: np.ndarray, growth: float) -> str:
    """A warning if S is nearly singular at this point, where its inverse has the trace `growth`."""
    if crystal.overlap is None or growth < 1 / _NEARLY_ZERO + 1e3 * crystal.n:
        return ""
    values = np.linalg.eigvalsh(crystal.overlap.dense_at(point)[0])
    if not (count := int((np.abs(values) < _NEARLY_ZERO).sum())):
        return ""
    return (
        f"The overlap is nearly singular{crystal.place(point)}: {_directions(count, crystal.n)} "
        f"below {_NEARLY_ZERO:g}, down to {values[0]:.2g}. These magnify every error of H, and can "
        f"give spurious levels. If they are not wanted, {_remedy(_NEARLY_ZERO)}"
    )


def dropped_directions(
    crystal: Crystal, points: np.ndarray, threshold: float, dropped: np.ndarray
) -> str:
    """The warning that so many directions were dropped at each of the k-points."""
    where = f" at {np.count_nonzero(dropped)} of the {len(points)} k-points solved, at most"
    return (
        f"Directions of the overlap below {threshold:g} were dropped"
        f"{where if len(points) > 1 else ':'} {dropped.max()} of {crystal.n}"
        f"{crystal.place(points[dropped.argmax()])}. Levels are numbered among those left."
    )


def _directions(count: int, n: int) -> str:
    return f"{count:,} of its {n:,} directions {'is' if count == 1 else 'are'}"


def _remedy(least: float) -> str:
    threshold = 10.0 ** math.ceil(math.log10(least))
    return f"give --overlap-threshold {threshold:g} to drop the directions below that."
