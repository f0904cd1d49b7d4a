"""The occupation of a system with a gap, or with a few levels inside its gap.

1. Folds take X = p(A) near 1 below the window and near 0 above it.
2. The levels inside the window, with vectors U, are drawn out of X (`levels.py`).
3. A few more folds take all other states to 1 or 0.
4. The trace of X outside U is then a whole number. So mu and the occupations f follow from the few
   levels alone, and f replaces whatever X has made of them:

       f(A) = X + U (f - U^T X U) U^T

A clean gap has no such level, and f(A) = X.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.series import Interval
from ..choose import OVERSPENT, Failure
from ..engine.interface import Operator
from ..linalg.purification import Idempotency
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel, fill_window, spill
from .filter import filtered_subspace
from .levels import RESOLVED, Levels, undecided_states
from .locate import ESCAPED
from .purification import QUINTIC_FROM, Purification
from .records import Filled, Holds, Start, Window
from .reduction import Group
from .thresholds import BAND_WIDTH

# The levels are drawn out of X once the window's ends are within the first figure of 0 and 1. Below
# the second, a state's x is partly the noise of screening.
_MOST_RIPPLE, _LEAST_RIPPLE = 0.02, 1e-3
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
    #: Otherwise the next level outside the window, on the side on which mu lies.
    edge: float | None = None


def by_deflation(group: Group, window: Window, mu_alone: bool) -> Filled | Misplaced | Failure:
    """Collective. With `mu_alone`, the matrices are left unfinished."""
    wider = window.ends.scaled(1.02)  # Folds need some room on both sides of the window.
    bounds = Interval(min(group.bounds.low, wider.low), max(group.bounds.high, wider.high))
    x = Purification(group, window, bounds)
    if x.window.holds is Holds.NO_LEVEL:
        with group.space.run.timed("expansion"):
            return _across_a_gap(x, may_filter=not mu_alone)
    with group.space.run.timed("expansion"):
        while x.is_shifted or x.distance > _MOST_RIPPLE:
            if not x.fold(x.next_fold()):
                return OVERSPENT
    if not abs(sum(map(x.engine.trace, x.matrices))) < 2 * group.spectrum.total:
        return ESCAPED
    with group.space.run.timed("levels"):
        return _with_levels(x, mu_alone)


def _across_a_gap(x: Purification, may_filter: bool) -> Filled | Misplaced | Failure:
    gap = x.window.ends
    while may_filter and not x.is_nearly_done:
        if (found := filtered_subspace(x)) is not None:
            if isinstance(found, Failure):
                break
            return _from_block(x, gap, *found)
        if not x.fold(x.next_fold()):
            return OVERSPENT
    if (distance := x.finish()) is None:
        return OVERSPENT
    for tries in range(_MORE_QUINTICS + 1):
        state = x.idempotency()
        if _is_projector(x, state):
            return _from_projector(x, gap, state, distance)
        if tries == _MORE_QUINTICS or not state.largest < QUINTIC_FROM:
            break
        x.quintic(QUINTIC_FROM)
    return Misplaced() if state.largest < 1 else ESCAPED


def _is_projector(x: Purification, state: Idempotency) -> bool:
    """Whether every element is as near a projector's as screening lets it come."""
    noise = 10 * float(np.finfo(x.matrices[0].dtype).eps) + 1e-12
    is_near = state.largest <= BAND_WIDTH * x.thresholds.accuracy.threshold + noise
    return is_near and _is_whole(state.trace, state.undecided)


def _is_whole(trace: float, undecided: float) -> bool:
    """Whether Tr X counts states, as it does if Tr(X - X^2) is small."""
    return max(abs(trace - round(trace)), abs(undecided) / 2) < 0.3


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
    x.centre(state, distance)
    return replace(_filled(x, x.window, level, gap, [], distance / 2), matrices=x.matrices)


def _from_block(
    x: Purification, gap: Interval, block: np.ndarray, degree: int
) -> Filled | Misplaced:
    if (level := _in_gap(x.group, gap, block.shape[1])) is None:
        return Misplaced()
    filled = _filled(x, x.window, level, gap, [], x.group.accuracy.threshold)
    assert filled.start is not None
    start = replace(filled.start, block=block)
    return replace(filled, block=block, degree=degree * filled.degree, start=start)


def _with_levels(x: Purification, mu_alone: bool) -> Filled | Misplaced | Failure:
    """Steps 2 to 4 of this module: draw the levels out of X, finish the folds, and fill."""
    group, threshold = x.group, x.group.accuracy.threshold
    ripple, expected = max(x.distance, _LEAST_RIPPLE), x.window.levels / len(group.spins)
    ends = 1 - RESOLVED * ripple, RESOLVED * ripple
    resolved, levels = Interval(*(float(x.polynomial.undo(end)) for end in ends)), []
    for number, spin in enumerate(group.spins):
        group.space.run.progress("Finding the levels at mu", number / len(group.spins))
        operator = x.engine.operator(x.matrices[number], threshold / 2)
        start = group.start.vectors[number] if group.start and group.start.vectors else None
        block = undecided_states(group, operator, ripple, expected, start)
        if block is None:
            return Misplaced(is_crowded=True)
        levels.append(Levels.in_span(group, spin, block))
        del operator
    group.space.run.progress("Finding the levels at mu", 1)
    window = x.window
    x.narrow_to(resolved)
    with group.space.run.timed("expansion"):
        if (distance := x.finish()) is None:
            return OVERSPENT
        trace, undecided, largest = x.idempotency()
    if not largest < 1:  # A state outside the bounds has blown up.
        return ESCAPED
    operators = [x.engine.operator(matrix, threshold / 2) for matrix in x.matrices]
    held = [_projected(*pair) for pair in zip(operators, levels, strict=True)]
    trace -= sum(np.trace(each) for each in held)
    undecided -= sum(np.trace(each - each @ each) for each in held)
    if not _is_whole(trace, undecided):
        return Misplaced()

    below = round(trace)
    level, clear = _fermi_level(group, levels, below, resolved)
    if spill(level, clear) > threshold:
        if clear.low < level.homo and level.lumo < clear.high:
            return Misplaced(level.mu)
        return Misplaced(edge=_edge_towards_mu(group, _energies(levels), level.mu, resolved))
    if mu_alone:
        return _filled(x, window, level, clear, levels, distance)

    def is_accurate() -> bool:
        errors = (each.error(group, level, x.polynomial) for each in levels)
        return max(errors) <= _LEVEL_ERROR * threshold

    if not is_accurate():
        for _ in range(_MOST_REFINEMENTS):
            parts = zip(levels, group.spins, operators, strict=True)
            levels = [each.refined(group, spin, p, resolved) for each, spin, p in parts]
            level = fill_window(_energies(levels), below, clear, group.filling, group.scale)
            if is_accurate():
                break
        held = [_projected(*pair) for pair in zip(operators, levels, strict=True)]
    del operators
    scale, shift = x.centre(Idempotency(trace, undecided, 0), distance, len(_energies(levels)))
    held = [scale * each + shift * np.eye(len(each)) for each in held]
    occupations = [level.occupation(each.energies) for each in levels]
    _add(x, levels, [np.diag(f) - t for f, t in zip(occupations, held, strict=True)])
    is_projector = all((np.abs(f - f.round()) < threshold).all() for f in occupations)
    filled = _filled(x, window, level, clear, levels, distance / 2)
    return replace(filled, matrices=x.matrices, is_projector=is_projector)


def _add(x: Purification, levels: list[Levels], weights: list[np.ndarray]) -> None:
    """X += U weights U^T for each spin."""
    for number, (u, w) in enumerate(zip((e.orthonormal for e in levels), weights, strict=True)):
        if np.abs(w).max(initial=0) > x.threshold / 100:
            right = x.engine.layout.mixed(u, w)
            x.matrices[number] = x.engine.plus_outer(x.matrices[number], u, right, x.threshold)


def _projected(x: Operator, levels: Levels) -> np.ndarray:
    """U^T X U"""
    u = levels.orthonormal
    found = x.layout.gram(u, x @ u) if u.shape[1] else np.empty((0, 0))
    return (found + found.T) / 2


def _energies(levels: list[Levels]) -> np.ndarray:
    return np.concatenate([each.energies for each in levels])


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


def _edge_towards_mu(
    group: Group, energies: np.ndarray, mu: float, resolved: Interval
) -> float | None:
    """The next level outside the `resolved` range; None if there is none, or mu was given."""
    if mu > resolved.centre:
        last = energies.max(initial=resolved.centre)
        edge = group.spectrum.gap_around((last + resolved.high) / 2).high
    else:
        first = energies.min(initial=resolved.centre)
        edge = group.spectrum.gap_around((first + resolved.low) / 2).low
    return edge if math.isfinite(edge) and group.filling.mu is None else None


def _filled(
    x: Purification,
    used: Window,
    level: FermiLevel,
    clear: Interval,
    levels: list[Levels],
    error: float,
) -> Filled:
    """The result without its matrices, and where the next step of a loop should start."""
    group, to_user = x.group, x.group.job.pencil.to_user
    count = sum(len(each.energies) for each in levels)
    levels = levels if count else []
    window = Window(used.ends, Holds.FEW_LEVELS, count)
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
