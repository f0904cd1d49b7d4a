"""What surrounds the products of a method: the loop over spins, and the check."""

import math
from collections.abc import Callable

import numpy as np

from ..engine.interface import Matrix
from ..problem.accuracy import Accuracy
from .check import FIRST_ORDER, measured_error
from .job import Job, Solution, Spin, SpinSolution

#: Gives f(M) / size, that size, and the error of its polynomial.
Expand = Callable[[Job, Spin, Accuracy], tuple[Matrix, float, float]]


def attempt(job: Job, accuracy: Accuracy, expand: Expand) -> Solution:
    """Collective."""
    return Solution([_of_spin(job, spin, accuracy, expand) for spin in job.spins])


def _of_spin(job: Job, spin: Spin, accuracy: Accuracy, expand: Expand) -> SpinSolution:
    operand, run, stages = spin.operand, job.space.run, job.space.stages
    support, earlier = spin.support(accuracy.lanczos_factor), len(stages.records)
    with run.timed("expansion"), stages.part(operand.part):
        matrix, size, of_polynomial = expand(job, spin, accuracy)
    degree = math.prod(record["degree"] for record in stages.records[earlier:])
    with run.timed("assembly"):
        diagonal = np.abs(stages.engine.diagonal(matrix))
        if operand.equilibration is not None:
            diagonal = diagonal * operand.equilibration[stages.engine.columns] ** 2
        cut = accuracy.output_threshold(job.screens) * run.comm.max(float(diagonal.max(initial=0)))
        if not degree:  # A factor's result is checked by its residual, which needs small elements.
            cut = min(cut, FIRST_ORDER * operand.f(size)(np.array(support.bounds)).min())
        dtype, rows = matrix.dtype, stages.engine.unload(matrix, 0 if job.patterns.fixed else cut)
        del matrix
    error = measured_error(operand, support, rows, size, math.inf if job.patterns.masked else cut)
    rows.rescale(size, operand.equilibration)
    # With a buffer pattern the truncation is the user's choice, and the error only measured.
    excess = 0 if job.patterns.masked else error.excess(run.tolerance)
    return SpinSolution(rows, support, error.estimate, excess, degree, of_polynomial * size, dtype)
