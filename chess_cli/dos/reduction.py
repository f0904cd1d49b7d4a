"""H c = e S c at one k-point as a symmetric operator A = Z^T H Z, with Z^T S Z = I.

Where S is well conditioned, or the matrices are dense, A is formed as a matrix. In a real basis set
S^-1/2 reaches too far for that. Z is then the inverse of S's sparse Cholesky factor, and A is only
ever applied to vectors.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import forecast
from ..engine.direct import library
from ..engine.interface import DOUBLE, SINGLE, Matrix, Operator
from ..engine.shapes import BUNDLE
from ..levels.factorisation import Cost, DirectSolver
from ..linalg.basis import ILL_CONDITIONED
from ..linalg.inverse_root import InverseRoot
from ..linalg.vectors import Action, Composed
from ..linalg.warm_start import WarmStart, open_pencil
from ..problem.crystal import Crystal, accepted_at
from ..runtime.run import Run

# A matrix's screened elements add up to about this many thresholds in a row.
_SCREENED = 30.0
# Bytes for each entry of H and S, when every rank takes all of S and analyses it.
_GATHERED = 40


@dataclass(frozen=True)
class Reduced:
    """For one spin."""

    a: Operator
    z: Action
    z_transposed: Action
    #: A, if it was formed.
    matrix: Matrix | None = None


def _in_turn(operators: Sequence[Operator]) -> Action:
    return lambda vectors: functools.reduce(lambda v, each: each @ v, operators, vectors)


class Reduction:
    def __init__(
        self, run: Run, crystal: Crystal, point: np.ndarray, settings: Any, warm: WarmStart
    ) -> None:
        """The repr of `settings` is for the checkpoint."""
        inputs = accepted_at(run, crystal, point)
        screens = forecast.should_screen(run, inputs)
        self.pencil, self.basis = open_pencil(run, inputs, screens, settings, warm)
        self.space, self._run, self.entries = self.pencil.space, run, sum(inputs.entries)
        #: That of S's sparse factor, if Z is made of it.
        self.cost: Cost | None = None
        self._dtype, engine_in_use = DOUBLE, self.space.engine
        #: Z, if it is exact and full.
        self.cholesky = self.basis.cholesky
        if self.basis.overlap and not self.cholesky:
            with run.timed("overlap"):
                self.cholesky = engine_in_use.inverse_factor(self.basis.overlap.rows)
        far_reaching = self.space.engine.screens and self.basis.condition > ILL_CONDITIONED
        if far_reaching and library.is_fast() and forecast.fits(run, _GATHERED * self.entries):
            with run.timed("overlap", "Analysing S"):
                self._solver = DirectSolver(threads=run.threads)
                self._overlap = crystal.overlap_at(point, run.comm)
                cost = run.comm.broadcast(self._solver.cost(self._overlap, self._overlap, 0))
            self.cost = cost if forecast.fits(run, cost.bytes) else None

    def preview(self) -> list[Operator]:
        """A for each spin, to a few per cent."""
        if self.cost:
            pair = self._solves(SINGLE)
        elif self.cholesky and self.space.exact:
            pair = self.cholesky.times, self.cholesky.transpose_times
        else:
            pair = self.basis.rough_actions(self.space)
        return [self._composed(h, *pair) for h in self.pencil.hamiltonians]

    def reduced(self, error: float, dtype: np.dtype) -> list[Reduced]:
        """For each spin, with levels that are about `error` off."""
        hamiltonians, space, threshold = self.pencil.hamiltonians, self.space, error / _SCREENED
        self._dtype = dtype
        if self.cost:
            pair = self._solves(dtype)
            return [Reduced(self._composed(h, *pair), *pair) for h in hamiltonians]
        z = self.cholesky or self.basis.factor(space, threshold, dtype)
        if self.basis.overlap is None and space.engine.screens:
            return [Reduced(h, z.times, z.transpose_times) for h in hamiltonians]
        with self._run.timed("sandwiches"):
            matrices = space.stages.matrices(
                "S^-1/2 H S^-1/2",
                lambda: [z.to_orthonormal(h, threshold, dtype) for h in hamiltonians],
            )
        pair = z.times, z.transpose_times
        if isinstance(z, InverseRoot):  # Its own are rough.
            steps = [space.engine.operator(q, threshold / 8) for q in z.factors]
            pair = _in_turn(steps[::-1]), _in_turn(steps)
        return [Reduced(space.engine.operator(a, threshold), *pair, a) for a in matrices]

    def describe(self) -> dict[str, Any]:
        """Collective. For the report."""
        facts = self.space.stages.describe() | self.basis.describe()
        facts["overlap"] |= {"npl": 0} if self.cost or self.cholesky else {}
        return facts | {"precision": self._dtype.name}

    def blur(self, spin: int, reduced: Reduced, ends: np.ndarray) -> float:
        """About how far A's levels between the `ends` are from those of the exact H and S.

        It is the size of Z^T (H - e S) Z - (A - e) on random vectors.
        """
        pencil, layout = self.pencil, self.pencil.layout
        vectors = layout.random_vectors(BUNDLE, 7)
        mapped = reduced.z(vectors)
        in_h = reduced.z_transposed(pencil.hamiltonians[spin] @ mapped) - reduced.a @ vectors
        in_s = reduced.z_transposed(pencil.times_overlap(mapped)) - vectors
        defects = (in_h - energy * in_s for energy in ends)
        return math.sqrt(max(layout.dots(d, d).mean() for d in defects) / layout.n)

    def _composed(self, h: Operator, z: Action, z_transposed: Action) -> Operator:
        return Composed(h.layout, lambda vectors: z_transposed(h @ z(vectors)))

    def _solves(self, dtype: np.dtype) -> tuple[Action, Action]:
        """Every rank holds the factor, and solves for some of the vectors."""
        layout, comm, n = self.pencil.layout, self._run.comm, self.space.n
        with self._run.timed("overlap", "Factorising S"):
            factor = self._solver.overlap_factor(self._overlap, self._overlap, dtype == SINGLE)
        scale = 1 if self.pencil.scale is None else self.pencil.scale[layout.own, None]

        def shared(solve: Action, block: np.ndarray) -> np.ndarray:
            own = np.array_split(layout.whole(block), comm.size, axis=1)[comm.rank][layout.position]
            if factor.dtype.kind == "c":
                solved = solve(own[0::2] + 1j * own[1::2])
                solved = np.stack((solved.real, solved.imag), axis=1)
            else:
                solved = solve(own.reshape(n, own.size // n))
            return np.hstack(comm.allgather(solved.reshape(own.shape)))[layout.order[layout.own]]

        return (
            lambda block: np.divide(shared(factor.upper_solve, block), scale, dtype=float),
            lambda block: shared(factor.lower_solve, block / scale).astype(float),
        )
