"""The matrix M that a function is applied to, scaled to order 1.

An inverse can also do without the spread of the diagonal, since for any diagonal matrix D

    M^-1 = D (D M D)^-1 D

Making the diagonal of D M D even brings its condition number near the least that any D gives
(van der Sluis, Numer. Math. 14, 14 (1969)).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..chebyshev.series import Function, Interval
from ..engine.interface import Rows
from ..problem.inputs import Share
from ..problem.space import Space
from .scalar import ScalarFunction

# A diagonal whose elements lie within this factor is left alone.
_SPREAD = 4


@dataclass(frozen=True)
class Operand:
    """One spin's. `rows` is scale D M D / unit."""

    space: Space
    rows: Rows
    function: ScalarFunction
    scale: float
    unit: float
    #: All n elements of D, of which the largest is 1. None stands for the identity.
    equilibration: np.ndarray | None
    #: What keeps its stages apart from others in a checkpoint.
    part: str

    @classmethod
    def of(
        cls,
        space: Space,
        share: Share,
        function: ScalarFunction,
        scale: float,
        part: str,
        rounds: bool = True,
    ) -> "Operand":
        """Unless it `rounds`, M is only multiplied by powers of two, and keeps every digit."""
        rows, may_round = space.rows(share), rounds and space.engine.screens
        equilibration = _equilibration(rows, may_round) if function.exponent == -1 else None
        largest = (abs(scale) if rounds or not scale else 1) * rows.largest(equilibration)
        unit = 2.0 ** math.floor(math.log2(largest)) if largest else 1.0
        unit *= 1 if rounds or not largest else abs(scale)
        rows.rescale(scale / unit, equilibration)
        part += "" if equilibration is None else "Equilibrated: "
        return cls(space, rows, function, scale, unit, equilibration, part)

    @property
    def is_rounded(self) -> bool:
        """Whether equilibration has changed the last digits of M."""
        return self.equilibration is not None and self.space.engine.screens

    def f(self, size: float = 1) -> Function:
        """The function of the eigenvalues of `rows`, over `size`."""
        return self.function.scaled(self.unit, size)

    def f_of_one(self, size: float = 1) -> float:
        """For a power, the factor between the plain power of `rows` and `f(size)`."""
        return float(self.f(size)(np.ones(1))[0])

    def users_bounds(self, bounds: Interval) -> list[float]:
        """An interval that encloses the spectrum of M, from one that encloses that of `rows`."""
        ends = self.unit * np.array(bounds) / (self.scale or 1)
        if self.equilibration is not None:
            # By Ostrowski's theorem, D^-1 multiplies each eigenvalue by 1 to max(D^-2).
            ends = np.append(ends, ends / self.equilibration.min() ** 2)
        return [ends.min(), ends.max()]


def _equilibration(rows: Rows, may_round: bool) -> np.ndarray | None:
    """Collective. D, if the diagonal is uneven and dominates as that of a definite matrix does."""
    diagonal = np.abs(rows.layout.whole(rows.diagonal()))
    if not 0 < _SPREAD * diagonal.min() < diagonal.max():
        return None
    exponents = (np.log2(diagonal.min()) - np.log2(diagonal)) / 2
    # Powers of two round nothing. They may double the degree, which costs little if all is full.
    equilibration = 2.0 ** (exponents if may_round else np.round(exponents))
    dominates = rows.largest(equilibration) < 2 * (diagonal * equilibration**2).max()
    return equilibration if dominates else None
