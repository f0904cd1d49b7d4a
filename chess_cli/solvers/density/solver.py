"""The density kernel K = Z f(Z^T H Z) Z^T with Tr(KS) = N, as in the paper's flow chart.

Z is the paper's S^-1/2, or any other factor with Z^T S Z = I.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...control import forecast
from ...control.accuracy import Accuracy
from ...control.basis import Basis
from ...control.kernel_check import Kernel, evened_out, measure_kernels, with_exact_count
from ...control.memory import Memory, open_pencil
from ...control.retry import until_accurate
from ...engine.interface import Factor, Matrix, Rows
from ...problem.filling import Groups, Request
from ...problem.inputs import Inputs
from ...problem.patterns import Patterns
from ...problem.pencil import Pencil
from ...results import DensityResult
from ...runtime.run import Run
from .by_lapack import by_lapack
from .occupation import occupy
from .plan import Plan, make_plan
from .records import Filled, Solution
from .result import Extras, density_result
from .thresholds import Thresholds
from .way_back import WayBack


@dataclass(frozen=True)
class Job:
    pencil: Pencil
    basis: Basis
    groups: Groups
    patterns: Patterns
    plan: Plan
    energy_kernel: bool


def solve(
    run: Run, held: list[Inputs], request: Request, extras: Extras, memory: Memory
) -> DensityResult:
    """`held` has the inputs, and is emptied so that they need not outlast their use."""
    job = _prepared(run, held.pop(), request, memory)
    pencil, basis, plan = job.pencil, job.basis, job.plan
    forecast.announce(run, plan.prediction)
    if run.options.dry_run:
        facts = {"method": plan.prediction.method, "precision": plan.precision}
        return DensityResult(run.report(pencil.space.stages.describe(), basis.describe(), facts))
    if plan.prediction.method == "lapack":
        solution = by_lapack(pencil, basis, job.groups, request.energy_kernel)
    else:
        attempt = partial(_attempt, job, extras)
        solution, accuracy = until_accurate(pencil.space.stages, plan.accuracy, attempt)
        memory.found["foe"] = plan.after(solution, accuracy, run.tolerance)
    return density_result(pencil, basis, job.patterns, request, extras, solution)


def _prepared(run: Run, inputs: Inputs, request: Request, memory: Memory) -> Job:
    """Start on the engine that suits the inputs, and change it if a first look says so."""
    fixed = inputs.pattern is not None or inputs.buffer_pattern is not None
    engine = forecast.first_engine(run, inputs)
    if memory.found.get("foe") and memory.engine and not memory.engine.screens:
        engine = forecast.required_engine(inputs) or memory.engine.name
    if run.options.method == "lapack":
        forecast.refuse_too_large_for_lapack(run, inputs)
    while True:
        pencil, basis = open_pencil(run, inputs, engine, [request, fixed], memory)
        groups, patterns = request.groups(pencil), Patterns(pencil.space, inputs)
        plan = make_plan(pencil, basis, groups, inputs, request, memory.found.get("foe"))
        if not plan.prefers_dense:
            return Job(pencil, basis, groups, patterns, plan, request.energy_kernel)
        engine = "dense"
        memory.forget()
        del pencil, basis, patterns


def _attempt(job: Job, extras: Extras, accuracy: Accuracy) -> Solution:
    pencil, space = job.pencil, job.pencil.space
    run, stages = space.run, space.stages
    thresholds = Thresholds.of(pencil, job.basis, accuracy, job.patterns.masked)
    mask = job.patterns.mask(thresholds.dtype)

    z = job.basis.factor(space, thresholds.factor, thresholds.dtype, mask, accuracy.lanczos_factor)
    hamiltonians = _orthogonalised(job, z, thresholds)
    kernels, filled = [], []
    for spins, filling in job.groups:
        with stages.part(f"Spin {spins[0] + 1}: " if len(job.groups) > 1 else ""):
            own = [hamiltonians[spin] for spin in spins]
            how = accuracy, mask, job.plan, thresholds.single_from
            filled.append(occupy(pencil, own, filling, *how, extras.spectrum))
            del own
        group = []
        for spin in spins:
            with stages.part(f"Spin {spin + 1}: " if len(pencil.hamiltonians) > 1 else ""):
                rows = _in_users_basis(job, z, filled[-1], hamiltonians, spin, thresholds)
            with run.timed("assembly"):
                group.append(Kernel.of(pencil, spin, filled[-1].f, *rows))
        kernels += group if mask is not None else with_exact_count(group, filling, run.tolerance)

    with run.timed("check", "Measuring the error"):
        slopes = [each.slope for each in filled]
        errors = measure_kernels(pencil, job.basis, job.groups, kernels, slopes, mask is not None)
    if mask is not None:  # The truncation is the user's choice, and the error only measured.
        return Solution(kernels, filled, errors, 0, thresholds.dtype)
    kernels, errors = evened_out(kernels, errors, run.tolerance)
    return Solution(kernels, filled, errors, errors.over(run.tolerance), thresholds.dtype)


def _orthogonalised(job: Job, z: Factor, thresholds: Thresholds) -> dict[int, Matrix]:
    """Z^T H Z for each spin."""
    pencil, engine = job.pencil, job.pencil.space.engine

    def reduced(h: Rows) -> Matrix:
        if not job.basis.starts_rough:
            return z.to_orthonormal(h, thresholds.hamiltonian, thresholds.dtype)
        # What is left of Z^T S Z - I hardly turns the states of H - mu S across the gap.
        mu = job.plan.look.mu
        shifted = z.to_orthonormal(pencil.shifted(h, mu), thresholds.hamiltonian, thresholds.dtype)
        return engine.combine([(1, shifted)], 0, mu)

    def compute() -> list[Matrix]:
        return [reduced(h) for h in pencil.hamiltonians]

    if pencil.overlap is None:
        return dict(enumerate(compute()))
    with pencil.space.run.timed("sandwiches"):
        return dict(enumerate(pencil.space.stages.matrices("S^-1/2 H S^-1/2", compute)))


def _in_users_basis(
    job: Job,
    z: Factor,
    filled: Filled,
    hamiltonians: dict[int, Matrix],
    spin: int,
    thresholds: Thresholds,
) -> tuple[Rows, Rows | None]:
    """Z f Z^T and Z (A f) Z^T for one spin, letting go of what is no longer needed."""
    space = job.pencil.space
    back = WayBack(job.pencil, z, filled, hamiltonians, spin, thresholds, job.energy_kernel)
    with space.run.timed("sandwiches"):
        matrices = back.kernels()
    with space.run.timed("assembly"):
        rows = _unloaded(job, matrices.pop(0), thresholds)
        energy_rows = _unloaded(job, matrices.pop(), thresholds) if matrices else None
        if energy_rows:
            energy_rows.rescale(back.energy_size)
    return rows, energy_rows


def _unloaded(job: Job, matrix: Matrix, thresholds: Thresholds) -> Rows:
    """Without the elements that are small beside the largest, as the user will get them."""
    engine, scale = job.pencil.space.engine, job.pencil.scale
    diagonal = np.abs(engine.diagonal(matrix))
    if scale is not None:
        diagonal *= (scale[engine.columns] / scale.max()) ** 2
    largest = engine.layout.comm.max(float(diagonal.max(initial=0)))
    threshold = thresholds.output * min(largest, 1) / job.plan.size
    return engine.unload(matrix, 0 if job.patterns.fixed else threshold)
