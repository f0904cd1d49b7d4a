"""The method `series`: one Chebyshev expansion p, summed on the vectors by Clenshaw's recurrence.

    f(M) v = sum_k c_k T_k(M') v

Its error is measured against a better series on wider bounds. That second pass is saved if the
bounds are certain and this limit, which then holds for every element, is small enough:

    |p(M) v - f(M) v| <= max |p - f| ||v||
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import forecast
from ...chebyshev.series import EPSILON, DegreeTooHigh, Interval, Series
from ...choose import OVERSPENT, Budget, Cost, Failure
from ...engine.interface import Term
from ...linalg.vectors import clenshaw
from ...problem.accuracy import Accuracy
from ..check import reference_series
from ..support import Support
from .job import Job, Solution, SpinSolution, relative
from .product import Product

# The series aims at this part of the tolerance, and the reference at this part of that.
_AIM, _REFERENCE = 0.2, 0.2
# A series is fitted at nodes, and may be this many times worse between them.
_BETWEEN_NODES = 2
# The recurrence's rounding is below this many times the series' sensitivity.
_ROUNDINGS = 4 * EPSILON
# The reference's bounds are wider by this part of their width, so that it is rounded differently.
_WIDER = 1e-5
# A difference beyond the limit above shows an eigenvalue out of bounds. The reference is then wrong
# too, in much the same way, so the error is taken as this many times the difference.
_OUT_OF_BOUNDS = 10
# Blocks of vectors that are held at once, beside the spins' results.
_BLOCKS = 4


class _Plan(NamedTuple):
    support: Support
    #: The mean of |f|, the error that is asked of the series of f over that mean, and the series.
    size: float
    asked: float
    series: Series

    @classmethod
    def of(cls, product: Product, accuracy: Accuracy) -> "_Plan":
        operand = product.operand
        certain = product.certain if accuracy.target == operand.space.run.tolerance else None
        support = certain or product.searched(accuracy.lanczos_factor)
        values = np.abs(operand.f()(support.nearest(support.inner.nodes(1024))))
        size = float((values / len(values)).sum()) or 1.0
        error = max(_AIM * accuracy.target * min(1, product.gain / size), EPSILON / 16)
        within = partial(operand.function.series, operand.unit, size, support.bounds, support.hole)
        if certain and (used := product.sizes > 0).any():
            with suppress(DegreeTooHigh):  # A few more terms save the second pass.
                finer = error / _BETWEEN_NODES * (product.sizes[used] / product.norms[used]).min()
                return cls(support, size, finer, within(finer))
        return cls(support, size, error, within(error))


def cost(job: Job) -> Cost | None:
    accuracy, seconds, degree = Accuracy(job.space.run.tolerance), 0.0, 0
    for product in job.products:
        try:
            support, _, _, series = _Plan.of(product, accuracy)
        except DegreeTooHigh as error:
            return Cost(_seconds(product, min(error.degree, 1e12)), 0)
        passes = 1 if support is product.certain else 2
        seconds += _seconds(product, passes * series.degree)
        degree = max(degree, series.degree)
    block = job.space.run.comm.max(job.columns.block.nbytes)
    return Cost(seconds, (_BLOCKS + len(job.products)) * block, degree)


def _seconds(product: Product, degree: float) -> float:
    operand, width = product.operand, product.columns.block.shape[1]
    return degree * forecast.vector_seconds(operand.space, operand.rows, width)


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution | Failure:
    plans = {product: _Plan.of(product, accuracy) for product in job.products}
    seconds = sum(_seconds(product, plan.series.degree) for product, plan in plans.items())
    if accuracy.target < job.space.run.tolerance and not budget.allows(2 * seconds):
        return OVERSPENT
    budget.spent += 2 * seconds
    with np.errstate(over="ignore", invalid="ignore"):  # Wrong bounds overflow, and are noticed.
        return Solution([_of_spin(*each) for each in plans.items()], job.space.run.tolerance)


def _of_spin(product: Product, plan: _Plan) -> SpinSolution:
    support, size, asked, series = plan
    operand, columns, run = product.operand, product.columns, product.operand.space.run
    with run.timed("expansion"):
        block = _summed(product, series, size)
    with run.timed("check"):
        sizes, is_certain = columns.largest(block), support is product.certain
        rounding = support.rounding(operand.f(size)) * sizes
        limit = _BETWEEN_NODES * series.error * product.norms
        limit += _ROUNDINGS * series.sensitivity * product.sizes
        errors = relative(size * limit + rounding, sizes)
        if not is_certain or errors.max() > run.tolerance or run.options.verify:
            better = reference_series(operand, _wider(product, support), size, _REFERENCE * asked)
            difference = _summed(product, better, size, is_reference=True)
            difference -= block
            measured = columns.largest(difference) / (1 - _REFERENCE)
            measured[measured > 2 * size * limit + rounding] *= _OUT_OF_BOUNDS
            errors = relative(measured + size * better.error * product.sizes + rounding, sizes)
    used = product.sizes > 0
    product.gain = (sizes[used] / product.sizes[used]).min(initial=product.gain)
    # More terms cannot help a series that rounding has stopped. Only a small M gets a second try.
    is_rounded = asked < EPSILON * np.abs(series.coefficients).sum()
    is_bounded = np.abs(series.coefficients).sum() * size * product.norms.max() >= sizes.max() / 2
    is_final = is_rounded and is_bounded and not (is_certain or operand.space.is_small_and_dense)
    return SpinSolution(block, support, errors, series.degree, size * series.error, bool(is_final))


def _wider(product: Product, support: Support) -> Support:
    operand, (low, high) = product.operand, support.bounds
    step = _WIDER * support.bounds.width
    wider = Interval(low if low >= 0 else low - step, high + step)
    is_finite = operand.function.is_finite_on(wider, operand.unit)
    return support._replace(bounds=wider) if is_finite or support.hole else support


def _summed(
    product: Product, series: Series, size: float, is_reference: bool = False
) -> np.ndarray:
    operand, engine, degree = product.operand, product.operand.space.engine, series.degree
    # The reference is not one of the report's stages, so its record goes to a list that is dropped.
    name, listed_in = ("Measuring the error", list[dict]()) if is_reference else ("Series", None)

    def term(k: int) -> Term:
        engine.progress(1 - k / (degree + 1))
        return series.coefficients[k], product.start

    flop = 2 * degree * product.start.shape[1] * engine.layout.comm.sum(operand.rows.entries)
    with operand.space.stages.stage(name, degree, listed_in=listed_in), engine.counted(flop):
        block = clenshaw(operand.rows, series.interval, degree, term)
    block *= size
    return product.times_d(block)
