"""The occupation of a system with a few levels inside its gap.

1. Folds take X = p(A) near 1 below the window and near 0 above it.
2. The levels inside the window, with vectors U, are drawn out of X (`window_levels.py`).
3. A few more folds take all other states to 1 or 0.
4. The trace of X outside U is then a whole number. So mu and the occupations f follow from the few
   levels alone, and f replaces whatever X has made of them:

       f(A) = X + U (f - U^T X U) U^T
"""

import math
from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import Operator
from ..linalg.purification import Idempotency
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel, fill_window, spill
from .group import Group
from .job import Filled, Start
from .purification import WindowPurification
from .window import Holds, Misplaced, Window
from .window_levels import RESOLVED, Levels, undecided_states

# The levels are drawn out of X once the window's ends are within _MOST_RIPPLE of 0 and 1. Below
# _LEAST_RIPPLE, a state's x is partly the noise of screening.
_MOST_RIPPLE, _LEAST_RIPPLE = 0.02, 1e-3
# Levels that lie very close at mu are refined, which gains a factor of ten or more each time.
_MOST_REFINEMENTS = 6
# In thresholds, the error that the levels may add to the kernel. The tolerance is 25 of them.
_LEVEL_ERROR = 3


def by_deflation(x: WindowPurification) -> Filled | Misplaced:
    """Collective. The four steps above."""
    group, window, threshold = x.group, x.window, x.group.accuracy.threshold
    while x.offset or x.distance > _MOST_RIPPLE:
        x.fold()
    if not abs(x.trace()) < 2 * group.spectrum.total:
        return Misplaced()  # A state outside the bounds has blown up.

    ripple = max(x.distance, _LEAST_RIPPLE)
    with group.space.run.timed("levels"):
        levels = _draw_levels(x, ripple)
    if levels is None:
        return Misplaced(is_crowded=True)
    ends = 1 - RESOLVED * ripple, RESOLVED * ripple
    resolved = Interval(*(float(x.polynomial.undo(end)) for end in ends))

    x.narrow_to(resolved)
    distance, whole = x.finish(), x.idempotency()
    if not whole.largest < 1:
        return Misplaced()
    operators = [x.engine.operator(matrix, threshold / 2) for matrix in x.matrices]
    bands = _without(whole, list(map(_projected, operators, levels)))
    if not bands.counts_states:
        return Misplaced()

    below, energies = round(bands.trace), _energies(levels)
    clear = _clear_range(group, energies, below, resolved)
    level = fill_window(energies, below, clear, group.filling, group.scale)
    if spill(level, clear) > threshold:  # A state outside the window is partly filled.
        if clear.low < level.homo and level.lumo < clear.high:
            return Misplaced(level.mu)
        edge = clear.high if level.mu > resolved.centre else clear.low
        return Misplaced(edge if math.isfinite(edge) and group.filling.mu is None else None)

    for _ in range(_MOST_REFINEMENTS):
        error = max(each.error(group, level, x.polynomial) for each in levels)
        if error <= _LEVEL_ERROR * threshold:
            break
        parts = zip(levels, group.spins, operators, strict=True)
        with group.space.run.timed("levels"):
            levels = [each.refined(group, spin, p, resolved) for each, spin, p in parts]
        energies = _energies(levels)
        level = fill_window(energies, below, clear, group.filling, group.scale)

    held = list(map(_projected, operators, levels))
    del operators
    scale, shift = x.centre(bands, distance, len(energies))
    for number, (each, in_x) in enumerate(zip(levels, held, strict=True)):
        weights = np.diag(level.occupation(each.energies) - shift) - scale * in_x
        if np.abs(weights).max(initial=0) > x.threshold / 100:
            u, right = each.orthonormal, x.engine.layout.mixed(each.orthonormal, weights)
            x.matrices[number] = x.engine.plus_outer(x.matrices[number], u, right, x.threshold)
    f = level.occupation(energies)
    return Filled(
        Claim(level, group.bounds, clear, [each.vectors for each in levels if len(energies)]),
        entropy_term=float(level.entropy_term(energies).sum()),
        matrices=x.matrices,
        is_projector=bool((np.abs(f - f.round()) < threshold).all()),
        degree=x.polynomial.degree,
        polynomial_error=distance / 2,
        start=_next_start(group, window, clear, level, levels),
    )


def _draw_levels(x: WindowPurification, ripple: float) -> list[Levels] | None:
    """The levels of each spin; None if there are too many."""
    group, levels = x.group, []
    for number, spin in enumerate(group.spins):
        group.space.run.progress("Finding the levels at mu", number / len(group.spins))
        operator = x.engine.operator(x.matrices[number], group.accuracy.threshold / 2)
        start = group.start.vectors[number] if group.start and group.start.vectors else None
        block = undecided_states(group, operator, ripple, x.window.levels / len(group.spins), start)
        if block is None:
            return None
        levels.append(Levels.in_span(group, spin, block))
        del operator
    group.space.run.progress("Finding the levels at mu", 1)
    return levels


def _energies(levels: list[Levels]) -> np.ndarray:
    return np.concatenate([each.energies for each in levels])


def _projected(x: Operator, levels: Levels) -> np.ndarray:
    """U^T X U"""
    u = levels.orthonormal
    found = x.layout.gram(u, x @ u) if u.shape[1] else np.empty((0, 0))
    return (found + found.T) / 2


def _without(whole: Idempotency, held: list[np.ndarray]) -> Idempotency:
    """The traces outside the levels' span, from U^T X U of each spin."""
    trace = whole.trace - sum(np.trace(each) for each in held)
    undecided = whole.undecided - sum(np.trace(each - each @ each) for each in held)
    return Idempotency(trace, undecided, whole.largest)


def _clear_range(group: Group, energies: np.ndarray, below: int, resolved: Interval) -> Interval:
    """A range that holds no levels but these.

    Where the `resolved` range lacks the HOMO or the LUMO, Lanczos finds the next level outside.
    """
    spectrum = group.spectrum
    if not len(energies):
        return spectrum.gap_around(resolved.centre)
    low = resolved.low if below else -math.inf
    high = resolved.high if below + len(energies) < spectrum.total else math.inf
    level = fill_window(energies, below, Interval(low, high), group.filling, group.scale)
    # The search starts inside the range, in case a level lies just at its end.
    if level.homo <= low and math.isfinite(low):
        low = min(low, spectrum.gap_around((low + energies.min()) / 2).low)
    if level.lumo >= high and math.isfinite(high):
        high = max(high, spectrum.gap_around((high + energies.max()) / 2).high)
    return Interval(low, high)


def _next_start(
    group: Group, used: Window, clear: Interval, level: FermiLevel, levels: list[Levels]
) -> Start:
    """The same window with its levels; or, if it had none, the whole gap."""
    count = len(_energies(levels))
    if not count and math.isfinite(clear.width):
        return group.next_start(Window(clear, Holds.NO_LEVEL), level.mu)
    start = group.next_start(Window(used.ends, Holds.FEW_LEVELS, count), level.mu)
    energies = [group.job.pencil.to_user(each.energies) for each in levels]
    return replace(start, energies=energies, vectors=[each.orthonormal for each in levels])
