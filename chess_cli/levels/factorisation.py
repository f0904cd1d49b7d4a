"""What the levels of one H and S cost by sparse factorisations."""

import math

from ..choose import Cost
from ..engine.direct import SparsePencil
from ..engine.rates import host_rates
from ..linalg.sparse_cholesky import factor_cost
from .locking import BLOCK
from .slicing import WINDOW

# A cold call factorises S, and H - e S once to see where the levels are. Each window then takes a
# shift at each end, and now and then one more.
_FIRST_FACTORISATIONS, _FACTORISATIONS_A_WINDOW = 2, 2.3
# Blocks of vectors that are solved for, in the same two parts.
_FIRST_STEPS, _STEPS_A_WINDOW = 20, 36
#: Sparse products with a block wait for memory, and run at this part of the rate of BLAS.
SPARSE_EFFICIENCY = 0.2
# Operations for each row in orthogonalising a vector, in a basis of a typical size.
_ORTHOGONALISING = 8e3
# Vectors that are held in float32: Lanczos's basis twice, and the locked ones in float64.
_VECTORS = 2500
# Bytes for each entry of the upper triangle: H, S, their difference, and the pattern.
_BYTES_AN_ENTRY = 32
# The part of the memory that is the factors', and so is certain.
_SURELY_NEEDED = 0.7
# The fast library factorises at about this part of the rate of BLAS.
_FAST_EFFICIENCY = 0.4


def cost(pencil: SparsePencil, levels: int, stretches: int) -> tuple[Cost, float]:
    """The cost of so many levels in so many stretches, and the fast library's seconds.

    It rests on the symbolic analysis, which is kept, and on rates that are measured on this host.
    """
    size, dtype = pencil.analysis(single=True).size(), pencil.precision(single=True)
    one, host = factor_cost(pencil), host_rates(pencil.threads)
    flop_seconds = (4 if dtype.kind == "c" else 1) / host.float32
    multiplying = 2 * pencil.overlap.rows.nnz / SPARSE_EFFICIENCY + _ORTHOGONALISING * pencil.n

    windows = max(math.ceil(levels / WINDOW), stretches)
    factors = _FIRST_FACTORISATIONS + windows * _FACTORISATIONS_A_WINDOW
    vectors = BLOCK * (_FIRST_STEPS + windows * _STEPS_A_WINDOW)
    besides = vectors * multiplying * flop_seconds
    flop = factors * size.operations + vectors * 4 * size.entries
    memory = (1 + pencil.has_overlap) * size.bytes
    memory += (_VECTORS + 4 * levels) * pencil.n * dtype.itemsize
    memory += _BYTES_AN_ENTRY * len(pencil.pattern.indices) * dtype.itemsize / 4
    seconds = factors * one.seconds + vectors * one.solve_seconds + besides
    fast_seconds = flop * flop_seconds / _FAST_EFFICIENCY + besides
    return Cost(seconds, memory, surely=_SURELY_NEEDED), fast_seconds
