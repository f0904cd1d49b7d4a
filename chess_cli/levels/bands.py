"""Numbered bands along a path: band i is level i at every k, so none is lost or joined wrongly."""

from collections.abc import Sequence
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
from ..results import BandsResult
from ..runtime.run import Run
from . import fermi
from .diagonalise import Diagonalised
from .finder import Finder
from .job import Job
from .selection import Selection, occupied_states
from .solve import Answer, solve

#: As `eigs --refine`.
DEFAULT_TOLERANCE = 1e-8
# Without --indices, as many bands on each side of the Fermi level as a plot tells apart.
_DEFAULT_BANDS = 10
# Without --indices and an electron count, all bands up to this many.
_MOST_DEFAULT = 200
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
    threshold: float | None,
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
    mesh = None if kmesh is None else crystal.mesh(run, None, kmesh)
    points, where = _distinct(path.points)
    homo = None if request is None else _homo(request, crystal.spins)
    likely = _resolved(selection, crystal.n, homo)

    def ask(finder: Finder) -> Answer[tuple[list[list[int]], dict[str, Any]]]:
        """The indices for each spin, and what the report says of the filling."""
        wanted, facts = [likely] * crystal.spins, dict[str, Any](mu=mu)
        if crystal.spins == 1:  # The Fermi level then finds its bands among these.
            finder.get(0, likely)
        if request is not None and (mu is None or crystal.spins == 2):
            facts, homos = _filling(finder, mesh, request, warn=mu is None)
            facts["mu"] = facts["mu"] if mu is None else mu
            if crystal.spins == 2:
                wanted = [_resolved(selection, crystal.n, each, clip=True) for each in homos]
        return Answer(finder, (wanted, facts), max(finder.error(*e) for e in enumerate(wanted)))

    method, answer = solve(Job(run, crystal, points, likely, run.tolerance, threshold), ask)
    if answer is None:
        return BandsResult(run.report({"method": method}))
    wanted, facts = answer.value
    levels, errors = _levels(answer.finder, wanted), {"estimate": answer.error}
    if run.options.verify and (exact := Diagonalised.to_compare_with(answer.finder)):
        errors["lapack"] = np.nanmax(np.abs(levels - _levels(exact, wanted)), initial=0)
    numbers, counts = np.concatenate(wanted).astype(int), list(map(len, wanted))
    spins = np.repeat([1, 2], counts) if crystal.spins == 2 else None
    distances = path.distances(crystal.hamiltonians[0].structure.lattice)
    facts |= {"indices": numbers, "spins": spins, "bands": levels[where], "kpoints": path.points}
    facts |= {"labels": path.labels, "distances": distances, "errors": errors}
    facts |= {"method": method, "converged": answer.excess <= 1}
    report = run.report(answer.finder.describe(), facts)
    result = BandsResult(report, levels[where], numbers, spins, path.points, path.labels, distances)
    answer.require_tolerance(result)
    return result


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order of their first visits, and the place of each given one among them."""
    _, first, where = np.unique(points.round(12) + 0.0, True, True, axis=0)
    order = np.argsort(first)
    return points[first[order]], np.argsort(order)[where.ravel()]


def _homo(request: Request, spins: int) -> int:
    return occupied_states(request.electrons or 0, request.per_state * spins)


def _resolved(
    selection: Selection | None, n: int, homo: int | None, clip: bool = False
) -> list[int]:
    """With `clip`, a spin that is nearly empty or full has only the bands that there are."""
    if selection is not None:
        is_clipped = clip and selection.needs_electrons
        return (selection.existing if is_clipped else selection.resolve)(n, homo or 0)
    if homo is not None:
        return list(range(max(homo - _DEFAULT_BANDS, 0) + 1, min(homo + _DEFAULT_BANDS, n) + 1))
    if n > _MOST_DEFAULT:
        raise InputError(f"There are {n:,} bands. Say which with --indices, or give --electrons.")
    return list(range(1, n + 1))


def _filling(
    finder: Finder, mesh: Mesh | None, request: Request, warn: bool
) -> tuple[dict[str, Any], list[int]]:
    """The report's filling, from the mesh or else the path, and each spin's last filled band."""
    run, crystal, on_path = finder.run, finder.crystal, mesh is None
    if mesh is None:
        mesh = Mesh(finder.points, np.ones(len(finder.points), int))
        filled = fermi.fill_bands(finder, mesh, request)
    else:
        threshold = finder.job.overlap_threshold
        on_mesh = fermi.Search(run, crystal, mesh, request, threshold).solve()
        close = DEGENERATE * on_mesh.finder.bulk
        filled = [_with_path(each, finder, close, warn) for each in on_mesh.value]
    facts = fermi.describe(filled, request) | fermi.edge_kpoints(filled, crystal)
    if on_path and warn and facts["metallic"]:
        run.warn(_ROUGH_MU)
    counts = np.concatenate([each.counts for each in filled]) @ mesh.weights / mesh.size
    homos = [occupied_states(count, 1) for count in counts]
    return facts | ({} if on_path else sampling(crystal, mesh)), homos


def _with_path(filled: fermi.Filled, path: Finder, close: float, warn: bool) -> fermi.Filled:
    """The mesh's filling with the band edges of the path too, which often passes nearer to them."""
    if filled.crosses:
        return filled
    level = filled.level
    tops, bottoms = [(level.homo, filled.homo_kpoint)], [(level.lumo, filled.lumo_kpoint)]
    for spin, count in zip(filled.spins, filled.counts[:, 0].tolist(), strict=True):
        indices = [index for index in (count, count + 1) if 1 <= index <= path.crystal.n]
        for index, band in zip(indices, path.get(spin, indices).T, strict=True):
            kept = np.isfinite(band)
            (tops if index == count else bottoms).extend(
                zip(band[kept], path.points[kept], strict=True)
            )
    homo, homo_kpoint = max(tops, key=lambda each: each[0])
    lumo, lumo_kpoint = min(bottoms, key=lambda each: each[0])
    lumo = homo if abs(lumo - homo) < close else lumo
    # At zero temperature mu is midway between the edges. With a smearing the mesh's count fixes it.
    mu = (homo + lumo) / 2 if level.width is None and np.isfinite(lumo - homo) else level.mu
    if warn and not homo < mu < lumo and level.homo < level.mu < level.lumo:
        path.run.warn(_COARSE_MESH)
    level = replace(level, mu=mu, homo=homo, lumo=lumo)
    return replace(filled, level=level, homo_kpoint=homo_kpoint, lumo_kpoint=lumo_kpoint)


def _levels(finder: Finder, wanted: Sequence[list[int]]) -> np.ndarray:
    """[k, band], with spin up first, and NaN where a direction of S was dropped."""
    levels = np.hstack([finder.get(spin, indices) for spin, indices in enumerate(wanted)])
    return np.where(np.isinf(levels), np.nan, levels)
