"""A smeared occupation as a Chebyshev series, whose moments give mu with no more products.

    f(A) = sum_k c_k T_k(X),      Tr f(A) = sum_k c_k Tr T_k(X)

In the paper's method X is A itself. For a metal, `nested` first folds about the smearing. That
keeps the states inside the window in order, so f is a smooth function of the folded X. Each fold
divides the degree by about 1.7, and the cost grows only as the logarithm of 1 / temperature.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..chebyshev.folds import Composition, Fold
from ..chebyshev.series import EPSILON, DegreeTooHigh, Interval, Series, fit
from ..chebyshev.smearing import ERF
from ..chebyshev.spectrum import Spectrum, escaping_sides
from ..engine.interface import Matrix
from ..linalg.expansion import Expansion, expand
from ..linalg.purification import MOST_FOLDS, SHARP, fold_about
from ..problem.filling import Filling
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel
from .group import Group
from .job import Filled
from .purification import WindowPurification
from .window import Holds, Misplaced, Window, smearing_radius

# The bounds of a folded X, whose ripples touch 0 and 1.
_FOLDED_BOUNDS = Interval(-0.003, 1.003)
# In widths of the smearing, how far mu may turn out to lie from the window's centre.
_DRIFT = 2
# Above this degree it is estimated from the slope at mu, since a fit would take long.
_LONGEST_FIT = 400
# Folds of the two sides alternate, and only a few together show the gain.
_FURTHER_FOLDS = 3
# The rounding of a point that is taken back through the folds.
_UNFOLDING_NOISE = 30 * EPSILON
# With this many states right at mu, a large system is not searched for a gap.
_CROWDED = 0.1
# The series reaches about three times as far as the folded X, so in a sheet it is this much fuller.
_SERIES_FILL = 10


def series_products(degree: float, relative_fill: float = 1) -> float:
    """The products for the moments and the sum, from stored polynomials with this fill."""
    return 2 * math.sqrt(2 * degree * relative_fill)


def window_about(mu: float, filling: Filling, error: float) -> Window:
    radius = smearing_radius(filling, error) + _DRIFT * filling.smearing_width
    return Window(Interval.about(mu, radius), Holds.MANY_LEVELS)


@dataclass(frozen=True)
class Folded:
    """The occupation as a function of x = p(e); or, if p has no folds, of e itself."""

    p: Composition
    #: Outside it the occupation is 0 or 1.
    window: Interval
    filling: Filling

    @property
    def interval(self) -> Interval:
        return _FOLDED_BOUNDS if self.p.steps else self.p.bounds

    def energies(self, x: np.ndarray) -> np.ndarray:
        """The inverse of p inside the window, and beyond it a straight line that keeps the side."""
        if not self.p.steps:
            return x
        window = self.window.cut_to(self.p.bounds)
        ends = self.p.image(window)
        inside = np.clip(x, *ends)
        return self.p.undo(inside) - window.width / ends.width * (x - inside)

    def covers(self, mu: float) -> bool:
        """Whether mu is so near the window's centre that all folded states are full or empty."""
        window, bounds, drift = self.window, self.p.bounds, _DRIFT * self.filling.smearing_width
        below = mu >= window.centre - drift or window.low <= bounds.low
        return below and (mu <= window.centre + drift or window.high >= bounds.high)

    def series(self, mu: float, error: float) -> Series:
        occupation = self.filling.about(mu)
        if self.p.steps:
            error = max(error, _UNFOLDING_NOISE * self.p.bounds.width / self.filling.smearing_width)
        hint = self._estimated_degree(mu, error) / 2
        return fit(lambda x: occupation(self.energies(x)), self.interval, error, hint)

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
        ends = self.p.image(Interval.about(mu, self.filling.smearing_width / 2))
        angle = abs(_FOLDED_BOUNDS.angle(ends.low) - _FOLDED_BOUNDS.angle(ends.high))
        return self.filling.smearing.degree(Interval(-1, 1), angle or 1, error)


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


def count_error(group: Group) -> float:
    """The error allowed in the series that counts the states.

    The errors of all states add up, and may land on one level at mu. A small problem allows for
    that at once, and a large one if its check misses.
    """
    return group.accuracy.threshold / (
        group.spectrum.total if group.space.is_small_and_dense else 1
    )


def by_folded_series(group: Group, centre: float) -> Filled | Misplaced:
    """Collective. For a smearing whose mu lies near `centre`."""
    n, threshold = group.space.size, group.accuracy.threshold
    window = window_about(centre, group.filling, count_error(group))
    folded = cheapest(group.bounds, window.ends, group.filling, threshold)
    x = WindowPurification(
        group, replace(window, ends=window.ends.cut_to(group.bounds)), group.bounds
    )
    degree = folded.series(centre, threshold).degree
    for fold in folded.p.steps[len(x.polynomial.steps) :]:
        assert isinstance(fold, Fold)
        x.fold(fold, len(folded.p.steps) + round(series_products(degree)))
    matrices = x.matrices if folded.p.steps else group.matrices
    folded_fill = x.fill()
    fill = min(_SERIES_FILL * folded_fill, 1)
    products = len(matrices) * series_products(degree, folded_fill / fill)
    group.reduction.require_budget(products * n * (n * fill) ** 2 / 2, x.dtype)
    expansions = [expand(x.engine, each, folded.interval, fill=fill) for each in matrices]
    found = by_series(
        group, folded, expansions, centre, f"Folded moments at {centre:.6g}", "Folded series"
    )
    if isinstance(found, Misplaced):
        return found
    records, mu = group.space.stages.records, found.claim.level.mu
    # The degrees of the stages that stay in the report multiply to that of f.
    records[:] = [each for each in records if "moments" not in each["name"]]
    start = group.next_start(window.moved_to(mu), mu)
    return replace(found, degree=folded.p.degree * found.degree, start=start)


def by_series(
    group: Group, folded: Folded, expansions: list[Expansion], mu: float, moments: str, name: str
) -> Filled | Misplaced:
    """Collective. From a guess at mu. The last arguments name the two stages."""
    filling, total, error = group.filling, group.spectrum.total, count_error(group)
    smearing, width, degree = filling.smearing, filling.smearing_width, -1
    # The moments give mu. They are taken again if the series about that mu is much longer.
    while (like := folded.series(mu, error)).degree > 1.15 * degree:
        degree = like.degree + 1
        traces = _moments(group, expansions, like, f"{moments} to degree {degree}")
        if any(escaping_sides(traces, 1e-4 * total)):
            return Misplaced()
        spectrum = Spectrum.from_moments(traces, folded.interval)
        spectrum = replace(spectrum, energies=folded.energies(spectrum.energies))
        if filling.states is None:
            mu = filling.mu or 0
        else:
            room = min(filling.states, total - filling.states)
            noise = min(total * error * (1 if group.space.is_small_and_dense else 0.1), room / 10)
            mu = spectrum.chemical_potential(smearing, width, filling.states, noise)
        if not folded.covers(mu):
            return Misplaced(mu)
    # The tolerance is relative to the occupations, which are tiny if mu is far below the spectrum.
    largest = float(np.abs(filling.about(mu)(group.bounds.nodes(256))).max())
    series = folded.series(mu, group.accuracy.threshold * min(largest, 1))
    level = FermiLevel(mu, *_edges(group, spectrum, mu), smearing, width)
    above, below = (spectrum.trace(filling.about(mu + k * width)) for k in (0.25, -0.25))
    slope = None if filling.states is None else 2 * abs(above - below) / width
    return Filled(
        Claim(level, group.bounds, slope=slope),
        entropy_term=spectrum.trace(level.entropy_term),
        matrices=summed(group, expansions, series, name),
        degree=series.degree,
        polynomial_error=series.error,
    )


def _moments(group: Group, expansions: list[Expansion], like: Series, name: str) -> np.ndarray:
    """Tr T_k of all spins together, to one degree more than a series `like` this one needs."""
    stages, degree = group.space.stages, like.degree + 1

    def compute() -> np.ndarray:
        by_spin = [each.moments(degree, group.accuracy.threshold, like) for each in expansions]
        return np.sum([moments[: degree + 1] for moments in by_spin], axis=0)

    with group.space.run.timed("moments"), stages.stage(name, degree, expansions[0].matrix.dtype):
        return np.array(stages.remember(name, compute))


def summed(group: Group, expansions: list[Expansion], series: Series, name: str) -> list[Matrix]:
    """Collective. The series of each spin, as the stage of that name."""

    def compute() -> list[Matrix]:
        return [each.evaluate(series, group.accuracy.threshold) for each in expansions]

    with group.space.run.timed("expansion"):
        return group.space.stages.matrices(name, compute, series.degree)


def _edges(group: Group, spectrum: Spectrum, mu: float) -> tuple[float, float]:
    """The HOMO and the LUMO, if the moments resolve a gap with the right count below it."""
    filling, unknown = group.filling, (math.nan, math.nan)
    needed = filling.smearing.degree(group.bounds, filling.smearing_width, count_error(group))
    # The moments count states to a thousandth with an erf of this width.
    sharpest = ERF.degree(group.bounds, 1, 1e-3) / needed
    below, above = (spectrum.count(ERF, mu + k * sharpest, sharpest) for k in (-0.25, 0.25))
    if not filling.may_have_gap or (above - below > _CROWDED and not group.spectrum.small):
        return unknown
    gap = group.spectrum.gap_around(mu, narrowest=3 * sharpest)
    if not 3 * sharpest <= gap.width < np.inf:
        return unknown
    count = spectrum.count(ERF, gap.centre, sharpest)
    return gap if filling.states is None or abs(count - filling.states) < 0.4 else unknown
