"""A job on a mesh, the sum over it that gives K(R) and W(R), and the finished solution."""

import math
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..chebyshev.smearing import step_width
from ..kpoints import Mesh
from ..levels import fermi
from ..linalg.warm_start import WarmStart
from ..periodic import PeriodicMatrix, on_one_periodic_pattern
from ..problem.accuracy import ROUNDING, Accuracy, ratio
from ..problem.crystal import Crystal, one_cell
from ..problem.filling import Request, band_edges
from ..runtime.run import Run
from .records import Extras

ROUNDING_CAUSE = "Rounding sets the limit, the more so the narrower the gap or the smearing."


class Sums:
    """K(R) and W(R) as [matrix, spin, entry], and bounds on their errors. Threads may add to it."""

    def __init__(self, pattern: PeriodicMatrix, crystal: Crystal, mesh: Mesh, request: Request):
        self._pattern, self._mesh, self._lock = pattern, mesh, threading.Lock()
        # With time reversal, -k adds the conjugate of k's term.
        self._real = crystal.is_real and (
            mesh.shape is not None or not crystal.is_complex_at(mesh.points)
        )
        self._reversal = None if mesh.shape is None else crystal.spinor_reversal
        shape = 1 + request.energy_kernel, crystal.spins, len(pattern.values)
        self.values = np.zeros(shape, float if self._real else complex)
        self.errors = np.zeros(shape[:2])

    def add(self, which: int, spin: int, chosen: slice, matrices: Any, errors: Any) -> None:
        """Add the terms of the `chosen` k-points to K(R) if `which` is 0, or to W(R) if it is 1."""
        weights = self._mesh.weights[chosen] / self._mesh.size
        term = self._pattern.fourier_sum(matrices, self._mesh.points[chosen], weights)
        with self._lock:
            self.values[which, spin] += term.real if self._real else term
            self.errors[which, spin] += weights @ errors

    def over_ranks(self, run: Run) -> "Sums":
        """Collective. Finish the sums."""
        self.values, self.errors = run.comm.sum(self.values), run.comm.sum(self.errors)
        for values in self.values.reshape(-1, self.values.shape[-1]):
            if self._reversal:
                values += self._reversal.of(self._pattern.with_values(values))
                values /= 2
        return self

    @property
    def estimate(self) -> float:
        largest = np.abs(self.values).max(axis=(1, 2), initial=0)
        return max(ROUNDING, *map(ratio, self.errors.max(axis=1), largest))


@dataclass(frozen=True)
class MeshJob:
    run: Run
    crystal: Crystal
    mesh: Mesh
    request: Request
    extras: Extras
    #: Directions of S with an eigenvalue below this are dropped.
    overlap_threshold: float | None
    #: What the last step of a loop has left for each k-point and set of spins.
    warm_starts: dict[tuple, WarmStart]

    @cached_property
    def whole(self) -> Crystal:
        """Collective. The crystal on every rank."""
        return self.crystal.gathered(self.run.comm)

    @cached_property
    def on_the_pattern(self) -> list[PeriodicMatrix]:
        """Collective. Each spin's H and then S, padded to the result's pattern.

        That of a single k-point, which is no mesh, is full.
        """
        crystal, mesh = self.whole, self.mesh
        n, structure = crystal.n, crystal.hamiltonians[0].structure
        s = crystal.overlap or one_cell(scipy.sparse.eye_array(n, format="csc"))
        matrices = [*crystal.hamiltonians, s]
        if mesh.shape is not None:
            return [replace(m, structure=structure) for m in on_one_periodic_pattern(matrices)]
        full = one_cell(scipy.sparse.csc_array(np.ones((n, n))))
        return [full.with_values(m.dense_at(mesh.points)[0].ravel("F")) for m in matrices]


@dataclass(frozen=True)
class MeshSolution:
    sums: Sums
    tolerance: float
    facts: dict[str, Any]
    cause: str = ROUNDING_CAUSE
    #: What the error of mu adds to the estimate.
    from_mu: float = 0.0
    #: Energies, a rough density of states and the occupation, if they were asked for.
    spectrum: tuple[np.ndarray, ...] | None = None

    @property
    def estimate(self) -> float:
        return self.sums.estimate + self.from_mu

    @property
    def excess(self) -> float:
        return self.estimate / self.tolerance


def physics(run: Run, filled: list[fermi.Filled], request: Request, span: float) -> dict[str, Any]:
    """mu, the edges, the width and the entropy, as the report of a single matrix has them."""
    facts, levels = fermi.describe(filled, request), [each.level for each in filled]
    edges = [(level.homo, level.lumo) if level.has_gap else (math.nan,) * 2 for level in levels]
    facts |= band_edges(
        [level.reported_mu(request.width) for level in levels], *zip(*edges, strict=True)
    )
    error = Accuracy(run.tolerance).threshold
    widths = [
        level.width or step_width(level.smearing, min(level.lumo - level.homo, span), error)
        for level in levels
    ]
    facts["width"], smeared = max(widths), any(level.width for level in levels)
    entropy_term = request.per_state * sum(each.entropy_term for each in filled)
    facts["entropy_term"] = entropy_term if smeared else None
    if facts["metallic"] and request.width is None:
        run.warn(
            "There is no gap at the Fermi level: a band is partly filled. This is the "
            "zero-temperature result at these k-points. For a metal, give --width or --temperature."
        )
    return facts
