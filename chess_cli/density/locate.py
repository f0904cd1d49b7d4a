"""Where mu lies, and how many levels lie near it, from the traces of a coarse purification.

It is trace-correcting purification (Niklasson, Phys. Rev. B 66, 155115): X <- X^2 if X holds too
many states, and X <- 2 X - X^2 if it holds too few. X is then like a Fermi function that cools with
each step, about a mu that keeps the count. Only its traces are used, so it is screened a thousand
times more coarsely than the kernel, and costs a fraction of that.
"""

import math
from dataclasses import replace

import numpy as np

from ..chebyshev.folds import SP2, Composition
from ..chebyshev.series import Interval
from ..choose import Failure
from ..engine.interface import SINGLE
from ..linalg.purification import MOST_FOLDS, Purification
from .group import Group
from .window import RESOLVED_PART, Holds, Window, smearing_radius, step_range

# The threshold, in parts of the range of energies over which X falls. It moves the traces of
# proteins and of a nanotube by a tenth of a state.
_THRESHOLD = 1e-3
# Tr(X - X^2) is not known better than this.
_NOISE = 0.05
# Markov's bound on the levels in a window is about this many times their number, both where they
# are spread evenly and at the edge of a band.
_MARKOV = 2.4
# Rounding to float32 leaves a window of this part of the spectrum clear.
_SINGLE_WINDOW = 1e-4
# The accurate purification takes about this many times the operations of the last product here,
# and at most _FULL_PRODUCTS products of full matrices.
_ACCURATE, _FULL_PRODUCTS = 30, 10
#: The name of the stage, whose precision has no part in that of the result.
LOCATING = "Locating mu"
ESCAPED = Failure("The spectrum could not be bounded.", True)


def locate(group: Group, mu: float | None = None) -> Window | None:
    """Collective. The widest window about mu that holds no more levels than is cheapest.

    A `mu` that is given takes the place of the count of states. The result is None if the
    traces run away or never settle, as they do if a state lies outside the bounds.
    """
    if mu is not None:
        group = replace(group, filling=replace(group.filling, mu=mu, states=None))

    def find() -> list[float]:
        with group.space.stages.stage(LOCATING, 1, SINGLE):
            window = _locate(group)
        return [*window.ends, window.holds.value, window.levels] if window else []

    with group.space.run.timed("window"):
        found = group.space.stages.remember("Window", find)
    return Window(Interval(*found[:2]), Holds(found[2]), found[3]) if found else None


def _locate(group: Group) -> Window | None:
    engine, filling, limits = group.engine, group.filling, group.limits
    # With this margin, even the narrowest window lies inside the bounds.
    bounds = Interval.about(group.bounds.centre, group.bounds.radius + 2 * limits.narrowest)
    is_single = (
        not group.space.is_small_and_dense and limits.narrowest > _SINGLE_WINDOW * bounds.width
    )
    coarsest = _THRESHOLD / group.accuracy.lanczos_factor**2
    x = Purification(engine, bounds)
    x.begin(group.matrices, coarsest / 8, SINGLE if is_single else None)
    p, trace, temperature = x.polynomial, x.trace(), bounds.width / 4
    undecided: list[float] = []
    while len(undecided) < MOST_FOLDS:
        surplus = trace - filling.states if filling.states is not None else p(filling.mu) - 0.5
        flop = engine.flop
        with engine.part_of_progress(0, 0):
            x.apply(SP2[int(surplus <= 0)], coarsest * min(16 * temperature / bounds.width, 1))
        # Either step changes the trace by Tr(X - X^2), which counts the undecided states.
        p, before, trace = x.polynomial, trace, x.trace()
        undecided.append(before - trace if surplus > 0 else trace - before)
        if not abs(undecided[-1]) < limits.total:
            break
        # A Fermi function has these two values at mu + kT and mu - kT.
        temperature = float(p.undo(0.27) - p.undo(0.73)) / 2
        window = _widest(group, p, undecided, trace, limits.cheapest_count(x.fill()))
        cold = _cold_enough(group, window)
        has_settled = abs(undecided[-1]) < _NOISE
        if temperature <= cold or (has_settled and (filling.mu is not None or abs(surplus) < 0.3)):
            return window
        engine.progress(math.log(4 * temperature / bounds.width) / math.log(cold / bounds.width))
        flop = _ACCURATE * engine.layout.comm.sum(engine.flop - flop)
        full = _FULL_PRODUCTS * len(group.spins) * float(group.space.size) ** 3
        group.reduction.require_budget(min(flop, full), x.dtype)
    return None


def _widest(
    group: Group, p: Composition, undecided: list[float], trace: float, cheapest_count: float
) -> Window:
    """The widest window with few enough levels. `undecided` is Tr(X - X^2) before each step."""
    filling, limits = group.filling, group.limits
    centre = filling.mu
    if centre is None:  # Moving mu by one temperature changes the trace by Tr(X - X^2).
        shift = np.clip((trace - (filling.states or 0)) / max(undecided[-1], 0.25), -1, 1)
        centre = float(p.undo(1 / (1 + math.exp(-shift))))
    room = max(min(centre - p.bounds.low, p.bounds.high - centre), limits.narrowest)
    radii = np.geomspace(limits.narrowest, room, 48)
    # By Markov's inequality, no more levels than Tr(X - X^2) / d have x - x^2 above d.
    x = np.clip(Composition(p.bounds)(centre + np.array([-radii, radii])), 0, 1)
    levels = np.full(len(radii), float(limits.total))
    for total, step in zip(undecided, p.steps, strict=True):
        least = np.maximum((x - x * x).min(axis=0), 1e-300)
        levels, x = np.minimum(levels, max(total, _NOISE) / least / _MARKOV), step(x)
    # Narrowing a window does not thin out a cluster of levels at its centre.
    best = np.flatnonzero(levels <= max(cheapest_count, min(1.2 * levels[0], limits.most)))
    chosen = best[-1] if len(best) else 0
    holds = Holds.MANY_LEVELS if levels[chosen] > limits.most else Holds.FEW_LEVELS
    return Window(Interval.about(centre, float(radii[chosen])), holds, float(levels[chosen]))


def _cold_enough(group: Group, window: Window) -> float:
    """The temperature of X at which its mu is near enough to the true one, for this window.

    That mu is off by about the temperature, and the smearing about it has to stay among the levels
    that the window resolves.
    """
    filling, radius = group.filling, window.ends.radius
    if window.holds is Holds.MANY_LEVELS and filling.width:
        return step_range(filling) / 10
    room = RESOLVED_PART * radius - smearing_radius(filling, group.accuracy.threshold)
    return min(radius / 4, room / 1.5)
