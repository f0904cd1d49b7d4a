"""What the two Chebyshev methods will take, on either engine, before any matrix is multiplied.

    time = spins (Z and its transformations + products + work on vectors) + inputs and results

A method says how many products it takes, and what it does with vectors. The rest is shared.
"""

import math
from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval, step_degree
from ..check.smeared import check_seconds
from ..choose import Cost
from ..engine.interface import DOUBLE, SINGLE
from ..engine.shapes import BLOCK, BUNDLE
from ..linalg.block_filter import filter_products
from ..linalg.estimate import FEW_STEPS
from ..linalg.expansion import FULL
from ..linalg.purification import expected_folds, folds_to_widen
from ..linalg.reduction import ReductionCost
from ..problem.accuracy import WIDE_GAP
from ..problem.space import SMALL
from . import smeared
from .job import Job
from .thresholds import Thresholds, for_window
from .window import FEW, Holds

# In a real basis, the operations of a fold over those of the approximate inverse factor.
_ONE_FOLD = 0.5
# Across a narrow gap, the cost of that fold is divided by `Accuracy.relative_gap` to this power.
_NARROW_GAP = 0.7
# A step of the series multiplies by H where a fold multiplies by the result. For matrices of equal
# fill it costs this many folds, as it cannot use symmetry and its polynomials outreach the result.
_SERIES_STEP = 3
# Where the result is full, a product with A costs at least this part of a full one.
_LEAST_SPARSITY = 0.15
# On sparse matrices, a purification that only locates mu takes this part of an accurate one.
_LOCATING = 0.3
# A level in the window takes about this many products with a vector, its check included.
_LEVEL_PRODUCTS = 40
# The bounds, the gap and the check of a projector take about this many with a bundle of vectors.
_BUNDLE_PRODUCTS = 500


def of_nested(job: Job) -> Cost | None:
    """Collective."""
    is_auto = job.space.run.options.is_auto
    if job.patterns.masked or (is_auto and job.space.stages.resumes("Series|Moments.*")):
        return None
    work = _Work(job)
    if work.is_trivial:
        return work.cost(degree=1, products=0, stored=1)
    gap, error = work.accuracy.gap, work.accuracy.threshold
    if work.holds is Holds.MANY_LEVELS:
        window = smeared.window_about(job.expected.window.ends.centre, work.smeared, error)
        folded = smeared.cheapest(job.expected.bounds, window.ends, work.smeared, error)
        degree, products = 2 * work.smeared_degree, folded.products(error)
        return work.cost(degree, products, stored=12, on_vectors=work.check_seconds())
    count, n, screens = job.filling.whole_states, job.costs.n, job.costs.screens
    products = folds = float(expected_folds(gap, error))
    if work.may_hold_levels:
        products += _LOCATING * folds if screens else 2 * folds_to_widen(gap / 5, 1)
    elif count and not screens and job.spins == 1 and n > SMALL:
        # The block filter takes over once the folds have widened the gap to about a half.
        filtering = filter_products(Interval(0.2, 0.7), count, n, error)
        products = min(products, folds_to_widen(gap, 0.5) + filtering + 0.5)
    return work.cost(2.0**folds, products, stored=3, on_vectors=work.projector_seconds())


def of_series(job: Job) -> Cost:
    """Collective."""
    work, expected = _Work(job), job.expected
    if work.is_trivial:
        return work.cost(degree=0, products=0, stored=1)
    if job.filling.width or work.holds is Holds.MANY_LEVELS:
        degree, on_vectors, search = work.smeared_degree, work.check_seconds(), 0.0
    else:
        # Levels that are spread over the window leave a gap of about their spacing.
        gap = expected.window.ends.scaled(1 / (1 + expected.window.levels))
        degree = step_degree(expected.bounds, gap, work.accuracy.threshold)
        # A loose purification, with its levels, finds the gap first.
        search = expected_folds(work.accuracy.gap, 1e-3) * (_LOCATING if work.fill < FULL else 1)
        on_vectors = work.projector_seconds()
    if work.fill < FULL:
        passes = 1 if search else 1.5  # The moments, which give mu, take half of the steps again.
        products, stored = _SERIES_STEP * degree * work.sparsity * passes, 2.0
    else:
        products = smeared.series_products(degree, max(work.sparsity, _LEAST_SPARSITY))
        stored = min(math.sqrt(2 * degree), 30) + 3
        # Each term is read for its moment and added to the sum, which a high degree makes count.
        on_vectors += 4 * degree * work.dtype.itemsize * job.costs.n**2 / job.costs.rates.bandwidth
    return work.cost(degree, products + search, stored, on_vectors)


def precision(job: Job, by_polynomials: bool) -> np.dtype:
    """The precision that the last products are expected to have."""
    return _Work(job).dtype if by_polynomials else DOUBLE


class _Work:
    """What both methods share: the price of a product, and all that surrounds the occupation."""

    def __init__(self, job: Job) -> None:
        self.job, costs, filling = job, job.costs, job.filling
        window, bounds = job.expected.window, job.expected.bounds
        self.holds, self.is_trivial = window.holds, filling.states in (0, job.spins * costs.n)
        self.accuracy = accuracy = for_window(job.accuracy, job.basis, window, filling, bounds)
        self.float32_gap = Thresholds.of(job.pencil, job.basis, accuracy).float32_gap
        self.dtype = SINGLE if self.float32_gap < WIDE_GAP else DOUBLE
        # Random vectors do not see the stray levels in the narrow gap of a large molecule.
        is_unsure = costs.screens and accuracy.gap < WIDE_GAP
        self.may_hold_levels = window.holds is Holds.FEW_LEVELS or is_unsure
        # A metal for which no width was given gets one like its window.
        width = filling.width or window.ends.width
        self.smeared = replace(filling, width=width)
        self.smeared_degree = filling.smearing.degree(bounds, width, accuracy.threshold)
        #: The fraction of the result's blocks that are stored, and that of A divided by it.
        self.fill, self.sparsity = 1.0, 1.0
        if costs.screens:
            self.fill = job.patterns.fill if job.patterns.masked else self._screened_fill()
            # A column of A meets at least three blocks.
            a_column = max(4 * max(job.entries) / job.space.n, 3 * BLOCK)
            self.sparsity = min(a_column / job.space.n / self.fill, 1)

    def _screened_fill(self) -> float:
        expected = self.job.expected
        if self.holds is not Holds.MANY_LEVELS and expected.window.levels < 1:
            return expected.fill
        # With states near mu, the kernel reaches further than a few Lanczos steps can see.
        # A few levels are deflated, and then only a window that those steps cannot resolve does so.
        resolved = WIDE_GAP if self.holds is Holds.MANY_LEVELS else 1 / FEW_STEPS
        return min(expected.fill * max(resolved / self.accuracy.gap, 1) ** 0.5, 1.0)

    def projector_seconds(self) -> float:
        """The time on vectors, for a kernel that is a projector but for a few levels."""
        costs, n, seconds = self.job.costs, self.job.costs.n, 0.0
        if self.may_hold_levels:
            vectors = min(FEW, n / 4) / self.job.spins + BUNDLE
            seconds += costs.block_seconds(self.fill * n * n, _LEVEL_PRODUCTS, vectors)
        if not costs.screens:  # On sparse matrices the rest is in the handling of the result.
            # In a small system, Lanczos goes on until it has the edges of the gap exactly.
            products = _BUNDLE_PRODUCTS + (n if n <= SMALL else 0)
            seconds += costs.block_seconds(n * n, products, BUNDLE)
        return seconds

    def check_seconds(self) -> float:
        """The time on vectors, for a smeared kernel."""
        job = self.job
        return check_seconds(job.pencil, job.basis, self.smeared, job.expected.bounds)

    def cost(self, degree: float, products: float, stored: float, on_vectors: float = 0) -> Cost:
        """From a spin's products, the matrices that it holds, and its seconds on vectors."""
        job, costs, basis, fill = self.job, self.job.costs, self.job.basis, self.fill
        dtype = self.dtype
        reduction = ReductionCost.of(costs, job.pencil, basis, dtype)
        if costs.screens and basis.corrects_factor:
            fill = min(fill, job.expected.fill * (3 if self.holds is Holds.MANY_LEVELS else 1))
        if dtype == SINGLE and not costs.screens:  # A product in float64 counts twice.
            products += min(folds_to_widen(self.accuracy.gap, self.float32_gap), products)
        results = job.spins * (1 + job.request.energy_kernel)
        seconds = reduction.seconds + job.spins * (products * self._product_seconds() + on_vectors)
        seconds += costs.handling_seconds(sum(job.entries), results * fill)
        memory = (job.spins * (stored + 1) + 2) * costs.matrix_bytes(fill, dtype)
        memory += results * costs.result_bytes(fill * (0.5 if basis.corrects_factor else 1))
        return Cost(seconds, memory, degree, costs.certain_fraction)

    def _product_seconds(self) -> float:
        costs, basis = self.job.costs, self.job.basis
        product = costs.product_seconds(self.fill, self.dtype)
        if not (costs.screens and basis.approximate_flop):
            return product
        times = 10 if self.holds is Holds.MANY_LEVELS else self.accuracy.relative_gap**-_NARROW_GAP
        return min(
            product, costs.seconds_for(_ONE_FOLD * times * basis.approximate_flop, self.dtype)
        )
