"""The states above a gap, by Chebyshev filtering of a block of just that many vectors:

    Y <- T_d(2 X / a - 1) Y

The polynomial is at most 1 on [0, a], below the gap, and grows as fast as any can above it.
Zhou, Saad, Tiago and Chelikowsky, J. Comput. Phys. 219, 172 (2006).
"""

import math

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import SINGLE, Engine, Matrix, Operator
from ..engine.shapes import HALF_BUNDLE
from .lanczos import Lanczos, ritz_range
from .vectors import Composed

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
    operator, plan = engine.operator(x, 0), _Filter(gap, x.dtype, error)
    if start is not None and start.shape[1] == count:
        block = _converged(engine, operator, plan, start.astype(x.dtype))
        if block is not None:
            return block
    # A state that has crossed the gap may be missing from the guess altogether.
    block = engine.layout.random_vectors(count, seed=0).astype(x.dtype)
    # A random block's weakest direction has a part of 1 / sqrt(count) in the wanted space.
    block = plan.apply(engine, operator, block, plan.degrees(math.sqrt(count + 1))[0])
    return _converged(engine, operator, plan, block)


def filter_products(
    gap: Interval, count: int, n: int, error: float, start_error: float | None = None
) -> float:
    """The cost of `filter_subspace` in float32, in units of one square of an n x n matrix."""
    plan, part = _Filter(gap, SINGLE, error), count / n
    degrees = plan.degrees(start_error or math.sqrt(count + 1))
    # Orthonormalising takes 2 n count^2 operations, at about half of a product's rate.
    return sum(degrees) * 2 * part + (len(degrees) + 1) * (4 * part**2 + 5 * part**3)


class _Filter:
    """The degrees of the runs of the filter. The block is orthonormalised after each."""

    def __init__(self, gap: Interval, dtype: np.dtype, error: float) -> None:
        self.gap, self._rounding = gap, _ROUNDING * float(np.finfo(dtype).eps)
        #: A residual over this is the error of a vector.
        self.separation = gap.high - gap.low / 2
        self.goal = max(error, self._rounding / self.separation)
        #: After its planned degree, a block may be as near as rounding lets it come.
        self.accepted = max(error, _ROUNDING_VARIES * self._rounding / self.separation)
        self._edge = max(gap.low, _NARROWEST * gap.high)
        # The logarithm of the gain in one degree, for the lowest and the highest wanted state.
        self._rate, fast = (math.acosh(2 * top / self._edge - 1) for top in (gap.high, 1))
        spread = _SPREAD if dtype == SINGLE else _SPREAD_IN_FLOAT64
        longest = min(spread / max(fast - self._rate, 1e-9), _MOST_GROWTH / fast)
        self._longest = max(int(longest), 1)

    def degrees(self, off: float) -> list[int]:
        """The runs for a block with this error, the shortest last."""
        each = math.log(math.cosh(self._longest * self._rate))
        full, rest = divmod(math.log(max(off / self.goal, 1)), each)
        last = math.ceil(math.acosh(math.exp(rest)) / self._rate)
        return [self._longest] * int(full) + [max(last, 1)]

    def apply(self, engine: Engine, x: Operator, block: np.ndarray, degree: int) -> np.ndarray:
        """T_degree(2 x / edge - 1) block, in the precision of the block, which is overwritten."""
        previous, flop = np.empty_like(block), 2 * engine.layout.n**2 * block.shape[1] * degree
        with engine.part_of_progress(0, 0), engine.counted(flop):
            for k in range(degree):
                factor = 2 if k else 1
                x.multiply(block, 2 * factor / self._edge, -1 if k else 0, previous, -factor)
                previous, block = block, previous
        return block


def _converged(engine: Engine, x: Operator, plan: _Filter, start: np.ndarray) -> np.ndarray | None:
    """Filter until the measured error is small; None if that fails."""
    # Twice the degree for this error is enough for the unluckiest random block.
    done, allowed = 0, 2 * sum(plan.degrees(engine.layout.n * math.sqrt(start.shape[1] + 1)))
    block, enough = engine.orthonormalise(start), plan.goal
    del start
    while block is not None and done <= allowed:
        off = _residual(x, block) / plan.separation
        if off <= enough:
            return None if _has_wrong_states(x, plan.gap, block) else block
        degrees = plan.degrees(off)
        engine.progress(done / (done + sum(degrees)))
        block = engine.orthonormalise(plan.apply(engine, x, block, degrees[0]))
        done += degrees[0]
        enough = plan.accepted if len(degrees) == 1 else plan.goal
    return None


def _inside(x: Operator, block: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The part of the vectors in the block's span."""
    return block @ x.layout.comm.sum(vectors.astype(block.dtype).T @ block).T


def _residual(x: Operator, block: np.ndarray) -> float:
    """The longest row of the part of X Y outside the span of Y, from a few mixtures of Y."""
    mix = np.random.default_rng(0).standard_normal((block.shape[1], HALF_BUNDLE))
    residual = x @ (block @ mix.astype(block.dtype))
    for _ in range(2):  # The block is orthonormal only to rounding.
        residual = residual - _inside(x, block, residual)
    return math.sqrt(x.layout.comm.max(float(np.mean(residual**2, axis=1).max(initial=0))))


def _has_wrong_states(x: Operator, gap: Interval, block: np.ndarray) -> bool:
    """Whether a state above the gap lies outside the block's span, or one below it inside.

    With the block's projector P, those are the positive eigenvalues of (1 - 2 P) (X - gap.centre).
    """

    def mirrored(vectors: np.ndarray) -> np.ndarray:
        shifted = x @ vectors - gap.centre * vectors
        return shifted - 2 * _inside(x, block, shifted)

    # A state has a part of 1 / sqrt(n) in a random vector, and then outgrows all the rest tenfold.
    steps = math.ceil(math.acosh(10 * math.sqrt(x.layout.n)) / math.acosh(1 + 2 * gap.width))
    lanczos = Lanczos(Composed(x.layout, mirrored), seed=1, count=HALF_BUNDLE)
    return ritz_range([lanczos], steps + 1).high > 0
