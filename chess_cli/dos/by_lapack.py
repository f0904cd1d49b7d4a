"""The density of states from all the levels of every k-point."""

import threading

import numpy as np

from ..chebyshev.series import Interval
from ..kpoints import Mesh
from ..linalg import stacks
from ..problem.accuracy import ROUNDING
from ..problem.crystal import Crystal
from ..runtime.run import Run
from .curves import SLOPE, Curves, Grid, Projections, broadened
from .fermi_level import FermiSearch


def by_lapack(
    run: Run,
    crystal: Crystal,
    mesh: Mesh,
    grid: Grid,
    projections: Projections,
    threshold: float | None,
    fermi: FermiSearch,
    like: Curves | None = None,
) -> Curves:
    """Collective. At the energies and with the width of the curves `like`, if any."""
    crystal, points, groups = crystal.gathered(run.comm, False), mesh.points, projections.groups
    parts: dict[int, np.ndarray] = {}

    def project(stack: stacks.Stack) -> None:
        """Mulliken's part of each level on each group, as [spin, k, level, group]."""
        c, s = np.array(stack.vectors), crystal.overlap
        shares = (c.conj() * (c if s is None else s.dense_at(points[stack.points]) @ c)).real
        by_group = groups @ np.moveaxis(shares, 2, 0).reshape(crystal.n, -1)
        parts[stack.points.start] = by_group.T.reshape(*stack.levels.shape, -1)

    found = stacks.all_levels(run, crystal, points, threshold, project if groups.shape[0] else None)
    kept, shares = np.isfinite(found.levels), mesh.weights / mesh.size
    if like is None:
        width = grid.width_with_gap(width_from_levels(grid, found, mesh), fermi.gap(found))
        energies = grid.energies(Interval(*found.facts["bounds"]), width)
    else:
        width, energies = like.width, like.energies

    own, lock = np.zeros((crystal.spins, len(energies), 1 + groups.shape[0])), threading.Lock()

    def work(chosen: slice) -> None:
        levels = found.levels[:, chosen]
        weights = np.ones((*levels.shape, 1))
        if parts:
            weights = np.concatenate((weights, parts.pop(chosen.start)), axis=-1)
        weights = (weights * shares[chosen, None, None]).reshape(len(levels), levels[0].size, -1)
        rules = zip(levels.reshape(len(levels), -1), weights, strict=True)
        curves = [broadened([rule], energies, width) for rule in rules]
        with lock:
            own[:] += curves

    stacks.over_stacks(run, crystal, len(points), "Summing", work)
    values = run.comm.sum(own)
    error = max(SLOPE * found.errors[kept].max() / width, ROUNDING)
    return Curves(energies, width, values, error, found.facts | {"probes": None})


def width_from_levels(grid: Grid, found: stacks.AllLevels, mesh: Mesh) -> float:
    """The width that was asked for, or the default for the levels of all k-points."""
    if grid.width:
        return grid.width
    kept = np.isfinite(found.levels)
    weights = np.broadcast_to(mesh.weights[:, None], kept.shape)[kept]
    quartiles = np.quantile(
        found.levels[kept], [0.25, 0.75], weights=weights, method="inverted_cdf"
    )
    return grid.width_for(found.span, float(np.ptp(quartiles)))
