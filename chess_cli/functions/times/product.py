"""One spin's f(M) V before it is computed: its vectors, and the bounds of the spectrum.

By Gershgorin's theorem, every eigenvalue is within sum_(j != i) |M_ij| of some M_ii. That takes one
pass over M, and is certain. Lanczos is used where those bounds are too wide.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ...chebyshev.series import DegreeTooHigh, Interval
from ...engine.shapes import HALF_BUNDLE
from ...errors import InputError
from ...linalg.bounds import MARGIN, SINGULAR, padded, steps_for_bounds
from ...linalg.lanczos import Lanczos
from ..job import Spin
from ..operand import Operand
from ..support import Support
from .columns import Columns

# Bounds by Lanczos, with their check, take as long as about this many terms of a series.
_SHORT_SERIES = 200
# A longer series is first compared with that on the Ritz range of a few Lanczos steps: one for so
# many of its terms, up to a limit. It is taken unless it is several times longer.
_TERMS_A_STEP, _MOST_STEPS, _LONGER = 16, 400, 4
# Rounding grows with the largest |f| within the bounds. So the margins beyond the spectrum are
# narrowed until they raise that by less than this, or Lanczos has had so many times its steps.
_MOST_GROWTH, _MOST_CARE = 30, 64


class Product:
    """f(M) V for one spin, as D f(D M D) D V with the operand's equilibration D."""

    def __init__(self, spin: Spin, columns: Columns) -> None:
        self._spin, self.columns, self._searched = spin, columns, dict[int, Support]()
        #: The least ratio of a result's largest element to its vector's that an attempt has shown.
        self.gain = np.inf

    @property
    def operand(self) -> Operand:
        return self._spin.operand

    def times_d(self, block: np.ndarray) -> np.ndarray:
        d = self.operand.equilibration
        return block if d is None else block * d[self.operand.rows.layout.own, None]

    @cached_property
    def start(self) -> np.ndarray:
        """D V"""
        return self.times_d(self.columns.block)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The largest element of each vector of `start`."""
        return self.columns.largest(self.start)

    @cached_property
    def norms(self) -> np.ndarray:
        return self.columns.norms(self.start)

    @cached_property
    def _discs(self) -> Interval:
        rows = self.operand.rows
        diagonal, magnitudes = rows.diagonal(), rows.local()
        np.abs(magnitudes.data, out=magnitudes.data)
        radii = magnitudes @ np.ones(rows.layout.n) - np.abs(diagonal)
        ends = [np.max(radii + side * diagonal, initial=-np.inf) for side in (-1, 1)]
        below, above = rows.layout.comm.max(np.array(ends))
        discs = Interval(-below, above)
        return discs if discs.width > 1e-6 else padded(discs)

    @cached_property
    def certain(self) -> Support | None:
        """Gershgorin's bounds, if the function is smooth on them and its series not too long."""
        operand = self.operand
        if not operand.space.engine.screens:  # Then M is small, or has full rows and wide discs.
            return None
        with operand.space.run.timed("bounds"), suppress(DegreeTooHigh, InputError):
            discs = self._discs
            if operand.function.is_singular_at_zero and discs.low <= SINGULAR * abs(discs.high):
                return None
            if (degree := self._degree(discs)) > _SHORT_SERIES:
                steps = min(degree // _TERMS_A_STEP, _MOST_STEPS)
                inner = Lanczos(operand.rows, count=HALF_BUNDLE).extend(steps).extremes()
                if degree > _LONGER * self._degree(inner):
                    return None
            return Support(discs, discs)
        return None

    def _degree(self, bounds: Interval) -> int:
        operand = self.operand
        size, error = self._highest(bounds) or 1, operand.space.run.tolerance
        return operand.function.series(operand.unit, size, bounds, None, error).degree

    def _highest(self, bounds: Interval) -> float:
        return float(np.abs(self.operand.f()(np.append(bounds.nodes(257), bounds))).max())

    def searched(self, more: int) -> Support:
        """By Lanczos, with `more` times its usual steps."""
        if more not in self._searched:
            support, operand = self._spin.support(more), self.operand
            if not operand.function.is_singular_at_zero:
                with operand.space.run.timed("bounds"):
                    support = self._narrowed(support, more)
            self._searched[more] = support
        return self._searched[more]

    def _narrowed(self, support: Support, more: int) -> Support:
        """The margin that Lanczos needs falls with the square of its steps."""
        operand, (inner, bounds, _) = self.operand, support
        if operand.space.engine.screens:
            bounds = bounds.cut_to(self._discs)
        lanczos, care = None, 1
        while care < _MOST_CARE and inner.width > 1e-6:
            is_finite = operand.function.is_finite_on(bounds, operand.unit)
            if is_finite and self._highest(bounds) / _MOST_GROWTH <= self._highest(inner):
                break
            lanczos, care = lanczos or Lanczos(operand.rows, count=HALF_BUNDLE), 2 * care
            inner = lanczos.extend(steps_for_bounds(operand.space.size, care * more)).extremes()
            bounds = inner.scaled(1 + 2 * MARGIN / care**2).cut_to(bounds)
        return Support(inner, bounds)
