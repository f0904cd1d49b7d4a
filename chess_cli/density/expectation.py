"""What a few Lanczos steps say of the Fermi level: a gap, a few levels, or a metal.

Random vectors see every state, but count them only to within tens or hundreds. So what is found
here prices a job and is tried first. Exact traces (`locate.py`) confirm or correct it.
"""

import math

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.smearing import FERMI
from ..linalg.basis import Basis
from ..linalg.estimate import FEW_STEPS, SpectralEstimate
from ..linalg.inverse_root import BENIGN_CONDITION
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling
from ..problem.pencil import Pencil
from ..problem.space import SMALL
from .limits import Limits, reach
from .records import Expectation, Holds, Window

# A real basis set has a wide spectrum, of which a smaller part has to be resolved.
_REAL_BASIS_STEPS = 60
# While the window is unresolved, the Lanczos steps grow by _MORE_STEPS. Up to _MANY_STEPS, or up to
# n / _ROWS_A_STEP, they cost less than one product of matrices.
_MORE_STEPS, _MANY_STEPS, _ROWS_A_STEP = 2.25, 150, 20
# In standard deviations of the estimated count of states. A gap is sought within _SEARCHED, which
# misses once in 16,000 times. It is trusted if it is half as wide as the range within _LIKELY.
_SEARCHED, _LIKELY = 4.0, 2.5
# Between two Ritz values lies a gap only if they are this many times their usual spacing apart.
_RESOLVED = 1.15


def expectation(pencil: Pencil, basis: Basis, filling: Filling, accuracy: Accuracy) -> Expectation:
    """Collective. From an approximate inverse factor of S, with no product of matrices."""

    def find() -> list[float]:
        found = _expectation(pencil, basis, filling, accuracy)
        window = found.window
        return [*found.bounds, *window.ends, window.holds.value, window.levels, found.fill]

    with pencil.space.run.timed("forecast", "Estimating the spectrum"):
        low, high, *ends, holds, levels, fill = pencil.space.stages.remember("Expectation", find)
    return Expectation(Interval(low, high), Window(Interval(*ends), Holds(holds), levels), fill)


def _expectation(pencil: Pencil, basis: Basis, filling: Filling, accuracy: Accuracy) -> Expectation:
    space, steps, spins = pencil.space, FEW_STEPS, len(pencil.hamiltonians)
    if space.size > SMALL and basis.condition > 4 * BENIGN_CONDITION:
        steps = _REAL_BASIS_STEPS if basis.corrects_factor else _REAL_BASIS_STEPS // 2
    # On full matrices a step is expensive, and only a wide gap makes polynomials worthwhile.
    most = max(_MANY_STEPS, space.size / _ROWS_A_STEP) if space.engine.screens else 0
    estimate = SpectralEstimate.of_pencil(pencil, basis, steps)
    while True:
        bounds = estimate.bounds
        limits = Limits.of(estimate.quadrature, filling, bounds, accuracy.threshold, spins)
        window = likely_window(estimate, filling, limits, accuracy.threshold)
        if _is_resolved(window.ends, estimate) or estimate.steps >= most:
            break
        if estimate.steps == steps and basis.corrects_factor:
            estimate = SpectralEstimate.of_pencil(pencil, basis, steps, window.ends.centre)
        estimate.extend(round(_MORE_STEPS * estimate.steps))
    centre = window.ends.centre
    # The fill is that of a Fermi function which falls across the window, over 12 kT. A sharper one
    # than these Lanczos steps can follow would only add their ripples.
    occupation = FERMI.about(centre, max(window.ends.width, 0.36 * bounds.width / steps) / 12)
    if filling.width and window.holds is Holds.MANY_LEVELS:
        occupation = filling.smearing.about(centre, filling.width)
    return Expectation(bounds, window, estimate.fill(occupation, accuracy.threshold))


def _is_resolved(interval: Interval, estimate: SpectralEstimate) -> bool:
    """Whether the interval is wider than the spacing of the Ritz values, which is even in angle."""
    angle = estimate.bounds.angle(interval.low) - estimate.bounds.angle(interval.high)
    return angle * estimate.steps / math.pi > _RESOLVED


def likely_window(
    estimate: SpectralEstimate, filling: Filling, limits: Limits, error: float
) -> Window:
    """The gap at the Fermi level; or else a stretch with few levels; or else the narrowest one."""
    quadrature, steps, bounds = estimate.quadrature, estimate.steps, estimate.bounds
    searched, likely = (_where_mu_lies(estimate, filling, each) for each in (_SEARCHED, _LIKELY))
    # Lanczos puts nodes of little weight inside gaps, so a gap may hold up to 0.3 of a state.
    gap = quadrature.widest(searched, 0.3, filling.mu)
    is_seen = _is_resolved(gap, estimate) or limits.total <= steps
    fits = gap.radius > reach(filling, error) and filling.may_have_gap
    if is_seen and fits and gap.width >= likely.width / 2:
        return Window(gap, Holds.NO_LEVEL)
    few = limits.comfortable(0)
    sparse = quadrature.widest(searched, few, filling.mu)
    if _is_resolved(sparse, estimate) and sparse.radius > 2 * limits.narrowest:
        middle = sparse.scaled(0.5)
        return Window(middle, Holds.FEW_LEVELS, quadrature.weight(middle))
    # Otherwise only the density of states is known, as an average over a few Ritz values.
    centre = filling.mu
    if centre is None:
        centre = min(quadrature.quantile(filling.states or 0), bounds.high)
    averaged = Interval.about(centre, max(limits.narrowest, bounds.width / steps))
    density = float(np.diff(quadrature.counts_below(np.array(averaged)))[0]) / averaged.width
    radius = max(limits.narrowest, few / (2 * density + few / averaged.radius))
    levels = 2 * radius * density
    holds = Holds.MANY_LEVELS if levels > limits.most else Holds.FEW_LEVELS
    return Window(Interval.about(centre, radius), holds, levels)


def _where_mu_lies(estimate: SpectralEstimate, filling: Filling, deviations: float) -> Interval:
    """The energies between which the Fermi level lies, if the count is within `deviations`."""
    quadrature, states = estimate.quadrature, filling.states
    if states is None:
        return quadrature.around(filling.mu or 0).cut_to(estimate.bounds)
    margin = deviations * quadrature.deviation(states) + 0.05
    ends = (quadrature.quantile(states + side * margin) for side in (-1, 1))
    return Interval(*ends).cut_to(estimate.bounds)
