"""From f(A) in the orthonormal basis to K = Z f Z^T and W = Z (A f) Z^T in the user's."""

from dataclasses import dataclass

import numpy as np

from ..engine.interface import Matrix, Rows
from ..problem.kernel import Kernel
from ..problem.pencil import Pencil
from .records import Filled
from .reduction import WindowReduction

# Where empty states set the unit of W it is well below that, so it is screened this much less.
_FINER_W = 4


def back_transformed(reduction: WindowReduction, filled: Filled, spin: int) -> Kernel:
    """Collective. The spin's f(A) and A are taken out of `filled` and `reduction`, to be freed."""
    transformation, space = _Transformation(reduction, filled, spin), reduction.job.space
    with space.run.timed("sandwiches"):
        matrices = transformation.kernels()
    with space.run.timed("assembly"):
        rows = _unloaded(reduction, matrices.pop(0))
        energy_rows = _unloaded(reduction, matrices.pop()) if matrices else None
        if energy_rows:
            energy_rows.rescale(transformation.energy_size)
        return Kernel.of(reduction.job.pencil, spin, rows, energy_rows)


def _unloaded(reduction: WindowReduction, matrix: Matrix) -> Rows:
    """Without the elements that are small beside the largest, as the user will get them."""
    job = reduction.job
    engine, scale = job.space.engine, job.pencil.scale
    diagonal = np.abs(engine.diagonal(matrix))
    if scale is not None:
        diagonal *= (scale[engine.columns] / scale.max()) ** 2
    largest = engine.layout.comm.max(float(diagonal.max(initial=0)))
    threshold = reduction.thresholds.output * min(largest, 1) / job.size
    return engine.unload(matrix, 0 if job.patterns.fixed else threshold)


@dataclass(frozen=True)
class _Transformation:
    reduction: WindowReduction
    filled: Filled
    spin: int

    @property
    def _pencil(self) -> Pencil:
        return self.reduction.job.pencil

    @property
    def _with_energy(self) -> bool:
        return self.reduction.job.request.energy_kernel

    @property
    def _offset(self) -> float:
        return self._pencil.shift / self._pencil.energy_unit

    @property
    def energy_size(self) -> float:
        """The unit of W."""
        return max(abs(end + self._offset) for end in self.filled.claim.bounds)

    def kernels(self) -> list[Matrix]:
        """K, and W if it is asked for."""
        filled, squared = self.filled, self.reduction.thresholds.squared
        held = [filled.matrices.pop(0)] if filled.block is None else []
        if not self._with_energy:
            del self.reduction.matrices[self.spin]

        def compute() -> list[Matrix]:
            if filled.block is not None:
                return self._from_block(filled.block)
            if squared and filled.is_projector:
                return self._from_projector(held, squared)
            return self._from_matrix(held.pop())

        kernels = self._pencil.space.stages.matrices("S^-1/2 f(H) S^-1/2", compute)
        self.reduction.matrices.pop(self.spin, None)
        return kernels

    def _from_matrix(self, f: Matrix) -> list[Matrix]:
        engine, z = self._pencil.space.engine, self.reduction.z
        threshold, size = self.reduction.thresholds.kernel, self.energy_size
        if not self._with_energy:
            return [z.from_orthonormal(f, threshold)]
        a = engine.cast(self.reduction.matrices.pop(self.spin), f.dtype)
        w = engine.product(a, f, threshold / _FINER_W, 1 / size, [(self._offset / size, f)])
        return [z.from_orthonormal(f, threshold), z.from_orthonormal(w, threshold / _FINER_W)]

    def _from_projector(self, held: list[Matrix], threshold: float) -> list[Matrix]:
        """K S K and K H K. These lack the errors among empty states, which Z magnifies most."""
        pencil, engine = self._pencil, self._pencil.space.engine
        assert pencil.overlap
        self.reduction.matrices.pop(self.spin, None)
        with engine.part_of_progress(0, 0.7):
            kernel = self.reduction.z.from_orthonormal(held.pop(), threshold)

        def about(rows: Rows, own: float) -> Matrix:
            return engine.sandwich(kernel, engine.load(rows, own / 8, kernel.dtype), own)

        with engine.part_of_progress(0.7, 0.85 if self._with_energy else 1):
            results = [about(pencil.overlap.rows, threshold)]
        if self._with_energy:
            h = pencil.shifted(pencil.hamiltonians[self.spin], -self._offset)
            h.rescale(1 / self.energy_size)
            with engine.part_of_progress(0.85, 1):
                results.append(about(h, threshold / _FINER_W))
        return results

    def _from_block(self, block: np.ndarray) -> list[Matrix]:
        engine, z = self._pencil.space.engine, self.reduction.z
        c, outer = z.times(block), engine.outer
        if not self._with_energy:
            return [outer(c)]
        a = engine.operator(self.reduction.matrices.pop(self.spin), 0)
        return [outer(c), outer(c, z.times((a @ block + self._offset * block) / self.energy_size))]
