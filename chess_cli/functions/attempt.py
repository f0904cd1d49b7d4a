"""What surrounds the products of a method: the loop over spins, the budget, and the check."""

import math
from collections.abc import Callable

import numpy as np

from ..choose import Budget
from ..engine.interface import Matrix
from ..problem.accuracy import Accuracy
from .check import FIRST_ORDER, Check
from .job import Job, Solution, Spin, SpinSolution

#: Gives f(M) / size, that size, and the error of its polynomial.
Multiply = Callable[[Job, Spin, Accuracy], tuple[Matrix, float, float]]


def attempt(multiply: Multiply, job: Job, accuracy: Accuracy, budget: Budget) -> Solution:
    """Collective. Its products count against the budget, which decides on another attempt."""
    spins = [_of_spin(multiply, job, spin, accuracy) for spin in job.spins]
    flop = 1e9 * sum(record["gflop"] for record in job.space.stages.records)
    budget.spent += job.costs.seconds_for(flop, spins[-1].dtype)
    return Solution(spins)


def _of_spin(multiply: Multiply, job: Job, spin: Spin, accuracy: Accuracy) -> SpinSolution:
    operand, run, stages = spin.operand, job.space.run, job.space.stages
    support, earlier = spin.support(accuracy.lanczos_factor), len(stages.records)
    with run.timed("expansion"), stages.part(operand.part):
        matrix, size, of_polynomial = multiply(job, spin, accuracy)
    degree = math.prod(record["degree"] for record in stages.records[earlier:])
    with run.timed("assembly"):
        diagonal = np.abs(stages.engine.diagonal(matrix))
        if operand.equilibration is not None:
            diagonal = diagonal * operand.equilibration[stages.engine.columns] ** 2
        cut = accuracy.output_threshold(job.screens) * run.comm.max(float(diagonal.max(initial=0)))
        if not degree:  # A factor's result is checked by its residual, which needs small elements.
            cut = min(cut, FIRST_ORDER * support.image(operand.f(size)).low)
        dtype, rows = matrix.dtype, stages.engine.unload(matrix, 0 if job.patterns.fixed else cut)
        del matrix
    with run.timed("check", "Measuring the error"):
        check = Check(operand, support, rows, size)
        estimate = check.error(math.inf if job.patterns.masked else cut)
    rows.rescale(size, operand.equilibration)
    # With a buffer pattern the truncation is the user's choice, and the error only measured.
    excess = 0 if job.patterns.masked else check.excess(estimate)
    return SpinSolution(rows, support, estimate, excess, degree, of_polynomial * size, dtype)
