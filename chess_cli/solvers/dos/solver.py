"""The total and projected density of states, and its report."""

import math
from typing import Any

import numpy as np

from ...chebyshev.series import Interval
from ...errors import InputError
from ...results import DensityOfStatesResult
from .. import lapack, verify
from ..accuracy import missed_tolerance
from ..eigen.moments import gaussian, in_pieces
from ..eigen.orthonormal import hull
from ..eigen.prediction import Prediction
from ..electrons import electrons_per_state
from ..pencil import Pencil
from ..run import Run
from ..space import Space
from .curves import Curves, Grid, Projections
from .series import Expanded

#: What the eye can tell apart in a plot.
DEFAULT_TOLERANCE = 1e-2


class DensityOfStates:
    def __init__(
        self, run: Run, hamiltonian: Any, overlap: Any, grid: Grid, projections: Any,
        spin_degeneracy: int | None,
    ) -> None:  # fmt: skip
        if run.options.method == "nested":
            raise InputError("A density of states has no nested schedule. Leave out --method.")
        self.run, self.grid = run, grid
        self.pencil = Pencil(Space(run), hamiltonian, overlap)
        self._per_state = electrons_per_state(spin_degeneracy, self.pencil.spins)
        self._projections = Projections(projections, self.pencil.space.n)

    def solve(self) -> DensityOfStatesResult:
        run, pencil, grid = self.run, self.pencil, self.grid
        pencil.start([grid.settings, self._projections.digest])
        look = Prediction(pencil)
        grid.choose_width(pencil.unit * look.bounds.width, pencil.unit * look.quartiles.width)
        run.report.update(width=grid.width, spin_degeneracy=self._per_state, probes=None)
        run.report["nnz"] = run.comm.sum(pencil.hamiltonians[0].entries) // pencil.space.unit**2
        expanded = Expanded(pencil, grid, self._projections)
        if run.options.method == "lapack":
            lapack.announce(run)
        else:
            expanded.announce(look)
        if run.options.dry_run:
            return DensityOfStatesResult(run.finish())
        curves = self._diagonalise() if run.options.method == "lapack" else expanded.curves()
        run.errors.update(estimate=curves.error, polynomial=curves.polynomial)
        run.report["converged"] = curves.error <= run.tolerance
        if run.options.verify:
            self._verify(curves)
        values = curves.values * self._per_state / (grid.width * math.sqrt(math.pi))
        total, *parts = np.moveaxis(values[0] if pencil.spins == 1 else values, -1, 0).copy()
        projected = dict(zip(self._projections.labels, parts, strict=True))
        result = DensityOfStatesResult(run.finish(), grid.energies, total, projected)
        if not run.report["converged"]:
            cause = "Rounding sets the limit, the more so the narrower the width."
            raise missed_tolerance(run, f"the error is {curves.error:.1e}", cause, result)
        return result

    def _diagonalise(self) -> Curves:
        pencil, width = self.pencil, self.grid.width / self.pencil.unit
        overlap = pencil.overlap.rows if pencil.overlap else None
        bases = [lapack.Eigenbasis(self.run, h, overlap) for h in pencil.hamiltonians]
        ends = hull([Interval(basis.energies[0], basis.energies[-1]) for basis in bases])
        if self.run.options.method == "lapack":
            self.run.report["bounds"] = Interval(*map(pencil.to_user, ends))
            self.grid.lay(self.run.report["bounds"])
        blur = max(basis.residual + basis.skew * max(map(abs, ends)) for basis in bases)
        values = np.array([self._sums(basis, width) for basis in bases])
        return Curves(values, screening=(blur + pencil.rounding(ends, 1)) / width)

    def _sums(self, basis: lapack.Eigenbasis, width: float) -> np.ndarray:
        pencil, comm, layout = self.pencil, self.run.comm, self.pencil.layout
        weights, groups = np.ones((layout.n, 1)), self._projections.own(layout)
        if groups is not None:
            own = comm.broadcast(basis.vectors)[layout.order[layout.own]]
            weights = np.hstack((weights, comm.sum(groups @ (own * pencil.times_overlap(own))).T))
        pieces = in_pieces(pencil.from_user(self.grid.energies))
        peaks = (gaussian((piece[:, None] - basis.energies) / width) for piece in pieces)
        return np.asarray(np.concatenate([each @ weights for each in peaks]) / layout.unit)

    def _verify(self, curves: Curves) -> None:
        self.pencil.verify_root()
        if verify.can_diagonalise(self.run):
            exact = self._diagonalise()
            differences = np.abs(curves.values - exact.values) / exact.peak
            self.run.errors.update(lapack=differences.max(), lapack_mean=differences.mean())
