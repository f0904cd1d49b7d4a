"""The density of states from polynomials of A, which are applied to vectors at each k-point.

    sum_i g(e_i - E) = Tr g(A - E),      g(x) = exp(-(x / W)^2)

This is stochastic Lanczos quadrature (Lin, Saad and Yang, SIAM Rev. 58, 34). `probing.py` takes
the trace.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..chebyshev.series import Interval, hull
from ..choose import OVERSPENT, Budget, Failure
from ..k_loop import at_each, works_together
from ..problem.accuracy import Accuracy
from . import cost, probing
from .curves import Curves, peak
from .job import Job

# A k-point's errors are relative to its own peak, which the sum over a mesh flattens.
_MESH_SHARE = 0.5


class Summary(NamedTuple):
    """The errors of a k-point's curves, in the terms of their values, and its report."""

    polynomial: float
    screening: float
    noise: float
    facts: dict[str, Any]


def solve(job: Job, accuracy: Accuracy, budget: Budget) -> Curves | Failure:
    run, mesh, expected = job.run, job.mesh, job.expected_width()
    width = job.grid.narrowed(expected, job.find_gap(job.small_cell_levels))
    if (steps := cost.steps(job, width)) > probing.MOST_STEPS:
        return Failure(probing.too_narrow(steps))
    if width < expected and not budget.allows(cost.at_width(job, width).seconds):
        return OVERSPENT
    together, count = works_together(run, job.crystal, mesh.points), len(mesh.points)
    shares, span, own_sum = mesh.weights / mesh.size, job.grid.interval, 0.0

    def ends_at(k: int) -> Interval:
        with job.at(k) as point, point.space.stages.part("Range: "):
            return point.ends(point.reduced(width, probing.SCREENING, allows_single=True))

    def add(k: int) -> Summary:
        nonlocal own_sum
        values, summary = _at_point(job, k, accuracy, width, span)
        own_sum = own_sum + shares[k] * values
        return summary

    if not (span or job.is_single):  # All k-points need the same energies.
        span = hull(*at_each(run, "Ends of the spectrum", count, ends_at, together))
    found = at_each(run, "Curves at k-points", count, add, together)
    total = np.asarray(own_sum if together else run.comm.sum(own_sum))
    weights = shares / peak(total, 1 / mesh.size)
    polynomial = weights @ [each.polynomial for each in found]
    error = polynomial + weights @ [each.screening for each in found]
    error += math.hypot(*weights * [each.noise for each in found])
    if error > run.tolerance:  # Another attempt will take at least as long as this one.
        budget.spent += cost.at_width(job, width).seconds
    ends = hull(*(each.facts["bounds"] for each in found))
    facts = max(found, key=lambda each: each.facts["npl"]).facts
    facts |= {"bounds": ends, "errors": {"polynomial": polynomial}}
    return Curves(job.grid.energies(span or ends, width), width, total, error, run.tolerance, facts)


def _at_point(
    job: Job, k: int, accuracy: Accuracy, width: float, span: Interval | None
) -> tuple[np.ndarray, Summary]:
    """The values are [spin, energy, curve]. Without a `span`, they cover the point's spectrum."""
    run, is_first = job.run, accuracy.target == job.run.tolerance
    if job.is_single:  # The probes go on until they meet their target, so only screening misses it.
        screening_target, target = accuracy.target, run.tolerance
    else:
        screening_target = target = _MESH_SHARE * accuracy.target
    attempt = "" if is_first else f"Attempt {run.attempts}: "
    with job.at(k) as point, point.space.stages.part(attempt):
        pencil, layout, stages = point.pencil, point.pencil.layout, point.space.stages
        stages.records.clear()
        reduction = point.reduced(width, probing.SCREENING * screening_target, is_first)
        ends = point.ends(reduction)
        task = probing.Task(
            reduction,
            job.projections.groups[:, layout.order[layout.own] // layout.unit],
            energies=pencil.from_user(job.grid.energies(span or ends, width)),
            width=width / pencil.energy_unit,
            target=target,
            screening=point.screening_error(reduction, ends, width),
            averaging=job.averaging,
            expected_steps=cost.steps(job, width),
            seed=k,
        )
        traces = []
        for spin in point.spins:
            name = f"Spin {spin + 1}: " if job.crystal.spins > 1 else ""
            with point.run.timed("moments"), stages.part(name):
                traces.append(probing.trace(task, reduction.operator(spin)))
        facts = reduction.describe()
    if point.implicit or point.space.is_small_and_dense:  # Z is Cholesky's, and took no polynomial.
        facts["overlap"]["npl"] = 0
    values = np.array([each.values for each in traces])
    polynomial, noise, degree, probes = np.max([each[1:] for each in traces], axis=0)
    facts |= {"bounds": ends, "npl": int(degree), "probes": int(probes) or None}
    return values, Summary(polynomial, task.screening * peak(values), noise, facts)
