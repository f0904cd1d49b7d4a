"""What each method will take, on either engine, before any matrix is multiplied.

All public functions are collective.
"""

import math
from dataclasses import replace

import numpy as np

from ..chebyshev.series import DegreeTooHigh, Interval, power_degree
from ..choose import Cost, fits
from ..engine.interface import DOUBLE, SINGLE
from ..engine.shapes import BUNDLE
from ..forecast import lapack_cost
from ..linalg.expansion import FULL
from ..linalg.inverse_root import LONGEST_SERIES, plan
from ..linalg.sparsity import Sparsity
from ..parallel.resources import available_memory
from .job import Job, Spin

# On full matrices, the products of a preconditioning step, with Q M Q and the multiplying out.
_PRECONDITIONING_PRODUCTS = 10
# Cholesky's factor, its inverse and their product, in products.
_INVERSE_PRODUCTS = 1.5
# Besides its polynomials, a Paterson-Stockmeyer evaluation holds M and three sums.
_WORKING_MATRICES = 4
# The check holds this many bundles of vectors, which outweigh a very sparse result.
_CHECK_BUNDLES = 8


def of_series(job: Job) -> Cost | None:
    # On full matrices nesting is faster wherever `auto` considers it, and a long fit takes time.
    may_nest = job.is_auto and _may_nest(job)
    if may_nest and not job.screens:
        return None
    try:
        return _of_all_spins(job, [_of_series(job, spin) for spin in job.spins])
    except DegreeTooHigh:
        lapack = of_lapack(job)
        has_rival = may_nest or (lapack and fits(job.space.run, lapack.memory))
        # A user's function that is not smooth is a mistake, whatever the method.
        if job.is_auto and has_rival and job.function.domain != "unknown":
            return None
        raise


def of_nested(job: Job) -> Cost | None:
    if not _may_nest(job):
        return None
    return _of_all_spins(job, [_of_nested(job, spin) for spin in job.spins])


def of_direct(job: Job) -> Cost | None:
    if job.function.exponent != -1:
        return None if job.is_auto else of_lapack(job)
    if job.screens or (job.is_auto and job.keeps_to_polynomials):
        return None
    if job.is_auto and not all(spin.support().is_positive for spin in job.spins):
        return None
    seconds = _INVERSE_PRODUCTS * job.costs.product_seconds(1, DOUBLE)
    return _of_all_spins(job, [_cost(job, 1, seconds, stored=0.5)] * len(job.spins))


def of_lapack(job: Job) -> Cost | None:
    if job.is_auto and job.keeps_to_polynomials:
        return None
    cost = lapack_cost(job.space, len(job.spins), generalised=False, results=1.5)
    if job.space.engine.screens:  # Then the shared price has the matrix itself.
        return cost
    return replace(cost, memory=cost.memory + _operand_bytes(job))


def takes_recurrence(job: Job, spin: Spin, degree: int) -> bool:
    """Whether to sum a series by columns. If M is very sparse, that pays even for a full result."""
    if not job.screens:
        return False
    if job.patterns.masked or spin.sparsity.fill < FULL:
        return True
    by_stored = _stored_series(job, degree, spin.sparsity.fill)[0]
    return degree * _step_seconds(job, spin.sparsity_of_m, spin.sparsity) < by_stored


def _may_nest(job: Job) -> bool:
    """`auto` considers nesting only where one series would be long."""
    if not (job.function.is_power_of_root and all(s.support().is_positive for s in job.spins)):
        return False
    degree = max(power_degree(spin.support().bounds, job.accuracy.threshold) for spin in job.spins)
    is_steep = (job.function.exponent or 0) < 1 and degree > 2 * LONGEST_SERIES
    return not job.is_auto or (is_steep and not job.patterns.masked)


def _of_series(job: Job, spin: Spin) -> Cost:
    series, dtype = spin.series(job.accuracy)
    result, degree = _sparsity(job, spin), series.degree
    if takes_recurrence(job, spin, degree):
        seconds, stored = degree * _step_seconds(job, spin.sparsity_of_m, result), 1.0
    else:
        seconds, stored = _stored_series(job, degree, result.fill, dtype)
    return _cost(job, result.fill, seconds, stored, degree, dtype)


def _of_nested(job: Job, spin: Spin) -> Cost:
    bounds, threshold, result = spin.support().bounds, job.accuracy.threshold, _sparsity(job, spin)
    *preconditioners, last = plan(bounds, threshold, fewest=1)
    degree = last.degree * math.prod(2 * q.degree + 1 for q in preconditioners)
    product = job.costs.product_seconds(result.fill, DOUBLE)
    if job.screens:
        # The first recurrence is in M. The later ones are in a Q M Q whose fill is about the
        # geometric mean of M's and the result's.
        first, *later = (each.degree for each in (*preconditioners, last))
        in_m, in_x = (_step_seconds(job, each, result) for each in (spin.sparsity_of_m, result))
        seconds, stored = first * in_m + sum(later) * math.sqrt(in_m * in_x), 2.0
    else:
        seconds, stored = _stored_series(job, last.degree, 1)
        seconds += _PRECONDITIONING_PRODUCTS * len(preconditioners) * product
    if job.function.exponent == -1:
        seconds += product
    elif not job.function.is_root_or_inverse:
        in_root = round(power_degree(Interval(bounds.low**0.5, bounds.high**0.5), threshold))
        degree *= in_root
        if result.fill < FULL:
            seconds += in_root * _step_seconds(job, result, result)
        else:
            more, stored = _stored_series(job, in_root, result.fill)
            seconds += more
    return _cost(job, result.fill, seconds, stored + len(preconditioners), degree)


def _step_seconds(job: Job, matrix: Sparsity, result: Sparsity) -> float:
    """The mean step of a recurrence in that matrix.

    Its columns grow from nothing, so it has half of the result's blocks; or three quarters, if they
    soon fill the matrix. Nearly all of their products are small, and so are taken in float32.
    """
    pairs = matrix.multiplied_pairs(result, job.accuracy.threshold) * (2 + result.fill) / 4
    return job.costs.seconds_for(2 * pairs * job.space.size**3, SINGLE)


def _stored_series(
    job: Job, degree: float, fill: float, dtype: np.dtype = DOUBLE
) -> tuple[float, float]:
    """The seconds of a Paterson-Stockmeyer evaluation, and the matrices that it holds.

    It stores as many polynomials as pay, within half of the free memory.
    """
    costs, comm = job.costs, job.space.run.comm
    room = comm.min(available_memory(comm)) / 2 / costs.matrix_bytes(1, dtype)
    stored = max(min(math.sqrt(2 * degree), room - _WORKING_MATRICES), 1)
    products = stored + degree / stored
    if job.screens and degree > 2 * LONGEST_SERIES:  # Then most products are taken in both orders.
        products *= 2
    return products * costs.product_seconds(fill, dtype), stored + _WORKING_MATRICES


def _cost(
    job: Job, fill: float, seconds: float, stored: float, degree: int = 0, dtype: np.dtype = DOUBLE
) -> Cost:
    """One spin's, from the seconds of its products and the matrices that it holds."""
    costs = job.costs
    seconds += costs.handling_seconds(job.entries, fill)
    memory = stored * costs.matrix_bytes(fill, dtype) + costs.result_bytes(fill)
    memory += _CHECK_BUNDLES * BUNDLE * DOUBLE.itemsize * costs.n / costs.ranks
    return Cost(seconds, memory, degree, costs.certain_fraction)


def _of_all_spins(job: Job, spins: list[Cost]) -> Cost:
    """Spins are solved one after the other, and the first one's result is kept."""
    memory = spins[0].memory + sum(each.memory / 3 for each in spins[1:]) + _operand_bytes(job)
    return replace(spins[0], seconds=sum(each.seconds for each in spins), memory=memory)


def _operand_bytes(job: Job) -> float:
    """Those of the full copies of M that have yet to be made."""
    missing = sum(job.space.engine.screens or not spin.is_distributed for spin in job.spins)
    return 0.0 if job.screens else missing * job.costs.matrix_bytes(1, DOUBLE)


def _sparsity(job: Job, spin: Spin) -> Sparsity:
    """That of the result, on the engine that is priced."""
    if job.patterns.masked:
        return Sparsity.uniform(job.patterns.fill)
    return spin.sparsity if job.screens else Sparsity.uniform(1)
