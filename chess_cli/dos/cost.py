"""What the density of states by polynomials will take, from the spectral estimate."""

from dataclasses import replace

from ..choose import Cost
from ..engine.interface import SINGLE
from ..forecast import Costs
from ..k_loop import CALL_SECONDS, hardest, turns
from ..linalg.reduction import ReductionCost
from . import probing
from .job import Job
from .point import Point

# The blocks of probes that a recurrence holds.
_BLOCKS = 4
# The seconds of a tridiagonal's eigenvectors, for each element.
_TRIDIAGONAL_SECONDS = 7e-8


def least_of_series(job: Job) -> float:
    return CALL_SECONDS * turns(job.run, job.crystal, job.mesh.points) * job.crystal.spins


def of_series(job: Job) -> Cost | None:
    if job.overlap_threshold is not None:  # That needs the eigenvectors of S.
        return None
    curves = at_width(job, job.expected_width())
    search = job.search.cost() if job.search and not job.small_cell_levels else Cost(0, 0)
    seconds, memory = curves.seconds + search.seconds, max(curves.memory, search.memory)
    return replace(curves, seconds=seconds, memory=memory)


def at_width(job: Job, width: float) -> Cost:
    """Collective. That of the curves alone."""
    shape, n = job.shape, job.crystal.n
    height = n * shape.height * min(width / shape.width, 1)  # A narrower peak holds fewer states.
    probes = min(probing.expected_probes(height, job.run.tolerance * job.averaging), n)
    with job.at(hardest(job.crystal, job.mesh.points)) as point:
        one = _at_point(point, bool(job.projections.labels), steps(job, width), probes)
    one = job.run.comm.broadcast(one)
    seconds = max(one.seconds * turns(job.run, job.crystal, job.mesh.points), least_of_series(job))
    return replace(one, seconds=seconds)


def steps(job: Job, width: float) -> float:
    """Lanczos has found every level after about three steps a function."""
    needed = probing.expected_steps(job.shape.extent, width, job.run.tolerance)
    return min(needed, 3 * job.crystal.n)


def _at_point(point: Point, projects: bool, steps: float, probes: float) -> Cost:
    space, costs, pencil = point.space, Costs.of(point.space), point.pencil
    spins, batch = len(point.spins), probing.BATCH
    # The entries that a step multiplies a vector with, and the seconds of its triangular solves.
    entries, solves = float(point.run.comm.sum(pencil.hamiltonians[0].entries)), 0.0
    setup = costs.handling_seconds(point.entries, 0)
    if point.implicit:
        factor = point.implicit.cost
        setup, memory = setup + factor.seconds, factor.bytes
        solves = factor.solve_seconds * (1.5 if projects else 1) / costs.ranks
    else:
        seconds, memory, entries = ReductionCost.of(costs, pencil, point.basis, SINGLE)
        setup += seconds
        if projects and pencil.overlap:  # That also applies Z, which is about as full as A.
            entries *= 2
    a_probe = costs.block_seconds(entries, steps, batch) / batch + steps * solves
    a_probe += _TRIDIAGONAL_SECONDS * steps**2
    memory += _BLOCKS * 8 * batch * costs.n / costs.ranks
    seconds = setup + spins * (space.n if space.is_small_and_dense else probes) * a_probe
    return Cost(seconds, memory, 2 * steps, costs.certain_fraction)
