"""Numbered levels at many k-points, by diagonalisation, factorisation or Chebyshev filters."""

import functools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..choose import missed_tolerance
from ..errors import ToleranceError
from ..forecast import Prediction
from ..k_loop import PointRun, at_each, blaming, hardest, merged, works_together
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..parallel.communicator import Communicator
from ..parallel.first_rank import node_threads, on_node_cores
from ..problem.crystal import Crystal
from ..problem.occupation import DEGENERATE, span_of
from ..results import EigenvalueResult
from ..runtime.checkpoint import Checkpoint, digest
from ..runtime.run import Run
from . import solve as eigen
from .choice import plan, predicted
from .factorisation import Cost, DirectSolver, advise


class Bands(ABC):
    """Band i is level i, counted from 1, at every k. Each is found once. All is collective."""

    def __init__(self, run: Run, crystal: Crystal, points: np.ndarray) -> None:
        self.run, self.crystal, self.points = run, crystal, points
        #: What a level may be off by, as a part of the spectrum's width.
        self.tolerance = run.tolerance
        #: The ends of the spectrum, once they are known.
        self.bounds: Sequence[float] | None = None
        #: What to blame if the tolerance is missed.
        self.cause = "Rounding sets the limit."
        self._known: dict[tuple[int, int], np.ndarray] = {}
        self._errors: dict[tuple[int, int], float] = {}

    @property
    def span(self) -> float:
        assert self.bounds is not None
        return span_of(*self.bounds)

    @property
    def bulk(self) -> float:
        """The span, without levels that are known to lie far from all others."""
        return self.span

    def error(self, spin: int, indices: Iterable[int]) -> float:
        """The largest of these known bands, as an energy."""
        return max((self._errors[spin, index] for index in indices), default=0.0)

    def get(self, spin: int, indices: Sequence[int]) -> np.ndarray:
        """[k, band], for ascending indices."""
        missing = np.array([index for index in indices if (spin, index) not in self._known])
        for piece in np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1):
            if len(piece):
                levels, errors = self._find(spin, int(piece[0]), int(piece[-1]))
                self._known |= {(spin, i): band for i, band in zip(piece, levels.T, strict=True)}
                self._errors |= {(spin, i): float(e) for i, e in zip(piece, errors, strict=True)}
        found = [self._known[spin, index] for index in indices]
        return np.reshape(found, (len(found), len(self.points))).T

    def around(self, spin: int, index: int) -> range:
        """The bands to start a search from: `index` and the next, with any known beside them."""
        first, last = max(index, 1), min(index + 1, self.crystal.n)
        while (spin, first - 1) in self._known:
            first -= 1
        while (spin, last + 1) in self._known:
            last += 1
        return range(first, last + 1)

    def highest_filled(self, spins: Sequence[int], states: float, mu: float | None) -> list[int]:
        """About the last band of each spin that holds any of `states` a cell, or is below `mu`."""
        if mu is not None:
            return self._counts_below(spins, mu)
        if len(spins) == 1:
            return [math.ceil(states - 1e-6)]
        found = levels_at(
            self.run, self.crystal, self.points[:1], 0, None, "homo:lumo", states, tolerance=1e-4
        )
        assert found.indices is not None and found.spins is not None
        return [int(found.indices[found.spins == spin].min()) for spin in (1, 2)]

    def _counts_below(self, spins: Sequence[int], energy: float) -> list[int]:
        """At the first k-point, from the inertia of H - energy S."""
        run, counts = self.run, list[int]()
        whole = self.crystal.gathered(run.comm, everywhere=False)
        with run.timed("direct"), run.comm.together(), blaming(run, whole, self.points[0]):
            if run.comm.rank == 0:
                (hamiltonians, s), solver = (
                    whole.at(self.points[0]),
                    DirectSolver(None, run.threads),
                )
                counts = [solver.count(hamiltonians[spin], s, energy) for spin in spins]
        return list(run.comm.broadcast(counts))

    def require(self, error: float, result: Any) -> None:
        """Raise if an error, as an energy, is beyond the run's tolerance."""
        if not error <= self.run.tolerance * self.span:
            what = f"the error is {error:.1e} {self.run.options.units}"
            raise missed_tolerance(self.run, error / self.span, what, self.cause, result)

    @abstractmethod
    def _find(self, spin: int, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """[k, band], and each band's largest error."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """What the report says of the method."""


class Diagonalised(Bands):
    def __init__(self, run: Run, crystal: Crystal, points: np.ndarray, found: stacks.AllLevels):
        super().__init__(run, crystal, points)
        self._all, self.bounds, self.cause = found, found.facts["bounds"], found.doubt or self.cause

    def around(self, spin: int, index: int) -> range:
        return range(1, self.crystal.n + 1)

    @functools.cached_property
    def bulk(self) -> float:
        return stacks.bulk_of(self.span, stacks.middle_half(self._all.levels[0]))

    def highest_filled(self, spins: Sequence[int], states: float, mu: float | None) -> list[int]:
        levels = self._all.levels[list(spins), 0]
        if mu is None:
            mu = np.sort(levels, axis=None)[max(math.ceil(states - 1e-6) - 1, 0)]
        return list((levels <= mu).sum(axis=1))

    def _find(self, spin: int, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        levels = self._all.levels[spin, :, first - 1 : last]
        errors = self._all.errors[spin, :, first - 1 : last]
        return levels, np.where(np.isfinite(levels), errors, 0).max(axis=0)

    def describe(self) -> dict[str, Any]:
        return self._all.facts


class Filtered(Bands):
    """By the solver of `eigs`, at each k-point afresh."""

    def __init__(self, run: Run, crystal: Crystal, points: np.ndarray) -> None:
        super().__init__(run, crystal, points)
        self._reports: list[dict[str, Any]] = []

    def _find(self, spin: int, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        run, crystal, points = self.run, self.crystal, self.points

        def work(k: int) -> dict[str, Any]:
            indices = range(first, last + 1)
            return levels_at(
                run, crystal, points, k, spin, indices, tolerance=self.tolerance
            ).report

        together = works_together(run, crystal, points)
        reports = at_each(run, _label(first, last), len(points), work, together)
        self._reports += reports
        self.bounds = self.describe()["bounds"]
        levels = np.array([report["eigenvalues"] for report in reports])
        error = max(report["errors"]["estimate"] for report in reports)
        return levels, np.full(last + 1 - first, error)

    def describe(self) -> dict[str, Any]:
        return merged(self._reports)


class Factorised(Bands):
    """By sparse factorisations, which share their analysis. Each k-point starts from the last."""

    def __init__(self, run: Run, crystal: Crystal, points: np.ndarray, warm: WarmStart) -> None:
        """It takes over the analysis that `eigs` may have left in `memory`."""
        super().__init__(run, crystal, points)
        self._whole, self._alone = crystal.gathered(run.comm, everywhere=False), len(points) == 1
        threads = node_threads(run.comm, run.threads) if self._alone else run.threads
        self._solver: DirectSolver = warm.found.pop("eigs", [DirectSolver(threads=threads)])[0]
        self._at = functools.lru_cache(1)(lambda k: self._whole.at(points[k]))
        self._middle = 0.0

    @property
    def bulk(self) -> float:
        return stacks.bulk_of(self.span, self._middle)

    def predict(self, levels: int) -> Prediction:
        def cost() -> Cost:
            hamiltonians, s = self._at(hardest(self.crystal, self.points))
            return self._solver.cost(hamiltonians[0], s, levels)

        self.cost = self._on_first_rank(cost)
        return Prediction("direct", 0, self.crystal.spins * self.cost.seconds, self.cost.bytes, 0.8)

    def start(self) -> None:
        def look() -> tuple[list[float], float]:
            (hamiltonians, s), n, ends, middle = self._at(0), self.crystal.n, list[float](), 0.0
            with blaming(self.run, self._whole, self.points[0]):
                for h in hamiltonians:
                    ends += self._solver.ends(h, s)
                    overview = self._solver.slicer(h, s).overview
                    middle = overview.energy(0.75 * n) - overview.energy(0.25 * n)
            return [min(ends), max(ends)], middle

        self._solver.progress = lambda label: self.run.progress(label, 0) if self._alone else None
        self.bounds, self._middle = self._on_first_rank(look)

    def _on_first_rank(self, work: Any) -> Any:
        with self._working(), self.run.comm.together():
            return self.run.comm.broadcast(work() if self.run.comm.rank == 0 else None)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """The first rank has the cores of its node for a single k-point."""
        comm = self.run.comm
        cores = on_node_cores(comm) if self._alone and comm.rank == 0 else nullcontext()
        with self.run.timed("direct"), cores, threadpool_limits(1, user_api="blas"):
            yield

    def _find(self, spin: int, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        # Levels have to be told apart to be numbered, and from there on digits cost little.
        run, allowed = self.run, min(self.tolerance * self.span, DEGENERATE / 2 * self.bulk)

        def work(k: int) -> list[float]:
            hamiltonians, s = self._at(k)
            kept, name = self._checkpoint(k), f"Spin {spin + 1}, {first} to {last}, {allowed:.1e}"
            if not (found := kept and kept.value(name)):
                with blaming(run, self._whole, self.points[k]):
                    levels = self._solver.levels(hamiltonians[spin], s, first, last, allowed)
                found = [*levels.values.tolist(), float(levels.errors.max())]
                if kept:
                    kept.save_value(name, found)
            return found

        with self._working():
            found = np.array(at_each(run, _label(first, last), len(self.points), work))
        # The spectrum was seen at the first k-point only, where the hoppings may cancel.
        levels, (low, high) = found[:, :-1], self.bounds or (math.inf, -math.inf)
        self.bounds = [min(low, levels.min()), max(high, levels.max())]
        self._middle = max(self._middle, stacks.middle_half(levels))
        return levels, np.full(last + 1 - first, found[:, -1].max())

    def _checkpoint(self, k: int) -> Checkpoint | None:
        if self.run.options.checkpoint is None:
            return None
        folder, alone = (
            os.path.join(self.run.options.checkpoint, f"k-point-{k + 1}"),
            Communicator(),
        )
        hamiltonians, s = self._at(k)
        parts = [part for m in (*hamiltonians, s) if m is not None for part in (m.real, m.imag)]
        return Checkpoint(folder, ["levels", [digest(p.copy(), alone) for p in parts]], alone)

    def describe(self) -> dict[str, Any]:
        facts = {"method": "direct", "npl": 0, "engine": "direct", "precision": "float64"}
        overlap: dict[str, Any] = {"npl": 0, "bounds": None, "stages": []}
        return facts | {"bounds": self.bounds, "errors": {"polynomial": 0.0}, "overlap": overlap}


def _label(first: int, last: int) -> str:
    return f"Levels {first} to {last}"


def levels_at(
    run: Run,
    crystal: Crystal,
    points: np.ndarray,
    k: int,
    spin: int | None,
    indices: Any,
    electrons: float | None = None,
    warm: WarmStart | None = None,
    **changes: Any,
) -> EigenvalueResult:
    """From the solver of `eigs`, for one spin or for all.

    That holds the levels to the width of this k-point's own spectrum, which can be next to nothing.
    So a miss is returned, and the caller judges its error against the width of all k-points.
    """
    hamiltonians, s = crystal.at(points[k])
    h = hamiltonians if spin is None else hamiltonians[spin]
    # Half occupation, which a series would take, is slow and rough on the degenerate levels that
    # symmetric k-points have.
    refine = run.options.follows_paper
    question = eigen.Question(indices, None, electrons, 1, None, refine, False)
    with PointRun(run, crystal, points, k, "eigs", **changes) as own:
        try:
            return eigen.solve(own, h, s, question, warm or WarmStart())
        except ToleranceError as missed:
            if missed.result is None:
                raise
            return missed.result


def plan_bands(
    run: Run, crystal: Crystal, points: np.ndarray, threshold: float | None, indices: Sequence[int]
) -> tuple[str, Callable[[], Bands]]:
    """The method that suits about these `indices`, and what starts it."""
    warm = WarmStart()
    factorised = functools.cache(lambda: Factorised(run, crystal, points, warm))

    def chebyshev() -> Prediction:
        k = hardest(crystal, points)
        report = levels_at(run, crystal, points, k, None, indices, None, warm, dry_run=True).report
        warm.engine = warm.basis = None
        return predicted(run, report)

    def direct() -> Prediction:
        return factorised().predict(len(indices))

    def start() -> Bands:
        if method == "lapack":
            return _by_lapack(run, crystal, points, threshold)
        if method == "direct":
            factorised().start()
            return factorised()
        return Filtered(run, crystal, points)

    chosen = plan(run, crystal, points, threshold, chebyshev, direct)
    if (method := chosen.method) == "direct" or factorised.cache_info().currsize:
        turns = math.ceil(len(points) / run.comm.size) * crystal.spins
        cost = factorised().cost
        advise(run, chosen.seconds, cost._replace(fast_seconds=turns * cost.fast_seconds))
    if method != "direct":
        factorised.cache_clear()
        warm.forget()
    return method, start


def diagonalised(bands: Bands) -> Bands | None:
    """The same bands by LAPACK, for `--verify`, if that fits."""
    run, points = bands.run, bands.points
    if isinstance(bands, Diagonalised):
        return bands
    if not stacks.can_verify(run, bands.crystal, points):
        return None
    return _by_lapack(run, bands.crystal, points, None)


def _by_lapack(run: Run, crystal: Crystal, points: np.ndarray, threshold: float | None) -> Bands:
    whole = crystal.gathered(run.comm, everywhere=False)
    return Diagonalised(run, whole, points, stacks.all_levels(run, whole, points, threshold))
