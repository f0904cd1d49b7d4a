"""From f(A) in the orthonormal basis to K = Z f Z^T and W = Z (A f) Z^T in the user's."""

from dataclasses import dataclass

from ...engine.interface import Factor, Matrix, Rows
from ...problem.pencil import Pencil
from .records import Filled
from .thresholds import Thresholds

# Where empty states set the unit of W it is well below that, so it is screened this much less.
_FINER_W = 4


@dataclass(frozen=True)
class WayBack:
    """For one spin. Its f(A) and A are taken out of `filled` and `hamiltonians`, to be freed."""

    pencil: Pencil
    z: Factor
    filled: Filled
    hamiltonians: dict[int, Matrix]
    spin: int
    thresholds: Thresholds
    energy_kernel: bool

    @property
    def _offset(self) -> float:
        return self.pencil.shift / self.pencil.energy_unit

    @property
    def energy_size(self) -> float:
        """The unit of W."""
        return max(abs(end + self._offset) for end in self.filled.f.bounds)

    def kernels(self) -> list[Matrix]:
        """K, and W if it is asked for."""
        filled, squared = self.filled, self.thresholds.squared
        held = [filled.matrices.pop(0)] if filled.block is None else []

        def compute() -> list[Matrix]:
            if filled.block is not None:
                return self._from_block()
            if squared and filled.f.is_step:
                return self._from_projector(held, squared)
            return self._from_matrix(held.pop())

        return self.pencil.space.stages.matrices("S^-1/2 f(H) S^-1/2", compute)

    def _from_matrix(self, f: Matrix) -> list[Matrix]:
        engine, z, threshold = self.pencil.space.engine, self.z, self.thresholds.kernel
        if not self.energy_kernel:
            del self.hamiltonians[self.spin]
            return [z.from_orthonormal(f, threshold)]
        h, size = engine.cast(self.hamiltonians.pop(self.spin), f.dtype), self.energy_size
        w = engine.product(h, f, threshold / _FINER_W, 1 / size, [(self._offset / size, f)])
        return [z.from_orthonormal(f, threshold), z.from_orthonormal(w, threshold / _FINER_W)]

    def _from_projector(self, held: list[Matrix], threshold: float) -> list[Matrix]:
        """K S K and K H K. These lack the errors among empty states, which Z magnifies most."""
        pencil, engine = self.pencil, self.pencil.space.engine
        assert pencil.overlap
        del self.hamiltonians[self.spin]
        with engine.part_of_progress(0, 0.7):
            kernel = self.z.from_orthonormal(held.pop(), threshold)

        def about(rows: Rows, own: float) -> Matrix:
            return engine.sandwich(kernel, engine.load(rows, own / 8, kernel.dtype), own)

        with engine.part_of_progress(0.7, 0.85 if self.energy_kernel else 1):
            results = [about(pencil.overlap.rows, threshold)]
        if self.energy_kernel:
            h = pencil.shifted(pencil.hamiltonians[self.spin], -self._offset)
            h.rescale(1 / self.energy_size)
            with engine.part_of_progress(0.85, 1):
                results.append(about(h, threshold / _FINER_W))
        return results

    def _from_block(self) -> list[Matrix]:
        engine, z, block = self.pencil.space.engine, self.z, self.filled.block
        h, outer = self.hamiltonians.pop(self.spin), engine.outer  # type: ignore[attr-defined]
        assert block is not None
        c, occupations = z.times(block), self.filled.occupations
        f = None if occupations is None else occupations.astype(c.dtype)
        kernel = outer(c) if f is None else outer(c, c * f)
        if not self.energy_kernel:
            return [kernel]
        weighted = z.times(
            (engine.operator(h, 0) @ block + self._offset * block) / self.energy_size
        )
        return [kernel, outer(c, weighted if f is None else weighted * f)]
