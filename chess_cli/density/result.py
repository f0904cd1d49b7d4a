"""From finished kernels to the user's result: patterns, verification, units and the report."""

import math
from typing import Any

import numpy as np

from ..chebyshev.smearing import ERF
from ..check import verify
from ..check.kernel import largest_elements
from ..choose import missed_tolerance
from ..engine.interface import SINGLE, Rows
from ..problem.accuracy import ratio
from ..problem.filling import Request, band_edges
from ..problem.inputs import Share
from ..problem.kernel import Claim, Kernel
from ..problem.patterns import Patterns
from ..problem.pencil import Pencil
from ..results import DensityResult
from .attempt import PLOT_STEPS
from .diagonalise import diagonalised
from .job import Job
from .locate import LOCATING
from .records import Filled, Solution
from .warnings import reported_width

_PLOT_POINTS = 600


def density_result(job: Job, method: str, solution: Solution) -> DensityResult:
    """Empties `solution.kernels`, so that each matrix is held twice only while it is renumbered."""
    pencil, patterns, request, extras = job.pencil, job.patterns, job.request, job.extras
    space, run, kernels = job.space, job.space.run, solution.kernels
    per_state, estimate = request.per_state, solution.errors.estimate
    errors = {}
    if patterns.fixed:
        errors["on_pattern"], whole = estimate, list(kernels)
        estimate += _crop(pencil, patterns, kernels)
        lost = _traces_lost(pencil, per_state, whole, kernels)
        patterns.warn_of(errors["on_pattern"], estimate, lost)
        del whole
    facts = _physics(pencil, request, kernels, solution.filled) | {"method": method}
    populations = per_state * np.array([space.by_basis_function(k.populations) for k in kernels])
    rows, energy_rows = [k.rows for k in kernels], [k.energy_rows for k in kernels if k.energy_rows]
    kernels.clear()
    for each in rows:
        each.rescale(per_state, pencil.scale)
    for each in energy_rows:
        each.rescale(per_state * pencil.energy_unit, pencil.scale)
    errors["estimate"] = estimate
    if run.options.verify:
        errors |= _verified(job, solution.filled, rows)
    pencil.hamiltonians.clear()
    with run.timed("assembly"):
        shares, energy_shares = _in_users_order(job, rows), _in_users_order(job, energy_rows)
    facts["npl"] = solution.degree
    facts |= {"nnz": run.comm.sum(shares[0].nnz), "converged": solution.excess <= 1}
    stages = (each for each in space.stages.records if each["name"] != LOCATING)
    folded = any(each["precision"] == SINGLE.name for each in stages)
    facts["precision"] = (SINGLE if folded else solution.dtype).name
    spins = 0 if len(shares) == 1 else slice(None)
    by_atom = extras.atoms is not None and [np.bincount(extras.atoms, p) for p in populations]
    result = DensityResult(
        run.report(space.stages.describe(), job.basis.describe(), facts, {"errors": errors}),
        space.deliver(shares),
        space.deliver(energy_shares) if energy_shares else None,
        populations[spins],
        np.array(by_atom)[spins] if by_atom else None,
        _spectrum_for_plot(pencil, solution.filled, per_state) if extras.spectrum else None,
    )
    if solution.excess > 1:
        what, cause = solution.errors.text(run.tolerance), _cause_of_a_miss(job, solution)
        raise missed_tolerance(run, estimate, what, cause, result)
    return result


def _in_users_order(job: Job, matrices: list[Rows]) -> list[Share]:
    """Each matrix is taken out of the list, so that it is freed before the next is copied."""
    shares = []
    while matrices:
        shares.append(job.patterns.impose(job.space.share(matrices.pop(0))))
    return shares


def _cause_of_a_miss(job: Job, solution: Solution) -> str:
    claims = [each.claim for each in solution.filled]
    if any(c.slope is not None and c.slope * (c.level.width or 0) < 1e-3 for c in claims):
        return "The smearing lies inside a gap, where the electron count hardly fixes mu."
    if (condition := job.basis.condition) > 1e4:
        return f"The overlap's condition number, {condition:.1e}, amplifies rounding."
    return "Rounding sets the limit, the more so the narrower the gap or the smearing."


def _crop(pencil: Pencil, patterns: Patterns, kernels: list[Kernel]) -> float:
    """Cut the kernels to the pattern. Returns the largest loss, in the tolerance's terms."""
    largest, lost = largest_elements(pencil, kernels), 0.0
    for spin, kernel in enumerate(kernels):
        parts = [patterns.split(rows) for rows in (kernel.rows, kernel.energy_rows) if rows]
        for (_, outside), size in zip(parts, largest, strict=False):
            lost = max(lost, ratio(outside.largest(pencil.scale), size))
        energy_rows = parts[1][0] if kernel.energy_rows else None
        kernels[spin] = Kernel.of(pencil, spin, parts[0][0], energy_rows)
    return lost


def _traces_lost(pencil: Pencil, per_state: int, whole: list[Kernel], cut: list[Kernel]) -> str:
    """A sentence on what cutting the kernels has done to the count and the band energy."""
    before, after = (
        per_state / pencil.space.copies * np.sum([(k.count, k.energy) for k in kernels], axis=0)
        for kernels in (whole, cut)
    )
    count, energy = np.abs(after - before)
    run = pencil.space.run
    if (np.array([count, energy]) <= run.tolerance / 10 * np.abs(before)).all():
        return "They change neither the electron count nor the band energy. "
    return (
        f"Without them the electron count is off by {count:.1e}, and the band energy by "
        f"{energy:.1e} {run.options.units}. "
    )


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


def _physics(
    pencil: Pencil, request: Request, kernels: list[Kernel], filled: list[Filled]
) -> dict[str, Any]:
    per_state, claims = request.per_state / pencil.space.copies, [each.claim for each in filled]
    levels = [claim.level for claim in claims]
    electrons = per_state * sum(kernel.count for kernel in kernels)
    wanted = electrons if request.electrons is None else request.electrons
    band_energy = per_state * sum(kernel.energy for kernel in kernels)
    mus = [pencil.to_user(level.reported_mu(request.width)) for level in levels]
    edges = [(level.homo, level.lumo) if level.has_gap else (math.nan,) * 2 for level in levels]
    entropy_term = None
    if any(level.width for level in levels):
        entropy_term = per_state * pencil.energy_unit * sum(each.entropy_term for each in filled)
    bounds = np.array([claim.bounds for claim in claims])
    width = pencil.energy_unit * max(reported_width(pencil, claim) for claim in claims)
    homos, lumos = pencil.to_user(np.array(edges)).T
    return {
        "bounds": pencil.to_user(np.array([bounds.min(), bounds.max()])),
        "electrons": wanted,
        "band_energy": band_energy,
        "smearing": levels[0].smearing.name,
        "width": request.width or width,
        **band_edges(mus if request.mu is None else [request.mu], homos, lumos),
        "window_levels": _window_levels(pencil, claims),
        "entropy_term": entropy_term,
        "free_energy": None if entropy_term is None else band_energy + entropy_term,
        "spin_degeneracy": request.per_state,
        "moment": per_state * (kernels[0].count - kernels[1].count) if len(kernels) == 2 else None,
        "errors": {
            "polynomial": max(each.polynomial_error for each in filled),
            "charge": electrons - wanted,
        },
    }


def _window_levels(pencil: Pencil, claims: list[Claim]) -> int | None:
    """How many levels were filled one by one; None if no window was used."""
    if any(claim.window is None for claim in claims):
        return None
    return sum(each.shape[1] for claim in claims for each in claim.vectors) // pencil.space.copies


def _spectrum_for_plot(
    pencil: Pencil, filled: list[Filled], per_state: int
) -> tuple[np.ndarray, ...]:
    """Energies, a rough density of states, and the occupation."""
    bounds = filled[0].claim.bounds
    width = 1.2 * bounds.width / PLOT_STEPS  # As sharp as that many Lanczos steps resolve.
    energies = np.linspace(bounds.low - 2 * width, bounds.high + 2 * width, _PLOT_POINTS)
    density, occupied = np.zeros((2, _PLOT_POINTS))
    for each in filled:
        assert each.spectrum is not None
        # The entropy of erf smearing is half of a normalised Gaussian.
        density += [2 * each.spectrum.entropy(ERF, energy, width) / width for energy in energies]
        occupied += each.claim.level.occupation(energies) / len(filled)
    density *= per_state / pencil.space.copies / pencil.energy_unit
    return pencil.to_user(energies), density, occupied
