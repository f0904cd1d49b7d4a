"""The density of states from polynomials of A, which are applied to vectors at each k-point.

    sum_i g(e_i - E) = Tr g(A - E),      g(x) = exp(-(x / W)^2)

This is stochastic Lanczos quadrature (Lin, Saad and Yang, SIAM Rev. 58, 34). `probing` takes the
trace, and `quadrature` gives each of its terms.
"""

import math
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..choose import OVERSPENT, Budget, Failure
from ..k_loop import at_each, works_together
from ..problem.accuracy import Accuracy
from . import cost, probing
from .curves import Curves, peak
from .job import Job
from .quadrature import Mulliken

# A k-point's errors are relative to its own peak, which the sum over a mesh flattens.
_MESH_SHARE = 0.5


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Curves | Failure:
    run, mesh, width = job.run, job.mesh, job.width
    if (steps := cost.steps(job, width)) > probing.MOST_STEPS:
        return Failure(probing.too_narrow(steps))
    if width < job.expected_width and not budget.allows(cost.at_width(job, width).seconds):
        return OVERSPENT
    together = works_together(run, job.crystal, mesh.points)
    weights, own_sum = mesh.weights / mesh.size, 0.0
    energies = _common_energies(job, together)

    def work(k: int) -> tuple[list[float], dict[str, Any]]:
        nonlocal own_sum, energies
        energies, values, errors, facts = _at_point(job, k, accuracy, energies)
        own_sum = own_sum + weights[k] * values
        return errors, facts

    found = at_each(run, "Curves at k-points", len(weights), work, together)
    assert energies is not None
    total = np.asarray(own_sum if together else run.comm.sum(own_sum))
    by_point = weights * np.array([errors for errors, _ in found]).T / peak(total, 1 / mesh.size)
    polynomial, screening, noise = by_point[0].sum(), by_point[1].sum(), math.hypot(*by_point[2])
    ends = np.array([facts["bounds"] for _, facts in found])
    facts = max((facts for _, facts in found), key=lambda each: each["npl"])
    facts |= {"bounds": [ends.min(), ends.max()], "errors": {"polynomial": polynomial}}
    error = polynomial + screening + noise
    if error > run.tolerance:  # Another attempt will take at least as long as this one.
        budget.spent += cost.at_width(job, width).seconds
    return Curves(energies, width, total, error, run.tolerance, facts)


def _common_energies(job: Job, together: bool) -> np.ndarray | None:
    """None for a single k-point without an interval, which finds its own range."""
    grid, count = job.grid, len(job.mesh.points)
    if grid.interval:
        return grid.energies(grid.interval, job.width)
    if count == 1:
        return None

    def ends_at(k: int) -> Interval:
        with job.at(k) as point, point.space.stages.part("Range: "):
            reduction = point.reduced(job.width, probing.SCREENING, allows_single=True)
            return point.ends([reduction.operator(spin) for spin in range(job.crystal.spins)])

    ends = np.array(at_each(job.run, "Ends of the spectrum", count, ends_at, together))
    return grid.energies(Interval(ends.min(), ends.max()), job.width)


def _at_point(
    job: Job, k: int, accuracy: Accuracy, energies: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, list[float], dict[str, Any]]:
    """The energies; the values there, as [spin, energy, curve]; their errors from the polynomial,
    from screening and from noise; and what goes in the report."""
    run, mesh, width, spins = job.run, job.mesh, job.width, job.crystal.spins
    if len(mesh.points) > 1:
        screening_target = target = _MESH_SHARE * accuracy.target
    else:  # The probes go on until they have met their target, so only screening can miss it.
        screening_target, target = accuracy.target, run.tolerance
    is_first = accuracy.target == run.tolerance
    attempt = "" if is_first else f"Attempt {run.attempts}: "
    with job.at(k) as point, point.space.stages.part(attempt):
        pencil, layout, stages = point.pencil, point.pencil.layout, point.space.stages
        stages.records.clear()
        reduction = point.reduced(width, probing.SCREENING * screening_target, is_first)
        operators = [reduction.operator(spin) for spin in range(spins)]
        ends = point.ends(operators)
        screening = point.screening_error(reduction, ends, width)
        if energies is None:
            energies = job.grid.energies(ends, width)
        mulliken = None
        if job.projections.labels:
            groups = job.projections.groups[:, layout.order[layout.own] // layout.unit]
            mulliken = Mulliken(reduction.to_basis, pencil.times_overlap, groups)

        traces = []
        for spin, a in enumerate(operators):
            task = probing.Task(
                point.space,
                a,
                mulliken,
                pencil.from_user(energies),
                width / pencil.energy_unit,
                target,
                screening,
                averaging=job.averaging,
                expected_steps=cost.steps(job, width),
                seed=k,
            )
            with point.run.timed("moments"), stages.part(f"Spin {spin + 1}: " * (spins > 1)):
                traces.append(probing.trace(task))
        facts = point.describe(reduction)
    values = np.array([each.values for each in traces])
    polynomial, noise, degree, probes = np.max([each[1:] for each in traces], axis=0)
    facts |= {"bounds": ends, "npl": int(degree), "probes": int(probes) or None}
    return energies, values, [polynomial, screening * peak(values), noise], facts
