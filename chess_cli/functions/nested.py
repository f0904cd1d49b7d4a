"""The method `nested`: a power of a positive definite M, from Z = M^-1/2.

    M^a = Z^-2a for a < 0,      M^a = (M Z)^2a for a > 0

Z is a product of polynomials of low degree (`linalg/inverse_root.py`). Its condition number is the
root of that of M, so that a series in Z is short.
"""

import math

from ..chebyshev.series import Interval, fit
from ..engine.interface import DOUBLE, Matrix
from ..linalg.expansion import expand
from ..linalg.inverse_root import plan, symmetric_root, tightened
from ..problem.accuracy import Accuracy
from .job import Job, Spin

# The errors of the stages add up. A small problem gets more accuracy at no cost.
_MARGIN, _SMALL_MARGIN = 2, 20
# Beyond this condition number the errors gather in the lowest states, which make most of an
# inverse. The margin then grows by a measured power of it, up to the second figure.
_BENIGN, _MOST_MARGIN = 100, 20


def power(job: Job, spin: Spin, accuracy: Accuracy) -> tuple[Matrix, float, float]:
    stages, engine, a = job.space.stages, job.space.engine, job.function.exponent or 0
    bounds = spin.support(accuracy.lanczos_factor).bounds
    condition, factor = bounds.high / bounds.low, spin.operand.f_of_one(spin.size)
    margin = _SMALL_MARGIN if job.space.is_small_and_dense else _MARGIN
    margin *= min(max(condition / _BENIGN, 1) ** (0.3 if a <= -1 else 0.1), _MOST_MARGIN)
    threshold = accuracy.threshold / margin / max(abs(2 * a), 1)
    steps = plan(bounds, threshold, fewest=1)
    m = engine.load(spin.operand.rows, tightened(threshold, bounds) / 8, DOUBLE)
    root = symmetric_root(stages, m, steps, threshold)
    interval = Interval(*sorted(end ** math.copysign(0.5, a) for end in bounds))
    threshold = tightened(threshold, interval)

    def multiplied() -> list[Matrix]:
        if a == -1:
            return [root.inverse(threshold)]
        z = root.multiplied_out(threshold)
        return [z if a < 0 else engine.product(m, z, threshold)]

    (base,) = stages.matrices("Product of the factors", multiplied)
    if job.function.is_root_or_inverse:
        return engine.combine([(factor, base)], 0), spin.size, steps[-1].error
    series = fit(lambda x: factor * x ** abs(2 * a), interval, threshold)
    threshold /= max(series.sensitivity, 1) ** 0.5
    expansion = expand(engine, base, interval, None, spin.sparsity.fill)
    (total,) = stages.matrices(
        "Power of the root", lambda: [expansion.evaluate(series, threshold)], series.degree
    )
    return total, spin.size, series.error
