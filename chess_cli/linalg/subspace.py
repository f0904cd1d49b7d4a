"""The states above a gap, by Chebyshev filtering of a block of just that many vectors:

    Y <- T_d(2 X / a - 1) Y

The polynomial is at most 1 on [0, a], below the gap, and grows as fast as any can above it.
Zhou, Saad, Tiago and Chelikowsky, J. Comput. Phys. 219, 172 (2006).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import SINGLE, Engine, Matrix, Operator
from .vectors import Action

# Products with up to this many vectors cost no more than reading the matrix.
_PROBES = 8
# Rounding may put levels this far below 0, as a part of the gap's top, so the filter covers them.
_NARROWEST = 1e-4
# A run between two orthonormalisations may favour the highest state over the lowest by e to this
# power. Rounding in the weak states grows by as much, so float32 can afford little.
_SPREAD, _SPREAD_IN_FLOAT64 = 4.5, 8.0
# The logarithm of the growth in one run, whose square must fit float32.
_MOST_GROWTH = 30.0
# The residual of an exact basis, in units of the precision's epsilon; and how many times more that
# may be, with the size and the order of the sums.
_ROUNDING, _ROUNDING_VARIES = 4, 3


class _Filter(NamedTuple):
    #: The top of the damped interval.
    edge: float
    #: The logarithm of the gain in one degree, for the lowest state above the gap.
    rate: float
    #: The highest degree of one run.
    longest: int

    @classmethod
    def of(cls, gap: Interval, dtype: np.dtype) -> "_Filter":
        edge = max(gap.low, _NARROWEST * gap.high)
        slow, fast = (math.acosh(2 * top / edge - 1) for top in (gap.high, max(gap.high, 1)))
        spread = _SPREAD if dtype == SINGLE else _SPREAD_IN_FLOAT64
        longest = min(spread / max(fast - slow, 1e-9), _MOST_GROWTH / fast)
        return cls(edge, slow, max(int(longest), 1))

    def degrees(self, gain: float) -> list[int]:
        """Runs that shrink an error by this factor, the shortest last."""
        if gain <= 1:
            return []
        each = math.log(math.cosh(self.longest * self.rate))
        full, rest = divmod(math.log(gain), each)
        last = math.ceil(math.acosh(math.exp(rest)) / self.rate)
        return [self.longest] * int(full) + [max(last, 1)]

    def cold_degrees(self, count: int, error: float, dtype: np.dtype) -> list[int]:
        """From a random block. Its projection is as ill-conditioned as it has vectors, which
        magnifies the rounding of the first run, so a longer one would gain nothing."""
        off, reach = _random_error(count), _ROUNDING * float(np.finfo(dtype).eps) * count
        if reach <= error or off <= reach:
            return self.degrees(off / error)
        first = self.degrees(off / reach)[0]
        return [first, *self.degrees(max(off / math.cosh(first * self.rate), reach) / error)]

    def apply(self, x: Operator, block: np.ndarray, degree: int) -> np.ndarray:
        """T_degree(2 x / edge - 1) block. The block is overwritten."""
        previous, current = np.empty_like(block), block
        for k in range(degree):
            factor = 2 if k else 1
            x.multiply(current, 2 * factor / self.edge, -1 if k else 0, previous, -factor)
            previous, current = current, previous
        return current


def filter_subspace(
    engine: Engine,
    x: Matrix,
    gap: Interval,
    count: int,
    error: float,
    start: np.ndarray | None = None,
) -> np.ndarray | None:
    """An orthonormal basis of the `count` eigenvectors above the gap, for a spectrum in [0, 1].

    Each column of its projector is off by about `error` in length, or by x's rounding over the gap.
    `start` is a guess, such as the last step's basis; it need not be orthonormal.
    The result is None if the matrix does not have that many states above that gap.
    """
    operator, plan = engine.operator(x, 0), _Filter.of(gap, x.dtype)
    converge = partial(_converge, engine, operator, gap, plan, error)
    if start is not None and start.shape[1] == count:
        block = engine.orthonormalise(start.astype(x.dtype, copy=False))
        if block is not None and (block := converge(block, cold=False)) is not None:
            return block
    # A state that has crossed the gap may be missing from the guess altogether.
    return converge(engine.layout.random_vectors(count, seed=0).astype(x.dtype), cold=True)


def filter_products(
    gap: Interval,
    count: int,
    n: int,
    error: float,
    start_error: float = 1,
) -> float:
    """The cost of `filter_subspace` in float32, in units of one square of an n x n matrix."""
    if not 0 <= gap.low < gap.high:
        return math.inf
    plan, part, error = _Filter.of(gap, SINGLE), count / n, max(error, _floor(gap, SINGLE))
    cold = start_error >= 1
    degrees = plan.cold_degrees(count, error, SINGLE) if cold else plan.degrees(start_error / error)
    # Orthonormalising takes 2 n count^2 operations, at about half of a product's rate.
    return sum(degrees) * 2 * part + (len(degrees) + 1) * (4 * part**2 + 5 * part**3)


def _random_error(count: int) -> float:
    """What a random block's error extrapolates back to: its weakest direction has a part of only
    about 1 / sqrt(count) in the wanted space."""
    return math.sqrt(count + 1)


def _floor(gap: Interval, dtype: np.dtype) -> float:
    return _ROUNDING * float(np.finfo(dtype).eps) / (gap.high - gap.low / 2)


def _converge(
    engine: Engine,
    x: Operator,
    gap: Interval,
    plan: _Filter,
    error: float,
    block: np.ndarray,
    cold: bool,
) -> np.ndarray | None:
    """Filter until the measured error is small. The block is random if `cold`, or orthonormal."""
    n, count = engine.layout.n, block.shape[1]
    floor = _floor(gap, block.dtype)
    error = max(error, floor)
    # Twice a cold start's degree is enough for the unluckiest random block.
    allowed = 2 * sum(plan.degrees(_random_error(count) * n / error))
    if cold:
        degrees = plan.cold_degrees(count, error, block.dtype)
    elif math.isfinite(off := _distance(x, gap, block)):
        degrees = plan.degrees(off / error)
    else:
        return None
    is_orthonormal, done = not cold, 0
    while degrees:
        if done > allowed:
            return None
        with engine.part_of_progress(0, 0), engine.counted(2 * n**2 * count * degrees[0]):
            block = plan.apply(x, block, degrees[0])
        is_orthonormal = len(degrees) == 1  # Before the last run, well conditioned is enough.
        filtered = engine.orthonormalise(block, roughly=not is_orthonormal)
        if filtered is None or not math.isfinite(off := _distance(x, gap, filtered)):
            return None
        block, done = filtered, done + degrees[0]
        engine.progress(done / (done + sum(degrees[1:])))
        # After its planned degree, the block may be as near as rounding lets it come.
        if is_orthonormal and off <= max(error, _ROUNDING_VARIES * floor):
            break
        degrees = plan.degrees(off / error)
    basis = block if is_orthonormal else engine.orthonormalise(block)
    return None if basis is None or _has_wrong_states(x, gap, plan, basis) else basis


def _outside(x: Operator, block: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The part of the vectors outside the block's span. Twice, as it may not be orthonormal."""
    for _ in range(2):
        vectors = vectors - block @ x.layout.comm.sum(vectors.T @ block).T
    return vectors


def _distance(x: Operator, gap: Interval, block: np.ndarray) -> float:
    """The largest error of a column of the projector, from the residuals of a few mixtures."""
    mix = np.random.default_rng(0).standard_normal((block.shape[1], _PROBES))
    mix = mix.astype(block.dtype)
    residual = _outside(x, block, x @ (block @ mix))
    largest = x.layout.comm.max(float(np.mean(residual**2, axis=1).max(initial=0)))
    return math.sqrt(largest) / (gap.high - gap.low / 2)


def _has_wrong_states(x: Operator, gap: Interval, plan: _Filter, block: np.ndarray) -> bool:
    """Whether a state above the gap lies outside the block's span, or one below it inside."""

    def inside(vectors: np.ndarray) -> np.ndarray:
        return block @ x.layout.comm.sum(vectors.T @ block).T

    start = x.layout.random_vectors(_PROBES, seed=1).astype(block.dtype)
    upper = Interval(gap.high, max(1, gap.high) + _NARROWEST)
    outside = partial(_outside, x, block)
    lacks_one = _grows(x, Interval(0, plan.edge), gap.high, outside, start)
    return lacks_one or _grows(x, upper, gap.low, inside, start)


def _grows(
    x: Operator, damped: Interval, nearest: float, project: Action, start: np.ndarray
) -> bool:
    """Whether the projection has a state outside `damped`, as far off as `nearest` or further."""
    layout, current = x.layout, project(start)
    previous = np.empty_like(current)
    rate = math.acosh(abs(nearest - damped.centre) / damped.radius)
    # A state has a part of 1 / sqrt(n) in a random vector, and then outgrows all the rest tenfold.
    for k in range(math.ceil(math.acosh(10 * math.sqrt(layout.n)) / rate)):
        factor = (2 if k else 1) / damped.radius
        x.multiply(current, factor, -1 if k else 0, previous, -factor * damped.centre)
        previous, current = current, project(previous)
        if not layout.dots(current, current).mean() <= 9 * layout.n:
            return True
    return False
