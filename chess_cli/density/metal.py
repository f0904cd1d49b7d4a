"""The occupation of a metal: a few folds about the smearing, and then a short series.

The folds keep the states inside the window in order, so the occupation is a smooth function of the
folded X. Each fold costs a product and divides the degree of its series by about 1.7. So the whole
cost grows only with the logarithm of the spectrum's width over the smearing's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.folds import Composition, Fold
from ..chebyshev.series import EPSILON, DegreeTooHigh, Interval, Series, fit
from ..linalg.expansion import expand
from ..linalg.purification import MOST_FOLDS, SHARP, fold_about
from ..problem.filling import Filling
from .moments import Expansions
from .purification import Purification, fill_of
from .records import Filled, Misplaced
from .reduction import Group
from .window import Holds, Window, reach

# The bounds of a folded X, whose ripples touch 0 and 1.
_FOLDED_BOUNDS = Interval(-0.003, 1.003)
#: In widths of the smearing, how far mu may turn out to lie from the window's centre.
DRIFT = 2
# Above this degree it is estimated from the slope at mu, since a fit would take long.
_LONGEST_FIT = 400
# Folds of the two sides alternate, and only a few together show the gain.
_FURTHER_FOLDS = 3
# The rounding of a point that is taken back through the folds.
_UNFOLDING_NOISE = 30 * EPSILON
# Folded moments count states to a thousandth with an erf of this part of the smearing's width.
_SHARPEST = 0.6
# The series reaches about three times as far as the folded X, so in a sheet it is this much fuller.
_SERIES_FILL = 10


def series_products(degree: float, relative_fill: float = 1) -> float:
    """The products for the moments and the sum, from stored polynomials with this fill."""
    return 2 * math.sqrt(2 * degree * relative_fill)


def window_about(mu: float, filling: Filling, error: float) -> Window:
    radius = reach(filling, error) + DRIFT * (filling.width or 0)
    return Window(Interval.about(mu, radius), Holds.MANY_LEVELS)


@dataclass(frozen=True)
class Folded:
    """The occupation as a function of x = p(e)."""

    p: Composition
    window: Interval
    filling: Filling

    def energies(self, x: np.ndarray) -> np.ndarray:
        """The inverse of p inside the window, and beyond it a straight line that keeps the side."""
        window = self.window.cut_to(self.p.bounds)
        ends = self.p.image(window)
        inside = np.clip(x, *ends)
        return self.p.undo(inside) - window.width / ends.width * (x - inside)

    def series(self, mu: float, error: float) -> Series:
        assert self.filling.width
        occupation = self.filling.smearing.about(mu, self.filling.width)
        error = max(error, _UNFOLDING_NOISE * self.p.bounds.width / self.filling.width)
        hint = self._estimated_degree(mu, error) / 2
        return fit(lambda x: occupation(self.energies(x)), _FOLDED_BOUNDS, error, hint)

    def products(self, error: float) -> float:
        """The matrix products of the folds and the series together."""
        degree = self._estimated_degree(self.window.centre, error)
        if degree < _LONGEST_FIT:
            try:
                degree = self.series(self.window.centre, error).degree
            except DegreeTooHigh:  # A fold has put a kink into the smearing.
                return math.inf
        return len(self.p.steps) + series_products(degree)

    def _estimated_degree(self, mu: float, error: float) -> float:
        assert self.filling.width
        ends = self.p.image(Interval.about(mu, self.filling.width / 2))
        angle = abs(_FOLDED_BOUNDS.angle(ends.low) - _FOLDED_BOUNDS.angle(ends.high))
        return self.filling.smearing.degree(Interval(-1, 1), max(angle, 1e-300), error)


def cheapest(bounds: Interval, window: Interval, filling: Filling, error: float) -> Folded:
    """The folded occupation whose number of folds takes the fewest products in all."""
    best = folded = Folded(Composition(bounds), window, filling)
    if window.low <= bounds.low and bounds.high <= window.high:  # No side is flat enough to fold.
        return best
    least, inside = best.products(error), window.cut_to(bounds)
    while len(folded.p.steps) < min(len(best.p.steps) + _FURTHER_FOLDS, MOST_FOLDS):
        folded = replace(folded, p=folded.p.then(fold_about(folded.p.image(inside), SHARP)))
        if (products := folded.products(error)) < least:
            best, least = folded, products
    return best


def by_folded_series(group: Group, centre: float) -> Filled | Misplaced:
    """Collective. For a smearing whose mu lies near `centre`."""
    filling, space, threshold = group.filling, group.space, group.accuracy.threshold
    assert filling.width
    # The series that counts a small system's states is that much finer, and would see a kink.
    window = window_about(centre, filling, threshold / (group.spectrum.total if space.exact else 1))
    folded = cheapest(group.bounds, window.ends, filling, threshold)
    x = Purification(group, replace(window, ends=window.ends.cut_to(group.bounds)), group.bounds)
    degree = folded.series(centre, threshold).degree
    for fold in folded.p.steps[len(x.polynomial.steps) :]:
        assert isinstance(fold, Fold)
        x.fold(fold, len(folded.p.steps) + round(series_products(degree)))
    expansions = _expansions(x, degree)
    # The moments give mu. They are taken again if the series about that mu is much longer.
    mu, degree = centre, -1
    while (like := folded.series(mu, expansions.count_error)).degree > 1.15 * degree:
        degree = like.degree + 1
        spectrum = expansions.spectrum(f"Folded moments at {mu:.6g}", degree, like)
        if spectrum is None:
            return Misplaced()
        spectrum = replace(spectrum, energies=folded.energies(spectrum.energies))
        mu = expansions.mu_in(spectrum)
        if not _covers(window.ends, group.bounds, mu, DRIFT * filling.width):
            return Misplaced(mu)
    assert spectrum is not None
    records = space.stages.records  # The degrees of those that stay multiply to that of f.
    records[:] = [each for each in records if "moments" not in each["name"]]
    series = folded.series(mu, expansions.error_for(mu))
    filled = expansions.filled("Folded series", series, spectrum, mu, _SHARPEST * filling.width)
    start = group.next_start(window.moved_to(mu), mu)
    return replace(filled, degree=folded.p.degree * series.degree, start=start)


def _expansions(x: Purification, degree: int) -> Expansions:
    """The expansions of the folded matrices, for a series of about that degree."""
    group, n, own_fill = x.group, x.group.space.size, fill_of(x.engine, x.matrices)
    fill = min(_SERIES_FILL * own_fill, 1)
    products = len(x.matrices) * series_products(degree, own_fill / fill)
    group.require_budget(products * n * (n * fill) ** 2 / 2, x.matrices[0].dtype)
    return Expansions(group, [expand(x.engine, m, _FOLDED_BOUNDS, fill=fill) for m in x.matrices])


def _covers(window: Interval, bounds: Interval, mu: float, drift: float) -> bool:
    """Whether the smearing about mu is a step on each side on which the spectrum was folded."""
    below = mu >= window.centre - drift or window.low <= bounds.low
    return below and (mu <= window.centre + drift or window.high >= bounds.high)
