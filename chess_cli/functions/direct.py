"""The method `direct`: the inverse of a positive definite matrix from Cholesky's factor.

    M = L L^T,      M^-1 = L^-T L^-1

No factor gives a symmetric root, so the powers -1/2 and 1/2 are diagonalised.
"""

from ..choose import Budget, Failure
from ..engine.interface import Matrix
from ..errors import InputError
from ..problem.accuracy import Accuracy
from . import diagonalise
from .attempt import attempt
from .job import Job, Solution, Spin


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution | Failure:
    run = job.space.run
    if job.function.exponent != -1:
        run.note("A factorisation gives only the inverse, so this root is found by diagonalising.")
        return diagonalise.solve(job, accuracy, budget)
    if all(spin.support().is_positive for spin in job.spins):
        return attempt(_inverse, job, accuracy, budget)
    if run.options.is_auto:
        return Failure("The matrix is not positive definite.")
    raise InputError(
        f"--method {run.options.method} needs a positive definite matrix. Use --method auto."
    )


def _inverse(job: Job, spin: Spin, accuracy: Accuracy) -> tuple[Matrix, float, float]:
    def inverted() -> list[Matrix]:
        factor = spin.factor or job.space.engine.inverse_factor(spin.operand.rows)
        assert factor
        spin.factor = None
        return [factor.inverse()]

    (inverse,) = job.space.stages.matrices("Inverse", inverted, degree=0)
    return inverse, spin.operand.f_of_one(), 0
