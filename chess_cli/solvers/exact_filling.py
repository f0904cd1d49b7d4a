"""Filling states that LAPACK has found."""

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.smearing import step_width
from ..chebyshev.spectrum import Spectrum
from .bounds import padded
from .filling import DEGENERATE, Filling, Occupancy


def exact_filling(energies: np.ndarray, wanted: Occupancy, error: float) -> Filling:
    """A degenerate level at zero temperature is filled by a smearing that reaches no other."""
    energies = np.sort(energies)
    bounds, smearing = padded(Interval(energies[0], energies[-1])), wanted.smearing
    levels = np.concatenate(([-np.inf], energies, [np.inf]))
    below = wanted.whole_states if wanted.mu is None else int(np.searchsorted(energies, wanted.mu))
    gap = None if below is None else Interval(float(levels[below]), float(levels[below + 1]))
    close = DEGENERATE * bounds.width
    if gap and (
        gap.width < close
        or (wanted.mu is not None and min(abs(wanted.mu - x) for x in gap) < close)
    ):
        gap = None
    spectrum = Spectrum(energies, np.ones(len(energies)))
    if gap and (not wanted.width or wanted.whole_states in (0, len(energies))):
        mu = gap.cut_to(bounds).centre if wanted.mu is None else wanted.mu
        width = wanted.width or step_width(smearing, min(gap.width, bounds.width), error)
        entropy = 0.0 if wanted.width else None
        return Filling(
            [], "lapack", 0, bounds, 0.0, mu, smearing, width, gap, True, entropy, None, spectrum
        )
    width = wanted.width
    if width is None:
        level = (
            wanted.mu
            if wanted.states is None
            else energies[min(int(wanted.states), len(energies) - 1)]
        )
        distances = np.abs(energies - level)
        width = distances[distances > close].min(initial=bounds.width) / (2 * smearing.reach)
    mu = wanted.mu
    if wanted.states is not None:
        mu = spectrum.chemical_potential(smearing, width, wanted.states, 1e-14 * len(energies))
    assert mu is not None
    entropy = spectrum.entropy(smearing, mu, width)
    return Filling(
        [], "lapack", 0, bounds, 0.0, mu, smearing, width, gap, False, entropy, None, spectrum
    )
