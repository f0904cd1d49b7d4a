"""What each method will take, on either engine, before any matrix is multiplied."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..chebyshev.series import DegreeTooHigh, Interval, fit, power_degree
from ..choose import Cost, fits
from ..engine.interface import DOUBLE
from ..engine.shapes import BUNDLE
from ..forecast import SURELY_NEEDED, Costs, lapack_cost
from ..linalg import inverse_root
from ..linalg.expansion import FULL
from ..linalg.inverse_root import LONGEST_SERIES, Step
from ..parallel.resources import available_memory
from .fill import Sparsity
from .job import Job, Spin
from .support import Support

# On full matrices, the products of a preconditioning step, with Q M Q and the multiplying out.
_PRECONDITIONING_PRODUCTS = 10
# Cholesky's factor, its inverse and their product, in products.
_INVERSE_PRODUCTS = 1.5
# Besides its polynomials, a Paterson-Stockmeyer evaluation holds M and three sums.
_WORKING_MATRICES = 4
# The check holds this many bundles of vectors, which outweigh a very sparse result.
_CHECK_BUNDLES = 8
# Up to this condition number, nesting takes no fewer products than one series.
_NESTING_CONDITION = 50


def of_series(job: Job) -> Cost | None:
    """Collective."""
    is_auto = job.space.run.options.is_auto
    # On full matrices nesting is faster wherever `auto` considers it, and a long fit takes time.
    if is_auto and not job.screens and of_nested(job):
        return None
    try:
        return _of_all_spins(job, _of_series)
    except DegreeTooHigh:
        # A user's function that is not smooth is a mistake, whatever the method.
        if is_auto and job.function.domain != "unknown" and (of_nested(job) or _lapack_fits(job)):
            return None
        raise


def of_nested(job: Job) -> Cost | None:
    """Collective."""
    function = job.function
    if not function.is_power_of_root or not all(spin.support().is_positive for spin in job.spins):
        return None
    if job.space.run.options.is_auto:
        threshold = job.accuracy.threshold
        degree = max(power_degree(spin.support().bounds, threshold) for spin in job.spins)
        is_steep = (function.exponent or 0) < 1 and degree > 2 * LONGEST_SERIES
        if job.patterns.masked or not is_steep:
            return None
    return _of_all_spins(job, _of_nested)


def of_direct(job: Job) -> Cost | None:
    """Collective."""
    is_auto = job.space.run.options.is_auto
    if job.function.exponent != -1:
        return None if is_auto else of_lapack(job)
    if job.screens or (is_auto and job.keeps_to_polynomials):
        return None
    if is_auto and any(spin.known.hole or spin.known.inner.low <= 0 for spin in job.spins):
        return None
    seconds = _INVERSE_PRODUCTS * _costs(job).product_seconds(1, DOUBLE)
    return _of_all_spins(job, lambda job, _: _cost(job, 1, seconds, 0.5, DOUBLE, 0))


def of_lapack(job: Job) -> Cost | None:
    """Collective."""
    if job.keeps_to_polynomials and job.space.run.options.is_auto:
        return None
    cost = lapack_cost(job.space, len(job.spins), generalised=False, results=1.5)
    if job.space.engine.screens:  # Then the shared price has the matrix itself.
        return cost
    return replace(cost, memory=cost.memory + _operand_bytes(job))


def least_of_polynomials(job: Job) -> float:
    """Collective. A lower limit of the seconds, which needs no factor of a full matrix.

    The Ritz range lies inside the spectrum, so its series is shorter than the real one.
    """
    if math.isfinite(job.polynomial_seconds):
        return job.polynomial_seconds
    if job.screens or job.space.exact or not job.function.is_singular_at_zero:
        return 0.0
    seconds = _costs(job).handling_seconds(0, 1)
    for spin in job.spins:
        low, high = spin.estimate.inner
        if 0 < 2 * low < high:
            inner = Interval(max(low, high / _NESTING_CONDITION), high)
            size = np.abs(spin.operand.f()(np.array(inner))).max()
            series = Support(inner, inner).series(spin.operand, size, job.accuracy.threshold)
            seconds += _stored_series(job, series.degree, 1, job.accuracy.dtype())[0]
    return seconds


def takes_recurrence(job: Job, spin: Spin, degree: int) -> bool:
    """Whether to sum a series by columns. If M is very sparse, that pays even for a full result."""
    if not job.screens:
        return False
    if job.patterns.masked or spin.sparsity.fill < FULL:
        return True
    by_stored = _stored_series(job, degree, spin.sparsity.fill, DOUBLE)[0]
    return degree * _step_seconds(job, spin.sparsity_of_m, spin.sparsity) < by_stored


def _of_series(job: Job, spin: Spin) -> Cost:
    series, dtype = spin.series(job.accuracy)
    result, degree = _sparsity(job, spin), series.degree
    if takes_recurrence(job, spin, degree):
        seconds, stored = degree * _step_seconds(job, spin.sparsity_of_m, result, dtype), 1.0
    else:
        seconds, stored = _stored_series(job, degree, result.fill, dtype)
    return _cost(job, result.fill, seconds, stored, dtype, degree)


def _of_nested(job: Job, spin: Spin) -> Cost:
    bounds, threshold, result = spin.support().bounds, job.accuracy.threshold, _sparsity(job, spin)
    steps = inverse_root.plan(bounds, threshold, fewest=1)
    degree = steps[-1].series.degree * math.prod(2 * each.series.degree + 1 for each in steps[:-1])
    product, preconditioners = _costs(job).product_seconds(result.fill, DOUBLE), len(steps) - 1
    if job.screens:
        seconds, stored = _sparse_root_seconds(job, spin, steps), 2.0
    else:
        seconds, stored = _stored_series(job, steps[-1].series.degree, 1, DOUBLE)
        seconds += _PRECONDITIONING_PRODUCTS * preconditioners * product
    if job.function.exponent == -1:
        seconds += product
    elif not job.function.is_root_or_inverse:
        in_root = round(power_degree(Interval(bounds.low**0.5, bounds.high**0.5), threshold))
        degree *= in_root
        if result.fill < FULL:
            seconds += in_root * _step_seconds(job, result, result)
        else:
            more, stored = _stored_series(job, in_root, result.fill, DOUBLE)
            seconds += more
    return _cost(job, result.fill, seconds, stored + preconditioners, DOUBLE, degree)


def _sparse_root_seconds(job: Job, spin: Spin, steps: list[Step]) -> float:
    """Each factor Q is a recurrence in the Q M Q of the one before.

    After two of them, that is about as full as the result.
    """
    preconditioners = [step.series for step in steps[:-1]]

    def preconditioned(count: int, x: np.ndarray) -> np.ndarray:
        for q in preconditioners[:count]:
            x = x * q(x) ** 2
        return x

    matrices = [spin.sparsity_of_m]
    for count in range(1, min(len(preconditioners), 2) + 1):
        series = fit(partial(preconditioned, count), spin.support().bounds, job.accuracy.threshold)
        matrices.append(spin.sparsity_of(series))
    matrices += [spin.sparsity] * len(steps)
    return sum(
        step.series.degree * _step_seconds(job, matrices[k], matrices[k + 1])
        for k, step in enumerate(steps)
    )


def _step_seconds(job: Job, matrix: Sparsity, result: Sparsity, dtype: np.dtype = DOUBLE) -> float:
    """The mean step of a recurrence in that matrix.

    Its columns grow from nothing, so it has half of the result's blocks; or three quarters, if they
    soon fill the matrix.
    """
    pairs = matrix.multiplied_pairs(result, job.accuracy.threshold) * (2 + result.fill) / 4
    return _costs(job).seconds_for(2 * pairs * job.space.size**3, dtype)


def _stored_series(job: Job, degree: float, fill: float, dtype: np.dtype) -> tuple[float, float]:
    """Collective. The seconds of a Paterson-Stockmeyer evaluation, and the matrices that it holds.

    It stores as many polynomials as pay, within half of the free memory.
    """
    costs, comm = _costs(job), job.space.run.comm
    room = comm.min(available_memory(comm)) / 2 / costs.matrix_bytes(1, dtype)
    stored = max(min(math.sqrt(2 * degree), room - _WORKING_MATRICES), 1)
    products = stored + degree / stored
    if job.screens and degree > 2 * LONGEST_SERIES:  # Then most products are taken in both orders.
        products *= 2
    return products * costs.product_seconds(fill, dtype), stored + _WORKING_MATRICES


def _cost(
    job: Job, fill: float, seconds: float, stored: float, dtype: np.dtype, degree: float
) -> Cost:
    """One spin's, from the seconds of its products and the matrices that it holds."""
    costs = _costs(job)
    seconds += costs.handling_seconds(job.entries, fill)
    memory = stored * costs.matrix_bytes(fill, dtype) + costs.result_bytes(fill)
    memory += _CHECK_BUNDLES * BUNDLE * DOUBLE.itemsize * costs.n / costs.ranks
    return Cost(seconds, memory, degree, SURELY_NEEDED if job.screens else 1)


def _of_all_spins(job: Job, of_spin: Callable[[Job, Spin], Cost]) -> Cost:
    """Spins are solved one after the other, and the first one's result is kept."""
    first, *rest = (of_spin(job, spin) for spin in job.spins)
    seconds = first.seconds + sum(each.seconds for each in rest)
    memory = first.memory + sum(each.memory / 3 for each in rest) + _operand_bytes(job)
    return replace(first, seconds=seconds, memory=memory)


def _operand_bytes(job: Job) -> float:
    """Those of the full copies of M that have yet to be made."""
    if job.screens:
        return 0.0
    missing = sum(job.space.engine.screens or not spin.is_distributed for spin in job.spins)
    return missing * _costs(job).matrix_bytes(1, DOUBLE)


def _lapack_fits(job: Job) -> bool:
    cost = of_lapack(job)
    return cost is not None and fits(job.space.run, cost.memory)


def _sparsity(job: Job, spin: Spin) -> Sparsity:
    """That of the result, on the engine that is priced."""
    if job.patterns.masked:
        return Sparsity.uniform(job.patterns.fill)
    return spin.sparsity if job.screens else Sparsity.uniform(1)


def _costs(job: Job) -> Costs:
    return replace(Costs.of(job.space), screens=job.screens)
