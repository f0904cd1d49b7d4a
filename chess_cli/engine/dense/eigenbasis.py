"""`Engine.eigh`: H and S are gathered on the first rank, which uses all the cores of its node."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from ...parallel.first_rank import node_threads, on_node_cores
from ..interface import Eigenbasis, Engine, Factor, Rows
from ..layout import Layout
from ..team import Team
from .cholesky import CholeskyFactor
from .eigensystem import Eigensystem
from .factors import InverseFactors, ThreadedFactor, inverse_factors
from .rows import DenseRows

Result = TypeVar("Result")


class GatheredEigenbasis(Eigenbasis):
    def __init__(self, engine: Engine, h: Rows, s: Rows | None, factor: Factor | None) -> None:
        self._engine, self._layout = engine, (layout := engine.layout)
        threads = node_threads(layout.comm, layout.team.size)
        self._team = layout.team if threads == layout.team.size else Team(threads)
        #: None on the other ranks.
        self._system = system = self._reduced(h, self._inverse_factor(s, factor) if s else None)
        self._on_first_rank(lambda: system.find_vectors())

        probes = self._scatter(self._on_first_rank(lambda: system.probes()[0]))
        h_probes, s_probes = self._gather(h @ probes), self._gather(s @ probes if s else probes)
        self._on_first_rank(lambda: system.measure(h_probes[None], s_probes[None]))
        self._defects = layout.comm.broadcast(system.defects if system else None)
        self.energies = self._defects.levels[0]
        self.skew, self.residual = self._defects.skew.max(), self._defects.residual.max()

    def _inverse_factor(self, s: Rows, known: Factor | None) -> InverseFactors:
        if isinstance(known, CholeskyFactor):
            gathered = known.gathered(Layout.on_one_rank(self._layout.n, self._team))
            return self._on_first_rank(lambda: ThreadedFactor(gathered))
        whole = self._gather_rows(s)
        return self._on_first_rank(lambda: inverse_factors(whole[None], team=self._team))

    def _reduced(self, h: Rows, z: InverseFactors | None) -> Eigensystem:
        whole = self._gather_rows(h)
        return self._on_first_rank(lambda: Eigensystem(whole[None], z, self._team))

    def vectors(self, numbers: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self._scatter(self._on_first_rank(lambda: self._system.vectors(numbers)[0]))

    def matrix(self, values: np.ndarray) -> Rows:
        layout, whole = self._layout, self._on_first_rank(lambda: self._kernel(values))
        if not self._engine.screens:
            return DenseRows(layout, self._scatter(whole))
        share = scipy.sparse.csc_array((layout.n, layout.n))
        if whole is not None:
            whole = whole[np.ix_(layout.position, layout.position)]
            share = DenseRows(Layout.on_one_rank(layout.n, self._team), whole).share()
        return self._engine.distribute(share)

    def _kernel(self, values: np.ndarray) -> np.ndarray:
        kernels, _ = self._system.kernels(values[None])
        return kernels[0]

    def apply(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        system, whole = self._system, self._gather(vectors.astype(float, copy=False))

        def applied() -> np.ndarray:
            return system.times(values[:, None] * system.adjoint_times(whole[None]))[0]

        return self._scatter(self._on_first_rank(applied))

    def error(self, values: np.ndarray) -> float:
        return float(self._defects.of_kernels(values[None])[0] / (np.abs(values).max() or 1))

    def _on_first_rank(self, work: Callable[[], Result]) -> Result:
        """The other ranks wait, and get None. A LinAlgError is raised on all."""
        comm, failure = self._layout.comm, None
        result: Any = None
        with comm.together():
            if comm.rank == 0:
                with on_node_cores(comm):
                    try:
                        result = work()
                    except np.linalg.LinAlgError as error:
                        failure = str(error)
        if (failure := comm.broadcast(failure)) is not None:
            raise np.linalg.LinAlgError(failure)
        return result

    def _gather(self, block: np.ndarray) -> np.ndarray:
        """All rows of a block on the first rank, and none on the others."""
        parcels = [part for (part,) in self._layout.comm.exchange({0: [block]}).values()]
        return parcels[0] if len(parcels) == 1 else np.concatenate([block[:0], *parcels])

    def _gather_rows(self, rows: Rows) -> np.ndarray:
        return self._gather(rows.values if isinstance(rows, DenseRows) else rows.local().toarray())

    def _scatter(self, whole: np.ndarray | None) -> np.ndarray:
        comm, cuts = self._layout.comm, self._layout.cuts
        pieces = [] if whole is None else np.split(whole, cuts[1:-1])
        (own,) = comm.exchange({rank: [piece] for rank, piece in enumerate(pieces)})[0]
        # A view would keep the rows of all other ranks in memory.
        return own.copy() if len(pieces) > 1 else own
