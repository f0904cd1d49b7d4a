"""From a first look at the spectrum: the method for a function, and what it will take."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import choose, forecast
from ..chebyshev.series import DegreeTooHigh, Series, power_degree
from ..engine.interface import DOUBLE
from ..engine.table import ENGINES
from ..errors import InputError
from ..forecast import Costs, Prediction
from ..linalg import inverse_root
from ..linalg.estimate import FEW_STEPS, SpectralEstimate
from ..linalg.expansion import FULL
from ..problem.accuracy import Accuracy
from ..problem.inputs import Inputs
from ..problem.space import Space, engine_is_fixed
from .operand import Operand, Support
from .roots import RationalRoot

#: The exponents that `--method direct` has a way to.
DIRECT_EXPONENTS = (-1, -0.5, 0.5)
# A polynomial's own error, in thresholds; and that of a root, which no screening adds to.
_POLYNOMIAL_ERROR, _RATIONAL_ERROR = 2.0, 7.0
# Where nothing is screened, a look is needed only for the size of the result. How far it reaches
# takes the root of the condition number in steps, up to the second figure.
_SHORT_LOOK, _LONG_LOOK = 4, 60
# Moving to the dense engine starts the job again, so it has to be this many times faster.
_WORTH_MOVING = 1.3
# A step of the recurrence with a matrix as full as the result costs this many products, since the
# early steps are screened hard. Blocks hold this many times the input's entries.
_STEP_PRODUCTS, _BLOCK_PADDING = 1.5, 3.0
# The products of a squeeze, with its sandwich and the multiplying out.
_SQUEEZE_PRODUCTS = 10
# A step of a nested recurrence, which cannot use symmetry, in products.
_NESTED_STEP = 2.5


@dataclass(frozen=True)
class Look:
    operand: Operand
    support: Support
    #: About the least that the result's largest element is, and the fraction of its blocks.
    size: float
    fill: float

    @classmethod
    def at(cls, operand: Operand) -> "Look":
        space, support, f = operand.space, operand.support(), operand.f()

        def values(x: np.ndarray) -> np.ndarray:
            return f(support.nearest(x))

        def look() -> list[float]:
            (low, high), screens = support.bounds, space.engine.screens
            condition = high / low if low > 0 and operand.function.domain != "anywhere" else 1
            steps = min(max(FEW_STEPS, round(condition**0.5)), _LONG_LOOK) if screens else FEW_STEPS
            steps = steps if screens or space.exact else _SHORT_LOOK
            preview = SpectralEstimate(space, [operand.rows], steps)
            total = preview.quadrature.spectrum.trace(lambda x: np.abs(values(x)))
            total = max(total, np.abs(f(np.array(support.inner))).max())
            threshold = Accuracy(space.run.tolerance).threshold * inverse_root.tightening(condition)
            return [total / space.size or 1.0, preview.fill(values, threshold)]

        with space.run.timed("forecast"), space.stages.part(operand.part):
            return cls(operand, support, *space.stages.remember("Forecast", look))

    def series(self, accuracy: Accuracy) -> tuple[Series, np.dtype]:
        """That of the function over `size`, and the precision that it needs."""
        operand, (_, bounds, hole) = self.operand, self.support
        error = _POLYNOMIAL_ERROR * accuracy.threshold
        series = operand.function.series(operand.unit, self.size, bounds, hole, error)
        return series, DOUBLE if operand.space.exact else accuracy.dtype(series.sensitivity / 8)

    def root(self, accuracy: Accuracy) -> RationalRoot | None:
        """For `--method direct`. The inverse needs none."""
        if self.operand.function.exponent == -1:
            return None
        error = _RATIONAL_ERROR * accuracy.threshold
        return RationalRoot.cheapest(self.support.bounds, error, accuracy.allow_single)


@dataclass(frozen=True)
class Plan:
    prediction: Prediction
    #: Whether the job had better start again on the dense engine.
    prefers_dense: bool = False


def lapack_prediction(space: Space, spins: int) -> Prediction:
    return forecast.lapack_prediction(space, spins, generalised=False, results=1.5)


def refuse_if_too_large(space: Space, spins: int) -> None:
    """A method on full matrices that was asked for is refused before the input is spread out."""
    run, costs = space.run, Costs.of(space)
    least = (
        lapack_prediction(space, spins) if run.options.method == "lapack" else _direct(None, costs)
    )
    least = replace(least, memory=least.memory + spins * costs.matrix_bytes(1, DOUBLE))
    if run.options.method in ("lapack", "direct") and not forecast.fits(run, least.memory):
        forecast.announce(run, least, "Leave out --method direct.")


def make_plan(looks: Sequence[Look], inputs: Inputs) -> Plan:
    space, function = looks[0].operand.space, looks[0].operand.function
    run, costs, masked = space.run, Costs.of(space), inputs.buffer_pattern is not None
    dense, accuracy = replace(costs, screens=False), Accuracy(run.tolerance)
    positive = all(look.support.bounds.low > 0 for look in looks)
    others = [lapack_prediction(space, len(looks))]
    if positive and function.exponent in DIRECT_EXPONENTS:
        others.append(_all(_direct(look.root(accuracy), dense) for look in looks))
    if run.options.method == "direct":
        if not positive:
            raise InputError("--method direct needs a positive definite matrix. Use --method auto.")
        return Plan(others[-1])
    method = _chebyshev_method(looks, positive, masked)
    ours = _all(_chebyshev(look, method, costs, inputs) for look in looks)
    if masked or space.stages.resumes_version_1 or (costs.screens and engine_is_fixed(inputs)):
        return Plan(ours)

    def decide() -> str:
        if not costs.screens:
            return forecast.choose(run, ours, *others).method
        there = [_all(_chebyshev(look, method, dense, inputs) for look in looks)]
        there += others if run.options.is_auto and ours.seconds > choose.SHORT_SECONDS else []
        seconds = [each.seconds for each in there if forecast.fits(run, each.memory)]
        moves = ours.seconds > _WORTH_MOVING * min(seconds, default=math.inf) + 1
        return ENGINES[False].name if moves else method

    choice = space.stages.remember("Method", decide)
    return Plan(
        next((each for each in others if each.method == choice), ours),
        choice == ENGINES[False].name,
    )


def _chebyshev_method(looks: Sequence[Look], positive: bool, masked: bool) -> str:
    run, function = looks[0].operand.space.run, looks[0].operand.function
    method, a = run.options.method, function.exponent
    applies = a is not None and function.domain != "anywhere" and positive
    if method == "nested" and not applies:
        raise InputError(
            "--method nested is for roots and negative powers of a positive definite matrix. "
            "Use --method auto or --method series."
        )
    if method != "auto":
        return method
    if a is None or a >= 1 or not applies or masked:
        return "series"
    threshold = Accuracy(run.tolerance).threshold
    degree = max(power_degree(look.support.bounds, threshold) for look in looks)
    return "nested" if degree > 2 * inverse_root.LONGEST_SERIES else "series"


def _all(spins: Iterable[Prediction]) -> Prediction:
    """Spins are solved one after the other, and the first one's result is kept."""
    first, *rest = spins
    seconds = first.seconds + sum(each.seconds for each in rest)
    return replace(first, seconds=seconds, memory=first.memory + sum(p.memory / 3 for p in rest))


def _direct(root: RationalRoot | None, costs: Costs) -> Prediction:
    products, matrices = (root.products + 0.5, len(root.shifts) + 0.5) if root else (1.5, 0.5)
    seconds = products * costs.product_seconds(1, DOUBLE) + costs.handling_seconds(0, 1)
    memory = matrices * costs.matrix_bytes(1, DOUBLE) + costs.result_bytes(1)
    return Prediction("direct", 0, seconds, memory)


def _chebyshev(look: Look, method: str, costs: Costs, inputs: Inputs) -> Prediction:
    operand, accuracy = look.operand, Accuracy(look.operand.space.run.tolerance)
    fill = look.fill if costs.screens else 1.0
    if inputs.buffer_pattern is not None:
        fill = operand.space.run.comm.sum(inputs.buffer_pattern.nnz) / inputs.n**2
    sparsity = min(_BLOCK_PADDING * max(inputs.entries) / inputs.n**2 / fill, 1)
    recurs = costs.screens and (fill < FULL or inputs.buffer_pattern is not None)
    degree: float
    if method == "nested":
        *squeezes, last = inverse_root.plan(look.support.bounds, accuracy.threshold, method)
        degree = last.series.degree * math.prod(2 * step.series.degree + 1 for step in squeezes)
        products, stored = _stored_series(last.series.degree)
        products, dtype = products + _SQUEEZE_PRODUCTS * len(squeezes), DOUBLE
        if costs.screens:  # By the recurrence, between matrices that are all about as full.
            products = _NESTED_STEP * (last.series.degree + _SQUEEZE_PRODUCTS * len(squeezes))
        if operand.function.exponent not in DIRECT_EXPONENTS:
            products += _stored_series(power_degree(look.support.bounds, 1e-8) ** 0.5 * 3)[0]
        stored = (3 if costs.screens else stored) + len(squeezes)
    else:
        try:
            series, dtype = look.series(accuracy)
            degree = series.degree
        except DegreeTooHigh as high:
            # A user's function that is not smooth is a mistake, whatever the method.
            if operand.function.domain == "unknown" or operand.space.run.options.method != "auto":
                raise
            degree, dtype = min(high.degree, 1e9), DOUBLE
        products, stored = _stored_series(degree)
        if recurs:
            products, stored = _STEP_PRODUCTS * degree * sparsity, 1
    seconds = products * costs.product_seconds(fill, dtype)
    seconds += costs.handling_seconds(max(inputs.entries), fill)
    memory = stored * costs.matrix_bytes(fill, dtype) + costs.result_bytes(fill)
    return forecast.chebyshev_prediction(costs, method, degree, seconds, memory)


def _stored_series(degree: float) -> tuple[float, float]:
    """Its products, and the matrices that it holds. Long recurrences take each product twice."""
    stored = math.sqrt(2 * degree)
    return stored * (1.5 if degree <= 2 * inverse_root.LONGEST_SERIES else 2.7), min(stored, 30) + 3
