"""Levels from LAPACK: for `--method lapack`, `auto` and `--verify`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..linalg.basis import Basis
from ..problem.pencil import Pencil
from .channel import Channel
from .finder import Finder, Level


class Diagonalised(Finder):
    def __init__(self, pencil: Pencil, basis: Basis, spin: int) -> None:
        space, s = pencil.space, pencil.overlap.rows if pencil.overlap else None
        self._channel, self._basis = Channel(pencil, spin), basis
        with space.run.timed("lapack", "Diagonalising"):
            self._all = found = space.engine.eigh(pencil.hamiltonians[spin], s, basis.cholesky)
            self._error = found.residual + found.skew * np.abs(found.energies).max()
        self._values = found.energies.reshape(-1, space.copies).mean(axis=1)
        self.values: np.ndarray = pencil.to_user(self._values)
        super().__init__(space.n, self.values[[0, -1]], self.values[[0, -1]])

    def likely_count(self, energy: float) -> int:
        return int(np.searchsorted(self.values, energy))

    def find(self, indices: Sequence[int]) -> None:
        channel, pencil = self._channel, self._channel.pencil
        if not (missing := [index for index in indices if index not in self.levels]):
            return
        values, block = self._values[np.array(missing) - 1], self._block(missing)
        residuals = channel.hamiltonian @ block - values * pencil.times_overlap(block)
        errors = self._error + channel.rounding(values, block)
        for index, *numbers in zip(
            missing, values, errors, channel.user_norms(residuals), strict=True
        ):
            self.levels[index] = Level.of(pencil, *numbers)

    def eigenvectors(self, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._channel.eigenvectors(self._block(indices))

    def _block(self, indices: Sequence[int]) -> np.ndarray:
        """Of the two real vectors of a complex level, a random mixture is taken. Only those are
        independent as complex vectors, whichever basis LAPACK gave a degenerate level."""
        copies, places = self._channel.pencil.space.copies, np.array(indices, int) - 1
        if not len(places):
            return np.empty((len(self._channel.layout.rows), 0))
        with self._channel.pencil.space.run.timed("lapack"):
            parts = [self._all.vectors(copies * places + k) for k in range(copies)]
        angles = np.random.default_rng(0).uniform(0, 1.5, len(places)) * (copies - 1)
        return np.ascontiguousarray(parts[0] * np.cos(angles) + parts[-1] * np.sin(angles))

    def describe(self) -> dict[str, Any]:
        facts = self._channel.pencil.space.stages.describe() | self._basis.describe()
        facts["overlap"]["npl"] = facts["overlap"]["npl"] or 0
        return facts | {"method": "lapack", "precision": "float64"}
