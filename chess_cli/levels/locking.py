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
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.direct import Factor, Operator, SparsePencil
from ..linalg.rayleigh_ritz import RitzPairs, rayleigh_ritz
from ..linalg.shift_invert import Krylov, ShiftedSolve, block_lanczos, gram, shifted_solver
from ..linalg.sparse_cholesky import OverlapFactor
from .shifts import CONVERGED, RitzSpectrum, fewest_steps

_LOG = logging.getLogger("chess_cli")

#: Solves run at nearly full speed from this many vectors on. It is also the most copies of a level
#: that one run finds, and a sheet's symmetry gives up to 24.
BLOCK = 32
# Steps that estimate the levels about a shift, and the range of those that converge them. Steps are
# worth taking for as long as they cost less than another factor.
_FIRST_STEPS, _FEWEST_STEPS, _MOST_STEPS = 6, 14, 28
# A level's error is about its residual squared, over its distance from the next that is not locked.
# That is taken to be this part of the distance from the shift to the last level that is wanted.
_SPACING = 1 / 100
# The part of the tolerance that a residual itself may use up, where vectors are wanted.
_SHARE = 0.1
# Corrections stop at this many times the residual that Lanczos aims at.
_MOST_CORRECTIONS, _SLACK = 5, 1.5
# Up to this many levels beyond a goal are locked too, if they have converged.
_SPARE = 12
# Only this many stay locked: those nearest the shift.
_MOST_LOCKED = 256


class Goal(NamedTuple):
    """On one side of a shift: all levels up to a number, or up to an energy if that comes first."""

    sign: int
    levels: int
    limit: float


class Target(NamedTuple):
    """The accuracy that levels are locked at."""

    tolerance: float
    with_residual: bool

    def meets(self, other: "Target") -> bool:
        return self.tolerance <= other.tolerance and self.with_residual >= other.with_residual

    def residual(self, radius: float) -> float:
        """The residual that meets the tolerance, for levels within `radius` of the shift."""
        allowed = min(math.sqrt(self.tolerance * _SPACING * radius), CONVERGED * radius)
        return min(allowed, _SHARE * self.tolerance) if self.with_residual else allowed


class Locked:
    def __init__(
        self, pencil: SparsePencil, root: OverlapFactor, progress: Callable[[str], None]
    ) -> None:
        self._pencil, self._root, self._progress = pencil, root, progress
        self.values, self.vectors = np.empty(0), np.empty((pencil.n, 0), pencil.dtype)
        #: How many vectors have been solved for, and how many have been locked, in all.
        self.solves = self.total = 0

    def between(self, low: float, high: float) -> np.ndarray:
        return (low < self.values) & (self.values < high)

    def keep(self, chosen: np.ndarray) -> None:
        self.values, self.vectors = self.values[chosen], self.vectors[:, chosen]

    def converge(
        self,
        shift: float,
        factor: Factor,
        goals: Callable[[RitzSpectrum], list[Goal]],
        target: Target,
        sought: int,
    ) -> tuple[RitzSpectrum, bool]:
        """Lock what Lanczos finds of the goals. Returns its Ritz values, and whether copies of a
        degenerate level are missing, as they are if it passed a limit with too few levels.

        Without goals it only estimates, in the direction of the level `sought`.
        """
        if len(self.values) > _MOST_LOCKED:
            self.keep(np.argsort(np.abs(self.values - shift))[:_MOST_LOCKED])
        pencil = self._pencil
        size = pencil.analysis(factor.dtype != pencil.dtype).size()
        steps = min(_FEWEST_STEPS + round(size.operations / size.entries / BLOCK / 6), _MOST_STEPS)
        if len(self.values) == pencil.n:
            return self._spectrum(shift, factor, np.empty((3, 0))), False
        for step, krylov in enumerate(self._lanczos(factor, steps), 1):
            self._progress("Refining")
            complete = krylov.basis.shape[1] + len(self.values) == pencil.n
            # The Ritz values are not examined in the first steps, and later at every other one.
            if (
                not complete
                and step < steps
                and (step < _FIRST_STEPS or (step > 2 * _FIRST_STEPS and step % 2))
            ):
                continue
            nodes, turn = self._nodes(krylov, shift, complete)
            spectrum = self._spectrum(shift, factor, nodes)
            sides = [_Side(goal, nodes, self.values, shift, target) for goal in goals(spectrum)]
            if (
                not sides
                and spectrum.could_resolve(sought)
                and step < steps - _FEWEST_STEPS + _FIRST_STEPS
            ):
                continue
            if all(side.done or side.fewest_steps > steps for side in sides):
                break
        chosen = np.array([k for side in sides for k in side.converged], int)
        _LOG.debug(f"{step} steps converged {len(chosen)} levels")
        if len(chosen):
            block, rest = krylov.basis @ turn[:, chosen], np.delete(np.arange(len(turn)), chosen)
            allowed = target.residual(np.abs(nodes[0, chosen] - shift).max())
            nodes, turn = nodes[:, rest], turn[:, rest]
            solve = shifted_solver(factor.solve, shift, krylov.weighted, turn, *nodes[:2])
            pairs, lengths = self._corrected(block, solve, allowed, target.with_residual)
            # If only a few have stalled, they lie too far from this shift, and wait for the next.
            stalled = lengths > _SLACK * allowed
            stalled &= factor.dtype != pencil.dtype and stalled.mean() < 0.5
            self._lock(pairs.values[~stalled], pairs.vectors[:, ~stalled])
            nodes = np.hstack((nodes, np.array([pairs.values, lengths, stalled])[:, stalled]))
        return self._spectrum(shift, factor, nodes), any(side.lacks_copies for side in sides)

    def _spectrum(self, shift: float, factor: Factor, nodes: np.ndarray) -> RitzSpectrum:
        locked = np.array([self.values, np.zeros_like(self.values), np.ones_like(self.values)])
        return RitzSpectrum.about(shift, factor.negative, np.hstack((nodes, locked)))

    def _lanczos(self, factor: Factor, steps: int) -> Iterator[Krylov]:
        pencil, unit = self._pencil, self._pencil.largest or 1.0
        overlap = pencil.overlap if factor.dtype == pencil.dtype else self._single_overlap

        def operator(block: np.ndarray, weighted: np.ndarray) -> np.ndarray:
            self.solves += block.shape[1]
            return factor.solve(unit * weighted)

        start = self._root.random_states(BLOCK, 1 + self.solves).astype(factor.dtype)
        return block_lanczos(operator, overlap, start, steps, self.vectors)

    @cached_property
    def _single_overlap(self) -> Operator:
        return self._pencil.overlap.in_single()

    def _nodes(self, krylov: Krylov, shift: float, complete: bool) -> tuple[np.ndarray, np.ndarray]:
        """Rows of energies, residuals and weights, and the coefficients of their vectors."""
        values, residuals, turn = krylov.ritz()
        noise, unit = np.finfo(float).eps * np.abs(values).max(), self._pencil.largest or 1.0
        values = np.where(np.abs(values) < noise, noise, values)
        # What rounding does to the largest of 1 / (e - shift), it does to all.
        residuals = residuals + np.finfo(turn.dtype).eps * 1e-3 * np.abs(values).max()
        weights = np.ones(len(values)) if complete else krylov.weights(turn)
        return np.array([shift + unit / values, unit * residuals / values**2, weights]), turn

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
            # What couples them to the locked ones goes when they are projected together.
            residuals = pairs.residuals - weighted @ gram(self.vectors, pairs.residuals)
            if correction:
                measured = [self._root.whiten(residuals), *[residuals] * with_residual]
                lengths = np.linalg.norm(measured, axis=1).max(axis=0)
                worst = lengths.max()
                _LOG.debug(f"The residuals are {worst / allowed:.2g} of what is allowed")
                if worst <= _SLACK * allowed or worst > before / 2:
                    break
                before = worst
            block = pairs.vectors - solve(residuals, pairs.values)
        return pairs, lengths

    def _lock(self, values: np.ndarray, vectors: np.ndarray) -> None:
        self.values = np.concatenate((self.values, values))
        self.vectors = np.hstack((self.vectors, vectors))
        self.total += len(values)


class _Side:
    """How far Lanczos has got with a goal."""

    def __init__(
        self, goal: Goal, nodes: np.ndarray, locked: np.ndarray, shift: float, target: Target
    ) -> None:
        offsets, limit = goal.sign * (nodes[0] - shift), goal.sign * (goal.limit - shift)
        order = np.argsort(offsets)[np.count_nonzero(offsets <= 0) :]
        distances, residuals = offsets[order], nodes[1, order]
        known = np.sort(goal.sign * (locked - shift))
        known = known[(known > 0) & (known < limit)]
        # The new ones that it takes: with the locked ones before them, they make up the number.
        ranks = np.arange(len(distances)) + np.searchsorted(known, distances)
        need = int(np.count_nonzero(ranks < goal.levels))
        if math.isfinite(limit):
            need = min(goal.levels - len(known), int(np.count_nonzero(distances < limit)) + 1)
        need = min(max(need, 0), len(distances))
        # Without a limit, a few more are taken as they come: the next count may go among them.
        allowed = [target.residual(d) for d in distances[: need + _SPARE * math.isinf(limit)]]
        passed = np.flatnonzero(np.maximum.accumulate(residuals[: len(allowed)]) <= allowed)
        got = int(passed[-1]) + 1 if len(passed) else 0
        self.converged, self.done = order[:got], got >= need
        self.lacks_copies = self.done and got > 0 and distances[got - 1] > limit
        self.fewest_steps = 0 if self.done else fewest_steps(offsets, distances[need - 1], BLOCK)
