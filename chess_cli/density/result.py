"""From finished kernels to the user's result: patterns, verification, units and the report."""

from typing import Any

import numpy as np

from ..analysis.bonds import Bonding, of_kernels
from ..check import verify
from ..check.kernel import largest_elements
from ..engine.interface import SINGLE, Rows
from ..problem.accuracy import ratio
from ..problem.inputs import Share
from ..problem.kernel import Kernel
from ..results import DensityResult
from .diagonalise import diagonalised
from .job import Extras, Filled, Job, Solution
from .locate import LOCATING
from .physics import FilledStates

ROUNDING_CAUSE = "Rounding sets the limit, the more so the narrower the gap or the smearing."


def density_result(job: Job, method: str, solution: Solution) -> DensityResult:
    """Empties `solution.kernels`, so that each matrix is held twice only while it is renumbered."""
    pencil, space, run, per_state = job.pencil, job.space, job.space.run, job.request.per_state
    kernels, states = solution.kernels, FilledStates.of(pencil, solution.filled)
    errors = {"estimate": solution.errors.estimate}
    errors["polynomial"] = max(each.polynomial_error for each in solution.filled)
    extras, bonding = job.extras, Bonding()
    if extras.question.option and extras.atoms is not None:  # Before a pattern cuts the kernels.
        with run.timed("analysis", "Bond orders"):
            bonding = of_kernels(pencil, kernels, per_state, extras.atoms, extras.question)
    if job.patterns.fixed:
        errors["on_pattern"] = solution.errors.estimate
        errors["estimate"] = _cut_to_pattern(job, kernels, solution.errors.estimate)
    counts, energies = _traces(job, kernels)
    populations = per_state * np.array([space.by_basis_function(k.populations) for k in kernels])
    rows, energy_rows = [k.rows for k in kernels], [k.energy_rows for k in kernels if k.energy_rows]
    kernels.clear()
    for each in rows:
        each.rescale(per_state, pencil.scale)
    for each in energy_rows:
        each.rescale(per_state * pencil.energy_unit, pencil.scale)
    if run.options.verify:
        errors |= _verified(job, solution.filled, rows)
    pencil.hamiltonians.clear()
    with run.timed("assembly"):
        shares, energy_shares = _in_users_order(job, rows), _in_users_order(job, energy_rows)

    stages = (each for each in space.stages.records if each["name"] != LOCATING)
    folded_in_single = any(each["precision"] == SINGLE.name for each in stages)
    facts = {
        "method": method,
        "converged": solution.excess <= 1,
        "npl": solution.degree,
        "nnz": run.comm.sum(shares[0].nnz),
        "precision": (SINGLE if folded_in_single else solution.dtype).name,
        "window_levels": _window_levels(job, solution.filled),
        "errors": errors,
        **bonding.facts,
    }
    physics = states.describe(job.request, counts, energies.sum(), run.tolerance)
    report = run.report(space.stages.describe(), job.basis.describe(), physics, facts)
    deliver = job.patterns.deliver
    matrices = deliver(shares), deliver(energy_shares) if energy_shares else None
    return with_extras(DensityResult(report, *matrices), extras, populations, states, bonding)


def with_extras(
    result: DensityResult,
    extras: Extras,
    populations: np.ndarray,
    states: FilledStates,
    bonding: Bonding,
) -> DensityResult:
    """Add the populations, which are given as [spin, function], and what else was asked for."""
    spins = 0 if len(populations) == 1 else slice(None)
    result.populations, result.bond_orders = populations[spins], bonding.orders
    if extras.atoms is not None:
        by_atom = [np.bincount(extras.atoms, each) for each in populations]
        result.atom_populations = np.array(by_atom)[spins]
    if extras.spectrum:
        result.spectrum = states.for_plot(result.report["spin_degeneracy"])
    return result


def cause_of_a_miss(job: Job, solution: Solution) -> str:
    claims = [each.claim for each in solution.filled]
    if any(c.slope is not None and c.slope * (c.level.width or 0) < 1e-3 for c in claims):
        return "The smearing lies inside a gap, where the electron count hardly fixes mu."
    if (condition := job.basis.condition) > 1e4:
        return f"The overlap's condition number, {condition:.1e}, amplifies rounding."
    return ROUNDING_CAUSE


def _traces(job: Job, kernels: list[Kernel]) -> np.ndarray:
    """Two rows: each spin's electrons Tr(K S), and its energy Tr(K H)."""
    traces = np.array([(kernel.count, kernel.energy) for kernel in kernels]).T
    return job.request.per_state / job.space.copies * traces


def _in_users_order(job: Job, matrices: list[Rows]) -> list[Share]:
    """Each matrix is taken out of the list, so that it is freed before the next is copied."""
    shares: list[Share] = []
    while matrices:
        shares.append(job.patterns.share(matrices.pop(0), spin=len(shares)))
    return shares


def _cut_to_pattern(job: Job, kernels: list[Kernel], error: float) -> float:
    """Cut the kernels, and warn of what is lost. Returns their `error` with that loss added."""
    pencil, run = job.pencil, job.space.run
    before, outside = _traces(job, kernels).sum(1), np.zeros(2)
    for spin, kernel in enumerate(kernels):
        pattern = job.patterns.of(spin).rows
        parts = [
            each.cut(pattern, pencil.scale) for each in (kernel.rows, kernel.energy_rows) if each
        ]
        outside[: len(parts)] = np.maximum(outside[: len(parts)], [size for _, size in parts])
        kernels[spin] = Kernel.of(pencil, spin, *(inside for inside, _ in parts))
    lost = max(map(ratio, outside, np.maximum(outside, largest_elements(pencil, kernels))))
    change = np.abs(_traces(job, kernels).sum(1) - before)
    effect = (
        f"Without them the electron count is off by {change[0]:.1e}, and the band energy by "
        f"{change[1]:.1e} {run.options.units}. "
    )
    if (change <= run.tolerance / 10 * np.abs(before)).all():
        effect = "They change neither the electron count nor the band energy. "
    elif job.patterns.are_of_h and change[0] > run.tolerance / 10 * abs(before[0]):
        remedy = "Store zeros in H at those places."
        run.warn(f"S has entries that H lacks, so the result lacks them too. {effect}{remedy}")
    job.patterns.warn_of(error, error + lost, effect)
    return error + lost


def _verified(job: Job, filled: list[Filled], rows: list[Rows]) -> dict[str, Any]:
    pencil = job.pencil
    errors = verify.not_measured("lapack") | verify.round_trip_of_factor(pencil, job.basis)
    if verify.can_diagonalise(pencil.space):
        widths = [each.claim.level.width for each in filled]
        exact = [kernel.rows for kernel in diagonalised(job, False, widths).kernels]
        for each in exact:
            each.rescale(job.request.per_state, pencil.scale)
        errors |= verify.compare("lapack", rows, exact)
    return errors


def _window_levels(job: Job, filled: list[Filled]) -> int | None:
    """How many levels were filled one by one; None if no window was used."""
    claims = [each.claim for each in filled]
    if any(claim.window is None for claim in claims):
        return None
    return sum(each.shape[1] for claim in claims for each in claim.vectors) // job.space.copies
