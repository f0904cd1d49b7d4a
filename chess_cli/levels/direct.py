"""Levels from sparse factorisations, on the first rank with all the cores of its node."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..chebyshev.series import Interval
from ..linalg.shift_invert import rayleigh_ritz
from ..linalg.warm_start import WarmStart
from ..parallel.first_rank import node_threads, on_node_cores
from ..problem.inputs import Inputs, Share
from ..runtime.run import Run
from .factorisation import Cost, DirectSolver
from .finder import Finder, Level, spectral_width
from .slicing import Slicer

Result = TypeVar("Result")

# Levels have to be told apart to be numbered, and from there on digits cost little.
_COARSEST = 1e-7
# An outlier widens the spectrum, and with it the tolerance. The levels are converged as if it were
# at most this many times as wide as its middle half, but not below this part of its real width.
_BULK, _LEAST_BULK = 30, 1e-4


class FirstRankPencil:
    """H and S, whole on the first rank. All methods are collective."""

    def __init__(self, run: Run, inputs: Inputs, warm: WarmStart) -> None:
        self.run, self.n, self._inputs, self._warm = run, inputs.n, inputs, warm
        self.threads = node_threads(run.comm, run.threads)

    def do(self, spin: int, work: Callable[[Slicer], Result], shared: bool = True) -> Result:
        """Every rank gets the result, if it is `shared`."""
        (solver, hamiltonians, s), comm = self._solver, self.run.comm
        result: Any = None
        with self.run.timed("direct"), comm.together():
            if comm.rank == 0:
                with on_node_cores(comm), threadpool_limits(1, user_api="blas"):
                    result = work(solver.slicer(hamiltonians[spin], s))
        return comm.broadcast(result) if shared else result

    def cost(self, levels: int, windows: int) -> Cost:
        solver, hamiltonians, s = self._solver
        return self.do(0, lambda _: solver.cost(hamiltonians[0], s, levels, windows))

    @cached_property
    def _solver(self) -> tuple[DirectSolver, list[Share], Share | None]:
        """The last call's, with its analysis, and with its factor of S if S is the same."""
        run, inputs = self.run, self._inputs
        with run.timed("distribution"):
            hamiltonians = [self._gathered(h) for h in inputs.channels]
            s = self._gathered(inputs.overlaps[0]) if inputs.overlaps else None
        solver, last_s, last_signature = self._warm.found.get("eigs") or (None, None, np.nan)
        if solver is None or solver.threads != self.threads:
            solver = DirectSolver(threads=self.threads)
        solver.progress = lambda label: run.progress(label, 0)
        signature = _signature(s)
        # The caller may have changed the last S in place.
        if all(np.array_equal(signature, each) for each in (last_signature, _signature(last_s))):
            s = last_s
        self._warm.found["eigs"] = solver, s, signature
        return solver, hamiltonians, s

    def _gathered(self, share: Share) -> Share:
        if self.run.comm.size == 1:
            return Share(share)
        entries = share.tocoo()
        parcels = self.run.comm.exchange({0: [entries.data, *entries.coords]}).values()
        if not parcels:
            return Share(share.shape)
        data, rows, columns = map(np.concatenate, zip(*parcels, strict=True))
        return Share((data, (rows, columns)), shape=share.shape)

    def forget(self) -> None:
        vars(self).pop("_solver", None)
        self._warm.found.pop("eigs", None)


def _signature(s: Share | None) -> np.ndarray:
    return np.empty(0) if s is None else s @ np.random.default_rng(0).random(s.shape[0])


class Factorised(Finder):
    def __init__(self, pencil: FirstRankPencil, spin: int, vectors: bool) -> None:
        self._pencil, self._spin, self._with_vectors, n = pencil, spin, vectors, pencil.n
        ends, middle = pencil.do(
            spin, lambda s: (s.ends, s.overview.energy(0.75 * n) - s.overview.energy(0.25 * n))
        )
        super().__init__(n, ends, pencil.do(spin, lambda slicer: slicer.bounds))
        width = spectral_width([ends])
        bulk = min(max(_BULK * middle, _LEAST_BULK * width), width)
        self._error = min(pencil.run.tolerance * width, _COARSEST * bulk)

    def likely_count(self, energy: float) -> int:
        return self._pencil.do(self._spin, lambda slicer: slicer.count(energy))

    def find(self, indices: Sequence[int]) -> None:
        def work(slicer: Slicer) -> dict[int, Level]:
            slicer.find(indices, self._error, self._with_vectors)
            found = [slicer.found[index] for index in indices]
            return {
                i: Level(f.value, f.error, f.residual) for i, f in zip(indices, found, strict=True)
            }

        self.levels |= self._pencil.do(self._spin, work)

    def within(self, interval: Interval) -> list[int]:
        indices = self._pencil.do(self._spin, lambda slicer: slicer.between(*interval))
        self.find(indices)
        return list(indices)

    def eigenvectors(self, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of different windows are projected together once more, and dealt out by rows."""

        def work(slicer: Slicer) -> tuple[np.ndarray, np.ndarray]:
            block = slicer.vectors(indices)
            if not len(indices):
                return block, np.empty(0)
            pairs = rayleigh_ritz(slicer.pencil.hamiltonian, slicer.pencil.overlap, block)
            return pairs.vectors, np.linalg.norm(pairs.residuals, axis=0)

        comm, outgoing = self._pencil.run.comm, {}
        if found := self._pencil.do(self._spin, work, shared=False):
            pieces = enumerate(np.array_split(np.arange(self.n), comm.size))
            outgoing = {rank: [found[0][rows], rows, found[1]] for rank, rows in pieces}
        vectors, rows, residuals = comm.exchange(outgoing)[0]
        return vectors, rows, residuals

    def describe(self) -> dict[str, Any]:
        facts = self._pencil.do(self._spin, Slicer.describe)
        return facts | {"method": "direct", "engine": "direct"}
