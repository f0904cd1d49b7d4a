"""The occupation of a system with a gap, or with a few levels inside its gap.

    X = p(A)                  1 below the window, 0 above it, and anything between inside it
    U, e                      the levels inside the window (`levels.py`)
    P = X + U (t - U^T X U) U^T, purified once more
    f(A) = P + U (f - t) U^T

f is the levels' occupation, and t is f rounded to 0 or 1, so that P is a projector. The trace of X
outside U is a whole number, so mu follows from the few levels alone. A clean gap has no such level.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms import purification
from ..algorithms.purification import Idempotency
from ..chebyshev.folds import Quintic
from ..chebyshev.series import Interval
from ..choose import OVERSPENT, Failure
from ..engine.interface import Operator
from ..linalg.rayleigh_ritz import gram, mixed
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel, fill_window, spill
from .filter import filtered_subspace
from .levels import RESOLVED, Levels, undecided_states
from .locate import ESCAPED
from .purification import QUINTIC_FROM, Purification
from .records import Filled, Holds, Start, Window
from .reduction import Group
from .thresholds import RIPPLE

# Each refinement of the levels gains a factor of ten or more.
_MOST_REFINEMENTS = 6
# In thresholds, the error that the levels may add to the kernel. The tolerance is 25 of them.
_LEVEL_ERROR = 3
# Each further quintic about halves the window. So many are tried on a gap that is narrower than
# Lanczos saw it, before its edges are treated as levels.
_MORE_QUINTICS = 2


@dataclass(frozen=True)
class Misplaced:
    """The window did not hold mu and its smearing, or held too many levels."""

    #: Where mu is, if the levels have shown that.
    mu: float | None = None
    is_crowded: bool = False


def by_deflation(group: Group, window: Window, mu_alone: bool) -> Filled | Misplaced | Failure:
    """Collective. With `mu_alone`, the matrices are left unfinished."""
    wider = window.ends.scaled(1.02)  # Folds need some room on both sides of the window.
    bounds = Interval(min(group.bounds.low, wider.low), max(group.bounds.high, wider.high))
    x = Purification(group, window, bounds)
    window, is_gap = x.window, x.window.holds is Holds.NO_LEVEL
    goal = x.thresholds.goal
    with group.space.run.timed("expansion"):
        may_filter = is_gap and not mu_alone
        while x.is_shifted or not _is_ready(x.distance, goal if is_gap else math.inf):
            if may_filter and (found := filtered_subspace(x)) is not None:
                if not isinstance(found, Failure):
                    return _from_block(x, window.ends, *found)
                may_filter = False
            if not x.fold(x.next_fold()):
                return OVERSPENT
        distance = x.distance if x.distance <= goal else x.quintic(x.distance)
        state = x.idempotency()
        for _ in range(_MORE_QUINTICS * is_gap):
            if _is_projector(x, state) or not 0 < state.largest < QUINTIC_FROM / 10:
                break
            x.quintic(QUINTIC_FROM)
            state = x.idempotency()
    if not state.largest < 1:  # A state outside the bounds has blown up.
        return ESCAPED
    if is_gap and _is_projector(x, state):
        return _from_projector(x, window.ends, state, distance)
    with group.space.run.timed("levels", "Finding the levels at mu"):
        return _from_levels(x, state, mu_alone)


def _is_ready(distance: float, goal: float) -> bool:
    """Whether the folds may stop, since a quintic takes the ends from there to the goal."""
    return distance <= QUINTIC_FROM and Quintic.within(distance).error <= goal


def _is_projector(x: Purification, state: Idempotency) -> bool:
    """Whether every element is as near a projector's as screening lets it come."""
    noise = 10 * float(np.finfo(x.matrices[0].dtype).eps) + 1e-12
    is_whole = max(abs(state.trace - round(state.trace)), abs(state.undecided) / 2) < 0.3
    return is_whole and state.largest <= RIPPLE * x.thresholds.accuracy.threshold + noise


def _in_gap(group: Group, gap: Interval, below: int) -> FermiLevel | None:
    """The Fermi level, if it lies in this gap with so many states below."""
    level = fill_window(np.empty(0), below, gap, group.filling, group.scale)
    return level if spill(level, gap) <= group.accuracy.threshold else None


def _from_projector(
    x: Purification, gap: Interval, state: Idempotency, distance: float
) -> Filled | Misplaced:
    group = x.group
    if (level := _in_gap(group, gap, round(state.trace))) is None:
        return Misplaced()
    matrices = x.matrices
    if distance > x.thresholds.accuracy.threshold / 4:
        matrices = purification.centred(x.engine, matrices, state)
    filled = _filled(x, level, gap, [], distance / 2)
    return replace(filled, matrices=matrices)


def _from_block(
    x: Purification, gap: Interval, block: np.ndarray, degree: int
) -> Filled | Misplaced:
    if (level := _in_gap(x.group, gap, block.shape[1])) is None:
        return Misplaced()
    filled = _filled(x, level, gap, [], x.group.accuracy.threshold)
    assert filled.start is not None
    start = replace(filled.start, block=block)
    return replace(filled, block=block, degree=degree * filled.degree, start=start)


def _from_levels(x: Purification, state: Idempotency, mu_alone: bool) -> Filled | Misplaced:
    group, engine, layout = x.group, x.engine, x.engine.layout
    threshold, expected = group.accuracy.threshold, x.window.levels / len(group.spins)
    operators = [engine.operator(matrix, x.threshold / 2) for matrix in x.matrices]
    starts = group.start.vectors if group.start and group.start.vectors else [None] * len(operators)
    levels = []
    for spin, operator, start in zip(group.spins, operators, starts, strict=True):
        if (block := undecided_states(group, operator, expected, start)) is None:
            return Misplaced(is_crowded=True)
        levels.append(Levels.in_span(group, spin, block))
    held = [_projected(*pair) for pair in zip(operators, levels, strict=True)]
    below = round(state.trace - sum(map(np.trace, held)))
    resolved = Interval(*(float(x.polynomial.undo(end)) for end in (1 - RESOLVED, RESOLVED)))
    level, clear = _fermi_level(group, levels, below, resolved)
    if spill(level, clear) > threshold:
        is_inside = clear.low < level.homo and level.lumo < clear.high
        return Misplaced(level.mu if is_inside else None)

    for _ in range(_MOST_REFINEMENTS):
        pairs = zip(levels, held, strict=True)
        errors = (each.error(group, np.diag(h), *_occupations(level, each)) for each, h in pairs)
        if mu_alone or max(errors) <= _LEVEL_ERROR * threshold:
            break
        parts = zip(levels, group.spins, operators, strict=True)
        levels = [each.refined(group, spin, operator, resolved) for each, spin, operator in parts]
        held = [_projected(*pair) for pair in zip(operators, levels, strict=True)]
        level = fill_window(_energies(levels), below, clear, group.filling, group.scale)
    del operators
    if mu_alone:
        return _filled(x, level, clear, levels, RESOLVED)

    def add(weights: list[np.ndarray]) -> None:
        x.matrices = [
            engine.plus_outer(m, u, mixed(layout, u, w), x.threshold) if w.any() else m
            for m, u, w in zip(x.matrices, (e.orthonormal for e in levels), weights, strict=True)
        ]

    occupations = [level.occupation(each.energies) for each in levels]
    rounded = [(f > 0.5).astype(float) for f in occupations]
    add([np.diag(t) - h for t, h in zip(rounded, held, strict=True)])
    distance = 1.2 * RESOLVED
    with group.space.run.timed("expansion"):
        while distance > x.thresholds.goal / 4:
            distance = x.quintic(distance)
    rest = [f - t for f, t in zip(occupations, rounded, strict=True)]
    rest = [np.where(np.abs(each) > threshold / 100, each, 0) for each in rest]
    add([np.diag(each) for each in rest])
    filled = _filled(x, level, clear, levels, distance)
    return replace(filled, matrices=x.matrices, is_projector=not any(map(np.any, rest)))


def _projected(x: Operator, levels: Levels) -> np.ndarray:
    """U^T X U"""
    u = levels.orthonormal
    found = gram(x.layout, u, x @ u) if u.shape[1] else np.empty((0, 0))
    return (found + found.T) / 2


def _energies(levels: list[Levels]) -> np.ndarray:
    return np.concatenate([each.energies for each in levels])


def _occupations(level: FermiLevel, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
    """f and df / de"""
    energies, step = levels.energies, (level.width or 1) / 8
    slopes = (level.occupation(energies + step) - level.occupation(energies - step)) / (2 * step)
    return level.occupation(energies), slopes * bool(level.width)


def _fermi_level(
    group: Group, levels: list[Levels], below: int, resolved: Interval
) -> tuple[FermiLevel, Interval]:
    """The Fermi level, and a range that holds no levels but these.

    Where the `resolved` range lacks the HOMO or the LUMO, Lanczos finds the next level outside.
    """
    energies, spectrum = _energies(levels), group.spectrum
    low = resolved.low if below else -math.inf
    high = resolved.high if below + len(energies) < spectrum.total else math.inf
    level = fill_window(energies, below, Interval(low, high), group.filling, group.scale)
    if not len(energies) and spill(level, Interval(low, high)) < 0.1:
        low, high = spectrum.gap_around(resolved.centre)
    elif len(energies):
        # The search starts inside the range, in case a level lies just at its end.
        if level.homo == low > -math.inf:
            low = min(low, spectrum.gap_around((low + energies.min()) / 2).low)
        if level.lumo == high < math.inf:
            high = max(high, spectrum.gap_around((high + energies.max()) / 2).high)
    clear = Interval(low, high)
    return fill_window(energies, below, clear, group.filling, group.scale), clear


def _filled(
    x: Purification, level: FermiLevel, clear: Interval, levels: list[Levels], error: float
) -> Filled:
    """All but the matrices."""
    group, to_user = x.group, x.group.job.pencil.to_user
    count = sum(len(each.energies) for each in levels)
    levels = levels if count else []
    window = Window(x.window.ends, Holds.FEW_LEVELS, count)
    if not count and math.isfinite(clear.width):
        window = Window(clear, Holds.NO_LEVEL)
    start = Start(
        replace(window, ends=Interval(*map(to_user, window.ends))),
        to_user(level.mu),
        [to_user(each.energies) for each in levels],
        [each.orthonormal for each in levels],
    )
    return Filled(
        Claim(level, group.bounds, clear, [each.vectors for each in levels]),
        entropy_term=sum(float(level.entropy_term(each.energies).sum()) for each in levels),
        is_projector=True,
        degree=x.polynomial.degree,
        polynomial_error=error,
        start=start,
    )
