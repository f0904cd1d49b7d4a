"""What a density kernel will take by Chebyshev polynomials, on either engine."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...algorithms.purification import expected_folds, folds_to_widen
from ...algorithms.subspace import filter_products
from ...chebyshev.series import Interval, step_degree
from ...control import forecast
from ...control.accuracy import WIDE_GAP, Accuracy
from ...control.basis import Basis
from ...control.forecast import Costs, Prediction, spectral_action_seconds
from ...control.smeared_block import priced
from ...control.smeared_folds import nested_products, series_products
from ...engine.interface import DOUBLE, SINGLE
from ...problem.filling import Filling
from ...problem.inputs import Inputs
from ...problem.space import SMALL
from .look import UNRESOLVED_GAP, Look, fall

# S^-1/2 and the two sandwiches cost about this many products; with Cholesky's factor, fewer.
_ROOT_PRODUCTS, _CHOLESKY_PRODUCTS = 7, 1.7
# After a rough factor, the operations of the other stages, and of a fold, in parts of its own.
_AFTER_ROUGH, _FOLD_AFTER_ROUGH = 9.0, 0.5
# The power of a narrow gap by which such a fold costs more.
_DEARER = 0.7
# A step of the series multiplies by H where a fold multiplies by the result. For matrices of equal
# fill it costs this many folds, as it cannot use symmetry and its polynomials outreach the result.
SERIES_STEP = 3
# A usual metal's filtered block: its spare vectors as a part of all, and its margin in the first X.
_SPARE, _MARGIN = 0.06, Interval(0.65, 0.68)
# On full matrices, a gap that the look has not resolved is priced as this many times narrower.
_UNSEEN_GAP = 4
# A full matrix times a bundle of vectors takes this many times as long as reading it.
_BUNDLE_OVER_READING = 2.5


@dataclass(frozen=True)
class Work:
    """A job as the look shows it, to be priced on either engine."""

    look: Look
    filling: Filling
    accuracy: Accuracy
    inputs: Inputs
    spins: int
    results: int
    single_from: float
    method: str
    threads: int

    @property
    def dtype(self) -> np.dtype:
        """That of the last products."""
        return SINGLE if self.single_from < WIDE_GAP else DOUBLE

    def prediction(self, costs: Costs, basis: Basis) -> Prediction:
        if self.look.resolved or costs.screens or self.filling.width:
            return self._prediction(costs, basis)
        narrower = replace(self.accuracy, gap=self.accuracy.gap / _UNSEEN_GAP)
        return replace(self, accuracy=narrower)._prediction(costs, basis)

    def _prediction(self, costs: Costs, basis: Basis) -> Prediction:
        n, inputs, dtype = costs.n, self.inputs, self.dtype
        # A narrow gap takes X through stages that reach further than the look can see.
        fill = min(self.look.fill * max(WIDE_GAP / self.accuracy.gap, 1) ** 0.5, 1.0)
        if inputs.buffer_pattern is not None:
            fill = inputs.buffer_pattern.nnz * costs.ranks / inputs.n**2
        fill = fill if costs.screens else 1.0
        sparsity = min(4 * max(inputs.entries) / inputs.n**2 / fill, 1) if costs.screens else 1
        method, degree, products, stored = self._schedule(costs, fill, sparsity)
        product = costs.product_seconds(fill, dtype)
        if costs.screens and basis.starts_rough and basis.records and basis.records[0]["gflop"]:
            rough = costs.seconds_for(1e9 * basis.records[0]["gflop"], dtype)
            gapped = self.look.gap > max(
                2 * UNRESOLVED_GAP * self.look.bounds.width, fall(self.filling)
            )
            seconds = _AFTER_ROUGH * rough
            dearer = self.accuracy.narrowing**-_DEARER if gapped else 10
            product = min(product, _FOLD_AFTER_ROUGH * rough * dearer)
            fill = min(fill, self.look.fill * (1 if gapped else 3))
        elif basis.overlap is None:
            seconds = 0.0
        elif costs.screens or self.method == "series" or n <= SMALL:
            seconds = _ROOT_PRODUCTS * product * math.sqrt(sparsity)
        else:
            seconds = costs.product_seconds(1, DOUBLE) * 1.4 + _CHOLESKY_PRODUCTS * product
        if dtype == SINGLE and not costs.screens:  # A product in float64 counts twice.
            products += min(folds_to_widen(self.accuracy.gap, self.single_from), products)
        seconds = self.spins * (seconds + products * product)
        seconds += costs.handling_seconds(sum(inputs.entries), self.spins * self.results * fill)
        if not costs.screens and n > SMALL:
            seconds += self.spins * self._check_seconds(costs)
        memory = (self.spins * (stored + 1) + 2) * costs.matrix_bytes(fill, dtype)
        memory += (
            self.spins
            * self.results
            * costs.result_bytes(fill * (0.5 if basis.starts_rough else 1))
        )
        return forecast.chebyshev_prediction(costs, method, degree, seconds, memory)

    def _schedule(
        self, costs: Costs, fill: float, sparsity: float
    ) -> tuple[str, float, float, float]:
        """The method, its degree, its products, and the matrices that it holds at once."""
        look, filling, error = self.look, self.filling, self.accuracy.threshold
        if filling.states in (0, self.spins * costs.n):
            return "series", 0, 0, 1
        paper = self.method == "series" or self.inputs.buffer_pattern is not None
        smeared, by_block = self._is_smeared(costs), self._may_filter(costs)
        degree: float
        if smeared:
            filling = replace(filling, width=filling.width or look.gap / 4)
            assert filling.width
            degree = filling.smearing.degree(look.bounds, filling.width, error)
            nested = nested_products(filling, look.bounds, look.mu, self.accuracy)
            count = round((filling.states or costs.n / 3) + _SPARE * costs.n)
            if by_block and count < costs.n:
                nested = min(nested, priced(_MARGIN, count, costs.n, error).products)
        else:
            gap = Interval(-look.gap / 2, look.gap / 2).moved(look.mu)
            degree = step_degree(look.bounds, gap, error)
            nested = expected_folds(self.accuracy.gap, error)
        series = one_series_products(degree, fill, sparsity)
        if paper or (smeared and self.method == "auto" and series < nested):
            return "series", degree, series, min(math.sqrt(2 * degree), 30) + 3 if fill == 1 else 2
        if smeared:
            return "nested", 2 * degree, nested, 12
        folds = nested
        if by_block and filling.whole_states:
            opening = folds_to_widen(self.accuracy.gap, 0.5)
            filtering = filter_products(Interval(0.2, 0.7), filling.whole_states, costs.n, error)
            nested = min(nested, opening + filtering + 0.5)
        return "nested", 2**folds, nested, 3

    def _is_smeared(self, costs: Costs) -> bool:
        """Full matrices with a smearing are priced as a metal, unless a gap has been seen."""
        unseen = bool(self.filling.width) and not (self.look.resolved or costs.screens)
        return unseen or not self.filling.may_have_gap or 4 * fall(self.filling) > self.look.gap

    def _may_filter(self, costs: Costs) -> bool:
        return not costs.screens and self.spins == 1 and costs.n > SMALL

    def _check_seconds(self, costs: Costs) -> float:
        """Lanczos and the error check, on full matrices."""
        a_pass = _BUNDLE_OVER_READING * SINGLE.itemsize * costs.n**2 / costs.rates.bandwidth
        on_vectors = (300 + 50 / math.sqrt(self.accuracy.gap)) * a_pass
        direct = 150 * a_pass + spectral_action_seconds(costs.n, self.threads)
        return direct if self._is_smeared(costs) else min(on_vectors, direct)


def one_series_products(degree: float, fill: float, sparsity: float) -> float:
    """The cost of a single series, in products of matrices like the result.

    `sparsity` is the fill of H over the result's.
    """
    if fill < 0.6:
        return SERIES_STEP * 1.5 * degree * sparsity
    return series_products(degree, sparsity)
