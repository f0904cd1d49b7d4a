"""A job on a mesh, the sum over it that gives K(R) and W(R), and the finished solution."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..kpoints import Mesh
from ..linalg.warm_start import WarmStart
from ..periodic import PeriodicMatrix, on_one_periodic_pattern
from ..problem.accuracy import ROUNDING, ratio
from ..problem.crystal import Crystal, one_cell
from ..problem.filling import Request
from ..runtime.run import Run
from .job import Extras
from .physics import FilledStates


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


class Sums:
    """K(R) and W(R) as [matrix, spin, entry], and bounds on their errors. Threads may add to it."""

    def __init__(self, job: MeshJob) -> None:
        crystal, mesh = job.whole, job.mesh
        self._job, self._pattern, self._lock = job, job.on_the_pattern[-1], threading.Lock()
        # With time reversal, -k adds the conjugate of k's term.
        self._real = crystal.is_real if mesh.is_paired else not crystal.is_complex_at(mesh.points)
        shape = 1 + job.request.energy_kernel, crystal.spins, len(self._pattern.values)
        self.values = np.zeros(shape, float if self._real else complex)
        self._errors = np.zeros(shape[:2])

    def add(self, which: int, spin: int, chosen: slice, matrices: Any, errors: Any) -> None:
        """Add the terms of the `chosen` k-points to K(R) if `which` is 0, or to W(R) if it is 1."""
        mesh = self._job.mesh
        weights = mesh.weights[chosen] / mesh.size
        term = self._pattern.fourier_sum(matrices, mesh.points[chosen], weights)
        with self._lock:
            self.values[which, spin] += term.real if self._real else term
            self._errors[which, spin] += weights @ errors

    def finish(self) -> float:
        """Collective. Sum over the ranks. Returns the error, relative to the largest element."""
        job = self._job
        self.values, errors = job.run.comm.sum(self.values), job.run.comm.sum(self._errors)
        if reversal := job.mesh.is_paired and job.whole.spinor_reversal:
            for values in self.values.reshape(-1, self.values.shape[-1]):
                values += reversal.of(self._pattern.with_values(values))
                values /= 2
        largest = np.abs(self.values).max(axis=(1, 2), initial=0)
        return max(ROUNDING, *map(ratio, errors.max(axis=1), largest))


@dataclass(frozen=True)
class MeshSolution:
    #: The finished `Sums.values`, and their error over the tolerance.
    kernels: np.ndarray
    excess: float
    states: FilledStates
    #: Whether a band is partly filled.
    is_metallic: bool
    #: What the report says of the method.
    facts: dict[str, Any]
    #: Why rounding is larger than usual, if it is.
    cause: str = ""
