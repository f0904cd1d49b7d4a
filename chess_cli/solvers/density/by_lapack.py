"""Density kernels from LAPACK's eigenvectors, for `--method lapack` and `--verify`."""

from dataclasses import replace

import numpy as np

from ...chebyshev.series import Interval
from ...chebyshev.spectrum import Spectrum
from ..bounds import padded
from ..lapack import Eigenbasis
from ..pencil import Pencil
from .kernel import Kernel
from .occupancy import DEGENERATE, Filling, Occupancy, no_gap_warning
from .request import Groups


def exact_kernels(
    pencil: Pencil, groups: Groups, energy_kernel: bool, like: list[Kernel] | None = None
) -> list[Kernel]:
    """With the widths that the kernels `like` were given, if any."""
    run, kernels = pencil.run, []
    overlap = pencil.overlap.rows if pencil.overlap else None
    for spins, wanted in groups:
        if like and not like[spins[0]].filling.is_step:
            wanted = replace(wanted, width=like[spins[0]].filling.width)
        bases = [Eigenbasis(run, pencil.hamiltonians[spin], overlap) for spin in spins]
        filling = _filling(
            np.sort(np.concatenate([b.energies for b in bases])), wanted, run.tolerance
        )
        if not (filling.is_step or wanted.width or like):
            run.warn(no_gap_warning(pencil, filling.smearing, filling.width))
        for spin, basis in zip(spins, bases, strict=True):
            values = [filling.occupation(basis.energies)]
            if energy_kernel:
                values.append(values[0] * (basis.energies + pencil.shift / pencil.unit))
            rows = [basis.matrix(each) for each in values]
            kernel = Kernel(
                pencil,
                pencil.hamiltonians[spin],
                filling,
                rows[0],
                rows[1] if energy_kernel else None,
            )
            kernel.rounding = max(kernel.rounding, *map(basis.error, values))
            kernels.append(kernel)
    return kernels


def _filling(energies: np.ndarray, wanted: Occupancy, error: float) -> Filling:
    bounds, smearing = padded(Interval(energies[0], energies[-1])), wanted.smearing
    spectrum, close = Spectrum(energies, np.ones(len(energies))), DEGENERATE * bounds.width
    gap = _gap(energies, wanted, close)
    if gap and (not wanted.width or wanted.whole_states in (0, len(energies))):
        return replace(Filling.step("lapack", bounds, wanted, gap, error), spectrum=spectrum)
    width = wanted.width
    if width is None:  # A degenerate level is filled by a smearing that reaches no other.
        level = wanted.mu if wanted.states is None else energies[int(wanted.states)]
        distances = np.abs(energies - level)
        width = distances[distances > close].min(initial=bounds.width) / (2 * smearing.reach)
    mu = wanted.mu_in(spectrum, smearing, width, 1e-14 * len(energies))
    entropy = spectrum.entropy(smearing, mu, width)
    return Filling(
        "lapack", bounds, mu, smearing, width, gap, False, entropy=entropy, spectrum=spectrum
    )


def _gap(energies: np.ndarray, wanted: Occupancy, close: float) -> Interval | None:
    below = wanted.whole_states if wanted.mu is None else int(np.searchsorted(energies, wanted.mu))
    if below is None:
        return None
    levels = np.concatenate(([-np.inf], energies, [np.inf]))
    gap = Interval(float(levels[below]), float(levels[below + 1]))
    clear = gap.width if wanted.mu is None else min(wanted.mu - gap.low, gap.high - wanted.mu)
    return gap if clear >= close else None
