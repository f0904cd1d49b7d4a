"""Whether finished kernels meet the tolerance: in their elements, their count and their energy."""

from dataclasses import dataclass

import numpy as np

from ..accuracy import ratio
from ..pencil import Pencil
from .kernel import Kernel
from .occupancy import Occupancy
from .request import Groups

# The band energy and the electron count are accurate to this part of the tolerance.
_TRACE_TOLERANCE = 0.1
# The errors of the traces come from random vectors, and are taken this many deviations larger.
_SIGMAS = 3
# An energy that cancels to less than this part of its natural size is held to that.
_LEAST_ENERGY = 1e-3


@dataclass
class Verdict:
    kernels: list[Kernel]
    #: The error of the elements, in the tolerance's terms.
    estimate: float
    #: The largest of the three errors over what it is allowed to be.
    excess: float
    #: The relative errors of the electron count and of the band energy.
    trace_errors: tuple[float, float] = (0, 0)

    def shortfall(self, tolerance: float) -> str:
        if self.estimate > tolerance:
            return f"the error is {self.estimate:.1e}"
        count, energy = self.trace_errors
        return f"the electron count is off by {count:.1e} and the band energy by {energy:.1e}"


def judge(pencil: Pencil, groups: Groups, kernels: list[Kernel]) -> Verdict:
    """With a buffer pattern the truncation is the user's choice, and the error only measured."""
    tolerance = pencil.run.tolerance
    by_group = [([kernels[spin] for spin in spins], wanted) for spins, wanted in groups]
    for group, wanted in by_group:
        # Screening loses a little of the trace, about evenly from all elements.
        factor = ratio(wanted.states or 0, sum(kernel.count for kernel in group))
        if _TRACE_TOLERANCE / 4 < abs(factor - 1) / tolerance < 1 and not pencil.masked:
            for kernel in group:
                kernel.rescale(factor)
    largest, largest_in_energy = largest_elements(pencil, kernels)
    for kernel in kernels:
        kernel.measure(tolerance * (largest or 1), tolerance * (largest_in_energy or 1))
    count_error, energy_error = np.sum([_trace_errors(pencil, *each) for each in by_group], axis=0)
    estimate = max(
        max(ratio(k.error, largest), ratio(k.energy_error, largest_in_energy), k.rounding)
        for k in kernels
    )
    count, width = sum(k.count for k in kernels), kernels[0].filling.bounds.width * pencil.unit
    energy = max(abs(sum(k.energy for k in kernels)), _LEAST_ENERGY * count * width)
    errors = ratio(count_error, abs(count)), ratio(energy_error, energy)
    excess = max(estimate, max(errors) / _TRACE_TOLERANCE) / tolerance
    return Verdict(kernels, estimate, 0 if pencil.masked else excess, errors)


def largest_elements(pencil: Pencil, kernels: list[Kernel]) -> tuple[float, float]:
    """Those of K and of W."""
    largest = max(k.rows.largest(pencil.scale) for k in kernels)
    in_energy = [k.energy_rows.largest(pencil.scale) for k in kernels if k.energy_rows]
    return largest, max([*in_energy, _LEAST_ENERGY * largest])


def _trace_errors(pencil: Pencil, group: list[Kernel], wanted: Occupancy) -> tuple[float, float]:
    """The errors of one group's count and energy. Adds what a wrong mu does to the elements."""
    filling = group[0].filling
    wrong, noise = np.sum([kernel.count_error for kernel in group], axis=0)
    if wanted.states is not None:
        excess = sum(kernel.count for kernel in group) - wanted.states
        if filling.slope is not None:
            # Beyond a width, a change of mu no longer changes the occupations that are left.
            doubt = min(ratio(abs(excess - wrong) + noise, filling.slope * filling.width), 1.0)
            for kernel in group:
                kernel.allow_for_mu(doubt)
        wrong, noise = excess, 0
    grand, grand_noise = np.sum([kernel.grand_potential_error for kernel in group], axis=0)
    mu = pencil.to_user(filling.mu)
    energy_noise = grand_noise + abs(mu) * noise
    return abs(wrong) + _SIGMAS * noise, abs(grand + mu * wrong) + _SIGMAS * energy_noise
