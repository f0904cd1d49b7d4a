"""The density of states from polynomials of A, which are applied to vectors at each k-point.

    sum_i g(e_i - E) = Tr g(A - E),      g(x) = exp(-(x / W)^2)

This is stochastic Lanczos quadrature (Lin, Saad and Yang, SIAM Rev. 58, 34). `probing` takes the
trace, and `quadrature` gives each of its terms.
"""

import math
from dataclasses import dataclass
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


@dataclass(frozen=True)
class _Summary:
    """Of one k-point's curves. The errors are in the terms of its values."""

    polynomial: float
    screening: float
    noise: float
    ends: Interval
    degree: int
    probes: int
    facts: dict[str, Any]


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Curves | Failure:
    run, mesh, width = job.run, job.mesh, job.width
    if (steps := cost.steps(job, width)) > probing.MOST_STEPS:
        return Failure(probing.too_narrow(steps))
    if width < job.expected_width and not budget.allows(cost.at_width(job, width).seconds):
        return OVERSPENT
    together = works_together(run, job.crystal, mesh.points)
    weights, own_sum = mesh.weights / mesh.size, 0.0
    energies = _common_energies(job, together)

    def work(k: int) -> _Summary:
        nonlocal own_sum, energies
        energies, values, summary = _at_point(job, k, accuracy, energies)
        own_sum = own_sum + weights[k] * values
        return summary

    summaries = at_each(run, "Curves at k-points", len(weights), work, together)
    assert energies is not None
    total = np.asarray(own_sum if together else run.comm.sum(own_sum))
    height = peak(total, 1 / mesh.size)
    polynomial = weights @ [each.polynomial for each in summaries] / height
    screening = weights @ [each.screening for each in summaries] / height
    noise = math.hypot(*weights * [each.noise for each in summaries]) / height
    hardest = max(summaries, key=lambda each: each.degree)
    ends = np.array([each.ends for each in summaries])
    facts = hardest.facts | {
        "npl": hardest.degree,
        "bounds": [ends.min(), ends.max()],
        "errors": {"polynomial": polynomial},
    }
    error = polynomial + screening + noise
    if error > run.tolerance:  # Another attempt will take at least as long as this one.
        budget.spent += cost.at_width(job, width).seconds
    return Curves(energies, width, total, error, run.tolerance, facts, hardest.probes or None)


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
) -> tuple[np.ndarray, np.ndarray, _Summary]:
    """The energies, and the values there as [spin, energy, curve]."""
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
                expected_probes=cost.probes(job, width),
                seed=k,
            )
            with point.run.timed("moments"), stages.part(f"Spin {spin + 1}: " * (spins > 1)):
                traces.append(probing.trace(task))
        facts = point.describe(reduction)
    values = np.array([each.values for each in traces])
    summary = _Summary(
        polynomial=max(each.polynomial for each in traces),
        screening=screening * peak(values),
        noise=max(each.noise for each in traces),
        ends=ends,
        degree=max(each.degree for each in traces),
        probes=max(each.probes for each in traces),
        facts=facts,
    )
    return energies, values, summary
