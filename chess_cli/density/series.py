"""The method `series`: the paper's single Chebyshev expansion of the occupation.

    f(A) = sum_k c_k T_k(A'),      T_k+1 = 2 A' T_k - T_k-1

A' is A scaled to [-1, 1]. A first pass keeps only the traces of the T_k, which give mu. A second
sums the series. At zero temperature the step is smoothed inside the gap.
"""

from dataclasses import replace

from ..chebyshev.folds import Composition
from ..chebyshev.series import MAX_DEGREE, DegreeTooHigh, Interval, gapped_step, step_degree
from ..choose import Budget, Failure
from ..linalg.expansion import Expansion, expand
from ..problem.accuracy import Accuracy
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel
from . import nested
from .attempt import attempt
from .group import Group
from .job import Filled, Job, Solution
from .locate import ESCAPED, LOCATING
from .smeared import Folded, by_series, count_error, summed
from .window import Holds, Misplaced, Window, where_mu_lies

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
        found = nested.try_windows(replace(group, accuracy=loose))
    for record in records[listed:]:
        record["name"] = LOCATING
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


def _expansions(group: Group) -> list[Expansion]:
    engine, mask, fill = group.engine, group.reduction.mask, group.job.expected.fill
    return [expand(engine, a, group.bounds, mask, fill) for a in group.matrices]


def _step(group: Group, level: FermiLevel) -> Filled:
    gap, error = Interval(level.homo, level.lumo), group.accuracy.threshold
    safe = gap.cut_to(group.bounds).scaled(1 - 2 * _EDGE_ERROR * group.accuracy.lanczos_factor)
    if (degree := step_degree(group.bounds, safe, error)) > MAX_DEGREE:
        raise DegreeTooHigh(degree, "Give a --width or a --temperature.")
    series = gapped_step(group.bounds, safe, error)
    return Filled(
        Claim(level, group.bounds, gap),
        matrices=summed(group, _expansions(group), series, "Series"),
        is_projector=True,
        degree=series.degree,
        polynomial_error=series.error,
    )


def _smeared(group: Group) -> Filled | Failure:
    bounds, filling, width = group.bounds, group.filling, group.filling.smearing_width
    group = group.about(Window(bounds, Holds.MANY_LEVELS))
    if (degree := filling.smearing.degree(bounds, width, count_error(group))) > MAX_DEGREE:
        raise DegreeTooHigh(degree, "Give a larger --width or --temperature.")
    # The degree is highest for a mu in the middle, so the first guess errs on that side.
    near = where_mu_lies(group.spectrum.quadrature, filling, 2)
    guess = min(max(bounds.centre, near.low - width), near.high + width)
    plain = Folded(Composition(bounds), bounds, filling)
    found = by_series(
        group,
        plain,
        _expansions(group),
        bounds.centre if group.space.is_small_and_dense else guess,
        "Moments",
        "Series",
    )
    return ESCAPED if isinstance(found, Misplaced) else found
