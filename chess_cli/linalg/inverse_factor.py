"""Factors of S^-1 from polynomials, stage by stage.

One is the paper's S^-1/2. The other corrects a sparse approximate inverse factor Q by a series, as
in Niklasson, Phys. Rev. B 70, 193102 (2004):

    Q S Q = I + E,      Z = Q (I + E)^-1/2
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..chebyshev.series import Interval, Series
from ..engine.interface import DOUBLE, Engine, Matrix, Operator, Rows
from ..engine.shapes import HALF_BUNDLE
from ..errors import ToleranceError
from ..runtime.stages import Record, Stages
from .bounds import positive_bounds
from .expansion import expand
from .inverse_root import (
    REMOVED_CONDITION,
    InverseRoot,
    Step,
    approximate_root,
    root_series,
    series_near_identity,
    tightening,
)
from .lanczos import Lanczos
from .sampling import measure

#: For an approximate factor, S may lack elements below this part of its lowest eigenvalue.
APPROXIMATE_THRESHOLD = 2e-3
# An approximate factor keeps the blocks above this part of its least eigenvalue. On real basis sets
# that leaves about half as many entries as S has, and Q S Q within about 0.3 of I.
_CUT = 0.016
# Below this condition number, Q S Q is finished by a series; above it, by another factor Q.
_NEAR_IDENTITY = 5.0
# In thresholds: the measured error of R (Q S Q) R that passes, and that which a repeat aims at.
_PASSING_ERROR, _AIMED_ERROR = 30, 10
# Above this many operations a column a repeat is expensive, and has to be clearly needed.
_CHEAP_WORK = 2e7


def symmetric_root(
    stages: Stages,
    s: Matrix,
    steps: list[Step],
    threshold: float,
    mask: Matrix | None = None,
    listed_in: list[Record] | None = None,
) -> InverseRoot:
    """S^-1/2 as the product of the planned polynomials, each a stage."""
    engine, factors = stages.engine, []
    for number, step in enumerate(steps, 1):
        last, own = number == len(steps), step.threshold(threshold)

        def compute(s: Matrix = s, step: Step = step, own: float = own) -> list[Matrix]:
            q = expand(engine, s, step.series.interval, mask).evaluate(step.series, own)
            return [q] if step is steps[-1] else [q, engine.sandwich(q, s, own)]

        name, degree = f"Squeeze {number}", 2 * step.series.degree + 1
        if last:
            name, degree = "S^-1/2", step.series.degree
        made = stages.matrices(name, compute, degree, listed_in=listed_in)
        factors.append(made[0])
        s = made[-1]
    return InverseRoot(engine, factors, [step.series.interval for step in steps])


def approximate_factor(
    stages: Stages, s: Matrix, bounds: Interval, number: int, listed_in: list[Record]
) -> Matrix:
    degrees = [1]

    def compute() -> list[Matrix]:
        root, degrees[0] = approximate_root(stages.engine, s, bounds, _CUT)
        return [root]

    (root,) = stages.matrices(f"Rough S^-1/2, {number}", compute, listed_in=listed_in)
    listed_in[-1]["degree"] = degrees[0]
    return root


@dataclass(frozen=True)
class Correction:
    """Approximate factors until Q S Q = I + E, formed accurately, and then a series in E."""

    stages: Stages
    records: list[Record]
    lanczos_factor: int
    #: Whether the first factor was made for an earlier S.
    inherited: bool

    def of(
        self, first: Matrix, rows: Rows, ends: Interval, threshold: float, dtype: np.dtype
    ) -> InverseRoot | None:
        """`ends` bound the spectrum of S. None if an inherited factor no longer suits it."""
        stages, engine = self.stages, self.stages.engine
        factors, bounds = [engine.cast(first, DOUBLE)], [ends]
        s = engine.load(rows, threshold * tightening(ends.high / ends.low) / 8, DOUBLE)
        while True:
            # The lowest eigenvalue of what is left is about this, and errors count against it.
            least = min(REMOVED_CONDITION * bounds[-1].low / bounds[-1].high, 1)

            def precondition(s: Matrix = s, least: float = least) -> list[Matrix]:
                return [engine.sandwich(factors[-1], s, threshold * least)]

            name = f"Q S Q, {len(factors)}"
            (s,) = stages.matrices(name, precondition, listed_in=self.records)
            coarse = engine.operator(s, APPROXIMATE_THRESHOLD * least / 10)
            bounds.append(Interval(*stages.remember(name, partial(self._bounds_of, coarse))))
            before, now = (each.high / each.low for each in bounds[-2:])
            if now < _NEAR_IDENTITY or (now > before / 2 and not self.inherited):
                break
            if self.inherited:
                return None
            factors.append(
                approximate_factor(stages, s, bounds[-1], len(factors) + 1, self.records)
            )
        series, s = root_series(bounds[-1], 2 * threshold), engine.cast(s, dtype)

        def finish() -> list[Matrix]:
            if now < _NEAR_IDENTITY:
                return [_root_near_identity(engine, s, series, threshold)]
            return [
                expand(engine, s, series.interval).evaluate(series, threshold * tightening(now))
            ]

        factors += stages.matrices("Series in Q S Q", finish, series.degree, listed_in=self.records)
        return InverseRoot(engine, factors, bounds, approximate=True)

    def _bounds_of(self, preconditioned: Operator) -> Interval:
        lanczos = Lanczos(preconditioned, count=HALF_BUNDLE)
        inner, outer = positive_bounds(lanczos, preconditioned.layout.n, self.lanczos_factor)
        if outer is None:
            raise ToleranceError("The approximate inverse factor of S is singular.")
        return Interval(max(outer.low - 0.03 * inner.low, 0.9 * inner.low), 1.04 * outer.high)


def _root_near_identity(engine: Engine, s: Matrix, series: Series, threshold: float) -> Matrix:
    """In a crystal, what is screened away may add up with one sign. Find that out now."""
    before = engine.flop
    root = series_near_identity(engine, s, series, threshold)
    work = engine.layout.comm.sum(engine.flop - before) / engine.layout.n
    unit = threshold * max(work / _CHEAP_WORK, 1)
    # Each less the identity, beside which sums in float32 would lose their small terms.
    r, e = (engine.operator(engine.combine([(1, m)], 0, -1), unit) for m in (root, s))

    def defect(vectors: np.ndarray) -> np.ndarray:
        change = r @ vectors
        change += e @ (vectors + change)
        return change + r @ (vectors + change)

    error = measure(engine.layout, defect, HALF_BUNDLE).largest
    if error <= _PASSING_ERROR * unit:
        return root
    del root
    return series_near_identity(engine, s, series, threshold**2 * _AIMED_ERROR / error)
