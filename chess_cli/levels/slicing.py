"""Spectrum slicing (Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15, 228).

    H - shift S = L D L^H

D has as many negative elements as there are levels below the shift, by Sylvester's law of inertia.
One shift is put just below the wanted levels and one just above (`shifts.py`), and Lanczos at each
converges the half that is next to it (`locking.py`). If as many were found as lie between the two
counts, they are those, and their residuals bound their errors.

Levels that are too crowded for Lanczos are pinned between two counts instead, by bisection.
"""

import functools
import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import EPSILON, Interval
from ..engine.direct import Factor, SparsePencil
from ..errors import ToleranceError
from ..linalg.rayleigh_ritz import RitzPairs, rayleigh_ritz
from ..linalg.shift_invert import enclosures, gram
from ..linalg.sparse_cholesky import TRUSTED, OverlapFactor
from .finder import UNRESOLVED, Level
from .locking import BLOCK, Locked, Target, steps_for_a_factor
from .shifts import RitzSpectrum, off_centre

_LOG = logging.getLogger("chess_cli")

#: The most wanted levels between two shifts. More would need a basis that costs more than a factor.
WINDOW = 80
# Up to this many unwanted levels are cheaper to converge than to move a shift past them.
_REACH = 56
# Levels past the wanted ones that show where a count can go.
_NEIGHBOURS = 4
# A factor in float32 is tried down to this tolerance, in parts of H's largest element.
_FINEST_IN_SINGLE = 1e-10
# A shift may move by this part of H's largest element, to avoid a pivot too small for float32.
_LEEWAY = 2e-5
# A window takes this many shifts as a rule. After twice as many it is halved, and after four times
# as many it is left to bisection.
_USUAL_SHIFTS = 3
# Halving a bracket this often takes any spectrum down to rounding, with as many other shifts.
_MOST_SHIFTS = 120
# Levels that miss the tolerance are converged again to this part of it, at most so many times.
_TIGHTER, _MOST_MISSES = 1e-2, 3
# The solves that give the vectors of pinned levels.
_INVERSE_ITERATIONS = 4


def is_pinned_at_once(pencil: SparsePencil, resolution: float) -> bool:
    """Whether counts are cheap, and most levels are closer than this part of the spectrum's width.

    That is so in a long chain, whose levels Lanczos would take long to tell apart.
    """
    return pencil.n * resolution > 1 and steps_for_a_factor(pencil, single=True) < 1


@dataclass
class _Slice:
    """The levels `first` to `last`, which are sought together."""

    first: int
    last: int
    #: Levels that two counts enclose so closely are not told apart.
    resolution: float
    #: How often they were all locked, but missed the tolerance.
    misses: int = 0

    @property
    def middle(self) -> int:
        return (self.first + self.last) // 2

    def distance(self, count: int) -> int:
        """How many levels lie between the window and an energy with this count."""
        return max(self.first - 1 - count, count - self.last)


class Slicer:
    """The counts and levels of one H and S."""

    def __init__(
        self, pencil: SparsePencil, progress: Callable[[str], None], last: "Slicer | None" = None
    ) -> None:
        """The `last` one, of similar matrices, says where the levels may be. It also hands on its
        factor of S, if that is the same."""
        self.pencil, self._progress = pencil, progress
        earlier = last.cholesky if last else None
        self.cholesky: OverlapFactor = OverlapFactor(pencil, progress, earlier)
        #: The exact number of levels below each of these energies.
        self.counts: dict[float, int] = {-math.inf: 0, math.inf: pencil.n}
        self.factorisations, self.locked = 0, Locked(pencil, self.cholesky, progress)
        self._found: dict[int, Level] = {}
        self._vectors: dict[int, np.ndarray] = {}
        self._earlier: dict[int, Level] = last._found if last and last.pencil.n == pencil.n else {}
        self._spectra: list[RitzSpectrum] = []
        self._pinned: list[float] = []
        self._target = Target(math.inf, with_residual=False)
        #: Whether factors are still tried in float32.
        self._single = True

    @functools.cached_property
    def estimate(self) -> RitzSpectrum:
        self._progress("Estimating the spectrum")
        return RitzSpectrum.estimate(self.pencil, self.cholesky)

    def count(self, energy: float, direction: int = -1) -> int:
        """The levels below an energy, which moves in `direction` if it lies on a level."""
        if energy not in self.counts:
            return self.factorise(energy, self._single, direction)[1].negative
        return self.counts[energy]

    def between(self, low: float, high: float) -> range:
        # No level lies this far out, and a shift from much further would overflow float32.
        far = 1e6 * max(map(abs, self.estimate.bounds))
        low, high = (min(max(end, -far), far) for end in (low, high))
        return range(self.count(low, -1) + 1, self.count(high, 1) + 1)

    def find(self, indices: Sequence[int], target: Target, resolution: float = 0) -> list[Level]:
        """For ascending indices. Crowded levels may be off by `resolution`, if that is larger."""
        target = target._replace(tolerance=max(target.tolerance, self._rounding(0)))
        self._target, resolution = target, max(resolution, target.tolerance)
        if target.with_residual or target.tolerance < _FINEST_IN_SINGLE * self.pencil.largest:
            self._single = False
        while missing := [index for index in indices if index not in self._found]:
            # The first stretch of neighbouring levels is cut into windows of equal size.
            stretch = np.split(missing, np.flatnonzero(np.diff(missing) > _REACH) + 1)[0]
            first, end = int(stretch[0]), int(stretch[-1])
            windows = math.ceil((end - first + 1) / WINDOW)
            last = int(stretch[stretch < first + (end - first + 1) / windows][-1])
            self._search(_Slice(first, last, resolution), end)
        return [self._found[index] for index in indices]

    def vectors(self, indices: Sequence[int]) -> np.ndarray:
        none = np.empty((self.pencil.n, 0), self.pencil.dtype)
        return np.column_stack([none, *(self._vectors[index] for index in indices)])

    def _search(self, window: _Slice, stretch_end: int) -> None:
        """Find the first level of the window, and as many of the others as come with it.

        Each pass factorises at one more shift and locks the levels near it, until the counts prove
        that none is missing. If that takes too long, the first level's bracket is bisected (sooner
        if factors are cheap), and every other pass halves the window and a bracket, in float64.
        So it ends, at the latest, when that bracket is narrower than the resolution.
        """
        pencil = self.pencil
        is_cheap = steps_for_a_factor(pencil, self._single and self.cholesky.allows_single) < 1
        # `is_cheap` comes first because the spectral estimate is only made when it is asked for.
        if is_cheap and is_pinned_at_once(pencil, window.resolution / self.estimate.bounds.width):
            self._bisect(window, crowd=0)
        for attempt in range(_MOST_SHIFTS):
            if attempt >= 4 * _USUAL_SHIFTS:
                self._bisect(window, crowd=_NEIGHBOURS)
            elif is_cheap and attempt >= _USUAL_SHIFTS:
                self._bisect(window, crowd=_REACH + WINDOW)
            lowest, highest = (self._bracket(index, index) for index in (window.first, window.last))
            if lowest.width <= window.resolution:
                return self._keep_pinned(window.first, stretch_end, lowest)
            if highest.width <= window.resolution:  # Those are left to the next window.
                window.last = self.counts[highest.low]
            if halves := attempt > 2 * _USUAL_SHIFTS and attempt % 2 == 1:
                window.last = window.middle
                self._single = False
            if self._prove(window):
                return None
            shift = self._next_shift(window, may_guess=not halves)
            room = min(energy for energy in self.counts if energy > shift) - shift
            leeway = min(_LEEWAY * self.pencil.largest, room / 100)
            shift, factor = self.factorise(shift, self._single, leeway=leeway)
            if self._prove(window):
                return None
            self._explore(window, shift, factor)
        raise ToleranceError(UNRESOLVED)

    # Counting

    def factorise(
        self, shift: float, single: bool, direction: int = 1, leeway: float = 0
    ) -> tuple[float, Factor]:
        """A factor with the right inertia, and its shift, which moves if a level lies too near.

        In float32 it may fail by the chance of a tiny pivot, which a shift that is `leeway` higher
        does not share. If that fails too, float32 is given up.
        """
        if single and self.cholesky.allows_single:
            for moved in dict.fromkeys((shift, shift + leeway)):
                if factor := self._trusted_factor(moved, single=True):
                    return moved, factor
            if leeway:
                self._single = False
        nudge = direction * self._rounding(shift)
        for _ in range(_MOST_SHIFTS):
            if factor := self._trusted_factor(shift, single=False):
                return shift, factor
            shift, nudge = shift + nudge, 10 * nudge
        raise ToleranceError(UNRESOLVED)

    def _trusted_factor(self, shift: float, single: bool) -> Factor | None:
        self._progress("Factorising H - e S")
        factor = self.pencil.shifted(shift, single)
        self.factorisations += 1
        _LOG.debug(f"Shift {shift:.12g}: {factor or 'singular'}")
        if not (factor and factor.error <= TRUSTED):
            return None
        self.counts[shift] = factor.negative
        return factor

    def _rounding(self, energy: float) -> float:
        """What rounding H and S does to a level whose vector is of length 1."""
        return 32 * EPSILON * ((self.pencil.largest or 1.0) + abs(energy))

    def _bracket(self, first: int, last: int, clear: bool = False) -> Interval:
        """The nearest counted energies around these levels; if `clear`, off any locked level."""
        energies = self._clear_energies() if clear else self.counts
        low = max(energy for energy in energies if self.counts[energy] < first)
        return Interval(low, min(energy for energy in energies if self.counts[energy] >= last))

    def _clear_energies(self) -> list[float]:
        """The counted energies, without those that are too near a locked level to bound it."""
        values = np.sort(self.locked.values)
        spacing = float(np.median(np.diff(values))) if len(values) > 1 else 0
        least = max(1e-4 * spacing, self._target.tolerance / 2)
        return [each for each in sorted(self.counts) if not np.any(np.abs(values - each) < least)]

    def _missing(self, low: float, high: float) -> int:
        """How many levels between two counts are not locked."""
        return self.counts[high] - self.counts[low] - int(self.locked.between(low, high).sum())

    def _bisect(self, window: _Slice, crowd: int) -> None:
        """If over `crowd` levels share the first one's bracket, pin it or leave it nearly alone."""
        while True:
            low, high = self._bracket(window.first, window.first)
            if self.counts[high] - self.counts[low] <= crowd or high - low <= window.resolution:
                return
            crowd = min(crowd, _NEIGHBOURS)
            shift, _ = self.factorise(self._halfway(low, high), single=False)
            if not low < shift < high:  # Rounding has moved it out, so this can get no narrower.
                window.resolution = high - low

    def _halfway(self, low: float, high: float) -> float:
        if math.isinf(high - low):
            known = [*self.estimate.ends, *filter(math.isfinite, self.counts)]
            reach = max(known) - min(known) + self._rounding(known[0])
            low, high = max(low, min(known) - reach), min(high, max(known) + reach)
        return off_centre(low, high)

    # Placing shifts, and converging the levels near them

    def _spectrum(self, index: int) -> RitzSpectrum:
        """The Ritz values that place a level best."""
        nearest = min(reversed(self._spectra), key=lambda each: each.distance(index), default=None)
        distance = nearest.distance(index) if nearest else math.inf
        if index in self._earlier and distance >= _REACH / 2:
            return RitzSpectrum.of_levels({i: level.value for i, level in self._earlier.items()})
        return nearest if nearest and distance < self.pencil.n / 8 + _REACH else self.estimate

    def _next_shift(self, window: _Slice, may_guess: bool) -> float:
        """Beyond an end that has no count near it, or else among the missing levels. The Ritz
        values guess a place, and if the counts rule that out, the bracket is halved."""
        low, high = whole = self._bracket(window.first, window.last, clear=True)
        ends = [(window.first, -1)] * (window.first - 1 - self.counts[low] > _REACH)
        ends += [(window.last, 1)] * (self.counts[high] - window.last > _REACH)
        if ends:
            index, sign = min(ends, key=lambda end: self._spectrum(end[0]).distance(end[0]))
            low, high = self._bracket(index, index, clear=True)
            guess = self._spectrum(index).past(index, sign)
        else:
            parts = itertools.pairwise(e for e in self._clear_energies() if low <= e <= high)
            low, high = next((part for part in parts if self._missing(*part)), whole)
            middle = (self.counts[low] + self.counts[high] + 1) // 2
            guess = self._spectrum(middle).among_unconverged(low, high)
        is_new = low < guess < high and guess not in self.counts
        return guess if may_guess and is_new else self._halfway(low, high)

    def _explore(self, window: _Slice, shift: float, factor: Factor) -> None:
        """Estimate the levels about a shift, and lock those that it is the nearest shift for."""
        tolerance, ends = self._target.tolerance, (window.first, window.last)
        target = self._target._replace(tolerance=tolerance * _TIGHTER**window.misses)
        wanted = functools.partial(self._wanted, window, shift)
        sought = window.first if factor.negative < window.first else window.last
        # A run of Lanczos finds at most a block of copies of a level, so it may take several.
        for _ in range((WINDOW + 2 * _REACH) // BLOCK):
            is_near = self._spectra and window.distance(factor.negative) <= _REACH
            if is_near and all(wanted(self._spectra[-1], sign) <= 0 for sign in (-1, 1)):
                return
            spectrum = self.locked.converge(shift, factor, wanted, target, sought)
            self._spectra.append(spectrum)
            if min(map(spectrum.distance, ends)) >= _REACH / 2:  # The earlier levels are far off.
                self._earlier = {}
            if self._pin_degenerate(ends, spectrum) or not self.locked.may_lack_copies:
                return

    def _pin_degenerate(self, indices: Sequence[int], spectrum: RitzSpectrum) -> bool:
        """Count on both sides of any of these levels that has a whole block of copies, unless the
        counts show that it has no more. Returns whether there is such a level."""
        tolerance = self._target.tolerance
        indices = [i for i in indices if self._missing(*self._bracket(i, i, clear=True))]
        energies = [
            e for i in indices if (e := spectrum.degenerate(i, BLOCK, tolerance)) is not None
        ]
        for energy in energies:
            if all(abs(energy - each) > tolerance / 2 for each in self._pinned):
                self._pinned.append(energy)
                self.between(energy - tolerance / 4, energy + tolerance / 4)
        return bool(energies)

    def _wanted(self, window: _Slice, shift: float, spectrum: RitzSpectrum, sign: int) -> int:
        """How many more levels to converge on one side of a shift: all up to the next count, if
        that is near. Otherwise the wanted ones, or only the nearer half if all lie on that side."""
        count, first, last = self.counts[shift], window.first, window.last
        if window.distance(count) > _REACH:
            return 0
        low, high = self._bracket(first, last, clear=True)
        end, up_to = (high, last) if sign > 0 else (low, first - 1)
        if abs(self.counts[end] - up_to) <= _REACH:
            up_to = self.counts[end]
        else:
            all_on_that_side = count < first if sign > 0 else count >= last
            up_to = window.middle if all_on_that_side else up_to + sign * _NEIGHBOURS
            end = spectrum.energy(up_to + 0.5)
        return sign * (up_to - count) - int(self.locked.between(*sorted((shift, end))).sum())

    # Numbering

    def _prove(self, window: _Slice) -> bool:
        """Number the locked levels, if they are as many as lie between the nearest counts."""
        locked, target = self.locked, self._target
        low, high = self._bracket(window.first, window.last, clear=True)
        if missing := self._missing(low, high):
            if missing < 0:  # Rounding has produced a spurious level.
                locked.keep(~locked.between(low, high))
                self._single = False
            return False
        # Those outside take part, since the others were made orthogonal to their errors too.
        pairs, inside = locked.project(), locked.between(low, high)
        if self._missing(low, high):
            return False
        pairs = RitzPairs(*(each[..., inside] for each in pairs))
        whitened, rounding = self.cholesky.whiten(pairs.residuals), self._rounding_of(pairs)
        lower, upper = enclosures(pairs.values, gram(whitened, whitened), low, high)
        errors = np.maximum(upper - pairs.values, pairs.values - lower)
        lengths = np.linalg.norm(pairs.residuals, axis=0) * target.with_residual
        passed = np.maximum(errors, lengths) <= np.maximum(target.tolerance - rounding, rounding)
        numbers = self.counts[low] + 1 + np.arange(len(errors))
        wanted = (window.first <= numbers) & (numbers <= window.last)
        if passed[wanted].all() or (window.misses >= _MOST_MISSES and np.isfinite(errors).all()):
            for k in np.flatnonzero(wanted | passed).tolist():
                self._keep(int(numbers[k]), pairs, k, errors[k] + rounding[k])
            return True
        # At first only those that missed are converged again, and then all, in float64.
        window.misses += 1
        locked.keep(np.flatnonzero(inside)[passed] if window.misses == 1 else [])
        self._single &= window.misses == 1
        return False

    def _keep_pinned(self, first: int, last: int, bracket: Interval) -> None:
        """Keep those of these levels that lie in a bracket, with vectors from inverse iteration."""
        pencil, last = self.pencil, min(self.counts[bracket.high], last)
        _, factor = self.factorise(bracket.high, single=False)
        block = self.cholesky.random_states(last - first + 1, seed=first)
        for _ in range(_INVERSE_ITERATIONS):
            block = np.linalg.qr(factor.solve(pencil.overlap(block)))[0]
        pairs = rayleigh_ritz(pencil.hamiltonian, pencil.overlap, block)
        pairs = pairs._replace(values=pairs.values.clip(*bracket))
        errors = np.maximum(bracket.high - pairs.values, pairs.values - bracket.low)
        for k, error in enumerate(errors + self._rounding_of(pairs)):
            self._keep(first + k, pairs, k, error)

    def _keep(self, index: int, pairs: RitzPairs, column: int, error: float) -> None:
        residual = np.linalg.norm(pairs.residuals[:, column])
        self._found[index] = Level(float(pairs.values[column]), float(error), float(residual))
        self._vectors[index] = pairs.vectors[:, column].copy()

    def _rounding_of(self, pairs: RitzPairs) -> np.ndarray:
        """A nearly singular S has long vectors, which magnify the rounding of H and S."""
        lengths = np.linalg.norm(pairs.vectors / self.pencil.scale[:, None], axis=0)
        return np.asarray(self._rounding(np.abs(pairs.values).max()) * lengths**2)
