"""From f(A) in the orthonormal basis to K = Z f Z^T and W = Z (A f) Z^T in the user's."""

import numpy as np

from ..engine.interface import Matrix, Rows
from ..problem.kernel import Kernel
from .group import WindowReduction
from .job import Filled

# W is in units of the largest |e|, and may be far below 1. So its threshold is this much finer.
_FINER_W = 4


def back_transformed(reduction: WindowReduction, filled: Filled, spin: int) -> Kernel:
    """Collective. The spin's f(A) and A are taken out of `filled` and `reduction`, to be freed."""
    job, z = reduction.job, reduction.z
    pencil, engine = job.pencil, job.space.engine
    thresholds, with_energy = reduction.thresholds, job.request.energy_kernel
    # The user's energies are those of A + offset. W is made in units of the largest.
    offset = pencil.offset
    unit = max(abs(end + offset) for end in filled.claim.bounds)

    def from_matrix() -> list[Matrix]:
        f, threshold = filled.matrices.pop(0), thresholds.kernel
        if not with_energy:
            return [z.from_orthonormal(f, threshold)]
        a = engine.cast(reduction.matrices.pop(spin), f.dtype)
        w = engine.product(a, f, threshold / _FINER_W, 1 / unit, [(offset / unit, f)])
        return [z.from_orthonormal(f, threshold), z.from_orthonormal(w, threshold / _FINER_W)]

    def from_projector(threshold: float) -> list[Matrix]:
        """K S K and K H K. These lack the errors among empty states, which Z magnifies most."""
        assert pencil.overlap
        reduction.matrices.pop(spin, None)
        with engine.part_of_progress(0, 0.7):
            kernel = z.from_orthonormal(filled.matrices.pop(0), threshold)

        def about(rows: Rows, own: float) -> Matrix:
            return engine.sandwich(kernel, engine.load(rows, own / 8, kernel.dtype), own)

        with engine.part_of_progress(0.7, 0.85 if with_energy else 1):
            results = [about(pencil.overlap.rows, threshold)]
        if with_energy:
            h = pencil.shifted(pencil.hamiltonians[spin], -offset)
            h.rescale(1 / unit)
            with engine.part_of_progress(0.85, 1):
                results.append(about(h, threshold / _FINER_W))
        return results

    def from_block(block: np.ndarray) -> list[Matrix]:
        c = z.times(block)
        if not with_energy:
            return [engine.outer(c)]
        a = engine.operator(reduction.matrices.pop(spin), 0)
        return [engine.outer(c), engine.outer(c, z.times((a @ block + offset * block) / unit))]

    def compute() -> list[Matrix]:
        if filled.block is not None:
            return from_block(filled.block)
        if thresholds.squared and filled.is_projector:
            return from_projector(thresholds.squared)
        return from_matrix()

    later = filled.matrices[1:]
    if not with_energy:
        del reduction.matrices[spin]
    with job.space.run.timed("sandwiches"):
        matrices = job.space.stages.matrices("S^-1/2 f(H) S^-1/2", compute)
    # If a checkpoint had the result, this spin's f(A) and A are still there.
    filled.matrices[:] = later
    reduction.matrices.pop(spin, None)
    with job.space.run.timed("assembly"):
        rows = _unloaded(reduction, matrices.pop(0))
        energy_rows = _unloaded(reduction, matrices.pop()) if matrices else None
        if energy_rows:
            energy_rows.rescale(unit)
        return Kernel.of(pencil, spin, rows, energy_rows)


def _unloaded(reduction: WindowReduction, matrix: Matrix) -> Rows:
    """Without the elements that are small beside the largest, as the user will get them."""
    job = reduction.job
    engine, scale = job.space.engine, job.pencil.scale
    diagonal = np.abs(engine.diagonal(matrix))
    if scale is not None:
        diagonal *= (scale[engine.columns] / scale.max()) ** 2
    largest = engine.layout.comm.max(float(diagonal.max(initial=0)))
    threshold = reduction.thresholds.output * min(largest, 1) / job.largest_element
    return engine.unload(matrix, 0 if job.patterns.masked else threshold)
