"""The method `direct`: levels from sparse factorisations of H - sigma S (`slicing.py`).

K-points are shared out over the ranks, and each starts from the levels of the one before. A single
k-point is solved by the first rank, with all the cores of its node.
"""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..chebyshev.series import Interval, hull
from ..engine.direct import SparsePencil
from ..k_loop import at_each, blaming
from ..linalg.rayleigh_ritz import RitzPairs, rayleigh_ritz
from ..linalg.stacks import middle_half
from ..parallel.communicator import Communicator
from ..parallel.first_rank import node_threads, on_node_cores
from ..problem.occupation import DEGENERATE
from ..runtime.checkpoint import Checkpoint, digest
from .finder import Finder, Vectors, dealt_out, label
from .job import Job
from .locking import Target
from .slicing import Slicer
from .weights import with_weights

Result = TypeVar("Result")


class Factorisations:
    """A job's H(k) and S(k), each with its `Slicer`.

    One hands its symbolic analysis, its factor of S and its levels to the next, and so from the
    forecast to the run, from one k-point to another, and to the next call of a `Solver`.
    """

    def __init__(self, job: Job) -> None:
        self._job, run = job, job.run
        with run.timed("distribution"):
            self._whole = job.crystal.gathered(run.comm, everywhere=False)
        self.matrices = functools.lru_cache(1)(lambda k: self._whole.at(job.points[k]))
        self._threads = node_threads(run.comm, run.threads) if job.is_single else run.threads
        #: Those of the latest k-point, by a mark and the spin. Each k-point of each job has its own
        #: mark, so that a later call never takes these for its own.
        self._slicers: dict[tuple[object, int], Slicer] = job.warm.found.setdefault("levels", {})
        self._marks = [object() for _ in job.points]

    @classmethod
    def of(cls, job: Job) -> "Factorisations":
        """Collective."""
        if cls not in job.opened:
            job.opened[cls] = cls(job)
        return job.opened[cls]  # type: ignore[no-any-return]

    @contextmanager
    def at(self, k: int, spin: int) -> Iterator[Slicer]:
        """The `Slicer` of one k-point and spin, for work on this rank alone."""
        job = self._job
        cores = on_node_cores(job.run.comm) if job.is_single else nullcontext()
        with (
            job.run.timed("direct"),
            blaming(job.run, self._whole, job.points[k]),
            cores,
            threadpool_limits(1, user_api="blas"),
        ):
            yield self._slicers.get((self._marks[k], spin)) or self._new_slicer(k, spin)

    def _new_slicer(self, k: int, spin: int) -> Slicer:
        run, slicers, (hamiltonians, s) = self._job.run, self._slicers, self.matrices(k)
        last = next(reversed(slicers.values()), None)
        last = last if last and last.pencil.threads == self._threads else None
        pencil = SparsePencil(hamiltonians[spin], s, self._threads, last.pencil if last else None)
        shows = self._job.is_single
        slicer = Slicer(pencil, lambda text: run.progress(text, 0) if shows else None, last)
        if any(mark is not self._marks[k] for mark, _ in slicers):
            slicers.clear()
        slicers[self._marks[k], spin] = slicer
        return slicer

    def on_first_rank(
        self, spin: int, work: Callable[[Slicer], Result], k: int = 0
    ) -> Result | None:
        """Collective. `work(slicer)` on the first rank. The other ranks get None."""
        result = None
        with self._job.run.comm.together():
            if self._job.run.comm.rank == 0:
                with self.at(k, spin) as slicer:
                    result = work(slicer)
        return result

    def ask(self, spin: int, work: Callable[[Slicer], Result], k: int = 0) -> Result:
        """Collective. As `on_first_rank`, for a small result that all ranks get."""
        return self._job.run.comm.broadcast(self.on_first_rank(spin, work, k))  # type: ignore[return-value]


class Factorised(Finder):
    def __init__(self, job: Job, *_: object) -> None:
        super().__init__(job)
        self._factors = Factorisations.of(job)
        job.opened.clear()  # What a forecast of polynomials has made would only take room.
        self._bounds = []
        for spin in range(self.crystal.spins):
            estimate = self._factors.ask(spin, lambda slicer: slicer.estimate)
            self._widen(spin, estimate.ends)
            self._bounds.append(estimate.bounds)
            low, high = (estimate.energy(part * self.crystal.n) for part in (0.25, 0.75))
            self.middle = min(self.middle, high - low)

    def likely_count(self, spin: int, energy: float) -> int:
        return self._factors.ask(spin, lambda slicer: slicer.count(energy))

    def within(self, spin: int, interval: Interval) -> tuple[list[int], float]:
        """At one k-point, the counts at its ends prove that no level is missing."""
        if not self.job.is_single:
            return super().within(spin, interval)
        return list(self._factors.ask(spin, lambda slicer: slicer.between(*interval))), 0.0

    def _find(self, spin: int, indices: list[int]) -> np.ndarray:
        found = self._at_points(spin, indices)
        if not self.job.is_single:  # The spectrum was seen at one k, where the hoppings may cancel.
            values = found[..., 0]
            self._widen(spin, (values.min(), values.max()))
            self.middle = max(self.middle, middle_half(values))
        return found

    @property
    def _allowed(self) -> float:
        """The error that a level may have. Levels have to be told apart to be numbered, and from
        there on digits cost little."""
        return min(self.job.tolerance * self.span, DEGENERATE / 2 * self.bulk)

    def _at_points(self, spin: int, indices: list[int]) -> np.ndarray:
        """[k, index, field]"""
        work = functools.partial(self._at_point, spin=spin, indices=indices)
        return np.array(at_each(self.run, label(indices), len(self.points), work))

    def _at_point(self, k: int, spin: int, indices: list[int]) -> np.ndarray:
        """[index, field], by this rank alone."""
        job, allowed, close = self.job, self._allowed, DEGENERATE * self.bulk
        target, resolution = Target(allowed, job.needs_vectors), job.tolerance * self.bulk / 2
        name = f"Spin {spin + 1}, {indices[0]} to {indices[-1]}, {allowed:.1e}"
        name += f", weights {job.projections.digest}" if job.projections and job.groups else ""
        is_consecutive = indices[-1] - indices[0] + 1 == len(indices)
        checkpoint = self._checkpoint(k) if is_consecutive and not job.is_eigs else None
        if saved := checkpoint and checkpoint.value(name):
            rows = saved if job.groups else [(value, saved[-1], np.nan) for value in saved[:-1]]
            return np.array(rows)
        with self._factors.at(k, spin) as slicer:

            def find(some: list[int]) -> np.ndarray:
                return np.array(slicer.find(some, target, resolution))

            def weigh(some: list[int]) -> np.ndarray:
                assert job.projections
                c, s = _ritz_pairs(slicer, some).vectors, self._factors.matrices(k)[1]
                return job.projections.weights(c, s)

            if job.groups:
                levels = with_weights(indices, self.size, close, find, weigh)
            else:
                levels = find(indices)
        if checkpoint:
            brief = [*levels[:, 0].tolist(), float(levels[:, 1].max())]
            checkpoint.save_value(name, levels.tolist() if job.groups else brief)
        return levels

    def _checkpoint(self, k: int) -> Checkpoint | None:
        """A k-point's checkpoint, which holds its levels and then their largest error.

        With weights, it holds all the fields of each level.
        """
        if self.run.options.checkpoint is None:
            return None
        folder = os.path.join(self.run.options.checkpoint, f"k-point-{k + 1}")
        hamiltonians, s = self._factors.matrices(k)
        matrices, alone = hamiltonians if s is None else [*hamiltonians, s], Communicator()
        digests = [digest(part.copy(), alone) for m in matrices for part in (m.real, m.imag)]
        return Checkpoint(folder, ["levels", digests], alone)

    def eigenvectors(self, spin: int, indices: Sequence[int]) -> Vectors:
        def work(slicer: Slicer) -> tuple[np.ndarray, np.ndarray]:
            if not len(indices):
                return slicer.vectors(indices), np.empty(0)
            pairs = _ritz_pairs(slicer, indices)
            return pairs.vectors, np.linalg.norm(pairs.residuals, axis=0)

        return dealt_out(self.run.comm, self._factors.on_first_rank(spin, work))

    def describe(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"npl": 0, "engine": "direct", "precision": "float64"}
        facts |= {"errors": {"polynomial": 0.0}, "bounds": hull(*self._bounds, self.ends)}
        facts |= {"overlap": {"npl": 0, "bounds": None, "stages": []}}
        return facts | (self._factors.ask(0, _described) if self.job.is_single else {})


def _ritz_pairs(slicer: Slicer, indices: Sequence[int]) -> RitzPairs:
    """Vectors from different shifts are projected together, which makes them orthogonal."""
    return rayleigh_ritz(slicer.pencil.hamiltonian, slicer.pencil.overlap, slicer.vectors(indices))


def _described(slicer: Slicer) -> dict[str, Any]:
    return {
        "precision": slicer.locked.precision,
        "overlap": {"npl": 0, "bounds": slicer.cholesky.bounds, "stages": []},
        "work": {"factorisations": slicer.factorisations, "solves": slicer.locked.solves},
    }
