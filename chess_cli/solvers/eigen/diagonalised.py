"""All eigenvalues by LAPACK, for `--method lapack` and `--verify` only."""

from collections.abc import Sequence

import numpy as np

from ...chebyshev.series import Interval
from ..lapack import Eigenbasis
from ..pencil import Pencil
from .levels import Level


class Diagonalised:
    degree = 0

    def __init__(self, pencil: Pencil, spin: int) -> None:
        self._pencil, overlap = pencil, pencil.overlap.rows if pencil.overlap else None
        self._basis = Eigenbasis(pencil.run, pencil.hamiltonians[spin], overlap)
        self.values = self._basis.energies.reshape(-1, pencil.space.unit).mean(axis=1)
        self.levels: dict[int, Level] = {}
        self.bounds = self.ends = Interval(float(self.values[0]), float(self.values[-1]))
        self._error = self._basis.residual + self._basis.skew * max(map(abs, self.ends))
        self._error += pencil.rounding(self.ends, 1)

    def likely_count(self, energy: float) -> int:
        return int(np.searchsorted(self.values, energy))

    def find(self, indices: Sequence[int]) -> None:
        """Of the two real vectors of a complex level, a random mixture is taken. Only those are
        independent as complex vectors, whichever basis LAPACK gave a degenerate level."""
        comm, layout, unit = self._pencil.run.comm, self._pencil.layout, self._pencil.space.unit
        places, vectors = np.array(indices, int) - 1, None
        if comm.rank == 0:
            angles = np.random.default_rng(0).uniform(0, 1.5, len(places))
            parts = (np.cos(angles), np.sin(angles))[:unit]
            vectors = sum(
                self._basis.vectors[:, unit * places + k] * p for k, p in enumerate(parts)
            )
        own = comm.broadcast(vectors)[layout.order[layout.own]]
        for index, vector in zip(indices, own.T, strict=True):
            self.levels[index] = Level(float(self.values[index - 1]), self._error, None, vector)

    def within(self, interval: Interval) -> list[int]:
        inside = np.abs(self.values.clip(*interval) - self.values) <= self._error
        indices: list[int] = (np.flatnonzero(inside) + 1).tolist()
        self.find(indices)
        return indices
