"""The method `lapack`: f(M) from all eigenvalues e and eigenvectors c. `--verify` uses it too.

f(M) = sum f(e) c c^T
"""

import numpy as np

from ..chebyshev.series import EPSILON
from ..choose import Budget
from ..engine.interface import Eigenbasis
from ..problem.accuracy import Accuracy
from .check import error_of_eigenvectors
from .job import Job, Solution, SpinSolution
from .operand import Operand
from .support import support_of_levels


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution:
    return Solution([diagonalised(spin.operand) for spin in job.spins])


def diagonalised(operand: Operand) -> SpinSolution:
    """Collective."""
    run = operand.space.run
    with run.timed("lapack", "Diagonalising"):
        basis = operand.space.engine.eigh(operand.rows)
        support, levels = support_of_levels(operand, basis.energies), basis.energies
        if operand.function.domain == "nonnegative" and not support.is_positive:
            levels = _with_exact_zeros(operand, basis)
        rows = basis.matrix(operand.f()(levels))
    error = error_of_eigenvectors(operand, support, basis, levels, rows)
    rows.rescale(1, operand.equilibration)
    return SpinSolution(rows, support, error.estimate, error.excess(run.tolerance))


def _with_exact_zeros(operand: Operand, basis: Eigenbasis) -> np.ndarray:
    """Rounding moves an eigenvalue 0 to about 1e-16, whose root would be an error of 1e-8."""
    levels = basis.energies
    noise = max(basis.residual, EPSILON * levels[-1], -2 * levels[0])
    exact = np.where(levels > noise, levels, 0)
    if (exact != levels).any():
        operand.space.run.warn(
            "The matrix is singular to rounding. Its eigenvalues within "
            f"{noise * operand.unit:.0e} of 0 were taken as 0."
        )
    return exact
