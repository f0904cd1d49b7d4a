"""A matrix of which every rank is given a whole copy, and uses only its own columns."""

from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.parallel.communicator import Communicator

# Copies that each rank has computed for itself differ by rounding, which may be that of float32.
_ROUNDING = 1e-6


def refuse_unequal_copies(matrix: Any, name: str, comm: Communicator) -> None:
    """Collective. Compare the sparse copies by their product with one random vector."""
    if comm.size == 1:
        return
    weights = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    with np.errstate(all="ignore"):  # Elements that are not finite are refused later, by place.
        product = matrix @ weights
        first, largest = comm.broadcast((product, np.abs(matrix.data).max(initial=0)))
        differs = first.shape != product.shape or (abs(product - first) > _ROUNDING * largest).any()
    if (rank := comm.min(comm.rank if differs else comm.size)) < comm.size:
        raise InputError(
            f"{name} differs between rank 0 and rank {rank}. Pass the same matrix on every rank, "
            "as read_matrix(path, comm=comm) gives it, or pass shares with distributed=True."
        )
