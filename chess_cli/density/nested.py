"""The method `nested`: purify about a window, and fill what lies inside it.

1. Place a window about mu. The last step of a loop or a gap that Lanczos has seen may give it.
   Otherwise a coarsely screened purification does (`locate.py`).
2. Purify as if the window were a gap (`purification.py`).
3. Fill what it holds: nothing (`gap.py`), a few levels (`deflation.py`), or many (`smeared.py`).

The exact trace shows whether the window was in the right place. If not, it is placed anew.
"""

import math
from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval, hull
from ..choose import Budget, Failure
from ..problem.accuracy import Accuracy
from .attempt import attempt
from .deflation import by_deflation
from .gap import across_a_gap
from .group import Group
from .job import Filled, Job, Solution
from .locate import ESCAPED, locate
from .purification import WindowPurification
from .smeared import by_folded_series
from .window import Holds, Misplaced, Window, likely_window, smearing_radius
from .window_levels import Levels

# A window that misses mu is placed anew, and at most so many are tried.
_MOST_WINDOWS = 6
# The last step's window is used again if no level in it has moved by more than this part of it.
_SMALL_SHIFT = 0.15


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution | Failure:
    # The stages of purification multiply their degrees, also from one group of spins to the next.
    return attempt(job, accuracy, budget, occupy, math.prod)


def occupy(group: Group) -> Filled | Failure:
    """Collective. f(A) for the spins of a group."""
    if found := try_windows(group):
        return found
    with group.space.stages.part("Smeared: "):
        return occupy(group.smeared(group.limits.default_width))


def try_windows(group: Group) -> Filled | Failure | None:
    """Collective. Try windows until one holds mu. None for a metal that was given no width."""
    stages, listed = group.space.stages, len(group.space.stages.records)
    window, centre = _from_last_step(group) or _from_lanczos(group), None
    is_guess = window is not None
    for number in range(_MOST_WINDOWS):
        with stages.part(f"Window {number + 1}: " if number else ""):
            if not (window := window or locate(group, centre)):
                return ESCAPED
            if window.holds is Holds.MANY_LEVELS and not group.filling.width:
                return None
            found = _fill(group.about(window), window)
        if isinstance(found, Filled):
            return found
        del stages.records[listed:]
        group.space.run.note("The window about mu was misplaced, and is moved.")
        group = replace(group, start=None)
        if is_guess:
            window, is_guess = None, False
        elif found.is_crowded:
            window = replace(window, holds=Holds.MANY_LEVELS)
        elif found.nearer is not None:  # Coarse traces miss a few carriers in or next to a band.
            window, centre = None, found.nearer
        else:
            break
    return Failure("The levels at mu could not be resolved.", True)


def _fill(group: Group, window: Window) -> Filled | Misplaced:
    """Purify about the window, and finish by the method that suits what it holds."""
    with group.space.run.timed("expansion"):
        if window.holds is Holds.MANY_LEVELS:
            return by_folded_series(group, window.ends.centre)
        wider = window.ends.scaled(1.02)  # Folds need some room on both sides of the window.
        x = WindowPurification(group, window, hull(group.bounds, wider))
        return across_a_gap(x) if x.window.holds is Holds.NO_LEVEL else by_deflation(x)


def _from_last_step(group: Group) -> Window | None:
    """The last step's window, moved along with its levels; None if they have moved too far."""
    start, pencil = group.start, group.job.pencil
    if start is None:
        return None
    window = replace(start.window, ends=pencil.in_own_units(start.window.ends))
    if window.holds is Holds.NO_LEVEL:
        return _confirmed(group, window.ends)
    if window.holds is Holds.MANY_LEVELS:
        return window if group.filling.mu is None else window.moved_to(group.filling.mu)
    if not window.levels:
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
    # mu moves with the two levels next to it. In a wide gap, it may lie outside the window.
    mu = pencil.from_user(start.mu)
    nearest = np.argsort(np.abs(before - mu))[:2]
    shift = float((energies - before)[nearest].mean())
    is_in_a_wide_gap = abs(mu - window.ends.centre) > window.ends.radius
    return window.moved_to(shift + (window.ends.centre if is_in_a_wide_gap else mu))


def _from_lanczos(group: Group) -> Window | None:
    """A gap that is very likely the right one, or the window of a metal whose mu was given."""
    filling, expected = group.filling, group.job.expected.window
    window = likely_window(group.spectrum, filling, group.accuracy.threshold)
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
    fits = room > max(smearing_radius(filling, group.accuracy.threshold), gap.width / 10)
    return Window(gap, Holds.NO_LEVEL) if is_like and fits else None
