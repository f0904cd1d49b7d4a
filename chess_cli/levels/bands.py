"""Numbered bands along a path: band i is level i at every k, so none is lost or joined wrongly."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import number
from ..errors import InputError
from ..k_loop import sampling
from ..kpoints import KPath, Mesh
from ..problem.crystal import Crystal, no_cells
from ..problem.filling import Request
from ..problem.occupation import DEGENERATE
from ..problem.projections import Projections
from ..results import BandsResult
from ..runtime.run import Run
from . import fermi
from .diagonalise import Diagonalised
from .finder import Finder
from .job import Job
from .selection import REFINED, Numbers, Selection, flattened, occupied_states
from .solve import Answer, solve

#: As `eigs --refine`.
DEFAULT_TOLERANCE = 1e-8
# Without --indices, as many bands on each side of the Fermi level as a plot tells apart.
_DEFAULT_BANDS = "homo-9:lumo+9"
#: Without --indices and an electron count, all bands up to this many.
MOST_BY_DEFAULT = 200
_ROUGH_MU = (
    "A band crosses the Fermi level, which was found from the path's k-points alone and so is "
    "rough. Give --kmesh, or the --mu of `chess fermi`."
)
_COARSE_MESH = (
    "The mesh misses the band edges that the path shows, so its Fermi level is rough. Give a "
    "denser --kmesh, or one that includes the k-points of the edges."
)


def band_structure(
    run: Run,
    crystal: Crystal,
    path: KPath,
    indices: Any,
    request: Request | None,
    mu: float | None,
    kmesh: Any,
    kshift: Any,
    overlap_threshold: float | None,
    projections: Projections,
) -> BandsResult:
    """`request` is None without an electron count. A given `mu` is only drawn."""
    mu = None if mu is None else number(mu, "--mu")
    selection = None if indices is None else Selection(indices)
    if request is None and (kmesh is not None or (selection and selection.needs_electrons)):
        raise InputError(
            "'homo', 'lumo' and --kmesh need the electron count. Give --electrons N, or give "
            "--indices as numbers."
        )
    if not crystal.periodic:
        raise no_cells("bands")
    crystal.check_points(run, path.points, "bands")
    mesh = None if kmesh is None and kshift is None else crystal.mesh(run, None, kmesh, kshift)
    points, where = _distinct(path.points)
    n, homo = crystal.n, 0
    if request is not None:
        homo = occupied_states((request.electrons or 0) / request.per_state / crystal.spins)
    if selection:
        selection.check(n, [homo])
    elif request is None and n > MOST_BY_DEFAULT:
        raise InputError(f"There are {n:,} bands. Say which with --indices, or give --electrons.")
    selection = selection or Selection(f"1-{n}" if request is None else _DEFAULT_BANDS)
    likely = selection.existing(n, homo)

    def ask(finder: Finder) -> Answer[tuple[Numbers, dict[str, Any]]]:
        """The bands of each spin, and what the report says of the filling."""
        numbers = [likely] * crystal.spins
        if crystal.spins == 1:  # The Fermi level then finds its bands among these.
            finder.get(0, likely)
        if request is None or (mu is not None and crystal.spins == 1):
            return Answer(finder, (numbers, {}), finder.largest_error(numbers))
        sampled = mesh or Mesh(points, np.ones(len(points), int))
        filled, span = _filling(finder, sampled, request, warn=mu is None)
        if crystal.spins == 2:  # Each spin has a HOMO of its own.
            counts = np.concatenate([each.counts for each in filled]) @ sampled.weights
            numbers = [selection.existing(n, occupied_states(c)) for c in counts / sampled.size]
        facts = fermi.describe(filled, request) | fermi.edge_kpoints(filled, crystal)
        facts |= sampling(crystal, mesh) if mesh else {}
        error = max(finder.largest_error(numbers), *(each.error for each in filled))
        return Answer(finder, (numbers, facts), error, span)

    if projections.count:
        run.tolerance = min(run.tolerance, REFINED)
    job = Job(
        run, crystal, points, likely, run.tolerance, overlap_threshold, projections=projections
    )
    method, answer = solve(job, ask)
    if answer is None:
        return BandsResult(run.report({"method": method}))
    numbers, facts = answer.value
    if mu is not None or request is None:
        facts["mu"] = mu
    levels, (indices, spins) = _levels(answer.finder, numbers)[where], flattened(numbers)
    if exact := Diagonalised.to_verify(answer.finder):
        differences = np.abs(levels - _levels(exact, numbers)[where])
        facts["errors"] = {"lapack": np.nanmax(differences, initial=0)}
    distances = path.distances(crystal.hamiltonians[0].structure.lattice)
    facts |= {"indices": indices, "spins": spins, "bands": levels, "kpoints": path.points}
    facts |= {"labels": path.labels, "distances": distances, "method": method}
    if projections.count:
        facts["weights"] = projections.by_label(answer.finder.weights_table(numbers)[where])
    report = run.report(answer.describe(), facts)
    result = BandsResult(report, levels, indices, spins, path.points, path.labels, distances)
    result.weights = facts.get("weights", {})
    answer.require_tolerance(result)
    return result


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order of their first visits, and the place of each given one among them."""
    _, first, where = np.unique(points.round(12) + 0.0, True, True, axis=0)
    order = np.argsort(first)
    return points[first[order]], np.argsort(order)[where.ravel()]


def _filling(
    path: Finder, mesh: Mesh, request: Request, warn: bool
) -> tuple[list[fermi.FilledBands], float]:
    """The filling of a mesh or of the path's own k-points, and the width of their spectrum."""
    if mesh.shape is None:
        filled = fermi.fill_bands(path, mesh, request)
        if warn and any(each.crosses for each in filled):
            path.run.warn(_ROUGH_MU)
        return filled, path.span
    found = fermi.Search(path.run, path.crystal, mesh, request, path.job.overlap_threshold).solve()
    close = DEGENERATE * found.finder.bulk
    return [_with_path(each, path, close, warn) for each in found.value], found.span


def _with_path(
    filled: fermi.FilledBands, path: Finder, close: float, warn: bool
) -> fermi.FilledBands:
    """The mesh's filling with the band edges of the path too, which often passes nearer to them."""
    if filled.crosses:
        return filled
    level, error = filled.level, filled.error
    tops, bottoms = [(level.homo, filled.homo_kpoint)], [(level.lumo, filled.lumo_kpoint)]
    for spin, count in zip(filled.spins, filled.counts[:, 0].tolist(), strict=True):
        indices = path.beside(count)
        error = max(error, path.error(spin, indices))
        for index, band in zip(indices, path.get(spin, indices).T, strict=True):
            kept, edges = np.isfinite(band), tops if index == count else bottoms
            edges.extend(zip(band[kept], path.points[kept], strict=True))
    homo, homo_kpoint = max(tops, key=lambda each: each[0])
    lumo, lumo_kpoint = min(bottoms, key=lambda each: each[0])
    lumo = homo if abs(lumo - homo) < close else lumo
    # At zero temperature mu is midway between the edges. With a smearing the mesh's count fixes it.
    mu = (homo + lumo) / 2 if level.width is None and np.isfinite(lumo - homo) else level.mu
    if warn and not homo < mu < lumo and level.homo < level.mu < level.lumo:
        path.run.warn(_COARSE_MESH)
    level = replace(level, mu=mu, homo=homo, lumo=lumo)
    return replace(
        filled, level=level, error=error, homo_kpoint=homo_kpoint, lumo_kpoint=lumo_kpoint
    )


def _levels(finder: Finder, numbers: Numbers) -> np.ndarray:
    """[k, band], with NaN where a direction of S was dropped."""
    levels = finder.table(numbers)
    return np.where(np.isinf(levels), np.nan, levels)
