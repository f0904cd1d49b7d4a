"""An orthogonal Q on one rank, as the product of blocks of Householder reflections I - V T V^T."""

from dataclasses import dataclass

import numpy as np

from .. import tiles
from ..team import Team

# LAPACK's reflections are joined in blocks of this many, and turn this many vectors at a time.
_REFLECTIONS, _VECTORS = 256, 768


@dataclass(frozen=True)
class Reflectors:
    team: Team
    #: V and T. Each V acts on as many of the last rows as it has.
    blocks: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of_tridiagonal(cls, team: Team, packed: np.ndarray, tau: np.ndarray) -> "Reflectors":
        """From what LAPACK's sytrd leaves of a lower triangle."""

        def block(run: slice) -> tuple[np.ndarray, np.ndarray]:
            v, count = packed[run.start + 1 :, run].copy(order="F"), tiles.length(run)
            v[:count] = np.tril(v[:count], -1) + np.eye(count)
            coupling = np.eye(count) + tau[run, None] * np.triu(v.T @ v, 1)
            return v, np.linalg.solve(coupling, np.diag(tau[run]))

        runs = tiles.runs(slice(0, len(packed) - 1), _REFLECTIONS)
        return cls(team, tiles.in_threads(team, block, runs))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Q vectors"""
        return self._apply(self.blocks[::-1], vectors)

    def transpose_times(self, vectors: np.ndarray) -> np.ndarray:
        return self._apply([(v, t.T) for v, t in self.blocks], vectors)

    def _apply(
        self, blocks: list[tuple[np.ndarray, np.ndarray]], vectors: np.ndarray
    ) -> np.ndarray:
        out, size = np.empty(vectors.shape), self.team.size

        def turn(columns: slice) -> None:
            part = np.array(vectors[:, columns], float, order="C")
            for v, t in blocks:
                part[-len(v) :] -= v @ (t @ (v.T @ part[-len(v) :]))
            out[:, columns] = part

        count = vectors.shape[1]
        shares = size * -(-count // (size * _VECTORS)) if count > _REFLECTIONS else 1
        tiles.in_threads(self.team, turn, tiles.parts(slice(0, count), shares))
        return out
