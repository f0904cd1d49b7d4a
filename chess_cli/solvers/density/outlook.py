"""A cheap first look at the spectrum: what the job will take, and the first thresholds."""

from dataclasses import dataclass, replace

from ...chebyshev.series import Interval, step_degree
from ...chebyshev.smearing import FERMI
from .. import forecast
from ..accuracy import Accuracy, ratio
from ..bounds import padded
from ..pattern import Patterns
from ..pencil import Pencil
from .folding import expected_folds
from .occupancy import Occupancy
from .request import Groups

# S^-1/2 and the two sandwiches cost about this many products.
_OVERLAP_PRODUCTS = 7


@dataclass(frozen=True)
class Outlook:
    accuracy: Accuracy
    #: About the largest element of f(H), which the tolerance is relative to.
    size: float
    #: About the fraction of its blocks that are stored.
    fill: float
    #: The numbers that these come from, for the next step of a loop.
    look: list[float]


def look_ahead(pencil: Pencil, groups: Groups, patterns: Patterns, results: int) -> Outlook:
    """Announces the prediction, for `results` matrices a spin."""
    run, wanted, total = pencil.run, groups[0][1], pencil.spins * pencil.space.size
    states = sum(each.states or 0 for _, each in groups) if wanted.mu is None else None
    size = min(1.0, 2 * states / total) if states else 1.0
    accuracy = Accuracy(run.tolerance * size)
    warm = pencil.warm if pencil.warm and pencil.warm.algebra is run.algebra else None
    with run.timed("forecast", "Looking at the spectrum"):
        look = warm.look if warm and warm.look else None
        look = look or run.remember(
            "Forecast", lambda: _look(pencil, wanted, states, accuracy.floor)
        )
    low, high, middle, gap, fill = look
    bounds, gap = Interval(low, high), (run.options.earlier("gap") or 0) / pencil.unit or gap
    gap = max(gap, 1e-7 * bounds.width)
    accuracy = replace(accuracy, gap=min(max(gap, _fall(wanted)) / bounds.width, 1.0))
    if warm and warm.tolerance == run.tolerance and not wanted.width:
        accuracy = warm.accuracy
    pencil.choose_precision(accuracy)

    method = "series" if patterns.masked or not wanted.may_have_gap else run.options.method
    degree: float
    if states in (0, total):
        method, degree = "series", 0
    elif wanted.width and (method == "series" or 4 * _fall(wanted) > gap):
        method, degree = "series", wanted.smearing.degree(bounds, wanted.width, accuracy.floor)
    elif method == "series":
        degree = step_degree(bounds, Interval(-gap / 2, gap / 2).moved(middle), accuracy.floor)
    else:
        folds = expected_folds(accuracy.gap, accuracy.floor)
        method, degree = "nested", 2**folds
    # A narrow gap takes X through stages that reach further than the first look can see.
    reached = patterns.fill if patterns.masked else min(fill * accuracy.range_growth, 1.0)
    products, stored = (folds, 3) if method == "nested" else forecast.series_cost(run, degree, fill)
    products += _OVERLAP_PRODUCTS if pencil.overlap else 0
    spins = pencil.spins
    forecast.announce(
        run, method, degree, reached, spins * products, spins * (stored + 1), spins * results
    )
    return Outlook(accuracy, size, fill, look)


def _fall(wanted: Occupancy) -> float:
    """The range over which a smearing's occupation falls, which takes the place of a gap."""
    return (wanted.width or 0) * (10 if wanted.smearing is FERMI else 4)


def _look(pencil: Pencil, wanted: Occupancy, states: float | None, floor: float) -> list[float]:
    """The spectrum's ends, the gap's middle and width, and the fill."""
    sketch = pencil.sketch()
    quadrature = sketch.quadrature
    bounds = padded(Interval(quadrature.nodes.min(), quadrature.nodes.max()))
    gap = quadrature.likely_gap(states, wanted.mu).cut_to(bounds)
    occupation = FERMI.about(gap.centre, max(gap.width, 0.02 * bounds.width) / 12)
    if wanted.width and _fall(wanted) > gap.width:
        occupation = wanted.smearing.about(gap.centre, wanted.width)
    # Where the count leaves room for other gaps, the right one is likely to be narrower.
    window = quadrature.around_count(states).cut_to(bounds) if states else gap
    width = gap.width * min(1.25 * ratio(gap.width, window.width), 1)
    return [*bounds, gap.centre, max(width, 1e-3 * bounds.width), sketch.fill(occupation, floor)]
