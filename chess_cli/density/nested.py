"""The method `nested`: purify about a window, and fill what lies inside it.

1. Place a window about mu. The last step of a loop or a gap that Lanczos has seen may give it.
   Otherwise a rough purification does (`locate.py`).
2. Purify as if the window were a gap (`purification.py`).
3. Fill its few levels exactly (`deflation.py`), or a metal's many by a series (`metal.py`).

The exact trace shows whether the window was in the right place. If not, it is moved.
"""

import math
from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Budget, Failure
from ..problem.accuracy import Accuracy
from .attempt import attempt
from .deflation import Misplaced, by_deflation
from .expectation import likely_window
from .job import Job
from .levels import Levels
from .limits import reach
from .locate import locate
from .metal import DRIFT, by_folded_series
from .records import Filled, Holds, Solution, Window
from .reduction import Group

# After the first, each window is centred on the mu that the last one found.
_MOST_WINDOWS = 6
# The last step's window is used again if no level in it has moved by more than this part of it.
_SMALL_SHIFT = 0.15


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution | Failure:
    # The stages of purification multiply their degrees, also from one group of spins to the next.
    return attempt(job, accuracy, budget, occupy, math.prod)


def occupy(group: Group) -> Filled | Failure:
    """Collective. f(A) for the spins of a group."""
    found = search(group, mu_alone=False)
    if not isinstance(found, Window):
        return found
    with group.space.stages.part("Smeared: "):
        return occupy(group.smeared(group.limits.default_width))


def search(group: Group, mu_alone: bool) -> Filled | Window | Failure:
    """Collective. Try windows until one holds mu, and fill the states about it.

    A crowded window with no smearing is returned as it is, so that the caller can choose a width.
    """
    stages, listed = group.space.stages, len(group.space.stages.records)
    window, edge = _from_last_step(group) or _from_lanczos(group), None
    for number in range(_MOST_WINDOWS):
        with group.numbered(number):
            was_located, located = window is None, window or locate(group, edge)
            if isinstance(located, Failure):
                return located
            window = located
            if window.holds is not Holds.MANY_LEVELS:
                found = by_deflation(group.about(window), window, mu_alone)
            elif group.filling.width:
                found = by_folded_series(group.about(window), window.ends.centre)
            else:
                return window
        if not isinstance(found, Misplaced):
            return found
        del stages.records[listed:]
        group.space.run.note("The window about mu was misplaced, and is moved.")
        group = replace(group, start=None)
        # A crowded window is tried again as a metal's. If mu is still unknown, or a supposed gap
        # was none, the window is located afresh. Otherwise it moves to the mu that was found.
        if found.is_crowded and (was_located or found.mu is not None):
            window = replace(window, holds=Holds.MANY_LEVELS)
        elif found.mu is None or window.holds is Holds.NO_LEVEL:
            if was_located and (found.edge is None or edge is not None):
                break
            # Rough traces miss a few carriers in a band, whose mu lies near its edge.
            window, edge = None, found.edge if was_located else None
        if window and found.mu is not None:
            window = window.moved_to(found.mu)
    return Failure("The levels at mu could not be resolved.", True)


def _from_last_step(group: Group) -> Window | None:
    """The last step's window, moved along with its levels; None if they have moved too far."""
    start, pencil = group.start, group.job.pencil
    if start is None:
        return None
    window = replace(start.window, ends=Interval(*map(pencil.from_user, start.window.ends)))
    if window.holds is Holds.NO_LEVEL:
        return _confirmed(group, window.ends)
    if window.holds is Holds.MANY_LEVELS:
        return window if _is_near(group, window) else None
    if not start.vectors:
        return None
    with group.space.run.timed("window"):
        now = [
            Levels.in_span(group, *each) for each in zip(group.spins, start.vectors, strict=True)
        ]
    energies = np.concatenate([each.energies for each in now])
    before = pencil.from_user(np.concatenate(start.energies))
    if len(energies) != len(before) or np.ptp(energies - before) > _SMALL_SHIFT * window.ends.width:
        return None
    if group.filling.mu is not None:
        return window.moved_to(group.filling.mu)
    mu = pencil.from_user(start.mu)
    nearest = np.argsort(np.abs(before - mu))[:2]
    shift = float((energies - before)[nearest].mean())
    is_in_a_wide_gap = abs(mu - window.ends.centre) > window.ends.radius
    return window.moved_to(shift + (window.ends.centre if is_in_a_wide_gap else mu))


def _is_near(group: Group, window: Window) -> bool:
    """Whether the count of states puts a metal's mu inside the window."""
    filling, quadrature = group.filling, group.spectrum.quadrature
    if filling.states is None:
        return abs((filling.mu or 0) - window.ends.centre) <= DRIFT * (filling.width or 0)
    below, above = quadrature.counts_below(np.array(window.ends))
    margin = 3 * quadrature.deviation(filling.states)
    return bool(below - margin <= filling.states <= above + margin)


def _from_lanczos(group: Group) -> Window | None:
    """A gap that is surely the right one, or the window of a metal whose mu was given."""
    spectrum, filling, expected = group.spectrum, group.filling, group.job.expected.window
    quadrature, steps, bounds = spectrum.quadrature, spectrum.steps, group.bounds
    threshold = group.accuracy.threshold
    window = likely_window(quadrature, steps, bounds, filling, group.limits, threshold)
    if window.holds is Holds.NO_LEVEL:
        return _confirmed(group, window.ends)
    # The forecast may have taken more Lanczos steps, to resolve a narrow gap.
    if expected.holds is Holds.NO_LEVEL and len(group.job.groups) == 1 and not group.job.last:
        return _confirmed(group, expected.ends)
    is_known = window.holds is Holds.MANY_LEVELS and filling.width and filling.states is None
    return window if is_known else None


def _confirmed(group: Group, guess: Interval) -> Window | None:
    """The gap between the levels next to the guess's centre, if it is about as wide."""
    filling = group.filling
    inside = guess.centre if filling.mu is None else filling.mu
    gap = group.spectrum.gap_around(inside, narrowest=guess.width / 2)
    room = gap.radius if filling.mu is None else min(inside - gap.low, gap.high - inside)
    is_like = guess.width / 2 <= gap.width < np.inf
    fits = room > max(reach(filling, group.accuracy.threshold), gap.width / 10)
    return Window(gap, Holds.NO_LEVEL) if is_like and fits else None
