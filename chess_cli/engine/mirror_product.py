"""X[i, j] X[j, i] for X = a b. It is symmetric even if a and b do not commute."""

import numpy as np
import scipy.sparse

from .dense.symmetric import rows_of
from .interface import Engine, Rows


def mirror_product(
    engine: Engine, a: Rows, b: Rows, threshold: float, least: float, dtype: np.dtype
) -> scipy.sparse.csr_array:
    """Collective. This rank's rows, as in `Rows.local`, without the elements up to `least`.

    The products that make up X are screened at `threshold`.
    """
    left, right = (engine.load(rows, threshold, dtype) for rows in (a, b))
    if engine.screens:
        from .block import engine as block_engine
        from .block import mirror_product as block

        assert isinstance(engine, block_engine.BlockEngine)
        result = block.mirror_product(engine, left, right, threshold, least)
    else:
        # Full rows are also a block of vectors. Each rank gets the others' part of its columns.
        layout, rows = engine.layout, engine.operator(left, 0) @ right
        parts = {rank: [rows[:, rows_of(layout, rank)]] for rank in range(layout.comm.size)}
        result = np.empty_like(rows)
        for rank, (part,) in layout.comm.exchange(parts).items():
            np.multiply(parts[rank][0], part.T, out=result[:, rows_of(layout, rank)])
    del left, right
    return engine.unload(result, least).local()
