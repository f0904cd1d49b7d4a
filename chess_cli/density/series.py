"""The method `series`: the paper's single Chebyshev expansion of the occupation.

    f(A) = sum_k c_k T_k(A'),      T_k+1 = 2 A' T_k - T_k-1

A' is A scaled to [-1, 1]. A first pass keeps only the traces of the T_k, which give mu. A second
sums the series. At zero temperature the step is smoothed inside the gap.
"""

import math
from dataclasses import replace

from ..chebyshev.series import MAX_DEGREE, DegreeTooHigh, Interval, fit, gapped_step, step_degree
from ..chebyshev.smearing import ERF
from ..choose import Budget, Failure
from ..linalg.expansion import expand
from ..linalg.reduction import REDUCING
from ..problem.accuracy import Accuracy
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel
from . import nested
from .attempt import attempt
from .job import Job
from .locate import ESCAPED, LOCATING
from .moments import Expansions
from .records import Filled, Solution
from .reduction import Group
from .window import Holds, Window, where_mu_lies

# In the search for a gap, counts need only tell one state from none.
_SEARCH_TOLERANCE = 1e-3
# Lanczos approaches the edges of a gap from outside, so they may be this part of it further in.
_EDGE_ERROR = 0.02


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution | Failure:
    return attempt(job, accuracy, budget, occupy, lambda degrees: max(degrees, default=0))


def occupy(group: Group) -> Filled | Failure:
    """Collective. f(A) for the spins of a group."""
    if group.filling.width:
        return _smeared(group)
    # Moments to the degree that resolves a gap would take longer than the series itself. A loose
    # purification finds and counts it for a small part of that.
    loose = replace(group.accuracy, target=max(group.accuracy.target, _SEARCH_TOLERANCE))
    records = group.space.stages.records
    listed = len(records)
    with group.space.run.timed("gap"):
        found = nested.unless_crowded(replace(group, accuracy=loose))
    for record in records[listed:]:
        record["name"] = record["name"] if record["name"] == REDUCING else LOCATING
    if isinstance(found, Failure):
        return found
    if found is None:
        return _smeared(group.smeared(group.limits.default_width))
    found.matrices.clear()
    level = found.claim.level
    filled = _smeared(group.smeared(level.width)) if level.width else _step(group, level)
    if isinstance(filled, Failure):
        return filled
    level = replace(filled.claim.level, homo=level.homo, lumo=level.lumo)
    return replace(filled, claim=replace(filled.claim, level=level), start=found.start)


def _expansions(group: Group) -> Expansions:
    engine, mask, fill = group.engine, group.reduction.mask, group.job.expected.fill
    return Expansions(group, [expand(engine, a, group.bounds, mask, fill) for a in group.matrices])


def _step(group: Group, level: FermiLevel) -> Filled:
    gap, error = Interval(level.homo, level.lumo), group.accuracy.threshold
    safe = gap.cut_to(group.bounds).scaled(1 - 2 * _EDGE_ERROR * group.accuracy.lanczos_factor)
    if (degree := step_degree(group.bounds, safe, error)) > MAX_DEGREE:
        raise DegreeTooHigh(degree, "Give a --width or a --temperature.")
    group = group.about(Window(safe, Holds.NO_LEVEL))
    series = gapped_step(group.bounds, safe, error)
    return Filled(
        Claim(level, group.bounds, gap),
        matrices=_expansions(group).summed("Series", series),
        is_projector=True,
        degree=series.degree,
        polynomial_error=series.error,
    )


def _smeared(group: Group) -> Filled | Failure:
    bounds, filling = group.bounds, group.filling
    smearing, width = filling.smearing, filling.width
    assert width
    group = group.about(Window(bounds, Holds.MANY_LEVELS))
    expansions = _expansions(group)
    most = smearing.degree(bounds, width, expansions.count_error)
    if most > MAX_DEGREE:
        raise DegreeTooHigh(most, "Give a larger --width or --temperature.")
    degree, like = math.ceil(most) + 2, None
    if not group.space.exact:  # That degree is for a mu in the middle, and is generous.
        near = where_mu_lies(group.spectrum.quadrature, filling, 2)
        likely = min(max(bounds.centre, near.low - width), near.high + width)
        like = fit(smearing.about(likely, width), bounds, group.accuracy.threshold, most)
        degree = like.degree + 1
    if (spectrum := expansions.spectrum("Moments", degree, like)) is None:
        return ESCAPED
    mu = expansions.mu_in(spectrum)
    series = fit(smearing.about(mu, width), bounds, expansions.error_for(mu), most)
    return expansions.filled("Series", series, spectrum, mu, ERF.degree(bounds, 1, 1e-3) / degree)
