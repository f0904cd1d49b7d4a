"""The trace of g(A - E) for one spin at one k-point, from probe vectors. Energies are A's.

    Tr g(A) ~ sum over probes v of v^T g(A) v,      v^T g(A) v ~ |v|^2 sum_j u_1j^2 g(x_j)

A probe has random signs on every `colours`-th row, and a set of probes covers each row once. It
errs only by the elements that join rows of one colour, which the engine's order keeps far apart
(Bekas, Kokiopoulou and Saad, Appl. Numer. Math. 57, 1214). With a colour for each row, the trace is
exact.

Each term is a Gauss rule, whose x and u are the eigenpairs of Lanczos's tridiagonal matrix (Golub
and Welsch, Math. Comp. 23, 221). Mulliken's part on a basis function is the sum over probes of
(Z g(A) v) (S Z v) in its row, which has the same nodes x and other weights.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..engine.eigen import tridiagonal_eigenpairs
from ..engine.interface import Operator
from ..errors import ToleranceError
from ..linalg.lanczos import Lanczos
from ..linalg.reduction import Reduction
from ..problem.accuracy import ROUNDING
from .curves import REACH, Rule, broadened, peak

#: The most of the tolerance that goes to the polynomial and to screening. The probes' noise has
#: what they leave.
POLYNOMIAL, SCREENING = 0.15, 0.15
#: Probes that are multiplied together. More would no longer stay in the cache.
BATCH = 32
#: The rule of so many steps takes a gigabyte.
MOST_STEPS = 10_000
# Independent sets of probes, whose scatter measures the noise, and the standard errors quoted.
_SETS, _SIGMAS = 8, 3.0
# The widths over which the variance is averaged.
_SMOOTHING = 3.0
# More colours lower the noise faster than more probes would, so it is measured again by then.
_MOST_GROWTH = 4
# Lanczos goes on by this factor until the curves of the first probes stand still.
_FIRST_STEPS, _MORE_STEPS = 12, 1.15


class GaussRules:
    """The rules of a block of probes, from Lanczos recurrences that can be taken further.

    m steps hold the Chebyshev moments up to degree 2m, as m of Chebyshev's own would, but need no
    bounds, and spend few steps on a far outlier. The parts on groups are exact up to degree m.
    """

    def __init__(
        self, a: Operator, block: np.ndarray, reduction: Reduction, groups: scipy.sparse.csr_array
    ) -> None:
        """`groups` has a row for each group, with ones at this rank's rows of its functions."""
        self._comm, self._z, self._groups = a.layout.comm, reduction.z_times, groups
        self._norms = np.sqrt(a.layout.dots(block, block))
        self._lanczos, self._parts = Lanczos(a, start=block), list[np.ndarray]()
        if groups.shape[0]:
            self._left = reduction.pencil.times_overlap(self._z(block))

    def after(self, steps: int) -> list[Rule]:
        """Collective. That of each probe."""
        lanczos = self._lanczos
        while self._groups.shape[0] and lanczos.steps < steps and not lanczos.exhausted:
            by_row = self._left * self._z(lanczos.vectors)
            self._parts.append(self._comm.sum(self._groups @ by_row))
            lanczos.extend(lanczos.steps + 1)
        found = lanczos.extend(steps)
        return [self._rule(found.alphas[v], found.betas[v], v) for v in range(len(self._norms))]

    def _rule(self, alphas: np.ndarray, betas: np.ndarray, v: int) -> Rule:
        size = int(np.append(betas[:-1], 0).argmin()) + 1  # A recurrence may have ended early.
        nodes, u = tridiagonal_eigenpairs(alphas[:size], betas[: size - 1])
        first = self._norms[v] * u[0]
        parts = [u.T @ np.array([step[:, v] for step in self._parts[:size]])] if self._parts else []
        return nodes, first[:, None] * np.column_stack((first, *parts))


class Trace(NamedTuple):
    """[energy, curve], with its errors in the same terms."""

    values: np.ndarray
    polynomial: float
    noise: float
    degree: int
    #: 0 where the trace is exact.
    probes: int


@dataclass(frozen=True)
class Task:
    reduction: Reduction
    #: As in `GaussRules`.
    groups: scipy.sparse.csr_array
    energies: np.ndarray
    width: float
    #: The error that is allowed, and the part of it that screening has taken, over the peak.
    target: float
    screening: float
    #: How many times more noise is allowed, since it averages out over the k-points.
    averaging: float
    expected_steps: float
    seed: int


def expected_steps(extent: float, width: float, target: float) -> float:
    """A Gauss rule of m nodes leaves ripples of exp(-(m width / radius)^2) on a smooth curve.

    Those of different probes partly cancel, and so come down to the polynomial's share.
    """
    return _FIRST_STEPS + extent / 2 / width * math.sqrt(math.log(1 / target))


def expected_probes(height: float, target: float) -> float:
    """For that many states in the highest peak. One probe's variance is about as large."""
    return max((_SIGMAS / ((1 - POLYNOMIAL) * target)) ** 2 / max(height, 1), BATCH / 2)


def too_narrow(steps: float) -> str:
    return (
        f"Peaks this narrow take about {steps:.2g} Lanczos steps, and the limit is {MOST_STEPS}. "
        "Give a larger --width."
    )


def trace(task: Task, a: Operator) -> Trace:
    """In rounds of ever more colours, until the noise is allowed or an exact trace is as cheap."""
    space = task.reduction.pencil.space
    colours, used = min(BATCH // 2 // _SETS, space.n), 0
    steps, polynomial, first = space.stages.remember(
        "First probes", lambda: _first_sets(task, a, colours)
    )
    sets, means, variances = np.array(first), [], []
    while not space.is_small_and_dense:
        used += _SETS * colours
        means.append(sets.mean(axis=0))
        variances.append(sets.var(axis=0, ddof=1) / _SETS)
        # Each round counts by the inverse of its variance.
        weights = 1 / np.maximum(np.mean(variances, axis=(1, 2)), ROUNDING**2)
        weights /= weights.sum()
        values, variance = np.tensordot(weights, means, 1), np.tensordot(weights**2, variances, 1)
        noise = _SIGMAS * math.sqrt(_smoothed(variance, values, task).max())
        left = task.target - task.screening - polynomial / peak(values)
        allowed = task.averaging * max(left, task.target / 2) * peak(values)
        if noise <= allowed:
            return Trace(values, polynomial, noise, 2 * steps, used)
        more = used * min((noise / allowed) ** 2 - 1, _MOST_GROWTH)
        if used + more >= space.n:
            break
        colours = BATCH // _SETS * math.ceil(max(more, used / 4) / BATCH)
        sets = _sets(task, a, colours, _SETS, steps, used)
    return Trace(_sets(task, a, space.n, 1, steps, 0)[0], polynomial, 0, 2 * steps, 0)


def _rules(task: Task, a: Operator, colours: int, numbers: range, seed: int) -> GaussRules:
    """Those of some probes. Probe j has colour j % colours, in set j // colours."""
    layout = a.layout
    sets, colour = np.divmod(numbers, colours)
    block = (layout.rows[:, None] // layout.unit % colours == colour).astype(float)
    if colours * layout.unit >= layout.n:  # A complex function's two rows give the same.
        block *= layout.rows[:, None] % layout.unit == 0
    else:
        for number in np.unique(sets):
            random = layout.random_vectors(1, (task.seed << 32) + seed + int(number))
            block[:, sets == number] *= np.where(random < 0, -1, 1) / math.sqrt(layout.unit)
    return GaussRules(a, block, task.reduction, task.groups)


def _smoothed(variance: np.ndarray, values: np.ndarray, task: Task) -> np.ndarray:
    """A few sets show the variance only roughly, and its largest value comes out far too high. It
    follows the density, so its ratio to that is averaged over the neighbouring energies."""
    density = np.maximum(values[:, :1], 1e-6 * peak(values))
    every = max(int(task.width / (task.energies[1] - task.energies[0]) / 2), 1)
    rule = task.energies[::every], np.hstack((density, variance))[::every]
    sums = broadened([rule], task.energies, _SMOOTHING * task.width)
    return np.asarray(sums[:, 1:] / sums[:, :1] * density)


def _first_sets(task: Task, a: Operator, colours: int) -> tuple[int, float, np.ndarray]:
    """The first sets, taken until they converge: their steps, their error, and their curves."""
    space, rules = task.reduction.pencil.space, _rules(task, a, colours, range(_SETS * colours), 0)
    steps, last = _FIRST_STEPS, math.inf
    if space.is_small_and_dense:  # Its steps cost little, so it takes all that were forecast.
        steps = max(math.floor((task.expected_steps - 2) / _MORE_STEPS), 1)
    with space.stages.stage("First probes") as record:
        before = rules.after(steps)
        while True:
            steps = record["degree"] = math.ceil(_MORE_STEPS * steps) + 2
            now = rules.after(steps)
            sets = _by_set(task, now, 0, colours)
            height, change = peak(sets.mean(axis=0)), _change(before, now, task) / _SETS
            stalled = last / 2 < change < 1e-9 * height  # Rounding is all that is left.
            if change <= POLYNOMIAL * task.target * height or stalled:
                return steps, change, sets
            if steps > MOST_STEPS:
                raise ToleranceError(too_narrow(steps))
            before, last = now, change


def _change(before: list[Rule], now: list[Rule], task: Task) -> float:
    """At the nodes in the range and next to it: a range between two nodes is empty only once they
    have stopped moving."""
    reach, places = REACH * task.width, []
    for nodes, _ in now:
        first, stop = nodes.searchsorted([task.energies[0] - reach, task.energies[-1] + reach])
        places.append(nodes[max(first - 2, 0) : stop + 2])
    places = np.unique(np.concatenate(places) // (task.width / 2)) * (task.width / 2)
    old, new = (broadened(rules, places, task.width) for rules in (before, now))
    return float(np.abs(new - old).max())


def _by_set(task: Task, rules: list[Rule], first: int, colours: int) -> np.ndarray:
    """[set, energy, curve], for the sets that the probes from number `first` on belong to."""
    starts = range(-(first % colours), len(rules), colours)
    sets = (rules[max(start, 0) : start + colours] for start in starts)
    return np.array([broadened(each, task.energies, task.width) for each in sets])


def _sets(task: Task, a: Operator, colours: int, count: int, steps: int, seed: int) -> np.ndarray:
    """[set, energy, curve], a batch of probes at a time."""
    stages, total = task.reduction.pencil.space.stages, count * colours

    def batch(first: int) -> np.ndarray:
        rules = _rules(task, a, colours, range(first, min(first + BATCH, total)), seed)
        return _by_set(task, rules.after(steps), first, colours)

    curves = np.zeros((count, len(task.energies), 1 + task.groups.shape[0]))
    with stages.stage(f"{total} probes", steps):
        for first in range(0, total, BATCH):
            name, compute = f"Probes from {seed + first}, {colours}", partial(batch, first)
            found = stages.remember(name, compute) if stages.checkpoint else compute()
            curves[first // colours :][: len(found)] += found
            stages.engine.progress(min((first + BATCH) / total, 1))
    return curves
