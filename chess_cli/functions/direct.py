"""The method `direct`: the inverse of a positive definite matrix from Cholesky's factor.

    M = L L^T,      M^-1 = L^-T L^-1

No factor gives a symmetric root, so the powers -1/2 and 1/2 are diagonalised.
"""

import numpy as np

from ..choose import Budget, Failure
from ..engine.interface import Matrix
from ..errors import InputError
from ..problem.accuracy import Accuracy
from . import diagonalise
from .attempt import output_cut
from .check import FIRST_ORDER, measured_error
from .job import Job, Solution, Spin, SpinSolution


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution | Failure:
    run = job.space.run
    if job.function.exponent != -1:
        run.note("A factorisation gives only the inverse, so this root is found by diagonalising.")
        return diagonalise.solve(job, accuracy, budget)
    if all(spin.support.is_positive for spin in job.spins):
        return Solution([_inverted(job, spin, accuracy) for spin in job.spins])
    if run.options.is_auto:
        return Failure("The matrix is not positive definite.")
    raise InputError(
        f"--method {run.options.method} needs a positive definite matrix. Use --method auto."
    )


def _inverted(job: Job, spin: Spin, accuracy: Accuracy) -> SpinSolution:
    operand, support, space = spin.operand, spin.support, job.space
    size = operand.f_of_one()

    def inverse() -> list[Matrix]:
        factor = spin.search.take_factor() or space.engine.inverse_factor(operand.rows)
        assert factor
        return [factor.inverse()]

    with space.run.timed("expansion"), space.stages.part(operand.part):
        (matrix,) = space.stages.matrices("Inverse", inverse)
    with space.run.timed("assembly"):
        # Leaving out this little lets the residual, which is the cheapest check, show the error.
        least = operand.f(size)(np.array(support.bounds)).min()
        cut = min(output_cut(spin, matrix, accuracy), FIRST_ORDER * least)
        rows = space.engine.unload(matrix, 0 if job.patterns.fixed else cut)
        del matrix
    error = measured_error(operand, support, rows, size, cut)
    rows.rescale(size, operand.equilibration)
    return SpinSolution(rows, support, error.estimate, error.excess(space.run.tolerance))
