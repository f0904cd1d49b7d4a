"""What each method will take for the levels of a job.

Pricing polynomials needs a spectral estimate, and pricing a factorisation its symbolic analysis.
Both can take long, so each also has a lower limit from the sparsity of the inputs alone.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import forecast
from ..chebyshev.series import Interval
from ..choose import SHORT_SECONDS, Cost, fits
from ..engine.direct import library
from ..engine.interface import DOUBLE, SINGLE
from ..engine.rates import host_rates
from ..engine.shapes import PANEL
from ..engine.table import forced_screening
from ..forecast import Costs
from ..k_loop import CALL_SECONDS, hardest, turns
from ..linalg import stacks
from ..linalg.basis import ILL_CONDITIONED
from ..linalg.estimate import SpectralEstimate
from ..linalg.purification import expected_folds
from ..linalg.reduction import ReductionCost
from ..linalg.sparse_cholesky import factor_cost
from ..problem.pencil import Pencil
from ..problem.space import SMALL
from ..quantities import duration
from . import subspace
from .direct import Factorisations
from .filter import MOST_LEVELS, most_extra_levels, stretches, widest_gap
from .iteration import ARRAYS
from .job import Job
from .locking import BLOCK
from .moments import count_series, stores_polynomials
from .polynomials import OpenPoint
from .slicing import WINDOW, Slicer, is_pinned_at_once

# Making A and counting take at least the smallest of these operations per column: _FULL_JOB n^2,
# _SPARSE_JOB times the square of the inputs' entries per column, and _MOST_SPARSE_JOB.
_FULL_JOB, _SPARSE_JOB, _MOST_SPARSE_JOB = 30, 1500, 2e9
# Levels at the ends of the spectrum need no count, which makes that this many times less.
_WITHOUT_A_COUNT = 4
# A small problem in an ill-conditioned basis is done in float64, in about this many times n^3.
_SMALL_JOB = 800
# A filter's block holds this many vectors besides the wanted ones: beside a gap, and in a band.
_BUFFER, _BUFFER_IN_A_BAND = 32, 200
# The logarithm of what a filter gains in a round.
_GAIN_A_ROUND = 3
# Bytes for each entry of the inputs that the analysis of a factor holds, and that it moves.
_ANALYSIS_BYTES, _ANALYSIS_TRAFFIC = 50, 1500
# Factorising and solving take at least this many times as long as that analysis.
_OVER_ANALYSIS = 4
# Slicing factorises S, and H - e S once to see where the levels are. Each window then takes a shift
# at each end, and now and then one more. Its steps of Lanczos come in the same two parts.
_FIRST_FACTORS, _FACTORS_A_WINDOW, _FIRST_STEPS, _STEPS_A_WINDOW = 2, 2.3, 20, 36
# Sparse products with a block wait for memory, and run at this part of the rate of BLAS.
_SPARSE_EFFICIENCY = 0.2
# For each row: the operations in orthogonalising a vector, and the numbers that Lanczos holds.
_ORTHOGONALISING, _LANCZOS_NUMBERS = 8e3, 2500
# The part of the memory of slicing that is the factors', and so is certain.
_FACTORS_PART = 0.7
# The fast library factorises at about this part of the rate of BLAS.
_FAST_EFFICIENCY = 0.4
# Every method keeps as much of each k-point as LAPACK does of a cell of this size.
_KEPT_LEVELS = 100
# A shared subspace has some hundreds of vectors, which has to be a small part of all.
_LEAST_TO_SHARE = 1000
# It gains this many vectors for each wanted level, in this many steps at each of its first points.
_VECTORS_A_LEVEL, _GROWING = 12, 10
# Making H(k) for it moves this many bytes for each entry.
_GAUGE_TRAFFIC = 800


def of_lapack(job: Job) -> Cost | None:
    if _keeps_to_polynomials(job):
        return None
    vectors, kept = job.is_eigs or job.needs_vectors, 0 if job.is_single else job.groups
    return Cost(*stacks.cost(job.run, job.crystal, job.points, vectors, kept))


def least_of_direct(job: Job) -> float:
    bandwidth = forecast.rates(job.run).bandwidth / job.run.comm.size
    analysis = _ANALYSIS_TRAFFIC * sum(job.entries) * job.copies / bandwidth
    analysis *= 1 if library.is_fast() else 3
    return _own_points(job) * max(_OVER_ANALYSIS * analysis, CALL_SECONDS)


def of_direct(job: Job) -> Cost | None:
    """It also tells the user if the fast library would save much of that time."""
    cost, if_fast = _of_slicing(job)
    if cost and not library.is_fast() and cost.seconds > max(2 * if_fast, SHORT_SECONDS):
        time = duration(max(if_fast, 1), 0)
        job.run.note(
            f"With a faster library, factorising would take about {time}. {library.ADVICE}"
        )
    return cost


def _of_slicing(job: Job) -> tuple[Cost | None, float]:
    """The cost, from the symbolic analysis at one k, and the seconds with the fast library."""
    if job.overlap_threshold is not None or _keeps_to_polynomials(job):
        return None, math.inf
    spins, least, k = job.crystal.spins, least_of_direct(job), hardest(job.crystal, job.points)
    if not fits(job.run, analysis := _ANALYSIS_BYTES * sum(job.entries) * job.copies):
        return Cost(least, analysis), math.inf
    price = partial(_of_one_pencil, job, _likely_indices(job))
    seconds, memory, if_fast = Factorisations.of(job).ask(0, price, k)
    memory, pencils = memory * (1 + (spins - 1) / 4) + _kept_bytes(job), spins * _own_points(job)
    return Cost(max(pencils * seconds, least), memory, 0, _FACTORS_PART), pencils * if_fast


def _of_one_pencil(job: Job, indices: Sequence[int], slicer: Slicer) -> tuple[float, float, float]:
    """Its seconds, its memory, and its seconds with the fast library."""
    pencil, n = slicer.pencil, job.crystal.n
    windows = max(math.ceil(len(indices) / WINDOW), len(stretches(indices, n)))
    factors, held = _FIRST_FACTORS + windows * _FACTORS_A_WINDOW, _LANCZOS_NUMBERS
    vectors: float = BLOCK * (_FIRST_STEPS + windows * _STEPS_A_WINDOW)
    if is_pinned_at_once(pencil, job.tolerance / 2):  # Each count halves a bracket, on both sides.
        factors, held = 2 * windows * math.log2(2 / job.tolerance), _LANCZOS_NUMBERS // 8
        vectors = BLOCK * (_FIRST_STEPS + factors)  # Testing a factor takes about one step.
    size, dtype = pencil.analysis(single=True).size(), pencil.precision(single=True)
    flop_seconds = (4 if dtype.kind == "c" else 1) / host_rates(pencil.threads).float32
    a_vector = 2 * pencil.overlap.rows.nnz / _SPARSE_EFFICIENCY + _ORTHOGONALISING * n
    one, besides = factor_cost(pencil), vectors * a_vector * flop_seconds
    # The upper triangles of H, S and their difference come to eight numbers an entry.
    numbers = (held + 4 * len(indices)) * n + 8 * len(pencil.pattern.indices)
    flop = factors * size.operations + vectors * 4 * size.entries
    return (
        factors * one.seconds + vectors * one.solve_seconds + besides,
        (1 + pencil.has_overlap) * size.bytes + numbers * dtype.itemsize,
        flop * flop_seconds / _FAST_EFFICIENCY + besides,
    )


def least_of_subspace(job: Job) -> float:
    return least_of_direct(job) / _own_points(job) if _may_share(job) else 0.0


def of_subspace(job: Job) -> Cost | None:
    """The levels at Gamma and the counts that confirm a basis cost about two k-points by `direct`.
    Each k-point then takes a projection, as does each step of growing the basis."""
    if not (_may_share(job) and (direct := _of_slicing(job)[0])):
        return None
    run, n, spins, points = job.run, job.crystal.n, job.crystal.spins, _own_points(job)
    one = direct.seconds / points
    # If the quick test fails, its time is lost, and that has to be little beside LAPACK's too.
    lapack = of_lapack(job)
    if run.options.is_auto and lapack and lapack.seconds < subspace.POINTS_A_MARGIN * one:
        return None
    bases = math.ceil(len(job.indices) / subspace.MOST_WANTED)
    size = 2 * subspace.MARGINS[0] + _VECTORS_A_LEVEL * min(
        len(job.indices) + 4, subspace.MOST_WANTED
    )
    entries, copies = sum(job.entries) / spins, 1 if job.crystal.is_real else 4
    # The operations of a projection: with the basis, for the small eigenproblem, and with H and S.
    dense = copies * n * size**2 * (3 + 2 * (job.crystal.overlap is not None)) + 40 * size**3
    rates = forecast.rates(run)
    sparse = 2 * (copies + 1) * entries * size / _SPARSE_EFFICIENCY
    each = run.comm.size * (
        (dense + sparse) / rates.float64 + _GAUGE_TRAFFIC * entries / rates.bandwidth
    )
    seconds = 2 * one + spins * bases * (points + _GROWING * subspace.OUTERMOST) * each
    # The matrices at Gamma and their factors are held besides those of `direct`.
    memory = 1.5 * direct.memory + 16 * copies**0.5 * n * size + 20 * subspace.OUTERMOST * entries
    return Cost(seconds, memory)


def _may_share(job: Job) -> bool:
    fewest = subspace.POINTS_A_MARGIN if job.run.options.is_auto else 1
    is_large = job.crystal.n >= _LEAST_TO_SHARE
    return is_large and job.crystal.periodic and not job.is_eigs and _own_points(job) >= fewest


def least_of_polynomials(job: Job) -> float:
    n, size, flop = job.crystal.n, job.crystal.n * job.copies, 0.0
    if job.crystal.overlap is not None and size > SMALL:
        a_column = max(job.entries) * job.copies / n
        flop = size * min(_FULL_JOB * size**2, _SPARSE_JOB * a_column**2, _MOST_SPARSE_JOB)
        if not (job.interval or any(_is_inner(*each, n) for each in stretches(job.indices, n))):
            flop /= _WITHOUT_A_COUNT
    seconds = flop / forecast.rates(job.run).float32 * len(job.points)
    return job.crystal.spins * max(seconds, CALL_SECONDS * turns(job.run, job.crystal, job.points))


def of_polynomials(job: Job) -> Cost | None:
    if job.overlap_threshold is not None:
        return None
    if job.is_single:
        point = OpenPoint.first(job)
    else:
        point = OpenPoint(job, hardest(job.crystal, job.points), job.indices)
    with point.run, job.run.timed("forecast", "Estimating the spectrum"):
        one = job.run.comm.broadcast(_at_one_point(job, point))
    seconds = max(one.seconds * turns(job.run, job.crystal, job.points), least_of_polynomials(job))
    return replace(one, seconds=seconds, memory=one.memory + _kept_bytes(job))


def _keeps_to_polynomials(job: Job) -> bool:
    """Whether CHESS_ENGINE forces an engine, which `auto` then has to use."""
    is_free = job.overlap_threshold is None and job.run.options.is_auto
    return is_free and job.is_eigs and forced_screening() is not None


def _own_points(job: Job) -> int:
    return math.ceil(len(job.points) / job.run.comm.size)


def _kept_bytes(job: Job) -> float:
    return stacks.levels_bytes(job.crystal, job.points) * min(_KEPT_LEVELS / job.crystal.n, 1)


def _is_inner(first: int, last: int, n: int) -> bool:
    """Whether these levels are too far from the ends of the spectrum to be numbered from there."""
    return min(first, n - last) > most_extra_levels(n) or last - first > MOST_LEVELS / 2


def _likely_indices(job: Job) -> Sequence[int]:
    """Those of an interval are a mere guess until a point has been opened for polynomials."""
    if not (job.interval and (point := job.opened.get(OpenPoint))):
        return job.indices
    return likely_numbers(point.pencil, point.estimate, job.interval)


def likely_numbers(pencil: Pencil, estimate: SpectralEstimate, interval: Interval) -> range:
    """About those of a spin's levels in an interval of the user's energies, and next to it."""
    n = pencil.space.n
    counts = estimate.quadrature.counts_below(np.array(pencil.in_own_units(interval)))
    low, high = counts * n / estimate.total
    return range(max(round(low), 1), min(round(high) + 1, n) + 1)


def _at_one_point(job: Job, point: OpenPoint) -> Cost:
    costs, dtype = Costs.of(point.space), DOUBLE if point.space.is_small_and_dense else SINGLE
    a = ReductionCost.of(costs, point.pencil, point.basis, dtype)
    own = (
        _of_moments(point, a.entries)
        if job.by_moments
        else _of_filters(job, point, a.entries, dtype)
    )
    seconds = a.seconds + job.crystal.spins * own.seconds
    if costs.n <= SMALL and point.basis.condition > ILL_CONDITIONED:
        seconds = max(seconds, job.crystal.spins * _SMALL_JOB * costs.n**3 / costs.rates.float64)
    seconds += costs.handling_seconds(sum(job.entries), 0)
    return Cost(seconds, a.memory + own.memory, own.degree, costs.certain_fraction)


def _of_moments(point: OpenPoint, entries: float) -> Cost:
    space, costs, width = point.space, Costs.of(point.space), point.width / point.pencil.energy_unit
    degree = count_series(point.estimate.bounds, width, space.n).degree
    if not stores_polynomials(space, degree):
        # The recurrence on panels of columns is four times as fast as on vectors.
        return Cost(costs.block_seconds(entries, degree * space.size / PANEL / 4, PANEL), 0, degree)
    seconds = 2 * math.sqrt(degree) * costs.product_seconds(1, DOUBLE) * (1 + costs.screens)
    return Cost(seconds, min(math.sqrt(2 * degree), 30) * costs.matrix_bytes(1, DOUBLE), degree)


def _of_filters(job: Job, point: OpenPoint, entries: float, dtype: np.dtype) -> Cost:
    """A filter gains a factor of e every width / (2 sqrt(d (d + gap))) degrees, where d is the
    energy range of its buffer of levels. Levels far from all known ones need a count as well."""
    estimate, costs, n = point.estimate, Costs.of(point.space), job.crystal.n
    quartiles, width = estimate.quadrature.middle_half, estimate.bounds.width
    # A level's error is the square of its residual, so vectors take twice the digits.
    digits = 2 if job.needs_vectors or point.space.is_small_and_dense else 1
    rounds = math.log(n / point.tolerance**digits) / 2 / _GAIN_A_ROUND
    degree = seconds = largest = before = 0.0
    for first, last in stretches(indices := _likely_indices(job), n):
        is_inner, states = _is_inner(first, last, n), (first + last) / 2 * estimate.total / n
        seen = widest_gap(estimate.quadrature, states, states)
        seen = seen if estimate.resolves(seen) else seen.scaled(0)
        gap = seen.width if is_inner else 4 * width
        # Half of the levels lie between the quartiles. A gap there crowds them, which slows a
        # small problem, whose levels are all resolved to the last digits.
        middle = quartiles.width - (
            seen.cut_to(quartiles).width if point.space.is_small_and_dense else 0
        )
        spacing = 2 * (middle if middle > 1e-6 * width else width) / n
        if is_inner and first - before > most_extra_levels(n):
            folds = expected_folds(max(gap, 4 * spacing) / width, 1 / n) + 2
            seconds += folds * costs.product_seconds(entries / costs.n**2 if gap else 1, dtype)
        size = min(1.5 * (last - first + 1) + (_BUFFER if gap else _BUFFER_IN_A_BAND), n)
        buffer = spacing * size / 2.5
        steps = _GAIN_A_ROUND * width / 2 / math.sqrt(buffer * (buffer + gap))
        steps = steps if size < 0.9 * n else 0
        sides = 2 if is_inner and gap else 1
        seconds += sides * rounds * costs.block_seconds(entries, steps, size)
        degree, largest, before = max(degree, rounds * steps), max(largest, size), last
    vectors = ARRAYS * largest + 4 * len(indices) * job.needs_vectors
    return Cost(seconds, 8 * costs.n * vectors / costs.ranks, degree)
