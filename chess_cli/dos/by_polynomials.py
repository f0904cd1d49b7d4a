"""The density of states summed over k-points, each of which is expanded on its own."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..forecast import Prediction
from ..k_loop import PointRun, at_each, hardest, works_together
from ..kpoints import Mesh
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..runtime.run import Run
from . import series
from .by_lapack import width_from_levels
from .curves import Curves, Grid, Projections, peak
from .expansion import Expansion
from .fermi_level import FermiSearch
from .reduction import Reduction

# A k-point's errors are relative to its own peak, which the sum over a mesh flattens.
_MESH_SHARE = 0.5
# In a cell of up to this many functions, the levels of one k-point say little of the bands' width.
# Diagonalising it at every k takes a small part of the time of the polynomials.
_SMALL_CELL = 200


class ByPolynomials:
    def __init__(
        self,
        run: Run,
        crystal: Crystal,
        mesh: Mesh,
        grid: Grid,
        groups: Projections,
        warm: WarmStart,
        fermi: FermiSearch,
    ) -> None:
        self._run, self._crystal, self._mesh, self._grid = run, crystal, mesh, grid
        self._groups, self._warm, self._fermi = groups, warm, fermi
        self._together = works_together(run, crystal, mesh.points)
        #: Known after `predict`.
        self.width = grid.width
        self._only: Expansion | None = None

    @contextmanager
    def _at(self, k: int) -> Iterator[Expansion]:
        """A single k-point is opened once, and keeps its basis for the caller's next step."""
        crystal, points, alone = self._crystal, self._mesh.points, len(self._mesh.points) == 1
        # Under "series" the factor of S would have to be the paper's, and any will do.
        with PointRun(self._run, crystal, points, k, "dos", method="auto") as own:
            expansion = self._only
            if expansion is None:
                settings = [list(vars(self._grid).values()), self._groups.digest]
                warm = self._warm if alone else WarmStart()
                reduction = Reduction(own, crystal, points[k], settings, warm)
                expansion = Expansion(reduction, self._grid, self._groups)
            self._only = expansion if alone else None
            yield expansion

    def predict(self) -> Prediction:
        """Collective. For one k-point."""
        run, crystal, mesh, grid = self._run, self._crystal, self._mesh, self._grid
        levels = width = None
        if crystal.n <= _SMALL_CELL and len(mesh.points) > 1:
            levels = stacks.all_levels(run, crystal, mesh.points, None)
            width = width_from_levels(grid, levels, mesh)
        gap = self._fermi.gap(levels)
        with self._at(hardest(crystal, mesh.points)) as expansion:
            width = grid.width_with_gap(width or expansion.look.width, gap)
            found = width, expansion.predict(width)[0]
        self.width, prediction = self._run.comm.broadcast(found)
        return prediction

    def forget(self) -> None:
        self._only = None

    def curves(self) -> Curves:
        """Collective."""
        run, share = self._run, 1.0 if len(self._mesh.points) == 1 else _MESH_SHARE
        curves = self._summed(share * run.tolerance)
        if share < 1 and (excess := curves.error / run.tolerance) > 1:
            run.attempts += 1
            run.note(f"The measured error is {excess:.2g} times what is allowed. Tightening.")
            curves = self._summed(share**2 / excess * run.tolerance)
        return curves

    def _summed(self, tolerance: float) -> Curves:
        run, grid, width, count = self._run, self._grid, self.width, len(self._mesh.points)
        assert width is not None
        weights, values = self._mesh.weights / self._mesh.size, 0.0
        energies = None
        if grid.interval or count > 1:
            energies = grid.energies(grid.interval or self._ends(width), width)

        def work(k: int) -> tuple[list[float], dict[str, Any]]:
            nonlocal values, energies
            # The noise of independent probes averages out over the k-points.
            wanted = series.Wanted(width, tolerance, 1 / math.hypot(*weights), k)
            with self._at(k) as expansion:
                screened = expansion.screened(width, tolerance)
                ends = expansion.ends(screened)
                energies = grid.energies(ends, width) if energies is None else energies
                parts = expansion.parts(screened, ends, energies, wanted)
                facts = expansion.reduction.describe() | {"bounds": ends}
            own = np.array([part.values for part in parts])
            values = values + weights[k] * own
            polynomial, noise, degree, probes = np.max([part[1:] for part in parts], axis=0)
            facts |= {"npl": int(degree), "probes": int(probes) or None}
            return [polynomial, screened.error * peak(own), noise], facts | {
                "attempts": expansion.run.attempts
            }

        found = at_each(run, "Curves at k-points", count, work, self._together)
        total = np.asarray(values if self._together else run.comm.sum(values))
        polynomial, screening, noise = weights * np.array([errors for errors, _ in found]).T
        height = peak(total, 1 / self._mesh.size)
        error = (polynomial.sum() + screening.sum() + math.hypot(*noise)) / height
        facts = max((each for _, each in found), key=lambda each: each["npl"])
        run.attempts = max(run.attempts, facts.pop("attempts"))
        ends = np.array([each["bounds"] for _, each in found])
        facts |= {"method": "series", "bounds": [ends.min(), ends.max()]}
        facts["errors"] = {"polynomial": polynomial.sum() / height}
        assert energies is not None
        return Curves(energies, width, total, error, facts)

    def _ends(self, width: float) -> Interval:
        def work(k: int) -> Interval:
            with self._at(k) as expansion, expansion.space.stages.part("Range: "):
                return expansion.ends(expansion.screened(width, 1.0))

        count = len(self._mesh.points)
        ends = np.array(at_each(self._run, "Ends of the spectrum", count, work, self._together))
        return Interval(ends.min(), ends.max())
