"""The method `subspace`: the bands of a large cell at many k-points, from one basis for all k.

1. The wanted levels and a margin of others on each side are found at Gamma, by `slicing.py`. Each
   run of wanted levels with no wide gap inside it gets a basis of its own (`reduced_basis.py`),
   which starts from the levels about that run, its core.
2. A quick test shows whether they can serve the k-point that is furthest from Gamma. If not, more
   levels are taken, and in the end the job is handed to another method.
3. A basis is grown at the outermost k-points, where factorisations confirm the numbers that it
   infers. Then it serves the others, and grows wherever a residual is too large.

Each rank does this for its own k-points. One that a basis cannot serve is solved as by `direct`.
"""

import functools
import itertools
import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..chebyshev.series import EPSILON
from ..engine.direct import SparsePencil
from ..errors import ToleranceError
from ..k_loop import blaming
from ..parallel.communicator import own_range
from ..periodic import GAMMA
from ..problem.gauge import Gauge
from ..problem.occupation import DEGENERATE
from .direct import Factorised
from .finder import label
from .job import Job
from .locking import Target
from .reduced_basis import Found, Matrices, ReducedBasis
from .slicing import Slicer
from .weights import averaged

_LOG = logging.getLogger("chess_cli")

#: How many levels at Gamma are taken on each side of the wanted ones, in the first and second try.
MARGINS = 64, 128
#: The most wanted levels of one basis. A projection costs the square of its size.
MOST_WANTED = 24
#: The k-points at which a basis is first grown.
OUTERMOST = 3
# A margin costs up to one k-point by `direct`. So a rank tries one margin for so many of its
# k-points, which keeps the loss small if all fail.
POINTS_A_MARGIN = 10
# `ReducedBasis.contraction` has to be below 1. It is only an estimate, so this leaves some room.
_MOST_CONTRACTION = 0.9
# Weights are of first order in the error of a vector, so their levels are this much more accurate.
_FOR_WEIGHTS = 1e-2
# Whatever its residual, a level is known no better than this part of the largest energy.
_ROUNDING = 32 * EPSILON
_TOO_FAR = "H(k) is too far from H(0) for one subspace to serve these k-points."


class SharedSubspace(Factorised):
    def __init__(self, job: Job, *_: object) -> None:
        super().__init__(job)
        self._gauge, self._own = Gauge(self.crystal), own_range(len(self.points), self.run.comm)
        own = self.points[self._own]
        #: The k-points at which factorisations prove the numbers, and all where a basis grows.
        self._proving = [self._own[k] for k in self._gauge.spanning(own)]
        outermost = [self._own[k] for k in self._gauge.outermost(own, OUTERMOST)]
        self._outermost = list(dict.fromkeys(self._proving + outermost))
        self._at_gamma: dict[int, Slicer] = {}
        #: The size of this rank's largest basis.
        self._largest = 0

    def describe(self) -> dict[str, Any]:
        inferred, size = self.points[self.inferred], self.run.comm.max(self._largest)
        return super().describe() | {
            "inferred_kpoints": inferred,
            "subspace_size": size,
        }

    def _at_points(self, spin: int, indices: list[int]) -> np.ndarray:
        run, comm = self.run, self.run.comm
        with comm.together(), run.timed("subspace", "Levels at Gamma"):
            bases = self._bases(spin, indices) if self._own else []
        if not comm.min(int(bases is not None)):
            raise ToleranceError(_TOO_FAR)
        parts, bases = [np.empty((len(self._own), 0, 3 + self.job.groups))], bases or []
        with comm.together():
            while bases:  # A basis is freed as soon as it has served.
                wanted = [index for index in indices if index in bases[0].wanted]
                parts.append(self._from_basis(bases.pop(0), spin, wanted))
        run.progress(label(indices), 1)
        self.inferred = sorted(set().union(*comm.allgather(self.inferred)))
        return np.concatenate([each for each in comm.allgather(np.hstack(parts)) if len(each)])

    def _matrices(self, k: int, spin: int) -> Matrices:
        at, s = functools.partial(self._gauge.at, point=self.points[k]), self.crystal.overlap
        return at(self.crystal.hamiltonians[spin]), s and at(s)

    def _bases(self, spin: int, indices: list[int]) -> list[ReducedBasis] | None:
        """Bases for these levels that pass the quick test, or None if there are none."""
        allowed = self._allowed
        target = Target(allowed * (_FOR_WEIGHTS if self.job.groups else 1), False)
        if self.job.vectors:  # Then the residuals themselves have to meet the tolerance.
            target = Target(self.job.tolerance * self.span, True)
        if spin not in self._at_gamma:
            hamiltonians, s = self.crystal.at(np.array(GAMMA))
            pencil = SparsePencil(hamiltonians[spin], s, self.run.threads)
            with blaming(self.run, self.crystal, np.array(GAMMA)):
                self._at_gamma = {spin: Slicer(pencil, lambda text: None)}
        gamma, furthest = self._at_gamma[spin], self._matrices(self._outermost[0], spin)
        for margin in MARGINS[: max(len(self._own) // POINTS_A_MARGIN, 1)]:
            steps = np.arange(-margin, margin + 1)
            taken = np.unique(np.add.outer(indices, steps).clip(1, self.size)).tolist()
            with blaming(self.run, self.crystal, np.array(GAMMA)):
                found = gamma.find(taken, Target(allowed, False))
            levels = {index: level.value for index, level in zip(taken, found, strict=True)}
            # A factor lasts until the next one is made.
            factorise = functools.lru_cache(1)(lambda shift: gamma.factorise(shift, True)[1])
            bases = []
            for wanted, core, reach in _runs(levels, indices, margin, self.size, allowed):
                if not reach > 0:  # A degenerate level has more copies than were taken.
                    break
                values = np.array([levels[index] for index in core])
                bases.append(ReducedBasis(gamma, core, values, wanted, reach, target, factorise))
                contraction = bases[-1].contraction(furthest, bases[-1].ends)
                _LOG.debug(f"{label(wanted)}, core {len(core)}: contraction {contraction:.2f}")
                if not contraction < _MOST_CONTRACTION:
                    break
            else:
                return bases
        return None

    def _from_basis(self, basis: ReducedBasis, spin: int, indices: list[int]) -> np.ndarray:
        """[k, index, field] at this rank's k-points."""
        run, rows = self.run, []
        with run.timed("subspace", "Growing the subspace"):
            proven = self._grown(basis, spin, indices)
        for done, k in enumerate(self._own):
            run.progress(label(indices), done / len(self._own))
            if k in proven:
                rows.append(proven[k])
                continue
            with run.timed("subspace"):
                found = basis.converge([self._matrices(k, spin)]) if proven else None
            if found and basis.holds(found[0]):
                self.inferred.append(k)
                rows.append(self._fields(found[0], indices))
            else:
                rows.append(self._at_point(k, spin, indices))
        self._largest = max(self._largest, basis.vectors.shape[1])
        return np.array(rows)

    def _grown(self, basis: ReducedBasis, spin: int, indices: list[int]) -> dict[int, np.ndarray]:
        """The fields at the k-points whose numbers were proven; none if the basis is of no use."""
        matrices = [self._matrices(k, spin) for k in self._outermost]
        found = basis.converge(matrices) or []
        pairs = zip(matrices, found, strict=False)
        if found and all(
            basis.holds(each) and basis.contraction(m, each.ends) < 1 for m, each in pairs
        ):
            del matrices, pairs
            to_prove = dict(zip(self._proving, found, strict=False))
            if all(self._is_confirmed(each, k, spin) for k, each in to_prove.items()):
                return {k: self._fields(each, indices) for k, each in to_prove.items()}
        self.run.note(f"{label(indices)} are factorised at each k-point, as no subspace serves.")
        return {}

    def _is_confirmed(self, found: Found, k: int, spin: int) -> bool:
        with self._factors.at(k, spin) as slicer:
            return all(slicer.count(energy) == count for energy, count in found.counts())

    def _fields(self, found: Found, indices: list[int]) -> np.ndarray:
        """[index, field]"""
        pairs, errors = found.pairs, np.maximum(found.errors, _ROUNDING * max(map(abs, self.ends)))
        fields = [pairs.values, errors, np.linalg.norm(pairs.residuals, axis=0)]
        if self.job.projections and self.job.groups:
            weights = self.job.projections.weights(pairs.vectors, found.overlap)
            known = np.minimum(errors, errors[found.is_wanted].max())
            fields.append(averaged(weights, pairs.values, known, DEGENERATE * self.bulk))
        return np.column_stack(fields)[found.numbers.searchsorted(indices)]


def _runs(
    levels: dict[int, float], indices: list[int], margin: int, n: int, error: float
) -> Iterator[tuple[range, range, float]]:
    """Each run of wanted levels, with its core, and how far the core reaches on both sides."""

    def reach(first: int, last: int) -> float:
        """To the last level of the margin, on the side on which that is nearer."""
        ends = [(first, first - margin), (last, last + margin)]
        distances = [abs(levels[far] - levels[end]) for end, far in ends if 1 <= far <= n]
        return min(distances, default=0.0) - 4 * error

    def is_parted(lower: int, upper: int) -> bool:
        return upper - lower > MOST_WANTED or levels[upper] - levels[lower] > reach(lower, upper)

    cuts = [i for i, pair in enumerate(itertools.pairwise(indices), 1) if is_parted(*pair)]
    for whole in np.split(np.array(indices), cuts):
        count = min(math.ceil((whole[-1] - whole[0] + 1) / MOST_WANTED), len(whole))
        for first, last in (part[[0, -1]].tolist() for part in np.array_split(whole, count)):
            distance = reach(first, last)
            low, high = levels[first] - max(distance, 0), levels[last] + max(distance, 0)
            core = [index for index, value in levels.items() if low <= value <= high]
            yield range(first, last + 1), range(core[0], core[-1] + 1), distance
