"""What the two Chebyshev methods will take, on either engine, before any matrix is multiplied."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..chebyshev.series import Interval, step_degree
from ..check.smeared import reference_degree, series_seconds
from ..choose import Cost
from ..engine.interface import DOUBLE, SINGLE
from ..forecast import SURELY_NEEDED, Costs, lapack_prediction
from ..linalg.purification import expected_folds, folds_to_widen
from ..linalg.subspace import filter_products
from ..problem.accuracy import WIDE_GAP, Accuracy
from ..problem.filling import Filling
from ..problem.space import SMALL
from . import metal
from .job import Job
from .records import Holds
from .thresholds import Thresholds, for_window

# S^-1/2 and the two sandwiches cost about this many products; with Cholesky's factor, fewer.
_ROOT_PRODUCTS, _CHOLESKY_PRODUCTS = 7, 1.7
# After a rough factor, the operations of the other stages, and of a fold, in parts of its own.
_AFTER_ROUGH, _FOLD_AFTER_ROUGH = 9.0, 0.5
# The power of a narrow gap by which such a fold costs more.
_NARROW_GAP = 0.7
# A step of the series multiplies by H where a fold multiplies by the result. For matrices of equal
# fill it costs this many folds, as it cannot use symmetry and its polynomials outreach the result.
_SERIES_STEP = 3
# Where the result is full, a product with A costs at least this part of a full one.
_LEAST_SPARSITY = 0.15
# Indexing and packing a sparse product take as long as reading this many bytes for each column.
_PRODUCT_TRAFFIC = 8e4
# A level in the window takes about this many products with a vector, its check included.
_LEVEL_PRODUCTS = 30
# A full matrix times a bundle of vectors takes this many times as long as reading it.
_BUNDLE_OVER_READING = 2.5


def of_nested(job: Job, screens: bool | None = None) -> Cost | None:
    """Collective. On the engine in hand, unless `screens` names the other kind."""
    is_auto = job.space.run.options.is_auto
    if job.patterns.masked or (is_auto and job.space.stages.resumes("Series", "Moments")):
        return None
    work = _Work.of(job, screens)
    holds, gap, error = job.expected.window.holds, work.accuracy.gap, work.accuracy.threshold
    if work.is_trivial:
        return work.cost(1, 0, 1)
    if holds is Holds.MANY_LEVELS:
        window = metal.window_about(job.expected.window.ends.centre, work.smeared, error)
        folded = metal.cheapest(job.expected.bounds, window.ends, work.smeared, error)
        degree = 2 * work.smeared_degree
        return work.cost(degree, folded.products(error), 12, work.smeared_check_seconds)
    products = folds = float(expected_folds(gap, error))
    count, n = job.filling.whole_states, work.costs.n
    if holds is Holds.FEW_LEVELS:
        # On sparse matrices, locating mu takes a small part of the purification.
        products += 0.3 * folds if work.costs.screens else 2 * folds_to_widen(gap / 5, 1)
        products += _LEVEL_PRODUCTS * job.expected.window.levels / (n * work.fill) / job.spins
    elif count and not work.costs.screens and job.spins == 1 and n > SMALL:
        filtering = filter_products(Interval(0.2, 0.7), count, n, error)
        products = min(products, folds_to_widen(gap, 0.5) + filtering + 0.5)
    return work.cost(2.0**folds, products, 3, work.projector_check_seconds)


def of_series(job: Job, screens: bool | None = None) -> Cost:
    """Collective. On the engine in hand, unless `screens` names the other kind."""
    work, expected = _Work.of(job, screens), job.expected
    if work.is_trivial:
        return work.cost(0, 0, 1)
    if job.filling.width or expected.window.holds is Holds.MANY_LEVELS:
        degree, check, search = work.smeared_degree, work.smeared_check_seconds, 0.0
    else:
        # Levels that are spread over the window leave a gap of about their spacing.
        gap = expected.window.ends.scaled(1 / (1 + expected.window.levels))
        degree = step_degree(expected.bounds, gap, work.accuracy.threshold)
        check = work.projector_check_seconds
        search = expected_folds(work.accuracy.gap, 1e-3) * (0.25 if work.costs.screens else 1)
    if work.fill < 0.6:
        products, stored = _SERIES_STEP * degree * work.sparsity * (1 if search else 1.5), 2.0
    else:
        products = metal.series_products(degree, max(work.sparsity, _LEAST_SPARSITY))
        stored = min(math.sqrt(2 * degree), 30) + 3
    return work.cost(degree, products + search, stored, check)


def precision(job: Job, by_polynomials: bool) -> np.dtype:
    """That of the last products."""
    return _Work.of(job, None).dtype if by_polynomials else DOUBLE


@dataclass(frozen=True)
class _Work:
    """What both methods share: the price of a product, and all that surrounds the occupation."""

    job: Job
    costs: Costs
    accuracy: Accuracy

    @classmethod
    def of(cls, job: Job, screens: bool | None) -> "_Work":
        expected, costs = job.expected, Costs.of(job.space)
        accuracy = for_window(
            job.accuracy, job.basis, expected.window, job.filling, expected.bounds
        )
        return cls(job, costs if screens is None else replace(costs, screens=screens), accuracy)

    @property
    def is_trivial(self) -> bool:
        return self.job.filling.states in (0, self.job.spins * self.costs.n)

    @property
    def single_from(self) -> float:
        return Thresholds.of(self.job.pencil, self.job.basis, self.accuracy).single_from

    @property
    def dtype(self) -> np.dtype:
        return SINGLE if self.single_from < WIDE_GAP else DOUBLE

    @property
    def smeared(self) -> Filling:
        """A metal for which no width was given gets one like its window."""
        filling = self.job.filling
        return replace(filling, width=filling.width or self.job.expected.window.ends.width)

    @property
    def smeared_degree(self) -> float:
        smearing, width, bounds = (
            self.smeared.smearing,
            self.smeared.width,
            self.job.expected.bounds,
        )
        return smearing.degree(bounds, width or 0, self.accuracy.threshold)

    @cached_property
    def fill(self) -> float:
        job = self.job
        if not self.costs.screens:
            return 1.0
        if job.patterns.masked:
            return job.patterns.fill
        if job.expected.window.holds is not Holds.MANY_LEVELS:
            return job.expected.fill
        # A cold metal's kernel reaches further than a few Lanczos steps can see.
        return min(job.expected.fill * max(WIDE_GAP / self.accuracy.gap, 1) ** 0.5, 1.0)

    @property
    def sparsity(self) -> float:
        """The fill of A over that of the result."""
        of_inputs = 4 * max(self.job.entries) / self.job.space.n**2
        return min(of_inputs / self.fill, 1) if self.costs.screens else 1

    @property
    def projector_check_seconds(self) -> float:
        """On sparse matrices it is a part of the handling of the result."""
        costs = self.costs
        if costs.screens or costs.n <= SMALL:
            return 0.0
        a_pass = _BUNDLE_OVER_READING * SINGLE.itemsize * costs.n**2 / costs.rates.bandwidth
        return (300 + 50 / math.sqrt(self.accuracy.gap)) * a_pass

    @property
    def smeared_check_seconds(self) -> float:
        job, smeared = self.job, self.smeared
        how = job.expected.bounds, smeared.width or 0, job.space.run.tolerance
        by_series = series_seconds(job.pencil, job.basis, reference_degree(smeared.smearing, *how))
        return min(by_series, lapack_prediction(job.space, results=0).seconds)

    def cost(self, degree: float, products: float, stored: float, check: float = 0) -> Cost:
        """From a spin's products, the matrices that it holds, and the seconds of its check."""
        job, costs, basis, fill = self.job, self.costs, self.job.basis, self.fill
        dtype = self.dtype
        product, around = self._product_seconds(dtype)
        if costs.screens and basis.starts_rough:
            is_metal = job.expected.window.holds is Holds.MANY_LEVELS
            fill = min(fill, job.expected.fill * (3 if is_metal else 1))
        if dtype == SINGLE and not costs.screens:  # A product in float64 counts twice.
            products += min(folds_to_widen(self.accuracy.gap, self.single_from), products)
        product += costs.screens * _PRODUCT_TRAFFIC * costs.n / costs.rates.bandwidth
        results = job.spins * (1 + job.request.energy_kernel)
        seconds = job.spins * (around + products * product + check)
        seconds += costs.handling_seconds(sum(job.entries), results * fill)
        memory = (job.spins * (stored + 1) + 2) * costs.matrix_bytes(fill, dtype)
        memory += results * costs.result_bytes(fill * (0.5 if basis.starts_rough else 1))
        return Cost(seconds, memory, degree, SURELY_NEEDED if costs.screens else 1)

    def _product_seconds(self, dtype: np.dtype) -> tuple[float, float]:
        """Those of one product, and of Z with the two transformations."""
        job, costs, basis = self.job, self.costs, self.job.basis
        product = costs.product_seconds(self.fill, dtype)
        if costs.screens and basis.starts_rough and basis.records and basis.records[0]["gflop"]:
            # The rough factor has been made, and its operations show how far the basis reaches.
            rough = costs.seconds_for(1e9 * basis.records[0]["gflop"], dtype)
            is_metal = job.expected.window.holds is Holds.MANY_LEVELS
            times = 10 if is_metal else self.accuracy.narrowing**-_NARROW_GAP
            return min(product, _FOLD_AFTER_ROUGH * rough * times), _AFTER_ROUGH * rough
        if basis.overlap is None:
            return product, 0.0
        if costs.screens or job.space.run.options.follows_paper or costs.n <= SMALL:
            return product, _ROOT_PRODUCTS * product * math.sqrt(self.sparsity)
        return product, costs.product_seconds(1, DOUBLE) * 1.4 + _CHOLESKY_PRODUCTS * product
