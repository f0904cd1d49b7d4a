"""Whether finished kernels meet the tolerance: in their elements, their count and their energy."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algorithms.vectors import Action
from ..chebyshev.series import EPSILON
from ..engine.interface import Rows
from ..problem.filling import Filling, Groups
from ..problem.pencil import Pencil
from .accuracy import ROUNDING, ratio
from .basis import Basis
from .check import measure, trace
from .kernel_error import KernelError, Occupation, WrongStates

_LOG = logging.getLogger("chess_cli")

# The band energy and the electron count are accurate to this part of the tolerance.
_TRACE_TOLERANCE = 0.1
# The errors of the traces come from random vectors, and are taken this many deviations larger.
_SIGMAS = 3
# An energy that cancels to less than this part of its natural size is held to that.
_LEAST_ENERGY = 1e-3


@dataclass(frozen=True)
class Kernel:
    """One spin's P = sum f c c^T and W = sum f (e + shift / energy_unit) c c^T, in a pencil."""

    f: Occupation
    rows: Rows
    energy_rows: Rows | None
    #: This rank's part of the diagonal of P S; Tr(P S); and Tr(P H) in the user's units.
    populations: np.ndarray
    count: float
    energy: float

    @classmethod
    def of(
        cls, pencil: Pencil, spin: int, f: Occupation, rows: Rows, energy_rows: Rows | None = None
    ) -> "Kernel":
        populations = pencil.overlap.rows.row_dots(rows) if pencil.overlap else rows.diagonal()
        own = populations.sum(), pencil.hamiltonians[spin].row_dots(rows).sum()
        count, energy = pencil.layout.comm.sum(np.array(own)).tolist()
        energy = pencil.energy_unit * energy + pencil.shift * count
        return cls(f, rows, energy_rows, populations, count, energy)

    def times(self, factor: float) -> "Kernel":
        """The rows are scaled in place."""
        self.rows.rescale(factor)
        traces = factor * self.populations, factor * self.count, factor * self.energy
        return Kernel(self.f, self.rows, self.energy_rows, *traces)


@dataclass(frozen=True)
class Errors:
    #: That of the elements, in the tolerance's terms.
    estimate: float
    #: The relative errors of the electron count and of the band energy.
    count: float = 0.0
    energy: float = 0.0
    #: The parts of those two that scaling the kernels changes, with their signs.
    signed: tuple[float, float] = (0.0, 0.0)

    def over(self, tolerance: float) -> float:
        """The largest of the three over what it is allowed to be."""
        return max(self.estimate, max(self.count, self.energy) / _TRACE_TOLERANCE) / tolerance

    def text(self, tolerance: float) -> str:
        if self.estimate > tolerance:
            return f"the error is {self.estimate:.1e}"
        return (
            f"the electron count is off by {self.count:.1e} "
            f"and the band energy by {self.energy:.1e}"
        )


def with_exact_count(kernels: list[Kernel], filling: Filling, tolerance: float) -> list[Kernel]:
    """Screening loses a little of the trace, about evenly from all elements."""
    factor = ratio(filling.states or 0, sum(kernel.count for kernel in kernels))
    worth_it = _TRACE_TOLERANCE / 4 < abs(factor - 1) / tolerance < 1
    return [kernel.times(factor) for kernel in kernels] if worth_it else kernels


def evened_out(
    kernels: list[Kernel], errors: Errors, tolerance: float
) -> tuple[list[Kernel], Errors]:
    """Scale the kernels so that the count and the energy share a miss, if both then pass."""
    (count, energy), change = errors.signed, -sum(errors.signed) / 2
    after = Errors(
        errors.estimate + abs(change),
        errors.count - abs(count) + abs(count + change),
        errors.energy - abs(energy) + abs(energy + change),
    )
    if errors.over(tolerance) > 1 >= after.over(tolerance):
        return [kernel.times(1 + change) for kernel in kernels], after
    return kernels, errors


def largest_elements(pencil: Pencil, kernels: Sequence[Kernel]) -> np.ndarray:
    """Those of K and of W, as the user will get them."""
    largest = max(k.rows.largest(pencil.scale) for k in kernels)
    in_energy = [k.energy_rows.largest(pencil.scale) for k in kernels if k.energy_rows]
    return np.array([largest, max([*in_energy, _LEAST_ENERGY * largest])])


def rounding_error(pencil: Pencil, condition: float, f: Occupation) -> float:
    """What rounding the inputs alone may change, in the tolerance's terms."""
    reach = abs(pencil.shift / pencil.energy_unit) + max(map(abs, f.bounds))
    return ROUNDING + EPSILON * (condition / 2 + condition**0.5 * reach / f.resolution)


def measure_kernels(
    pencil: Pencil,
    basis: Basis,
    groups: Groups,
    kernels: Sequence[Kernel],
    slopes: Sequence[float | None],
    masked: bool = False,
) -> Errors:
    """`slopes` has the change of each group's count with mu, where mu was found from that count."""
    largest = largest_elements(pencil, kernels)
    count, width = sum(k.count for k in kernels), kernels[0].f.bounds.width * pencil.energy_unit
    band_energy = sum(k.energy for k in kernels)
    energy = max(abs(band_energy), _LEAST_ENERGY * count * width)
    sizes = largest[0], energy / len(kernels)
    try:
        found = [
            _measure_group(pencil, basis, spins, filling, kernels, slope, sizes, masked)
            for (spins, filling), slope in zip(groups, slopes, strict=True)
        ]
    except WrongStates:
        return Errors(1.0)
    elements = np.max([each[0] for each in found], axis=0)
    rounding = max(rounding_error(pencil, basis.condition, k.f) for k in kernels)
    of_count, of_energy = (np.array([each[k] for each in found]) for k in (1, 2))
    scales = len(found) == 1 and count > 0 and abs(band_energy) == energy > 0
    errors = Errors(
        max(*map(ratio, elements, largest), rounding),
        ratio(np.abs(of_count).sum(), abs(count)),
        ratio(np.abs(of_energy).sum(), energy),
        (of_count[0, 0] / count, of_energy[0, 0] / band_energy) if scales else (0.0, 0.0),
    )
    _LOG.debug(errors)
    return errors


def _measure_group(
    pencil: Pencil,
    basis: Basis,
    spins: list[int],
    filling: Filling,
    kernels: Sequence[Kernel],
    slope: float | None,
    sizes: tuple[float, float],
    masked: bool,
) -> tuple[np.ndarray, tuple[float, float], tuple[float, float]]:
    """The errors of the elements of K and W; and of the count and the energy, with their margins.

    `sizes` are the largest element and a spin's energy, which the tolerance is relative to.
    """
    layout, f, tolerance = pencil.layout, kernels[spins[0]].f, pencil.space.run.tolerance
    widest = 1.0 if pencil.scale is None else float(pencil.scale.max()) ** 2
    # The reference has to be good enough for the energy too, which does not grow with S^-1.
    allowed = tolerance * min((sizes[0] or 1) / widest, 1)
    # An energy that cancels asks more of it still.
    natural = abs(kernels[spins[0]].count) * f.bounds.width * pencil.energy_unit
    allowed *= min(ratio(2 * sizes[1], natural), 1) or 1
    routes = [KernelError(pencil, basis, spin, f, allowed, masked) for spin in spins]
    elements, counted, grand = np.zeros((3, 2))
    for spin, route in zip(spins, routes, strict=True):
        kernel, h = kernels[spin], pencil.hamiltonians[spin]
        error = route.of_kernel(kernel.rows)
        measured = measure(layout, error, route.vectors, pencil.scale)
        elements[0] = max(elements[0], measured.largest)
        if kernel.energy_rows is not None:
            action = route.of_energy_kernel(kernel.rows, error, kernel.energy_rows)
            in_energy = measure(layout, action, route.vectors, pencil.scale).largest
            elements[1] = max(elements[1], in_energy)
        s_probes = pencil.times_overlap(measured.probes)
        shifted = pencil.energy_unit * (h @ measured.probes - f.mu * s_probes)
        counted += measured.trace_with(layout, s_probes)
        most = _TRACE_TOLERANCE * tolerance * sizes[1]
        grand += _settled(
            pencil,
            route.of_grand_potential(kernel.rows, error),
            measured.trace_with(layout, shifted),
            math.inf if masked else most,
        )
    wrong, noise = counted
    if filling.states is not None:
        excess = sum(kernels[spin].count for spin in spins) - filling.states
        if slope is not None:
            # Beyond a width, a change of mu no longer changes the occupations that are left.
            doubt = min(ratio(abs(excess - wrong) + noise, slope * f.width), 1.0)
            change = (
                doubt * widest / basis.bounds.low
            )  # No occupation changes by more than `doubt`.
            if change > elements[0] / 4:
                change = doubt * max(_largest_change(pencil, route) for route in routes)
            reach = abs(f.mu + pencil.shift / pencil.energy_unit) + 2 * f.width
            elements += change, change * reach * (kernels[0].energy_rows is not None)
        elif f.is_step and not masked and abs(excess) > 0.5:
            raise WrongStates
        wrong, noise = excess, 0
    mu = pencil.to_user(f.mu)
    of_energy = grand[0] + mu * wrong, grand[1] + _SIGMAS * abs(mu) * noise
    return (
        elements,
        (wrong, _SIGMAS * noise),
        of_energy if np.isfinite(grand).all() else (0, math.inf),
    )


def _settled(pencil: Pencil, action: Action, first: tuple[float, float], most: float) -> np.ndarray:
    """A trace and its margin, from more vectors unless the `first` show that it is small.

    Those are too few to know their own deviation well, and a false miss would repeat the run.
    The deviation is that of all elements of the error, of which the trace has far less. So after
    many vectors it is no longer added, but only sets the least that can be stated.
    """
    unit = pencil.energy_unit

    def is_clear(value: float, deviation: float) -> bool:
        return not abs(abs(value) - most) < _SIGMAS * deviation

    if not abs(first[0]) + _SIGMAS * first[1] > most:
        return np.array([first[0], _SIGMAS * first[1]])
    value, deviation = unit * trace(
        pencil.layout, action, lambda v, d: is_clear(unit * v, unit * d)
    )
    return np.array([value, max(deviation - abs(value), 0)])


def _largest_change(pencil: Pencil, route: KernelError) -> float:
    """The largest element of width * dP/dmu."""
    return (
        measure(pencil.layout, route.change_with_mu(), route.vectors, pencil.scale).largest / 1.25
    )
