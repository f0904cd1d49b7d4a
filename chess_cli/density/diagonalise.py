"""The method `lapack`: the kernel from all eigenvectors. `--verify` compares with it too."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval
from ..chebyshev.spectrum import Spectrum
from ..check.kernel import Errors, rounding_error
from ..choose import Budget, Cost
from ..forecast import lapack_cost
from ..linalg.bounds import padded
from ..problem.accuracy import Accuracy
from ..problem.kernel import Claim, Kernel
from ..problem.occupation import EnergyScale, fill, span_of
from .job import Filled, Job, Solution
from .physics import warn_of_filling


def cost(job: Job) -> Cost | None:
    if job.has_fixed_engine and job.space.run.options.is_auto:
        return None
    # Only the occupied states are taken back to the user's basis. The largest element of f(A) is
    # about twice their fraction.
    occupied = min(job.largest_element + bool(job.filling.width) / 8, 1)
    results = (1 + job.request.energy_kernel) * occupied
    return lapack_cost(job.space, job.spins, job.pencil.overlap is not None, results)


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Solution:
    solution = diagonalised(job, job.request.energy_kernel)
    for (_, filling), filled in zip(job.groups, solution.filled, strict=True):
        warn_of_filling(job.pencil, filling, filled.claim, 0)
    return solution


def diagonalised(job: Job, energy_kernel: bool, widths: Sequence[float | None] = ()) -> Solution:
    """Collective. `widths` replace those that the groups of spins were asked for."""
    pencil, space, run = job.pencil, job.space, job.space.run
    s, offset = pencil.overlap.rows if pencil.overlap else None, pencil.offset
    kernels, filled, estimate = [], [], 0.0
    for number, (spins, filling) in enumerate(job.groups):
        filling = replace(filling, width=widths[number]) if widths else filling
        with run.timed("lapack", "Diagonalising"):
            hamiltonians = [pencil.hamiltonians[spin] for spin in spins]
            bases = [space.engine.eigh(h, s, job.basis.cholesky) for h in hamiltonians]
            energies = np.sort(np.concatenate([each.energies for each in bases]))
            bounds, weights = padded(Interval(energies[0], energies[-1])), np.ones(len(energies))
            scale = EnergyScale.of(span_of(energies[0], energies[-1]), run.tolerance)
            claim = Claim(level := fill(energies, weights, filling, scale), bounds)
            entropy_term = float(level.entropy_term(energies).sum())
            filled.append(Filled(claim, entropy_term, spectrum=Spectrum(energies, weights)))
            for spin in spins:
                eigenbasis = bases.pop(0)
                values = [level.occupation(eigenbasis.energies)]
                values += [values[0] * (eigenbasis.energies + offset)] if energy_kernel else []
                kernels.append(Kernel.of(pencil, spin, *map(eigenbasis.matrix, values)))
                rounding = rounding_error(pencil, job.basis.condition, claim)
                estimate = max(estimate, rounding, *map(eigenbasis.error, values))
    return Solution(kernels, filled, Errors(estimate), estimate / run.tolerance)
