"""One attempt by Chebyshev polynomials, as in the paper's flow chart:

    A = Z^T H Z,      K = Z f(A) Z^T,      W = Z (A f(A)) Z^T

The methods differ only in how they make f(A). The attempt ends by measuring the error of K.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..chebyshev.series import Interval
from ..check.kernel import evened_out, measure_kernels, with_exact_count
from ..check.smeared import LABEL
from ..choose import Budget, Failure
from ..linalg.estimate import SpectralEstimate
from ..problem.accuracy import Accuracy
from ..problem.kernel import Claim, Kernel
from ..problem.occupation import fill_window
from .back_transformation import back_transformed
from .group import Group, WindowReduction
from .job import Filled, Job, Solution, Start
from .physics import PLOT_STEPS, warn_of_filling

Occupy = Callable[[Group], Filled | Failure]


def attempt(
    job: Job,
    accuracy: Accuracy,
    budget: Budget,
    occupy: Occupy,
    overall_degree: Callable[[list[int]], int],
) -> Solution | Failure:
    """Collective. `occupy` makes f(A), and `overall_degree` combines the spin groups' degrees."""
    pencil, run, stages = job.pencil, job.space.run, job.space.stages
    reduction, masked = WindowReduction(job, accuracy, budget), job.patterns.masked
    starts: list[Start | None] = [*job.last.starts] if job.last else [None] * len(job.groups)
    kernels: list[Kernel] = []
    all_filled, limits = [], []
    for (spins, filling), start in zip(job.groups, starts, strict=True):
        with stages.part(f"Spin {spins[0] + 1}: " if len(job.groups) > 1 else ""):
            matrices = [reduction.matrices[spin] for spin in spins]
            spectrum = SpectralEstimate.of_matrices(pencil, matrices, reduction.accuracy)
            group = Group(reduction, spins, filling, reduction.accuracy, spectrum, start)
            del matrices, spectrum  # So that each A is freed after its last use.
            filled = _empty_or_full(group, overall_degree([])) or occupy(group)
        if isinstance(filled, Failure):
            return filled
        if job.extras.spectrum:
            filled = replace(filled, spectrum=group.spectrum.quadrature_after(PLOT_STEPS).spectrum)
        all_filled.append(filled)
        limits.append(group.limits)
        del group
        own = []
        for spin in spins:
            with stages.part(f"Spin {spin + 1}: " if job.spins > 1 else ""):
                own.append(back_transformed(reduction, filled, spin))
        kernels += own if masked else with_exact_count(own, filling, run.tolerance)
    dtype = reduction.thresholds.dtype
    reduction.spend(dtype)
    del reduction

    with run.timed("check", LABEL):
        claims = [each.claim for each in all_filled]
        errors = measure_kernels(pencil, job.basis, job.groups, kernels, claims, masked)
    excess = 0.0  # With a buffer pattern the truncation is the user's choice, and is only measured.
    if not masked:
        kernels, errors = evened_out(kernels, errors, run.tolerance)
        excess = errors.over(run.tolerance)
    for (_, filling), filled, each in zip(job.groups, all_filled, limits, strict=True):
        warn_of_filling(pencil, filling, filled.claim, each.narrowest if excess <= 1 else 0)
    degree = overall_degree([each.degree for each in all_filled])
    return Solution(kernels, all_filled, errors, excess, dtype, accuracy.target, degree)


def _empty_or_full(group: Group, degree: int) -> Filled | None:
    """f(A) is 0 or I if mu lies beyond the spectrum. `degree` is the method's for no work."""
    filling, total = group.filling, group.spectrum.total
    margin = filling.smearing.reach * filling.smearing_width
    centre, radius = group.bounds.centre, group.bounds.radius + margin
    if filling.mu is not None and abs(filling.mu - centre) >= radius:
        is_full = filling.mu > centre
    elif filling.whole_states in (0, total):
        is_full = filling.whole_states == total
    else:
        return None
    low, high = group.spectrum.ends()
    gap = Interval(high, math.inf) if is_full else Interval(-math.inf, low)
    level = fill_window(np.empty(0), total * is_full, gap, filling, group.scale)
    matrices = [group.engine.combine([(0, a)], 0, float(is_full)) for a in group.matrices]
    return Filled(Claim(level, group.bounds, gap), 0.0, matrices, None, True, degree)
