"""Spectrum slicing (Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15, 228).

    H - shift S = L D L^H

D has as many negative elements as there are levels below the shift, by Sylvester's law of inertia.
One shift is put just below the wanted levels and one just above, and Lanczos at each converges the
half that is next to it (`locking.py`). If as many were found as lie between the two counts, they
are those, and their residuals bound their errors.
"""

import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import EPSILON, Interval
from ..engine.direct import Factor, SparsePencil
from ..errors import ToleranceError
from ..linalg.bounds import padded
from ..linalg.rayleigh_ritz import RitzPairs, rayleigh_ritz
from ..linalg.shift_invert import block_lanczos, enclosures, gram
from ..linalg.sparse_cholesky import TRUSTED, OverlapFactor
from .locking import BLOCK, Goal, Locked, Target
from .shifts import RitzSpectrum, off_centre

_LOG = logging.getLogger("chess_cli")

#: The most wanted levels between two shifts. More would need a basis that costs more than a factor.
WINDOW = 80
# Up to this many unwanted levels are cheaper to converge than to move a shift past them.
_REACH = 56
# Levels past the wanted ones that show where a count can go.
_NEIGHBOURS = 4
# The first estimate of the whole spectrum. Its ends come out to about a hundredth of the width.
_ESTIMATE_BLOCK, _ESTIMATE_STEPS = 4, 24
# A factor in float32 is tried down to this tolerance, in parts of H's largest element.
_FINEST_IN_SINGLE = 1e-10
# A shift may move by this part of H's largest element, to avoid a pivot too small for float32.
_LEEWAY = 2e-5
# A window that has taken this many shifts turns to float64, and is halved after every other one.
_PATIENCE = 7
# Levels that Lanczos has not come near after so many shifts are crowded, as at the edge of a band,
# and are found by bisection. The first figure is for factors that cost less than a step of Lanczos.
_BISECT_CHEAP_FROM, _BISECT_FROM = 3, 12
# Halving a bracket this often takes any spectrum down to rounding, with as many other shifts.
_MOST_SHIFTS = 120
# Levels that miss the tolerance are converged again to this part of it, at most so many times.
_TIGHTER, _MOST_MISSES = 1e-2, 3
# The solves that give the vectors of a cluster, and the earlier shifts whose Ritz values are kept.
_INVERSE_ITERATIONS, _KEPT_SPECTRA = 4, 7


class Level(NamedTuple):
    value: float
    error: float
    #: The length of H c - e S c.
    residual: float
    vector: np.ndarray
    #: What it was converged for.
    target: Target


@dataclass
class _Search:
    """For levels `first` to `last`. What fails makes it narrower, or more careful."""

    first: int
    last: int
    target: Target
    single: bool
    #: Levels that two counts enclose so closely are not told apart.
    resolution: float
    misses: int = 0


class Slicer:
    def __init__(
        self,
        pencil: SparsePencil,
        root: OverlapFactor,
        progress: Callable[[str], None],
        earlier: dict[int, float],
    ) -> None:
        """`earlier` are the levels of similar matrices."""
        self.pencil, self.root, self._progress, self._earlier = pencil, root, progress, earlier
        self.found: dict[int, Level] = {}
        #: The exact number of levels below each of these energies.
        self.counts: dict[float, int] = {-math.inf: 0, math.inf: pencil.n}
        #: Every level that has a number, however roughly it has converged.
        self.seen: dict[int, float] = {}
        self.factorisations, self._has_bisected = 0, False
        self._locked, self._locked_for = Locked(pencil, root, progress), Target(math.inf, False)
        self._spectra: list[RitzSpectrum] = []
        self._clusters: list[float] = []
        #: The usable factors in float32, less the failed ones. Below 0, no more are tried.
        self._single_credit = 1
        self._precision = np.finfo(pencil.dtype).dtype

    @functools.cached_property
    def estimate(self) -> RitzSpectrum:
        """Ritz values over the whole spectrum, by Lanczos on S^-1 H."""
        pencil, root = self.pencil, self.root
        start = root.random_states(_ESTIMATE_BLOCK, 0).astype(pencil.dtype)
        self._progress("Estimating the spectrum")
        # Without its mean, a spectrum far from zero is not lost in the rounding of S's factor.
        mean = (
            np.vdot(start, pencil.hamiltonian(start)).real
            / np.vdot(start, pencil.overlap(start)).real
        )
        unit = pencil.largest or 1.0

        def operator(block: np.ndarray, weighted: np.ndarray) -> np.ndarray:
            return root.solve((pencil.hamiltonian(block) - mean * weighted) / unit)

        *_, krylov = block_lanczos(operator, pencil.overlap, start, _ESTIMATE_STEPS)
        values, residuals, turn = krylov.ritz()
        return RitzSpectrum.of_all(mean + unit * values, unit * residuals, krylov.weights(turn))

    @property
    def ends(self) -> Interval:
        return Interval(*map(float, self.estimate.energies[[0, -1]]))

    @property
    def bounds(self) -> Interval:
        """An interval that encloses the spectrum. The `ends` lie inside it."""
        low, high = self.estimate.energies[[0, -1]] + self.estimate.residuals[[0, -1]] * [-1, 1]
        return padded(Interval(float(low), float(high)))

    def count(self, energy: float, direction: int = -1) -> int:
        """The levels below an energy, which moves in `direction` if it lies on a level."""
        if energy not in self.counts:
            return self._factorise(energy, self.root.allows_single, direction)[1].negative
        return self.counts[energy]

    def between(self, low: float, high: float) -> range:
        # No level lies this far out, and a shift from much further would overflow float32.
        far = 1e6 * max(map(abs, self.bounds))
        low, high = (min(max(end, -far), far) for end in (low, high))
        return range(self.count(low, -1) + 1, self.count(high, 1) + 1)

    def find(
        self,
        indices: Iterable[int],
        tolerance: float,
        with_residual: bool = False,
        resolution: float = 0,
    ) -> None:
        """Add these to `found`. Crowded levels may be off by `resolution`, if that is larger."""
        target = Target(max(tolerance, self._resolution(0)), with_residual)
        missing, resolution = sorted(indices), max(resolution, target.tolerance)
        if not self._locked_for.meets(target):
            self._locked.keep(np.empty(0, int))
        self._locked_for = target
        fine = with_residual or target.tolerance < _FINEST_IN_SINGLE * self.pencil.largest
        found = self.found
        while missing := [
            i for i in missing if i not in found or not found[i].target.meets(target)
        ]:
            apart = np.flatnonzero(np.diff(missing) > _REACH)
            stretch = missing[: apart[0] + 1] if len(apart) else missing
            size = stretch[-1] - stretch[0] + 1
            size = math.ceil(size / math.ceil(size / WINDOW))
            last = max(index for index in stretch if index < stretch[0] + size)
            single = self.root.allows_single and not fine
            self._window(_Search(stretch[0], last, target, single, resolution), stretch[-1])

    def vectors(self, indices: Iterable[int]) -> np.ndarray:
        none = np.empty((self.pencil.n, 0), self.pencil.dtype)
        return np.column_stack([none, *(self.found[index].vector for index in indices)])

    def describe(self) -> dict[str, Any]:
        """For the report."""
        overlap = {"npl": 0, "bounds": self.root.bounds, "stages": []}
        work = {"factorisations": self.factorisations, "solves": self._locked.solves}
        return {"precision": self._precision.name, "overlap": overlap, "work": work}

    def _resolution(self, energy: float) -> float:
        """What rounding H and S does to a level whose vector is of length 1."""
        return 32 * EPSILON * ((self.pencil.largest or 1.0) + abs(energy))

    def _factorise(
        self, shift: float, single: bool, direction: int = 1, leeway: float = 0
    ) -> tuple[float, Factor]:
        """A factor with the right inertia, and its shift, which moves if a level lies too near.

        Where float32 has served so far, it fails by the chance of a tiny pivot, which a shift that
        is `leeway` higher does not share.
        """
        nudge = direction * self._resolution(shift)
        for _ in range(_MOST_SHIFTS):
            self._progress("Factorising H - e S")
            single = single and self._single_credit >= 0
            factor = self.pencil.shifted(shift, single)
            self.factorisations += 1
            self._single_credit += single * (1 if factor and factor.error <= TRUSTED else -1)
            _LOG.debug(f"Shift {shift:.12g}: {factor or 'singular'}")
            if factor and factor.error <= TRUSTED:
                self.counts[shift] = factor.negative
                return shift, factor
            if single and leeway and self._single_credit > 0:
                shift, leeway = shift + leeway, 0
                continue
            if not single:
                shift, nudge = shift + nudge, 10 * nudge
            single = False
        raise _unresolved()

    def _bracket(self, first: int, last: int, clear: bool = False) -> Interval:
        """The nearest counted energies around these levels; if `clear`, off any locked level."""
        counts = self._clear_counts() if clear else self.counts
        low = max(energy for energy, count in counts.items() if count < first)
        return Interval(low, min(energy for energy, count in counts.items() if count >= last))

    def _clear_counts(self) -> dict[float, int]:
        values = np.sort(self._locked.values)
        spacing = float(np.median(np.diff(values))) if len(values) > 1 else 0
        least = max(1e-4 * spacing, self._locked_for.tolerance / 2)
        return {e: n for e, n in self.counts.items() if not np.any(np.abs(values - e) < least)}

    def _unwanted(self, search: _Search) -> tuple[int, int]:
        """How many levels lie between the wanted ones and the next count: below, and above."""
        low, high = self._bracket(search.first, search.last, clear=True)
        return search.first - 1 - self.counts[low], self.counts[high] - search.last

    def _window(self, search: _Search, stretch_end: int) -> None:
        """Find the first level of the search, and as many of the others as come with it.

        Each pass factorises at one more shift and locks the levels near it, until the counts prove
        that none is missing. Levels too crowded for that are pinned between counts by bisection.
        """
        tries = {-1: 0, 0: 0, 1: 0}  # The shifts so far below, among and above the wanted levels.
        size = self.pencil.analysis(search.single).size()
        is_cheap = size.operations < 6 * BLOCK * size.entries
        for attempt in range(_MOST_SHIFTS):
            if attempt >= _BISECT_FROM:
                self._bisect(search, crowd=_NEIGHBOURS)
            elif self._has_bisected or (is_cheap and attempt >= _BISECT_CHEAP_FROM):
                self._bisect(search, crowd=_REACH + WINDOW)
            if pinned := self._pinned(search):
                return self._cluster(search, pinned, stretch_end)
            if attempt >= _PATIENCE and attempt % 2:
                search.last = self._spectrum(search.first).split(search.first, search.last)
                search.single = False
            if self._prove(search):
                return None
            shift = self._next_shift(search, tries)
            room = min(energy for energy in self.counts if energy > shift) - shift
            leeway = min(_LEEWAY * self.pencil.largest, room / 100)
            shift, factor = self._factorise(shift, search.single, leeway=leeway)
            if self._prove(search):
                return None
            self._explore(search, shift, factor)
        raise _unresolved()

    def _bisect(self, search: _Search, crowd: int) -> None:
        """Halve the bracket of a first level in a `crowd`, until it is pinned or nearly alone."""
        for _ in range(_MOST_SHIFTS):
            bracket = self._bracket(search.first, search.first)
            inside = self.counts[bracket.high] - self.counts[bracket.low]
            if inside <= crowd or bracket.width <= search.resolution:
                return
            self._factorise(self._halfway(bracket), single=False)
            self._has_bisected, crowd = True, _NEIGHBOURS
            # If rounding has moved the shift out of the bracket, that can get no narrower.
            if self._bracket(search.first, search.first) == bracket:
                search.resolution = bracket.width

    def _spectrum(self, index: int) -> RitzSpectrum:
        """The Ritz values that place a level best. Earlier matrices' serve for one shift."""
        nearest = min(reversed(self._spectra), key=lambda p: p.distance(index), default=None)
        if index in self._earlier and not (nearest and nearest.distance(index) < _REACH / 2):
            numbers = sorted(self._earlier)
            return RitzSpectrum.of_levels(numbers, [self._earlier[i] for i in numbers])
        return (
            nearest
            if nearest and nearest.distance(index) < self.pencil.n / 8 + _REACH
            else self.estimate
        )

    def _next_shift(self, search: _Search, tries: dict[int, int]) -> float:
        """A shift beyond an end that has no count near it, or else among the missing levels."""
        ends = zip((-1, 1), (search.first, search.last), self._unwanted(search), strict=True)
        lacking = [(sign, index) for sign, index, unwanted in ends if unwanted > _REACH]
        if lacking:
            sign, index = min(lacking, key=lambda end: self._spectrum(end[1]).distance(end[1]))
            if tries[sign]:
                self._earlier = {}
            shift, bracket = (
                self._spectrum(index).past(index, sign),
                self._bracket(index, index, True),
            )
        else:
            whole, sign = self._bracket(search.first, search.last, clear=True), 0
            inside = sorted(e for e in self._clear_counts() if whole.low <= e <= whole.high)
            parts = itertools.starmap(Interval, itertools.pairwise(inside))
            bracket = next((part for part in parts if self._missing(*part)), whole)
            middle = (self.counts[bracket.low] + self.counts[bracket.high] + 1) // 2
            shift = self._spectrum(middle).among_unconverged(*bracket)
        tries[sign] += 1
        stalled = tries[sign] > 3 and tries[sign] % 2 == 0
        if stalled or not bracket.low < shift < bracket.high or shift in self.counts:
            return self._halfway(bracket)
        return shift

    def _missing(self, low: float, high: float) -> int:
        """How many levels between two counted energies are not yet locked."""
        return self.counts[high] - self.counts[low] - int(self._locked.between(low, high).sum())

    def _halfway(self, bracket: Interval) -> float:
        low, high = bracket
        if math.isinf(bracket.width):
            known = [*self.ends, *filter(math.isfinite, self.counts)]
            reach = max(known) - min(known) + self._resolution(known[0])
            low, high = max(low, min(known) - reach), min(high, max(known) + reach)
        return off_centre(low, high)

    def _explore(self, search: _Search, shift: float, factor: Factor) -> None:
        """Estimate the levels about a shift, and lock those that it is the nearest shift for."""
        count, locked = factor.negative, self._locked
        near = max(search.first - 1 - count, count - search.last) <= _REACH
        target = search.target._replace(tolerance=search.target.tolerance * _TIGHTER**search.misses)

        sought = search.first if count < search.first else search.last

        def goals(spectrum: RitzSpectrum) -> list[Goal]:
            return self._goals(search, shift, spectrum) if near else []

        if near and self._spectra and not goals(self._spectra[-1]):
            return
        for _ in range(2 + (_REACH + WINDOW) // BLOCK):
            before = locked.total
            spectrum, copies_are_missing = locked.converge(shift, factor, goals, target, sought)
            self._spectra = [*self._spectra[-_KEPT_SPECTRA:], spectrum]
            if not copies_are_missing or locked.total == before or self._clusters_at_ends(search):
                break
        self._precision = np.finfo(factor.dtype).dtype

    def _goals(self, search: _Search, shift: float, spectrum: RitzSpectrum) -> list[Goal]:
        """What to converge on each side of a shift: all levels up to the next count, if that is
        near. Otherwise the wanted ones, or only the nearer half if all lie on that side."""
        count, first, last, goals = self.counts[shift], search.first, search.last, []
        ends = self._bracket(first, last, clear=True)
        for sign, end, unwanted in zip((-1, 1), ends, self._unwanted(search), strict=True):
            if unwanted <= _REACH:
                up_to = self.counts[end]
            elif count < first if sign > 0 else count >= last:
                up_to, end = spectrum.split(first, last), sign * math.inf
            else:
                up_to = last + _NEIGHBOURS if sign > 0 else first - 1 - _NEIGHBOURS
                end = sign * math.inf
            if sign * (up_to - count) > self._locked.between(*sorted((shift, end))).sum():
                goals.append(Goal(sign, sign * (up_to - count), end))
        return goals

    def _prove(self, search: _Search) -> bool:
        """Number the locked levels, if they are as many as lie between the nearest counts."""
        pencil, locked, target = self.pencil, self._locked, search.target
        low, high = self._bracket(search.first, search.last, clear=True)
        inside, missing = locked.between(low, high), self._missing(low, high)
        if missing < 0:  # Rounding has made a level of nothing.
            locked.keep(~inside)
            search.single = False
        if missing:
            return False
        # Those outside take part, since the others were made orthogonal to their errors too.
        pairs = rayleigh_ritz(pencil.hamiltonian, pencil.overlap, locked.vectors)
        locked.values, locked.vectors = pairs.values, pairs.vectors
        if self._missing(low, high):
            return False
        inside = locked.between(low, high)
        pairs = RitzPairs(*(each[..., inside] for each in pairs))
        whitened, rounding = self.root.whiten(pairs.residuals), self._rounding(pairs)
        lower, upper = enclosures(pairs.values, gram(whitened, whitened), low, high)
        errors = np.maximum(upper - pairs.values, pairs.values - lower)
        lengths = np.linalg.norm(pairs.residuals, axis=0) * target.with_residual
        excess = np.maximum(errors, lengths) / np.maximum(target.tolerance - rounding, rounding)
        numbers = self.counts[low] + 1 + np.arange(len(errors))
        wanted = (search.first <= numbers) & (numbers <= search.last)
        _LOG.debug(f"The errors are {excess[wanted].max():.2g} of the tolerance")
        at_the_limit = search.misses >= _MOST_MISSES and np.isfinite(excess[wanted]).all()
        if not (excess[wanted].max() <= 1 or at_the_limit):
            search.misses += 1
            # At first only those that missed are converged again.
            locked.keep(np.flatnonzero(inside)[(excess <= 1) & (search.misses == 1)])
            search.single &= search.misses < 2
            return False
        self._keep(search, np.where(wanted | (excess <= 1), numbers, 0), pairs, errors + rounding)
        self.seen |= dict(zip(numbers.tolist(), pairs.values.tolist(), strict=True))
        return True

    def _rounding(self, pairs: RitzPairs) -> np.ndarray:
        """A nearly singular S has long vectors, which magnify the rounding of H and S."""
        lengths = np.linalg.norm(pairs.vectors / self.pencil.scale[:, None], axis=0)
        return np.asarray(self._resolution(np.abs(pairs.values).max()) * lengths**2)

    def _clusters_at_ends(self, search: _Search) -> list[float]:
        """The ends of the search that have so many copies that there may be any number more."""
        ends = (search.first, search.last)
        found = [self._spectrum(i).cluster(i, BLOCK, search.target.tolerance) for i in ends]
        return [energy for energy in found if energy is not None]

    def _pinned(self, search: _Search) -> Interval | None:
        """Two counted energies that enclose the first level within the resolution, or None.
        If only the last level is so enclosed, the search is shortened to stop before it."""
        tolerance = search.target.tolerance
        for energy in self._clusters_at_ends(search):
            if not any(abs(energy - each) < tolerance / 2 for each in self._clusters):
                self._clusters.append(energy)
                self.between(energy - tolerance / 4, energy + tolerance / 4)
        first, last = (self._bracket(index, index) for index in (search.first, search.last))
        if first.width > search.resolution >= last.width:
            search.last = self.counts[last.low]
        return first if first.width <= search.resolution else None

    def _cluster(self, search: _Search, bracket: Interval, stretch_end: int) -> None:
        """Keep levels that two counts have pinned, with vectors from inverse iteration."""
        pencil, last = self.pencil, min(self.counts[bracket.high], stretch_end)
        _, factor = self._factorise(bracket.high, False)
        block = self.root.random_states(last - search.first + 1, search.first)
        for _ in range(_INVERSE_ITERATIONS):
            block = np.linalg.qr(factor.solve(pencil.overlap(block)))[0]
        pairs = rayleigh_ritz(pencil.hamiltonian, pencil.overlap, block)
        values = pairs.values.clip(*bracket)
        errors = np.maximum(bracket.high - values, values - bracket.low) + self._rounding(pairs)
        self._keep(search, np.arange(search.first, last + 1), pairs._replace(values=values), errors)

    def _keep(
        self, search: _Search, numbers: np.ndarray, pairs: RitzPairs, errors: np.ndarray
    ) -> None:
        """Add the pairs to `found` under these numbers. A pair with the number 0 is left out."""
        lengths = np.linalg.norm(pairs.residuals, axis=0)
        for k in np.flatnonzero(numbers):
            value, error, length = map(float, (pairs.values[k], errors[k], lengths[k]))
            self.found[int(numbers[k])] = Level(
                value, error, length, pairs.vectors[:, k].copy(), search.target
            )


def _unresolved() -> ToleranceError:
    return ToleranceError("The levels could not be told apart well enough to number them.")
