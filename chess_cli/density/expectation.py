"""What a job will meet, from an approximate inverse factor of S and no product of matrices."""

from typing import NamedTuple

from ..chebyshev.series import Interval, fit
from ..chebyshev.smearing import FERMI
from ..linalg.basis import Basis
from ..linalg.estimate import FEW_STEPS, SpectralEstimate
from ..linalg.inverse_root import BENIGN_CONDITION
from ..linalg.sparsity import ROUGH, Sparsity
from ..problem.accuracy import WIDE_GAP, Accuracy
from ..problem.filling import Filling
from ..problem.pencil import Pencil
from ..problem.space import SMALL
from .window import Holds, Window, likely_window

# A real basis set has a wide spectrum, of which a smaller part has to be resolved.
_REAL_BASIS_STEPS = 60
# While the window is unresolved, the Lanczos steps grow by _MORE_STEPS. Up to _MANY_STEPS, or up to
# n / _ROWS_A_STEP, they cost less than one product of matrices.
_MORE_STEPS, _MANY_STEPS, _ROWS_A_STEP = 2.25, 150, 20


class Expectation(NamedTuple):
    bounds: Interval
    window: Window
    #: About the fraction of the blocks of the result that are stored.
    fill: float


def expectation(pencil: Pencil, basis: Basis, filling: Filling, accuracy: Accuracy) -> Expectation:
    """Collective. A resumed job gets the one that it began with."""

    def find() -> list[float]:
        found = _expectation(pencil, basis, filling, accuracy)
        window = found.window
        return [*found.bounds, *window.ends, window.holds.value, window.levels, found.fill]

    with pencil.space.run.timed("forecast", "Estimating the spectrum"):
        low, high, *ends, holds, levels, fill = pencil.space.stages.remember("Expectation", find)
    return Expectation(Interval(low, high), Window(Interval(*ends), Holds(holds), levels), fill)


def _expectation(pencil: Pencil, basis: Basis, filling: Filling, accuracy: Accuracy) -> Expectation:
    space, steps, threshold = pencil.space, FEW_STEPS, accuracy.threshold
    if space.size > SMALL and basis.condition > 4 * BENIGN_CONDITION:
        steps = _REAL_BASIS_STEPS if basis.corrects_factor else _REAL_BASIS_STEPS // 2
    # On full matrices a step is expensive, and only a wide gap makes polynomials worthwhile.
    most = max(_MANY_STEPS, space.size / _ROWS_A_STEP) if space.engine.screens else 0
    estimate = SpectralEstimate.of_pencil(pencil, basis, steps)
    while True:
        window = likely_window(estimate, filling, threshold)
        if estimate.resolves(window.ends) or estimate.steps >= most:
            break
        if estimate.steps == steps and basis.corrects_factor:
            estimate = SpectralEstimate.of_pencil(pencil, basis, steps, window.ends.centre)
        estimate.extend(round(_MORE_STEPS * estimate.steps))
    bounds, fill = estimate.bounds, 1.0
    if space.engine.screens:
        # The fill is that of a Fermi function which falls across the window, over 12 kT. Where few
        # states lie near mu, a sharper one than across a wide gap would reach hardly further.
        kt = max(window.ends.width, WIDE_GAP * bounds.width) / 12
        series = fit(FERMI.about(window.ends.centre, kt), bounds, ROUGH)
        fill = Sparsity.of(estimate.operators[-1], series, threshold).fill
    return Expectation(bounds, window, fill)
