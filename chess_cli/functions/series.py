"""The method `series`: one Chebyshev expansion, which is equation 1 of the paper.

    f(M) = sum_k c_k T_k(M'),      T_k+1 = 2 M' T_k - T_k-1

M' is M scaled to [-1, 1].
"""

from ..engine.interface import Matrix
from ..linalg.expansion import expand
from ..problem.accuracy import Accuracy
from .cost import takes_recurrence
from .job import Job, Spin


def summed(job: Job, spin: Spin, accuracy: Accuracy) -> tuple[Matrix, float, float]:
    engine, threshold = job.space.engine, accuracy.threshold
    series, dtype = spin.series(accuracy)
    m = engine.load(spin.operand.rows, threshold / max(series.sensitivity / 2, 8), dtype)
    fill = 0 if takes_recurrence(job, spin, series.degree) else 1
    expansion = expand(engine, m, series.interval, job.patterns.mask(dtype), fill)
    (total,) = job.space.stages.matrices(
        "Series", lambda: [expansion.evaluate(series, threshold)], series.degree
    )
    return total, spin.size, series.error
