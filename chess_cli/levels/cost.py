"""What the Chebyshev ways to the levels will take: before any look at the spectrum, and after."""

import math
from collections.abc import Sequence

import numpy as np

from .. import forecast
from ..chebyshev.series import Interval
from ..chebyshev.smearing import ERF
from ..engine.interface import DOUBLE, SINGLE
from ..engine.shapes import PANEL
from ..forecast import Costs, Prediction
from ..linalg.basis import ILL_CONDITIONED, Basis
from ..linalg.estimate import SpectralEstimate
from ..linalg.purification import expected_folds
from ..problem.inputs import Inputs
from ..problem.pencil import Pencil
from ..problem.space import SMALL
from ..runtime.run import Run
from .filter import MOST_LEVELS, WIDE, reach_in_states, stretches
from .half_occupation import count_series
from .moments import in_strides
from .selection import REFINED, Request
from .subspace import ARRAYS

# Operations a column in making A and counting: at least this many times n^2 on full matrices, and
# else the square of the inputs' entries a column times the second figure, up to the third.
_DENSE_JOB, _BLOCK_JOB, _MOST_BLOCK_JOB = 30, 1500, 2e9
# Without a count it is this many times less; in an ill-conditioned basis, this many times more.
_WITHOUT_A_COUNT, _IN_A_REAL_BASIS = 4, 2
# A small problem in such a basis is done in float64, with S^-1/2, in about this many times n^3.
_SMALL_JOB = 800
# The default width of half occupation, in parts of the spectrum's. It is half of the paper's.
_WIDTH = 1 / 3000
# Lanczos steps of the look, and the part of S's lowest eigenvalue that H may lack in it.
_STEPS, _LOOK_THRESHOLD = 40, 1e-4
# About the threshold of an exact count.
_COUNT_THRESHOLD = 5e-4
# The products that S^-1/2 and Z^T H Z take, and the entries of that over those of H.
_ROOT_PRODUCTS, _FILL_IN, _FILL_IN_A_REAL_BASIS = 3, 2, 6
# A filter's block holds this many vectors besides the wanted ones: beside a gap, and in a band.
_BUFFER, _BUFFER_IN_A_BAND = 32, 200
# The logarithm of what a filter gains in a round.
_GAIN_A_ROUND = 3


def _is_inner(first: int, last: int, n: int) -> bool:
    return min(first, n - last) > reach_in_states(n) or last - first > MOST_LEVELS / 2


def least_seconds(run: Run, inputs: Inputs, request: Request, basis: Basis | None = None) -> float:
    """From the inputs' sparsity alone."""
    n, a_column = inputs.size, max(inputs.entries) * inputs.copies / inputs.n
    if not inputs.overlaps:
        return 0.0
    if n <= SMALL:
        flop = _SMALL_JOB * n**3 if basis and basis.condition > ILL_CONDITIONED else 0.0
        return len(inputs.channels) * flop / forecast.rates(run).float64
    flop = n * min(_DENSE_JOB * n * n, _BLOCK_JOB * a_column**2, _MOST_BLOCK_JOB)
    inner = (_is_inner(*each, inputs.n) for each in stretches(request.likely_indices, inputs.n))
    flop /= 1 if request.interval or any(inner) else _WITHOUT_A_COUNT
    flop *= _IN_A_REAL_BASIS if basis and basis.starts_rough else 1
    return len(inputs.channels) * flop / forecast.rates(run).float32


class Look:
    """A few Lanczos steps on a rough A, and what they let one expect."""

    def __init__(self, pencil: Pencil, basis: Basis, request: Request) -> None:
        self._pencil, self._basis, self._request, space = pencil, basis, request, pencil.space
        threshold = _LOOK_THRESHOLD / space.size**0.5
        preview = SpectralEstimate.of_pencil(pencil, basis, _STEPS, threshold=threshold)
        self._quadrature, self._costs = preview.quadrature, Costs.of(space)
        self._bounds = bounds = preview.bounds
        self._fill = preview.fill(ERF.about(bounds.centre, bounds.width / 16), _COUNT_THRESHOLD)
        self._dtype = DOUBLE if space.exact else SINGLE
        self._entries = space.size**2
        if space.engine.screens:
            fill_in = (
                _FILL_IN_A_REAL_BASIS if basis.starts_rough else _FILL_IN if basis.overlap else 1
            )
            entries = fill_in * space.run.comm.sum(pencil.hamiltonians[0].entries)
            self._entries = min(entries, self._entries)
        #: That of half occupation, in the user's units.
        self.width: float = request.width or space.stages.remember(
            "Width", lambda: _WIDTH * bounds.width * pencil.energy_unit
        )

    @property
    def indices(self) -> Sequence[int]:
        """About those that are wanted."""
        if not self._request.interval:
            return self._request.likely_indices
        n, quadrature = self._pencil.space.n, self._quadrature
        below = (Interval(-math.inf, self._pencil.from_user(end)) for end in self._request.interval)
        low, high = (
            round(n * quadrature.weight(each) / quadrature.weights.sum()) for each in below
        )
        return range(max(low, 1), min(high + 1, n) + 1)

    def prediction(self, inputs: Inputs) -> Prediction:
        costs, spins, basis = self._costs, len(inputs.channels), self._basis
        degree, seconds, held = self._moments() if self._request.by_moments else self._filters()
        if basis.overlap:
            dtype = DOUBLE if basis.is_exact else self._dtype
            seconds += _ROOT_PRODUCTS * costs.product_seconds(self._fill, dtype)
        seconds = spins * seconds + costs.handling_seconds(sum(inputs.entries), 0)
        held += (3 + spins) * costs.matrix_bytes(self._fill, self._dtype)
        held += 24 * self._entries / costs.ranks * costs.screens
        return forecast.chebyshev_prediction(costs, "series", degree, seconds, held)

    def _moments(self) -> tuple[float, float, float]:
        """The degree, the seconds and the bytes for one spin."""
        space, costs = self._pencil.space, self._costs
        degree = count_series(self._bounds, self.width / self._pencil.energy_unit, space.n).degree
        if not in_strides(space, degree):  # The recurrence is four times as fast as on vectors.
            return (
                degree,
                costs.block_seconds(self._entries, degree * space.size / PANEL / 4, PANEL),
                0,
            )
        seconds = 2 * math.sqrt(degree) * costs.product_seconds(1, DOUBLE) * (1 + costs.screens)
        return degree, seconds, min(math.sqrt(2 * degree), 30) * costs.matrix_bytes(1, DOUBLE)

    def _filters(self) -> tuple[float, float, float]:
        """The same for windows and counts. A filter gains a factor of e in the degree
        width / 2 sqrt(d (d + gap)), where d is the range of its buffer of levels."""
        space, costs, width, quadrature = (
            self._pencil.space,
            self._costs,
            self._bounds.width,
            self._quadrature,
        )
        n, total, vectors = space.n, quadrature.weights.sum(), self._request.vectors
        middle = quadrature.quantile(0.75 * total) - quadrature.quantile(0.25 * total)
        spacing = 2 * (middle if middle > 1e-9 * width else width) / n
        tolerance = min(space.run.tolerance, REFINED if space.exact else 1)
        gain = math.log(n / tolerance ** (1 + (vectors or space.exact))) / 2
        degree = seconds = largest = before = 0.0
        for first, last in stretches(self.indices, n):
            gap = self._gap(first, last) if _is_inner(first, last, n) else 4 * width
            if gap < width and first - before > reach_in_states(n):
                folds = expected_folds(max(gap, 4 * spacing) / width, 1 / n) + 2
                seconds += folds * costs.product_seconds(self._fill if gap else 1, self._dtype)
            size = min(1.5 * (last - first + 1) + (_BUFFER if gap else _BUFFER_IN_A_BAND), n)
            buffer = spacing * size / 2.5
            a_round = (
                _GAIN_A_ROUND * width / 2 / math.sqrt(buffer * (buffer + gap)) * (size < 0.9 * n)
            )
            rounds = gain / _GAIN_A_ROUND
            sides = 2 if 0 < gap < width else 1
            seconds += sides * rounds * costs.block_seconds(self._entries, a_round, size)
            degree, largest, before = max(degree, rounds * a_round), max(largest, size), last
        held = ARRAYS * largest + 4 * len(self.indices) * vectors
        return degree, seconds, 8 * costs.n * held / costs.ranks

    def _gap(self, first: int, last: int) -> float:
        """The width of a wide gap among these levels, or 0."""
        bounds, quadrature = self._bounds, self._quadrature
        states = (first + last) / 2 * quadrature.weights.sum() / self._pencil.space.n
        seen = quadrature.widest(quadrature.around_count(states), 0.3).cut_to(bounds)
        resolved = bounds.angle(seen.low) - bounds.angle(seen.high) > np.pi / _STEPS
        return seen.width if resolved and seen.width > WIDE * bounds.width else 0.0
