"""The prices that every command's forecast is made of, and the engine to start on."""

from dataclasses import dataclass

import numpy as np

from .choose import Cost, announce, fits
from .engine.cost import ProductCost, diagonalisation_bytes, matrix_bytes
from .engine.interface import DOUBLE, Rows
from .engine.rates import Rates, host_rates
from .engine.shapes import BUNDLE, PANEL
from .parallel.first_rank import node_threads
from .problem.inputs import Inputs
from .problem.space import SMALL, Space, required_screening
from .runtime.run import Run

# Passes over memory, in bytes an entry: for each of the inputs', from checking to the error check,
# and for each of a result's, from unloading to writing.
_INPUT_TRAFFIC, _RESULT_TRAFFIC = 4000, 600
# However sparse a matrix is, each column has these bytes of Lanczos vectors and probes to move.
_COLUMN_TRAFFIC = 5e5
# The Python around a call of a kernel. Threads do not share it out, but ranks do.
_CALL_SECONDS = 5e-5
# Products of sparse rows with vectors run at this part of BLAS's rate.
_SPARSE_EFFICIENCY = 0.6
# Bytes that a step of a filter moves for each element of its block.
_BLOCK_TRAFFIC = 100
# Operations for each row and pair of vectors in projecting onto a block, and for the cube of its
# size in diagonalising there.
_PROJECTING, _DIAGONALISING = 40, 100
# A sparse job is refused only if this part of its predicted memory, which is rough, does not fit.
_CERTAIN_FRACTION = 0.5
# Operations a column of a whole job. On the dense engine they are about this many times n^2. On the
# block engine they are at least this many times the square of the inputs' entries a column, but no
# basis set that was tried takes more than the last figure unless its result is full.
_DENSE_JOB, _BLOCK_JOB, _MOST_BLOCK_JOB = 20, 1500, 2e9
# An input with this fraction of its entries has no sparsity worth using.
_FULL_INPUT = 0.25
# Whole matrices that a dense job holds at once, in float64.
_DENSE_MATRICES = 7


def rates(run: Run) -> Rates:
    """Collective. Those of all ranks together, if all are like the first."""
    own = run.comm.broadcast(host_rates(run.threads) if run.comm.rank == 0 else None)
    return Rates(*(run.comm.size * rate for rate in (own.float32, own.float64, own.bandwidth)))


@dataclass(frozen=True)
class Costs(ProductCost):
    """What work on matrices of one size takes, on an engine that screens or does not."""

    ranks: int

    @classmethod
    def of(cls, space: Space) -> "Costs":
        return cls(space.size, space.engine.screens, rates(space.run), space.run.comm.size)

    @property
    def certain_fraction(self) -> float:
        """As in `Cost`."""
        return _CERTAIN_FRACTION if self.screens else 1

    def product_seconds(self, fill: float, dtype: np.dtype) -> float:
        """With the work for each panel, which outweighs the operations of very sparse matrices."""
        panels = self.n / PANEL / self.ranks if self.screens else 0
        return super().product_seconds(fill, dtype) + panels * _CALL_SECONDS

    def block_seconds(self, entries: float, products: float, size: float) -> float:
        """Products of a matrix that has these entries with `size` vectors, and a projection."""
        rates, efficiency = self.rates, _SPARSE_EFFICIENCY if self.screens else 1
        product = entries * max(2 * size / efficiency / rates.float64, 8 / rates.bandwidth)
        product += _CALL_SECONDS + _BLOCK_TRAFFIC * self.n * size / rates.bandwidth
        projection = size**2 * (_PROJECTING * self.n + _DIAGONALISING * size * self.ranks)
        return products * product + projection / rates.float64

    def matrix_bytes(self, fill: float, dtype: np.dtype) -> float:
        """A rank's part."""
        return matrix_bytes(self.screens, self.n, fill, dtype) / self.ranks

    def result_bytes(self, fill: float) -> float:
        """A rank's part of a result, as rows and as the user's matrix."""
        return self.n**2 * (12 * fill if self.screens else 20) / self.ranks

    def handling_seconds(self, entries: float, result_fill: float) -> float:
        """All but the matrix products, for inputs with that many entries and results that full."""
        if self.screens:
            traffic = _INPUT_TRAFFIC * entries + _COLUMN_TRAFFIC * self.n
        else:  # Full inputs are neither ordered nor cut into blocks.
            traffic = _INPUT_TRAFFIC * min(entries, self.n**2 / 20)
        return (traffic + _RESULT_TRAFFIC * self.n**2 * result_fill) / self.rates.bandwidth


def vector_seconds(space: Space, rows: Rows, count: int = BUNDLE) -> float:
    """Collective. A product of the rows with so many vectors, and the Python around it."""
    entries, host = space.run.comm.sum(rows.entries), rates(space.run)
    # An entry is read with its index, and is multiplied at half of BLAS's rate.
    by_entries = entries * max(12 / host.bandwidth, 4 * count / host.float64)
    # A step of a recurrence reads or writes three blocks of vectors.
    by_vectors = 3 * DOUBLE.itemsize * count * space.size / host.bandwidth
    return _CALL_SECONDS + by_entries + by_vectors


def lapack_cost(
    space: Space, spins: int = 1, generalised: bool = True, results: float = 1, vectors: bool = True
) -> Cost:
    """Collective. `results` counts a spin's matrices, each by the part of the vectors in it."""
    run, n, threads = space.run, space.size, node_threads(space.run.comm, space.run.threads)
    host = run.comm.broadcast(host_rates(threads) if run.comm.rank == 0 else None)
    seconds = host.eigh_seconds(n, generalised, vectors)
    seconds += results * (n**3 / host.float64 / 2 + _RESULT_TRAFFIC * n * n / host.bandwidth)
    memory = diagonalisation_bytes(n) + 8 * n * n * (spins - 1 + 1.5 * spins * results)
    if space.engine.screens or run.comm.size > 1:
        memory += 8 * n * n * (1 + generalised)
    return Cost(spins * seconds, memory)


def should_screen(run: Run, inputs: Inputs) -> bool:
    """Whether to start on the engine that screens, from the inputs' sparsity alone."""
    if (required := required_screening(inputs)) is not None:
        return required
    n, a_column = inputs.size, max(inputs.entries) * inputs.copies / inputs.n
    if n <= SMALL or run.options.diagonalises:
        return False
    cheaper = _DENSE_JOB * n * n < min(_BLOCK_JOB * a_column**2, _MOST_BLOCK_JOB)
    if not (cheaper or a_column >= _FULL_INPUT * n):
        return True
    return not fits(run, _DENSE_MATRICES * 8 * n * n / run.comm.size)


def has_sparse_rows(run: Run, inputs: Inputs) -> bool:
    """Whether products with vectors alone are better taken on the engine that screens."""
    n = inputs.size
    if n <= SMALL:
        return False
    return inputs.nnz < _FULL_INPUT * inputs.n**2 or not fits(run, 16 * n * n / run.comm.size)


def refuse_too_large_for_lapack(run: Run, inputs: Inputs) -> None:
    """Collective. Before H and S are spread out, which may itself be too much."""
    memory = diagonalisation_bytes(inputs.size)
    if run.options.diagonalises and not fits(run, memory):
        announce(run, run.options.method, Cost(rates(run).eigh_seconds(inputs.size), memory))
