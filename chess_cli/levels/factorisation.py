"""What the sparse factorisations of one pair of matrices hand to the next, and what they cost."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..choose import Cost
from ..engine.direct import SparsePencil
from ..engine.rates import host_rates
from ..linalg.sparse_cholesky import OverlapFactor, factor_cost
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
# The part of the memory that is the factors', and so is certain.
_SURELY_NEEDED = 0.7
# Pardiso factorises at about this part of the rate of BLAS.
_PARDISO = 0.4


class Slicers:
    """New matrices keep the symbolic analysis if their pattern is the same, and the factor of S if
    that is the same. Their first shifts go where the last ones' levels were."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.progress: Callable[[str], None] = lambda label: None
        self._last: Slicer | None = None
        #: The last S, and its product with a fixed vector at the time.
        self._overlap, self._signature = None, np.empty(0)
        #: Each H that goes with it. Both spins are kept, since their counts are asked for in turns.
        self._known: list[tuple[Any, Slicer]] = []

    def of(self, hamiltonian: Any, overlap: Any) -> Slicer:
        """The `Slicer` of H and S. Until `forget_matrices`, the same objects get the same one."""
        for known, slicer in self._known:
            if known is hamiltonian and overlap is self._overlap:
                return slicer
        last = self._last if self._last and self._last.pencil.threads == self.threads else None
        self._known = self._known[-1:] if overlap is self._overlap else []
        pencil = SparsePencil(hamiltonian, overlap, self.threads, last.pencil if last else None)
        # The factor rests on the last S, which its owner may have changed in place.
        signatures = _signature(overlap), _signature(self._overlap)
        is_same = all(np.array_equal(each, self._signature) for each in signatures)
        if last and is_same and (last.pencil.n, last.pencil.dtype) == (pencil.n, pencil.dtype):
            root = last.root
        else:
            root, self._known = OverlapFactor(pencil, self._progress), []
        earlier = last.seen if last and last.pencil.n == pencil.n else {}
        self._last = Slicer(pencil, root, self._progress, earlier)
        self._overlap, self._signature = overlap, signatures[0]
        self._known.append((hamiltonian, self._last))
        return self._last

    def forget_matrices(self) -> None:
        self._known = []

    def _progress(self, label: str) -> None:
        self.progress(label)


def _signature(overlap: Any) -> np.ndarray:
    if overlap is None:
        return np.empty(0)
    return np.asarray(overlap @ np.random.default_rng(0).random(overlap.shape[0]))


def cost(pencil: SparsePencil, levels: int, stretches: int) -> tuple[Cost, float]:
    """The cost of so many levels in so many stretches of the spectrum, and Pardiso's seconds.

    It rests on the symbolic analysis, which is kept, and on rates that are measured on this host.
    """
    size, dtype = pencil.analysis(single=True).size(), pencil.precision(single=True)
    one, host = factor_cost(pencil), host_rates(pencil.threads)
    flop_seconds = (4 if dtype.kind == "c" else 1) / host.float32
    multiplying = 2 * pencil.overlap.rows.nnz / _SPARSE_EFFICIENCY + _ORTHOGONALISING * pencil.n

    windows = max(math.ceil(levels / WINDOW), stretches)
    factors = _FIRST_FACTORISATIONS + windows * _FACTORISATIONS_A_WINDOW
    vectors = BLOCK * (_FIRST_STEPS + windows * _STEPS_A_WINDOW)
    besides = vectors * multiplying * flop_seconds
    with_pardiso = (
        (factors * size.operations + vectors * 4 * size.entries) * flop_seconds / _PARDISO
    )
    memory = (1 + pencil.has_overlap) * size.bytes
    memory += (_VECTORS + 4 * levels) * pencil.n * dtype.itemsize
    memory += _BYTES_AN_ENTRY * len(pencil.pattern.indices) * dtype.itemsize / 4
    seconds = factors * one.seconds + vectors * one.solve_seconds + besides
    return Cost(seconds, memory, surely=_SURELY_NEEDED), with_pardiso + besides
