"""What the density of states by polynomials will take, from the spectral estimate."""

from dataclasses import replace

from ..choose import Cost
from ..engine.interface import DOUBLE
from ..forecast import SURELY_NEEDED, Costs
from ..k_loop import CALL_SECONDS, hardest, turns
from . import probing
from .job import Job
from .point import Point

# The products of full matrices that Z and Z^T H Z take, by Cholesky's factor and by a series.
_CHOLESKY_PRODUCTS, _ROOT_PRODUCTS = 3, 12
# The seconds of a tridiagonal's eigenvectors, for each element.
_TRIDIAGONAL_SECONDS = 7e-8


def least_of_series(job: Job) -> float:
    return CALL_SECONDS * turns(job.run, job.crystal, job.mesh.points) * job.crystal.spins


def of_series(job: Job) -> Cost | None:
    if job.overlap_threshold is not None:  # That needs the eigenvectors of S.
        return None
    return at_width(job, job.expected_width)


def at_width(job: Job, width: float) -> Cost:
    """Collective."""
    work = steps(job, width), probes(job, width)
    with job.at(hardest(job.crystal, job.mesh.points)) as point:
        one = _at_point(point, bool(job.projections.labels), *work)
    one = job.run.comm.broadcast(one)
    seconds = max(one.seconds * turns(job.run, job.crystal, job.mesh.points), least_of_series(job))
    return replace(one, seconds=seconds)


def probes(job: Job, width: float) -> float:
    """At one k-point."""
    shape, n = job.shape, job.crystal.n
    typical = n * min(shape.width / (shape.quartiles or shape.width), 1)
    return min(probing.expected_probes(n * shape.height, typical, job.run.tolerance), n)


def steps(job: Job, width: float) -> float:
    needed = probing.expected_steps(job.shape.extent, width, job.run.tolerance)
    return min(needed, 3 * job.crystal.n) * (2 if job.projections.labels else 1)


def _at_point(point: Point, projects: bool, steps: float, probes: float) -> Cost:
    space, costs = point.space, Costs.of(point.space)
    n, spins = space.size, len(point.pencil.hamiltonians)
    entries: float = point.run.comm.sum(point.pencil.hamiltonians[0].entries)
    fill = point.estimate.fill(lambda e: e, 1e-4 * point.run.tolerance)
    setup, solves, memory = 0.0, 0.0, (3 + spins) * costs.matrix_bytes(fill, DOUBLE)
    if factor := point.sparse_factor:
        setup, solves, memory = factor.cost
        solves /= costs.ranks
    elif point.pencil.overlap:
        products = _CHOLESKY_PRODUCTS if point.full_factor else _ROOT_PRODUCTS
        setup = products * costs.product_seconds(fill, DOUBLE)
        entries = max(fill * n * n, entries) * (1 + projects)
    a_step = costs.block_seconds(entries, 1, probing.BATCH) / probing.BATCH
    a_step += solves * (1 + projects / 2) + _TRIDIAGONAL_SECONDS * steps
    seconds = setup + spins * probes * steps * a_step + costs.handling_seconds(point.entries, 0)
    return Cost(
        seconds, memory, steps * (1 if projects else 2), SURELY_NEEDED if costs.screens else 1
    )
