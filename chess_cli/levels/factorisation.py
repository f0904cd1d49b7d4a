"""Counts and numbered levels by sparse factorisation, for one pair of matrices after another."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_info

from ..chebyshev.series import Interval
from ..choose import SHORT_SECONDS
from ..engine.direct import Action, Factor, SparsePencil, library
from ..engine.rates import host_rates
from ..linalg.sparse_cholesky import OverlapFactor, defects
from ..quantities import duration
from ..runtime.run import Run
from .locking import BLOCK
from .slicing import WINDOW, Slicer

# A cold call factorises S, and H - e S once to see where the levels are. Each window then takes a
# shift at each end, and now and then one more.
_FIRST_FACTORISATIONS, _FACTORISATIONS_A_WINDOW = 2, 2.3
# Blocks of vectors that are solved for, in the same two parts.
_FIRST_STEPS, _STEPS_A_WINDOW = 20, 36
# Sparse products with a block wait for memory, and run at this part of the rate of BLAS.
_SPARSE_EFFICIENCY = 0.2
# Operations for each row in orthogonalising a vector, in a basis of a typical size.
_ORTHOGONALISING = 8e3
# Vectors that are held in float32: Lanczos's basis twice, and the locked ones in float64.
_VECTORS = 2500
# Bytes for each entry of the upper triangle: H, S, their difference, and the pattern.
_BYTES_AN_ENTRY = 32
# Pardiso factorises at about this part of the rate of BLAS.
_PARDISO = 0.4
# Its speed grows as this power of the threads.
_SHARING = 0.75
_MUCH_FASTER = 2.0


class Levels(NamedTuple):
    """Numbered from 1. Each value is within its error of the exact one."""

    indices: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    #: S-orthonormal columns, as far as they have converged.
    vectors: np.ndarray


class Cost(NamedTuple):
    #: Of a call of `levels` that starts from nothing.
    seconds: float
    bytes: float
    factor_seconds: float
    #: For each vector of a block.
    solve_seconds: float
    #: What `seconds` would be with Pardiso.
    fast_seconds: float


class DirectSolver:
    """H and S are Hermitian SciPy matrices, and S may be None.

    The same objects are taken for the same matrices, so they must not be changed in place. New ones
    keep the symbolic analysis if their pattern is the same, and start from the last ones' levels.
    Without `threads`, as many are used as BLAS may use.
    """

    def __init__(
        self, progress: Callable[[str], None] | None = None, threads: int | None = None
    ) -> None:
        self.progress, self.threads = progress or (lambda text: None), threads
        self._overlap: Any = None
        #: The latest last. Both spins are kept, since their counts are asked for in turns.
        self._slicers: list[tuple[Any, Slicer]] = []

    def _progress(self, label: str) -> None:
        self.progress(label)

    def slicer(self, hamiltonian: Any, overlap: Any) -> Slicer:
        same_overlap = bool(self._slicers) and overlap is self._overlap
        for known, slicer in self._slicers:
            if same_overlap and known is hamiltonian:
                return slicer
        last = self._slicers[-1][1] if self._slicers else None
        self._slicers = self._slicers[-1:] if same_overlap else []
        threads = self.threads or _blas_threads()
        pencil = SparsePencil(hamiltonian, overlap, threads, last.pencil if last else None)
        shared = last and same_overlap and last.pencil.dtype == pencil.dtype
        root = last.root if last and shared else OverlapFactor(pencil, self._progress)
        if not shared:
            self._slicers = []
        earlier = last.seen if last and last.pencil.n == pencil.n else {}
        slicer = Slicer(pencil, root, self._progress, earlier)
        self._overlap, self._slicers = overlap, [*self._slicers, (hamiltonian, slicer)]
        return slicer

    def count(self, hamiltonian: Any, overlap: Any, energy: float) -> int:
        """The levels below an energy. One that equals it to rounding may fall on either side."""
        return self.slicer(hamiltonian, overlap).count(energy)

    def levels(
        self,
        hamiltonian: Any,
        overlap: Any,
        first: int,
        last: int,
        tolerance: float,
        *,
        residuals: bool = False,
    ) -> Levels:
        """Levels `first` to `last`. `tolerance` is an energy, and limits their errors.

        With `residuals` it limits |H c - e S c| too. Where rounding stops it, errors are larger.
        """
        slicer, indices = self.slicer(hamiltonian, overlap), range(first, last + 1)
        slicer.find(indices, tolerance, residuals)
        found = [slicer.found[index] for index in indices]
        values, errors = np.reshape([(each.value, each.error) for each in found], (-1, 2)).T
        return Levels(np.array(indices, int), values, errors, slicer.vectors(indices))

    def within(
        self,
        hamiltonian: Any,
        overlap: Any,
        low: float,
        high: float,
        tolerance: float,
        *,
        residuals: bool = False,
    ) -> Levels:
        indices = self.slicer(hamiltonian, overlap).between(low, high)
        first, last = indices.start, indices.stop - 1
        return self.levels(hamiltonian, overlap, first, last, tolerance, residuals=residuals)

    def ends(self, hamiltonian: Any, overlap: Any) -> Interval:
        """The lowest level and the highest, from inside."""
        return self.slicer(hamiltonian, overlap).ends

    def overlap_factor(self, hamiltonian: Any, overlap: Any, single: bool = False) -> Factor:
        """S = L L^H. `single` accepts a factor in float32, if that is good to three digits."""
        return self.slicer(hamiltonian, overlap).root.factor(single)

    def overlap_solver(self, hamiltonian: Any, overlap: Any) -> Action:
        """x -> S^-1 x"""
        if overlap is None:
            return lambda block: block
        return self.overlap_factor(hamiltonian, overlap).solve

    def overlap_defects(self, hamiltonian: Any, overlap: Any, threshold: float = 0.0) -> int:
        """How many eigenvalues of S, scaled to a unit diagonal, lie below the threshold."""
        return defects(self.slicer(hamiltonian, overlap).pencil, threshold)

    def cost(self, hamiltonian: Any, overlap: Any, levels: int = 40, stretches: int = 1) -> Cost:
        """From the symbolic analysis, which is kept, and rates that are measured on this host."""
        pencil = self.slicer(hamiltonian, overlap).pencil
        size, dtype = pencil.analysis(single=True).size(), pencil.precision(single=True)
        rates, host = library.rates(dtype, library.is_fast()), host_rates(pencil.threads)
        sharing = pencil.threads**_SHARING if library.is_fast() else 1
        factorise = (size.operations / rates.factorise + size.entries / rates.entries) / sharing
        solve, flop = 4 * size.entries / rates.solve / sharing, 4 if dtype.kind == "c" else 1
        products = 2 * pencil.overlap.rows.nnz / _SPARSE_EFFICIENCY + _ORTHOGONALISING * pencil.n
        products *= flop / host.float32
        windows = max(math.ceil(levels / WINDOW), stretches if levels else 0)
        factors = _FIRST_FACTORISATIONS + windows * _FACTORISATIONS_A_WINDOW
        vectors = BLOCK * (_FIRST_STEPS + windows * _STEPS_A_WINDOW)
        seconds = factors * factorise + vectors * (solve + products)
        fast = flop * (factors * size.operations + vectors * 4 * size.entries) / host.float32
        memory = (1 + pencil.has_overlap) * size.bytes
        memory += (_VECTORS + 4 * levels) * pencil.n * dtype.itemsize
        memory += _BYTES_AN_ENTRY * len(pencil.pattern.indices) * dtype.itemsize / 4
        return Cost(seconds, memory, factorise, solve, fast / _PARDISO + vectors * products)


def advise(run: Run, seconds: float, cost: Cost) -> None:
    """Say so if Pardiso is missing, and would take far less than the planned `seconds`."""
    if not library.is_fast() and seconds > max(_MUCH_FASTER * cost.fast_seconds, SHORT_SECONDS):
        run.note(
            f"With Pardiso this would take about {duration(max(cost.fast_seconds, 1), 0)}. "
            f"{library.ADVICE}"
        )


def _blas_threads() -> int:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return min((pool["num_threads"] for pool in pools), default=1)
