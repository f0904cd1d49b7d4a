"""The method `lapack`: f(M) v = sum f(e) c (c^T v), over all eigenvalues e and eigenvectors c."""

import numpy as np

from ... import forecast
from ...chebyshev.series import EPSILON
from ...choose import Budget, Cost, fits
from ...problem.accuracy import Accuracy
from ..diagonalise import first_order_error, spectrum_of
from .job import Job, Solution, SpinSolution, relative
from .product import Product

# The quick bound sees a single eigenvalue's error poorly, which may be this many roundings of M.
_UNSEEN = 16


def cost(job: Job) -> Cost:
    return forecast.lapack_cost(job.space, len(job.products), generalised=False, results=0)


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution:
    return Solution([diagonalised(each) for each in job.products], job.space.run.tolerance)


def diagonalised(product: Product) -> SpinSolution:
    """Collective. The error is a quick bound from the eigenvectors' residuals, or else measured."""
    operand, columns, run = product.operand, product.columns, product.operand.space.run
    with run.timed("lapack", "Diagonalising"):
        basis, support, levels = spectrum_of(operand)
        f, v = operand.f()(levels), product.start
        block = product.times_d(basis.apply(f, v))
    with run.timed("check", "Measuring the error"):
        sizes, highest = columns.largest(block), np.abs(f).max()
        rounding = support.rounding(operand.f()) * sizes + EPSILON * highest * product.sizes
        errors = relative(basis.error(f) * highest * product.norms + _UNSEEN * rounding, sizes)
        if errors.max() > run.tolerance and fits(run, 32 * len(levels) ** 2):
            # The eigenvectors are neither exact nor exactly orthonormal.
            skew = basis.apply(f, basis.apply(np.ones_like(f), v) - v)
            parts = first_order_error(operand, basis, levels)(v), skew
            measured = sum(columns.largest(product.times_d(each)) for each in parts)
            errors = relative(measured + rounding, sizes)
    return SpinSolution(block, support, errors)
