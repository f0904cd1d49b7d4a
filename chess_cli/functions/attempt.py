"""What surrounds the products of a Chebyshev method: the loop over spins, and the check."""

import math
from collections.abc import Callable

import numpy as np

from ..engine.interface import Matrix
from ..problem.accuracy import Accuracy
from .check import measured_error
from .job import Job, Solution, Spin, SpinSolution

#: Gives f(M) / size, and the error of its polynomial.
Expand = Callable[[Job, Spin, Accuracy], tuple[Matrix, float]]


def attempt(job: Job, accuracy: Accuracy, expand: Expand) -> Solution:
    """Collective."""
    return Solution([_of_spin(job, spin, accuracy, expand) for spin in job.spins])


def _of_spin(job: Job, spin: Spin, accuracy: Accuracy, expand: Expand) -> SpinSolution:
    operand, run, stages = spin.operand, job.space.run, job.space.stages
    support, size = spin.search.support(accuracy.lanczos_factor), spin.size
    earlier = len(stages.records)
    with run.timed("expansion"), stages.part(operand.part):
        matrix, polynomial_error = expand(job, spin, accuracy)
    degree = math.prod(record["degree"] for record in stages.records[earlier:])
    with run.timed("assembly"):
        dtype, cut = matrix.dtype, output_cut(spin, matrix, accuracy)
        rows = stages.engine.unload(matrix, 0 if job.patterns.fixed else cut)
        del matrix
    error = measured_error(operand, support, rows, size, math.inf if job.patterns.masked else cut)
    rows.rescale(size, operand.equilibration)
    # With a buffer pattern the truncation is the user's choice, and the error only measured.
    excess = 0 if job.patterns.masked else error.excess(run.tolerance)
    return SpinSolution(
        rows, support, error.estimate, excess, degree, polynomial_error * size, dtype
    )


def output_cut(spin: Spin, matrix: Matrix, accuracy: Accuracy) -> float:
    """Collective. The size below which elements are left out of the result."""
    space, equilibration = spin.operand.space, spin.operand.equilibration
    diagonal = np.abs(space.engine.diagonal(matrix))
    if equilibration is not None:
        diagonal = diagonal * equilibration[space.engine.columns] ** 2
    largest = space.run.comm.max(float(diagonal.max(initial=0)))
    return float(accuracy.output_threshold(space.engine.screens) * largest)
