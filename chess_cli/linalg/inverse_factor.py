"""The factor of an ill-conditioned S: a sparse approximate factor Q, corrected by a series.

    Q S Q = I + E,      Z = Q (I + E)^-1/2

Niklasson, Phys. Rev. B 70, 193102 (2004).
"""

from functools import partial

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import DOUBLE, Matrix, Operator, Rows
from ..engine.shapes import HALF_BUNDLE
from ..errors import ToleranceError
from ..runtime.stages import Record, Stages
from .bounds import positive_bounds
from .expansion import expand
from .inverse_root import InverseRoot, root_series, tightened
from .lanczos import Lanczos

#: For an approximate factor, S may lack elements below this part of its lowest eigenvalue.
APPROXIMATE_THRESHOLD = 2e-3
# Newton and Schulz's iteration is screened at this part of the lowest eigenvalue, and at most at
# the second figure. With a looser threshold, what a crystal loses adds up in its smoothest state.
_NEWTON_SCREENING, _NEWTON_THRESHOLD = 5e-4, 2e-4
# The iteration ends when the lowest eigenvalue is this near 1.
_NEWTON_GOAL = 0.97
# The condition number that one approximate factor removes. Lower eigenvalues are left to the next.
_REMOVED_CONDITION = 5e3
# An approximate factor keeps the blocks above this part of its least eigenvalue. On real basis sets
# that leaves about half as many entries as S has, and Q S Q within about 0.3 of I.
_CUT = 0.016
# Below this condition number, Q S Q is finished by a series; above it, by another factor Q.
_NEAR_IDENTITY = 5.0


def approximate_factor(
    stages: Stages, s: Matrix, bounds: Interval, number: int, listed_in: list[Record]
) -> Matrix:
    """S^-1/2 to a few per cent.

    Newton and Schulz's iteration P = (3 a - a^3 S) / 2, S <- P S P, with Chen and Chow's scaling a.
    """
    engine, low, degree = stages.engine, max(bounds.low / bounds.high, 1 / _REMOVED_CONDITION), 0
    steps: list[tuple[float, float]] = []
    while not steps or low < _NEWTON_GOAL:
        a = (3 / (1 + low**0.5 + low)) ** 0.5
        low, degree = low * (1.5 * a - a**3 * low / 2) ** 2, 3 * degree + 1
        steps.append((a, low))

    def iterate() -> list[Matrix]:
        x, root = engine.combine([(1 / bounds.high, s)], 0), None
        for k, (a, low) in enumerate(steps):
            p = engine.combine([(-(a**3) / 2, x)], 0, 1.5 * a)
            with engine.part_of_progress(k / len(steps), (k + 0.3) / len(steps)):
                root = p if root is None else engine.product(root, p, _NEWTON_THRESHOLD)
            if low < _NEWTON_GOAL:
                with engine.part_of_progress((k + 0.3) / len(steps), (k + 1) / len(steps)):
                    x = engine.sandwich(p, x, min(_NEWTON_SCREENING * low, _NEWTON_THRESHOLD))
        assert root is not None
        scale = bounds.high**-0.5
        return [engine.combine([(scale * (2 / (1 + low)) ** 0.5, root)], _CUT * scale)]

    return stages.matrices(f"Rough S^-1/2, {number}", iterate, degree, listed_in=listed_in)[0]


def corrected_factor(
    stages: Stages,
    first: InverseRoot,
    rows: Rows,
    threshold: float,
    dtype: np.dtype,
    lanczos_factor: int,
    records: list[Record],
    is_inherited: bool,
) -> InverseRoot | None:
    """More approximate factors until Q S Q = I + E, formed accurately, and then a series in E.

    None if the `first` was inherited from an earlier S, and no longer suits this one.
    """
    engine, bounds = stages.engine, list(first.bounds)
    factors = [engine.cast(first.factors[0], DOUBLE)]
    s = engine.load(rows, tightened(threshold, bounds[0]) / 8, DOUBLE)

    def precondition(s: Matrix, threshold: float) -> list[Matrix]:
        return [engine.sandwich(factors[-1], s, threshold)]

    while True:
        # The lowest eigenvalue of what is left is about this, and errors count against it.
        least = min(_REMOVED_CONDITION * bounds[-1].low / bounds[-1].high, 1)
        name = f"Q S Q, {len(factors)}"
        (s,) = stages.matrices(name, partial(precondition, s, threshold * least), listed_in=records)
        coarse = engine.operator(s, APPROXIMATE_THRESHOLD * least / 10)
        bounds.append(Interval(*stages.remember(name, partial(_bounds, coarse, lanczos_factor))))
        before, now = (each.high / each.low for each in bounds[-2:])
        if now >= _NEAR_IDENTITY and is_inherited:
            return None
        if now < _NEAR_IDENTITY or now > before / 2:
            break
        factors.append(approximate_factor(stages, s, bounds[-1], len(factors) + 1, records))
    series, s = root_series(bounds[-1], 2 * threshold), engine.cast(s, dtype)

    def finish() -> list[Matrix]:
        return [
            expand(engine, s, bounds[-1], fill=1).evaluate(series, tightened(threshold, bounds[-1]))
        ]

    factors += stages.matrices("Series in Q S Q", finish, series.degree, listed_in=records)
    return InverseRoot(engine, factors, bounds, _REMOVED_CONDITION)


def _bounds(preconditioned: Operator, lanczos_factor: int) -> Interval:
    lanczos = Lanczos(preconditioned, count=HALF_BUNDLE)
    inner, outer = positive_bounds(lanczos, preconditioned.layout.n, lanczos_factor)
    if outer is None:
        raise ToleranceError("The approximate inverse factor of S is singular.")
    return Interval(max(outer.low - 0.03 * inner.low, 0.9 * inner.low), 1.04 * outer.high)
