"""The exact kernel of a smearing on a few vectors, from the user's own H and S in float64:

    sum f(e) c c^T v = f(S^-1 H) S^-1 v

It is a Chebyshev series of higher accuracy than the solver's or, where that is cheaper, a sum over
LAPACK's eigenvectors.
"""

import math

import numpy as np

from ..chebyshev.series import MAX_DEGREE, Function, Interval, fit
from ..chebyshev.smearing import step_width
from ..choose import fits
from ..forecast import lapack_cost, vector_seconds
from ..linalg.basis import Basis
from ..linalg.sampling import probes_for
from ..linalg.vectors import Action, Composed, apply_series
from ..problem.filling import Filling
from ..problem.kernel import Claim
from ..problem.pencil import Pencil
from ..problem.space import SMALL
from .overlap_solver import overlap_solver

# The reference is this much better than the error that it has to resolve.
_REFERENCE = 0.02
# A series that takes less than this is taken whatever LAPACK would cost.
_QUICK_SECONDS = 0.3
# The series is applied to random vectors and to the worst columns. Often so is that of dP/dmu,
# which needs few digits and takes about a quarter as long.
_PASSES = 2.5
# A solve with a sparse S takes about this many products with vectors.
_SOLVE_PRODUCTS = 12
LABEL = "Measuring the error"


def check_seconds(pencil: Pencil, basis: Basis, filling: Filling, bounds: Interval) -> float:
    """Collective. About what the check of one spin will take, for a filling with a width."""
    error = _REFERENCE * pencil.space.run.tolerance
    degree = filling.smearing.degree(bounds, filling.smearing_width, error)
    by_lapack = lapack_cost(pencil.space, 1, pencil.overlap is not None, 0)
    return min(_series_seconds(pencil, basis, degree), by_lapack.seconds)


def _series_seconds(pencil: Pencil, basis: Basis, degree: float) -> float:
    solve = 0 if pencil.overlap is None else 1 if basis.is_exact else _SOLVE_PRODUCTS
    products = _PASSES * degree * (1 + solve) if degree < MAX_DEGREE else math.inf
    return products * vector_seconds(
        pencil.space, pencil.hamiltonians[0], probes_for(pencil.layout)
    )


class Reference:
    def __init__(
        self, pencil: Pencil, basis: Basis, spin: int, claim: Claim, allowed: float, masked: bool
    ) -> None:
        """`allowed` is the error to be resolved. A `masked` kernel may be far from exact."""
        space, level = pencil.space, claim.level
        self._pencil, self._h, self._level = pencil, pencil.hamiltonians[spin], level
        self._error = _REFERENCE * allowed
        # The bounds are those of the screened Hamiltonian, and this is the exact one.
        margin = (0.2 if masked else 0.01) * claim.bounds.width
        self._bounds = Interval(claim.bounds.low - margin, claim.bounds.high + margin)
        self._width = level.width or step_width(level.smearing, claim.resolution, self._error)
        seconds = _series_seconds(pencil, basis, self._degree(self._error))
        lapack = lapack_cost(space, 1, pencil.overlap is not None, 0)
        is_faster = seconds > max(_QUICK_SECONDS, lapack.seconds)
        self._basis, self._eigenbasis, self._passes = basis, None, 0.0
        self._steepness = max(1, self._bounds.width / (4 * claim.resolution))
        if (is_faster and fits(space.run, lapack.memory)) or (masked and space.size <= SMALL):
            s = pencil.overlap.rows if pencil.overlap else None
            self._eigenbasis = space.engine.eigh(self._h, s, basis.cholesky)

    def kernel(self) -> Action:
        """v -> P v"""
        return self._action(self._level.occupation, self._error)

    def change_with_mu(self, widths: float) -> Action:
        """v -> width * dP/dmu v, well enough for a mu that is off by so many `widths`."""
        level, step = self._level, self._width / 8
        above, below = (level.smearing.about(level.mu + k * step, self._width) for k in (1, -1))
        error = min(self._error / widths, 1e-3)
        return self._action(lambda e: 4 * (above(e) - below(e)), error)

    def _degree(self, error: float) -> float:
        return self._level.smearing.degree(self._bounds, self._width, error)

    def _action(self, function: Function, error: float) -> Action:
        if (eigenbasis := self._eigenbasis) is not None:
            values = function(eigenbasis.energies)
            return lambda vectors: eigenbasis.apply(values, vectors)
        series = fit(function, self._bounds, error, self._degree(error) / 2)
        solve = overlap_solver(self._basis, error / self._steepness)

        def step(vectors: np.ndarray) -> np.ndarray:
            self._pencil.space.run.progress(LABEL, min(self._passes / _PASSES, 0.99))
            self._passes += 1 / series.degree
            return solve(self._h @ vectors)

        operator = Composed(self._pencil.layout, step)
        return lambda vectors: apply_series(operator, series, solve(vectors))
