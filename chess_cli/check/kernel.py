"""Whether finished kernels meet the tolerance: in their elements, their count and their energy."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.series import EPSILON, Interval
from ..linalg.basis import Basis
from ..linalg.bounds import MARGIN
from ..linalg.sampling import Measured, measure, probes_for, trace
from ..linalg.vectors import Action
from ..problem.accuracy import ROUNDING, ratio
from ..problem.filling import Filling, Groups
from ..problem.kernel import Claim, Kernel
from ..problem.occupation import EnergyScale, fill_window, spill
from ..problem.pencil import Pencil
from ..problem.space import SMALL
from .overlap_solver import overlap_solver
from .projector import ProjectorError
from .smeared import Reference

_LOG = logging.getLogger("chess_cli")

# The band energy and the electron count are accurate to this part of the tolerance.
_TRACE_TOLERANCE = 0.1
# The errors of the traces come from random vectors, and are taken this many deviations larger.
_SIGMAS = 3
# An energy that cancels to less than this part of its natural size is held to that.
_LEAST_ENERGY = 1e-3


@dataclass(frozen=True)
class Errors:
    #: The largest error of an element, in the tolerance's terms.
    estimate: float
    #: The relative errors of the electron count and of the band energy.
    count: float = 0.0
    energy: float = 0.0
    #: Those two with their signs. Scaling the kernels by 1 + d adds d to both.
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
    """Scale the kernels to Tr(K S) = N. Screening loses a little of it, evenly from all elements.

    Even that little would be a net charge, whose potential a self-consistent loop feels everywhere.
    """
    factor = ratio(filling.states or 0, sum(kernel.count for kernel in kernels))
    return [kernel.times(factor) for kernel in kernels] if abs(factor - 1) < tolerance else kernels


def evened_out(
    kernels: list[Kernel], errors: Errors, tolerance: float
) -> tuple[list[Kernel], Errors]:
    """Scale the kernels to split the error between the count and the energy, if both then pass."""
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
    """The largest elements of K and of W, as the user will get them."""
    largest = max(k.rows.largest(pencil.scale) for k in kernels)
    in_energy = [k.energy_rows.largest(pencil.scale) for k in kernels if k.energy_rows]
    return np.array([largest, max([*in_energy, _LEAST_ENERGY * largest])])


def rounding_error(pencil: Pencil, condition: float, claim: Claim) -> float:
    """What rounding the inputs alone may change, in the tolerance's terms."""
    reach = abs(pencil.offset) + max(map(abs, claim.bounds))
    return ROUNDING + EPSILON * (condition / 2 + condition**0.5 * reach / claim.resolution)


def measure_kernels(
    pencil: Pencil,
    basis: Basis,
    groups: Groups,
    kernels: Sequence[Kernel],
    claims: Sequence[Claim],
    masked: bool = False,
) -> Errors:
    """There is a claim for each group. A `masked` kernel, from a buffer pattern, may be far off."""
    largest = largest_elements(pencil, kernels)
    count, width = sum(k.count for k in kernels), claims[0].bounds.width * pencil.energy_unit
    band_energy = sum(k.energy for k in kernels)
    energy = max(abs(band_energy), _LEAST_ENERGY * count * width)
    found = []
    for (spins, filling), claim in zip(groups, claims, strict=True):
        own = {spin: kernels[spin] for spin in spins}
        a_spin = energy / len(kernels)
        group = _Group(pencil, basis, own, filling, claim, largest[0], a_spin, masked)
        if (measured := group.measure()) is None:
            return Errors(1.0)
        found.append(measured)
    elements = np.max([each.elements for each in found], axis=0)
    rounding = max(rounding_error(pencil, basis.condition, claim) for claim in claims)
    of_count, of_energy = np.swapaxes([(each.count, each.energy) for each in found], 0, 1)
    scales = len(found) == 1 and count > 0 and abs(band_energy) == energy > 0
    errors = Errors(
        max(*map(ratio, elements, largest), rounding),
        ratio(np.abs(of_count).sum(), abs(count)),
        ratio(np.abs(of_energy).sum(), energy),
        (of_count[0, 0] / count, of_energy[0, 0] / band_energy) if scales else (0.0, 0.0),
    )
    _LOG.debug(errors)
    return errors


@dataclass(frozen=True)
class _Sampled:
    #: The largest errors of the elements of K and of W.
    elements: np.ndarray
    #: The errors of the count and of an energy, each with its margin.
    count: np.ndarray
    energy: np.ndarray

    def __add__(self, other: "_Sampled") -> "_Sampled":
        """Of two spins together."""
        elements = np.maximum(self.elements, other.elements)
        return _Sampled(elements, self.count + other.count, self.energy + other.energy)


@dataclass(frozen=True)
class _Group:
    """The spins that share a mu."""

    pencil: Pencil
    basis: Basis
    kernels: dict[int, Kernel]
    filling: Filling
    claim: Claim
    #: The largest element and a spin's band energy, which the tolerance is relative to.
    largest: float
    energy: float
    masked: bool

    def measure(self) -> _Sampled | None:
        """None if the kernels hold a state that should be empty, or lack one."""
        is_direct = self.claim.window is None or (self.masked and self.pencil.layout.n <= SMALL)
        found = self._against_reference() if is_direct else self._by_residuals()
        if found is None:
            return None
        # The error of a count that was asked for is known exactly.
        is_counted = self.filling.states is not None
        count = np.array([self._surplus, 0]) if is_counted else found.count * [1, _SIGMAS]
        # What was sampled is the error of the grand potential, Tr(K (H - mu S)).
        mu = self.pencil.to_user(self.claim.level.mu)
        energy = found.energy + count * [mu, abs(mu)]
        energy = energy if np.isfinite(energy).all() else np.array([0, math.inf])
        return _Sampled(found.elements, count, energy)

    @property
    def _surplus(self) -> float:
        """Tr(K S) of all the spins, minus the states that were asked for."""
        return sum(kernel.count for kernel in self.kernels.values()) - (self.filling.states or 0)

    @property
    def _widest(self) -> float:
        """The most by which the scale of the user's basis magnifies an element."""
        return 1.0 if self.pencil.scale is None else float(self.pencil.scale.max()) ** 2

    @property
    def _allowed(self) -> float:
        """The error that a reference has to resolve."""
        pencil, count = self.pencil, abs(next(iter(self.kernels.values())).count)
        # It has to resolve the band energy too, and more finely if the terms of that cancel.
        allowed = pencil.space.run.tolerance * min((self.largest or 1) / self._widest, 1)
        natural = count * self.claim.bounds.width * pencil.energy_unit
        return allowed * (min(ratio(2 * self.energy, natural), 1) or 1)

    def _by_residuals(self) -> _Sampled | None:
        pencil, claim, layout = self.pencil, self.claim, self.pencil.layout
        vectors = claim.vectors or [np.empty((len(layout.rows), 0))] * len(self.kernels)
        by_spin = [
            ProjectorError(pencil, self.basis, spin, kernel.rows, claim, c)
            for (spin, kernel), c in zip(self.kernels.items(), vectors, strict=True)
        ]
        if not all(each.holds_the_right_states for each in by_spin):
            return None
        # The levels are filled again, with the states that the kernels really hold below them.
        window = Interval(max(r.window.low for r in by_spin), min(r.window.high for r in by_spin))
        below = (self.filling.states or 0) + (0 if self.masked else self._surplus)
        below -= sum(each.states_in_levels for each in by_spin)
        energies = np.concatenate([each.energies for each in by_spin])
        scale = EnergyScale.of(claim.bounds.width / (1 + 2 * MARGIN), pencil.space.run.tolerance)
        level = fill_window(energies, round(below), window, self.filling, scale)
        if (spilt := spill(level, window)) > 0.1:
            return None
        found = []
        for spin, each in zip(self.kernels, by_spin, strict=True):
            of_levels = each.fill(level.occupation(each.energies))
            least = max(spilt * self.largest, of_levels)
            sampled = self._sampled(spin, each.times, each.for_traces)
            found.append(replace(sampled, elements=np.maximum(sampled.elements, [least, 0])))
        return sum(found[1:], found[0])

    def _against_reference(self) -> _Sampled:
        pencil, claim, found = self.pencil, self.claim, []
        references = [
            Reference(pencil, self.basis, spin, claim, self._allowed, self.masked)
            for spin in self.kernels
        ]
        for (spin, kernel), reference in zip(self.kernels.items(), references, strict=True):
            error = _difference(kernel, reference.kernel())
            found.append(self._sampled(spin, error, error))
        total, width = sum(found[1:], found[0]), claim.level.width
        if claim.slope is None or not width:
            return total
        # The reference has the solver's mu. Its own count shows by how many widths that is off.
        wrong, noise = total.count
        off = min(ratio(abs(self._surplus - wrong) + noise, claim.slope * width), 1.0)
        change = off * self._widest / self.basis.bounds.low  # No occupation changes by more.
        if change > total.elements[0] / 4:
            actions = (reference.change_with_mu(off) for reference in references)
            # A measure has a safety factor of 1.25 or more, and `off` has its margin already.
            change = off * max(self._measured(each).largest for each in actions) / 1.25
        reach = abs(claim.level.mu + pencil.offset) + 2 * width
        has_energy = any(kernel.energy_rows for kernel in self.kernels.values())
        return replace(total, elements=total.elements + [change, change * reach * has_energy])

    def _measured(self, error: Action) -> Measured:
        layout = self.pencil.layout
        return measure(layout, error, probes_for(layout), self.pencil.scale)

    def _sampled(self, spin: int, error: Action, for_traces: Action) -> _Sampled:
        """One spin's errors, from the action of E and a cheaper one that has the same traces."""
        pencil, kernel, layout = self.pencil, self.kernels[spin], self.pencil.layout
        h, mu = pencil.hamiltonians[spin], self.claim.level.mu

        def shifted(vectors: np.ndarray) -> np.ndarray:
            return pencil.energy_unit * (h @ vectors - mu * pencil.times_overlap(vectors))

        measured, in_energy = self._measured(error), 0.0
        if kernel.energy_rows is not None:
            in_energy = self._measured(self._of_energy_kernel(spin, error)).largest
        count = measured.trace_with(layout, pencil.times_overlap(measured.probes))
        first = measured.trace_with(layout, shifted(measured.probes))
        energy = self._energy_error(lambda vectors: shifted(for_traces(vectors)), first)
        return _Sampled(np.array([measured.largest, in_energy]), np.array(count), energy)

    def _of_energy_kernel(self, spin: int, error: Action) -> Action:
        """v -> (W - P (H + offset S) S^-1) v, given the `error` of the kernel."""
        pencil, kernel = self.pencil, self.kernels[spin]
        solve = overlap_solver(self.basis, self._allowed / 50)

        def action(vectors: np.ndarray) -> np.ndarray:
            assert kernel.energy_rows is not None
            weighted = pencil.hamiltonians[spin] @ solve(vectors) + pencil.offset * vectors
            return kernel.energy_rows @ vectors - kernel.rows @ weighted + error(weighted)

        return action

    def _energy_error(self, action: Action, first: tuple[float, float]) -> np.ndarray:
        """The trace of `action` and a margin, from more random vectors unless `first` is small.

        `first` is a mean and a standard error from few vectors, so a miss by it may be false. The
        standard error reflects all elements of E, and overstates the trace. So after many vectors
        it is not added to the result, but is only a lower limit for it.
        """
        most = _TRACE_TOLERANCE * self.pencil.space.run.tolerance * self.energy
        if self.masked or not abs(first[0]) + _SIGMAS * first[1] > most:
            return np.array([first[0], _SIGMAS * first[1]])
        value, deviation = trace(self.pencil.layout, action, most, _SIGMAS)
        return np.array([value, max(deviation - abs(value), 0)])


def _difference(kernel: Kernel, exact: Action) -> Action:
    return lambda vectors: kernel.rows @ vectors - exact(vectors)
