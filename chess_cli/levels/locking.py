"""Converging the levels about one shift after another. Those that are done are locked.

    (H - shift S)^-1 S c = c / (e - shift)

Block Lanczos on this operator finds the levels e nearest the shift first (Ericsson and Ruhe,
Math. Comp. 35, 1251).

A locked level has no number yet. Later runs of Lanczos keep orthogonal to it, so that it is never
found twice, and so that they find the other copies of a degenerate level.
"""

import logging
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..engine.direct import Factor, SparsePencil
from ..linalg.rayleigh_ritz import RitzPairs, rayleigh_ritz
from ..linalg.shift_invert import Krylov, ShiftedSolve, block_lanczos, gram, shifted_solver
from ..linalg.sparse_cholesky import OverlapFactor
from .shifts import CONVERGED, RitzSpectrum

_LOG = logging.getLogger("chess_cli")

#: Solves run at nearly full speed from this many vectors on. It is also the most copies of a level
#: that one run finds, and a sheet's symmetry gives up to 24.
BLOCK = 32
# The first steps estimate the levels about a shift, and up to _STEPS converge them. As many again
# are allowed while they cost less than another factorisation.
_FIRST_STEPS, _STEPS = 6, 14
# A level's error is about its residual squared, over its distance from the next that is not locked.
# That is taken to be this part of the distance from the shift to the last level that is wanted.
_SPACING = 1 / 100
# The part of the tolerance that a residual itself may use up, where vectors are wanted.
_SHARE = 0.1
# Corrections stop at this many times the residual that Lanczos aims at.
_MOST_CORRECTIONS, _SLACK = 5, 1.5
# The logarithm of what Lanczos has to gain, from a random start to a converged level.
_GAIN = 10.0
# Up to this many levels beyond the wanted ones are locked too, if they have converged.
_SPARE = 12
# Only this many stay locked: those nearest the shift.
_MOST_LOCKED = 256


class Target(NamedTuple):
    """The accuracy that levels are locked at."""

    tolerance: float
    with_residual: bool

    def residual(self, radius: float) -> float:
        """The residual that meets the tolerance, for levels within `radius` of the shift."""
        allowed = min(math.sqrt(self.tolerance * _SPACING * radius), CONVERGED * radius)
        return min(allowed, _SHARE * self.tolerance) if self.with_residual else allowed


def steps_for_a_factor(pencil: SparsePencil, single: bool) -> float:
    """How many steps of Lanczos cost as much as one factorisation."""
    size = pencil.analysis(single).size()
    return size.operations / (6 * BLOCK * size.entries)


class Locked:
    """Converged levels, with S-orthonormal vectors."""

    def __init__(
        self, pencil: SparsePencil, cholesky: OverlapFactor, progress: Callable[[str], None]
    ) -> None:
        self._pencil, self._cholesky, self._progress = pencil, cholesky, progress
        self.values, self.vectors = np.empty(0), np.empty((pencil.n, 0), pencil.dtype)
        #: For the report: how many vectors Lanczos has solved for, and its last precision.
        self.solves, self.precision = 0, "float64"
        #: Whether the last run locked a whole block of copies of one level.
        self.may_lack_copies = False

    def between(self, low: float, high: float) -> np.ndarray:
        return (low < self.values) & (self.values < high)

    def keep(self, chosen: np.ndarray | list[int]) -> None:
        self.values, self.vectors = self.values[chosen], self.vectors[:, chosen]

    def project(self) -> RitzPairs:
        """Replace them by the best pairs in their span."""
        pairs = rayleigh_ritz(self._pencil.hamiltonian, self._pencil.overlap, self.vectors)
        self.values, self.vectors = pairs.values, pairs.vectors
        return pairs

    def converge(
        self,
        shift: float,
        factor: Factor,
        wanted: Callable[[RitzSpectrum, int], int],
        target: Target,
        sought: int,
    ) -> RitzSpectrum:
        """Lock the next `wanted(spectrum, sign)` levels on each side of the shift, if Lanczos can.

        If none is wanted, it only estimates the spectrum as far as the level `sought`.
        """
        self.keep(np.argsort(np.abs(self.values - shift))[:_MOST_LOCKED])
        self.may_lack_copies = False
        pencil, single = self._pencil, factor.dtype != self._pencil.dtype
        if len(self.values) == pencil.n:
            return self._spectrum(shift, factor, np.empty((3, 0)))
        extra = min(round(steps_for_a_factor(pencil, single)), _STEPS)
        steps = _STEPS + extra
        for step, krylov in enumerate(self._lanczos(factor, steps), 1):
            self._progress("Refining")
            complete = krylov.basis.shape[1] + len(self.values) == pencil.n
            if step < _FIRST_STEPS and not complete:
                continue
            nodes, rotation = self._nodes(krylov, shift, complete)
            spectrum, chosen = self._spectrum(shift, factor, nodes), []
            sides = {sign: count for sign in (-1, 1) if (count := wanted(spectrum, sign)) > 0}
            goes_on = not sides and step < _FIRST_STEPS + extra and spectrum.could_resolve(sought)
            for sign, count in sides.items():
                offsets = sign * (nodes[0] - shift)
                converged = _converged(offsets, nodes[1], target)[: count + _SPARE]
                goes_on |= len(converged) < count and _fewest_steps(offsets, count) <= steps
                chosen += converged
            if not goes_on:
                break
        _LOG.debug(f"{step} steps converged {len(chosen)} levels")
        if chosen:
            block = krylov.basis @ rotation[:, chosen]
            allowed = target.residual(np.abs(nodes[0, chosen] - shift).max())
            nodes, rotation = np.delete(nodes, chosen, 1), np.delete(rotation, chosen, 1)
            solve = shifted_solver(factor.solve, shift, krylov.weighted, rotation, *nodes[:2])
            pairs, lengths = self._corrected(block, solve, allowed, target.with_residual)
            spreads = pairs.values[BLOCK - 1 :] - pairs.values[: 1 - BLOCK]
            self.may_lack_copies = bool(np.any(spreads < target.tolerance))
            # If only a few have stalled, they lie too far from this shift, and wait for the next.
            stalled = lengths > _SLACK * allowed
            stalled &= single and stalled.mean() < 0.5
            self.values = np.concatenate((self.values, pairs.values[~stalled]))
            self.vectors = np.hstack((self.vectors, pairs.vectors[:, ~stalled]))
            nodes = np.hstack((nodes, np.array([pairs.values, lengths, stalled])[:, stalled]))
        return self._spectrum(shift, factor, nodes)

    def _spectrum(self, shift: float, factor: Factor, nodes: np.ndarray) -> RitzSpectrum:
        locked = np.array([self.values, np.zeros_like(self.values), np.ones_like(self.values)])
        return RitzSpectrum.about(shift, factor.negative, np.hstack((nodes, locked)))

    def _lanczos(self, factor: Factor, steps: int) -> Iterator[Krylov]:
        pencil, unit = self._pencil, self._pencil.largest or 1.0
        overlap = pencil.overlap if factor.dtype == pencil.dtype else pencil.overlap.in_single()
        self.precision = np.finfo(factor.dtype).dtype.name

        def operator(block: np.ndarray, weighted: np.ndarray) -> np.ndarray:
            self.solves += block.shape[1]
            return factor.solve(unit * weighted)

        start = self._cholesky.random_states(BLOCK, 1 + self.solves).astype(factor.dtype)
        return block_lanczos(operator, overlap, start, steps, self.vectors)

    def _nodes(self, krylov: Krylov, shift: float, complete: bool) -> tuple[np.ndarray, np.ndarray]:
        """Rows of energies, residuals and weights, and the coefficients of their vectors."""
        values, residuals, rotation = krylov.ritz()
        noise, unit = np.finfo(float).eps * np.abs(values).max(), self._pencil.largest or 1.0
        values = np.where(np.abs(values) < noise, noise, values)
        # Every 1 / (e - shift) has a rounding error in proportion to the largest.
        residuals = residuals + np.finfo(rotation.dtype).eps * 1e-3 * np.abs(values).max()
        weights = np.ones(len(values)) if complete else krylov.weights(rotation)
        return np.array([shift + unit / values, unit * residuals / values**2, weights]), rotation

    def _corrected(
        self, block: np.ndarray, solve: ShiftedSolve, allowed: float, with_residual: bool
    ) -> tuple[RitzPairs, np.ndarray]:
        """c <- c - (H - e S)^-1 (H c - e S c) on the exact H and S undoes the factor's errors.

        The lengths of the residuals come with the pairs.
        """
        pencil, before = self._pencil, math.inf
        block, weighted = block.astype(pencil.dtype), pencil.overlap(self.vectors)
        for correction in range(_MOST_CORRECTIONS + 1):
            block -= self.vectors @ gram(weighted, block)
            pairs = rayleigh_ritz(pencil.hamiltonian, pencil.overlap, block)
            # Their coupling to the locked levels is left out, as `project` will remove it.
            residuals = pairs.residuals - weighted @ gram(self.vectors, pairs.residuals)
            if correction:
                measured = [self._cholesky.whiten(residuals), *[residuals] * with_residual]
                lengths = np.linalg.norm(measured, axis=1).max(axis=0)
                worst = lengths.max()
                _LOG.debug(f"The residuals are {worst / allowed:.2g} of what is allowed")
                if worst <= _SLACK * allowed or worst > before / 2:
                    break
                before = worst
            block = pairs.vectors - solve(residuals, pairs.values)
        return pairs, lengths


def _converged(offsets: np.ndarray, residuals: np.ndarray, target: Target) -> list[int]:
    """The Ritz values at positive offsets from the shift that have converged with all before."""
    order = np.argsort(offsets)[np.count_nonzero(offsets <= 0) :]
    allowed = [target.residual(distance) for distance in offsets[order]]
    passed = np.flatnonzero(np.maximum.accumulate(residuals[order]) <= allowed)
    return order[: passed.max(initial=-1) + 1].tolist()


def _fewest_steps(offsets: np.ndarray, count: int) -> float:
    """The Lanczos steps that converge so many of the Ritz values at positive offsets from the
    shift: by the growth of a Chebyshev polynomial from a block past the last of them."""
    ahead, behind = np.sort(offsets[offsets > 0]), np.sort(-offsets[offsets < 0])
    if len(ahead) < count + BLOCK:
        return 0
    last, beyond = 1 / ahead[count - 1], 1 / ahead[count + BLOCK - 1]
    # The first blocks of levels on the other side are out of the way after a few steps.
    ratio = (last - beyond) / (beyond + (1 / behind[2 * BLOCK :]).max(initial=0))
    return _GAIN / max(math.acosh(1 + 2 * ratio), 1e-9)
