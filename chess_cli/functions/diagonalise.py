"""The method `lapack`: f(M) from all eigenvalues e and eigenvectors c. `--verify` uses it too.

f(M) = sum f(e) c c^T
"""

import numpy as np

from ..chebyshev.series import EPSILON
from ..choose import Budget, fits
from ..engine.interface import Eigenbasis
from ..linalg.vectors import Action
from ..problem.accuracy import Accuracy, ratio
from .check import Check
from .job import Job, Solution, SpinSolution
from .operand import Operand
from .support import Support, support_of_levels

# Levels nearer than this part of the largest are one level.
_APART = 1e-13


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution:
    return Solution([diagonalised(spin.operand) for spin in job.spins])


def diagonalised(operand: Operand) -> SpinSolution:
    """Collective."""
    run = operand.space.run
    with run.timed("lapack", "Diagonalising"):
        basis, support, levels = spectrum_of(operand)
        rows = basis.matrix(operand.f()(levels))
    with run.timed("check", "Measuring the error"):
        check = Check(operand, support, rows)
        estimate = _error(check, operand, basis, levels)
    rows.rescale(1, operand.equilibration)
    return SpinSolution(rows, support, estimate, check.excess(estimate))


def spectrum_of(operand: Operand) -> tuple[Eigenbasis, Support, np.ndarray]:
    """Collective. The last of these are the eigenvalues that the function is to be taken at."""
    basis = operand.space.engine.eigh(operand.rows)
    support = support_of_levels(operand, basis.energies)
    if operand.function.domain == "nonnegative" and not support.is_positive:
        return basis, support, _with_exact_zeros(operand, basis)
    return basis, support, basis.energies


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


def _error(check: Check, operand: Operand, basis: Eigenbasis, levels: np.ndarray) -> float:
    """A quick bound from the eigenvectors' residuals, or a measure if that is too high."""
    run, f = operand.space.run, operand.f()(levels)
    size = ratio(np.abs(f).max(), check.largest)
    error = basis.error(f) * size
    if max(error, check.rounding) > run.tolerance and check.has_residual:
        return check.by_residual()
    if error > run.tolerance and fits(run, 32 * len(levels) ** 2):
        measured = check.measured(first_order_error(operand, basis, levels))
        error = min(error, measured + basis.skew * size)
    return max(error, check.rounding)


def first_order_error(operand: Operand, basis: Eigenbasis, e: np.ndarray) -> Action:
    """E = C (F * R) C^T,      R = C^T (M C - C e),      F_ij = (f_i - f_j) / (e_i - e_j)"""
    layout, f = operand.rows.layout, operand.f()(e)
    c = np.ascontiguousarray(basis.vectors())
    r = layout.gram(c, operand.rows @ c - c * e)
    # Levels that only rounding sets apart take the slope towards one that is a little further.
    step = _APART * np.abs(e).max()
    slopes = (operand.f()(e + step * np.sign(e)) - f) / step * np.sign(e)
    for row, energy, value, slope in zip(r, e, f, slopes, strict=True):
        is_apart = abs(e - energy) > step
        row *= np.divide(f - value, e - energy, np.full(len(e), slope), where=is_apart)
    return lambda vectors: c @ (r @ layout.comm.sum(c.T @ vectors))
