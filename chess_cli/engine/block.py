"""The block engine: sparse matrix algebra, a panel of 32 columns at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..parallel.communicator import Communicator
from . import full_product, halo
from .algebra import Algebra, Arrays, Rows, Terms
from .block_matrix import BlockMatrix, Blocks
from .conversion import blocks_to_rows, rows_to_blocks
from .kernels.storage import add_column_dots, dot_of_halves
from .layout import Layout, balanced_cuts
from .panels import Panels, blocks_from_arrays, blocks_to_arrays
from .shapes import BLOCK, BLOCKS_PER_PANEL, PANEL
from .sparse_rows import SparseRows
from .team import Team
from .workspace import Panel, Workspace, clear

# A block is stored if its norm is above this many floors. A floor applies to each of the many
# products that make up a block, so this adds little to the error and saves much storage.
STORED_ABOVE = 2.0


class BlockAlgebra(Algebra):
    name = "block"

    def __init__(
        self, comm: Communicator, team: Team, order: np.ndarray, unit: int, entries: np.ndarray
    ) -> None:
        """`entries` counts the inputs' entries by column, which predicts the first job's cost."""
        costs = np.add.reduceat((1.0 + entries[order]) ** 2, np.arange(0, len(order), PANEL))
        cuts = np.minimum(PANEL * balanced_cuts(costs, comm.size), len(order))
        super().__init__(Layout(comm, team, order, cuts, unit))
        self.panels = Panels(self.layout)

    @property
    def columns(self) -> slice:
        own, n = self.panels.own, self.layout.n
        return slice(min(own.start * PANEL, n), min(own.stop * PANEL, n))

    def distribute(self, share: scipy.sparse.csc_array) -> Rows:
        position = self.layout.position
        return SparseRows.assemble(self.layout, self.layout.route(position, share.T), position)

    def load(self, rows: Rows, floor: float) -> BlockMatrix:
        assert isinstance(rows, SparseRows)
        return self._matrix(rows_to_blocks(self.panels, self.dtype, rows, floor))

    def unload(self, matrix: BlockMatrix, floor: float) -> Rows:
        self._align(matrix)
        return blocks_to_rows(self.panels, matrix, floor)

    def product(
        self,
        a: BlockMatrix,
        b: BlockMatrix,
        floor: float,
        alpha: float = 1,
        plus: Terms = (),
        shift: float = 0,
    ) -> BlockMatrix:
        self._prepare(a, b, *(term for _, term in plus))
        if full_product.is_worthwhile(a, b, floor / abs(alpha)):
            return self._full_product(a, b, floor, alpha, plus, shift)
        if self.layout.comm.size > 1:
            halo.fetch_for_product(a, b, floor / abs(alpha))
        beta = sum(factor for factor, term in plus if term is b)
        others = [(factor, term) for factor, term in plus if term is not b]
        steps = np.array([[alpha, beta, 1, 0, floor]], float)

        def job(space: Workspace, panel: int) -> Blocks:
            space.add(clear(space.x), 1, b, panel)
            self._add_terms(space, clear(space.y), others, shift, panel)
            space.recur(a, steps, panel, True)
            return space.pack(space.x, panel, STORED_ABOVE * floor)

        return self._matrix(self._compute(steps, job, a, b, *(term for _, term in others)))

    def _full_product(
        self, a: BlockMatrix, b: BlockMatrix, floor: float, alpha: float, plus: Terms, shift: float
    ) -> BlockMatrix:
        def finish(space: Workspace, panel: int) -> Blocks:
            self._add_terms(space, space.x, plus, shift, panel)
            return space.pack(space.x, panel, STORED_ABOVE * floor)

        pieces, flop, seconds = full_product.multiply(
            self.panels, a, b, alpha, finish, self.progress
        )
        self.flop += flop
        self.kernel_seconds += seconds
        return self._matrix(pieces)

    def averaged_product(
        self,
        a: BlockMatrix,
        b: BlockMatrix,
        floor: float,
        alpha: float = 1,
        plus: Terms = (),
        shift: float = 0,
    ) -> BlockMatrix:
        """`product` takes half of the tiles from a b and, as their mirror images, half from b a."""
        with self.part_of_progress(0, 0.5):
            half = self.product(a, b, floor / 2, alpha / 2)
        with self.part_of_progress(0.5, 1):
            return self.product(b, a, floor / 2, alpha / 2, [*plus, (1, half)], shift)

    def combine(self, terms: Terms, floor: float, shift: float = 0) -> BlockMatrix:
        self._align(*(term for _, term in terms))

        def job(space: Workspace, panel: int) -> Blocks:
            return space.pack(
                self._add_terms(space, clear(space.x), terms, shift, panel), panel, floor
            )

        return self._matrix(self.panels.visit(self.dtype, job))

    def sandwich(self, outer: BlockMatrix, inner: BlockMatrix, floor: float) -> BlockMatrix:
        self._prepare(outer, inner)
        if self.layout.comm.size > 1:
            halo.fetch_for_sandwich(outer, inner, floor)
        steps = np.array([[1, 0, 0, 0, floor]], float)

        def job(space: Workspace, panel: int) -> Blocks:
            space.add(clear(space.x), 1, outer, panel)
            space.recur(inner, steps, panel, False)
            space.recur(outer, steps, panel, True)
            return space.pack(space.x, panel, STORED_ABOVE * floor)

        return self._matrix(self._compute(steps, job, outer, inner))

    def recurrence(
        self, a: BlockMatrix, steps: np.ndarray, mask: BlockMatrix | None
    ) -> BlockMatrix:
        """The last of the matrices X' = alpha a X + beta X + gamma X_before + delta I, from X = 0.

        `steps` has a row (alpha, beta, gamma, delta, floor) for each. None is stored on the way.
        """
        self._prepare_recurrence(a, steps, mask)

        def job(space: Workspace, panel: int) -> Blocks:
            self._begin(space, mask, panel)
            space.recur(a, steps, panel, True)
            return space.pack(space.x, panel, STORED_ABOVE * steps[-1, 4])

        return self._matrix(self._compute(steps, job, a))

    def recurrence_traces(
        self,
        a: BlockMatrix,
        steps: np.ndarray,
        mask: BlockMatrix | None,
        groups: scipy.sparse.csr_array | None,
    ) -> np.ndarray:
        """[step, 0] is Tr(X' X') and [step, 1] is Tr(X' X), for the steps of `recurrence`.

        With `groups`, an n x m matrix of weights, a last axis has the m weighted traces.
        """
        self._prepare_recurrence(a, steps, mask)

        def job(space: Workspace, panel: int) -> np.ndarray:
            self._begin(space, mask, panel)
            if groups is None:
                return space.recur(a, steps, panel, False)
            dots = np.zeros((len(steps), 2, PANEL))
            for step, (with_itself, with_previous) in zip(steps, dots, strict=True):
                space.recur(a, step[None], panel, False)
                add_column_dots(space.x, space.x, with_itself)
                add_column_dots(space.x, space.y, with_previous)
            weights = groups[panel * PANEL : (panel + 1) * PANEL].toarray()
            return dots[:, :, : len(weights)] @ weights

        shape = (len(steps), 2) if groups is None else (len(steps), 2, groups.shape[1])
        return self.layout.comm.sum(sum(self._compute(steps, job, a), np.zeros(shape)))

    def diagonal(self, matrix: BlockMatrix) -> np.ndarray:
        self._align(matrix)
        own, (columns, blocks) = self.panels.own, matrix.diagonal_blocks()
        values = np.zeros((len(own) * BLOCKS_PER_PANEL, BLOCK))
        values[columns - own.start * BLOCKS_PER_PANEL] = blocks[:, :: BLOCK + 1]
        return values.ravel()[: self.columns.stop - self.columns.start]

    def column_dots(
        self, matrices: Sequence[BlockMatrix], others: Sequence[BlockMatrix]
    ) -> np.ndarray:
        self._align(*matrices, *others)
        first = self.panels.own.start
        dots = np.zeros((len(matrices), len(others), len(self.panels.own), PANEL))

        def job(space: Workspace, panel: int) -> None:
            for i, matrix in enumerate(matrices):
                space.add(clear(space.x), 1, matrix, panel, measure=False)
                for j, other in enumerate(others):
                    if other is not matrix:
                        space.add(clear(space.y), 1, other, panel, measure=False)
                    partner = space.x if other is matrix else space.y
                    add_column_dots(space.x, partner, dots[i, j, panel - first])

        self.panels.visit(self.dtype, job)
        by_column = dots.reshape(len(matrices), len(others), len(self.panels.own) * PANEL)
        return by_column[:, :, : self.columns.stop - self.columns.start]

    def product_traces(self, matrix: BlockMatrix, others: Sequence[BlockMatrix]) -> np.ndarray:
        self._align(matrix, *others)

        def job(space: Workspace, panel: int) -> np.ndarray:
            x = self._add_terms(space, clear(space.x), [(1, matrix)], 0, panel)
            ys = (
                self._add_terms(space, clear(space.y), [(1, other)], 0, panel) for other in others
            )
            return np.array([dot_of_halves(x, y, panel) for y in ys])

        return self.layout.comm.sum(sum(self.panels.visit(self.dtype, job), np.zeros(len(others))))

    def size_in_bytes(self, matrix: BlockMatrix) -> int:
        listed = self.layout.comm.sum(len(matrix.own_entries[0]))
        return int(listed * (BLOCK * BLOCK * self.dtype.itemsize / 2 + 16))

    def dump(self, matrix: BlockMatrix) -> Arrays:
        return blocks_to_arrays(*matrix.stored(), matrix.dtype)

    def restore(self, parts: Sequence[Arrays]) -> BlockMatrix:
        return self._matrix([blocks_from_arrays(part) for part in parts])

    def _matrix(self, pieces: Sequence[Blocks]) -> BlockMatrix:
        return BlockMatrix(self.layout, self.panels.block_cuts, self.dtype, pieces)

    def _align(self, *matrices: BlockMatrix) -> None:
        for matrix in matrices:
            if matrix.dtype != self.dtype:  # Kernels go by raw addresses and would not notice.
                raise TypeError(f"a {matrix.dtype} matrix was used in {self.dtype} arithmetic")
            matrix.move_to(self.panels.block_cuts)

    def _prepare(self, *matrices: BlockMatrix) -> None:
        self.panels.rebalance()
        self._align(*matrices)

    def _prepare_recurrence(
        self, a: BlockMatrix, steps: np.ndarray, mask: BlockMatrix | None
    ) -> None:
        self._prepare(a, *([] if mask is None else [mask]))
        if self.layout.comm.size > 1:
            pilot = self.panels.workspaces(self.dtype)[0]
            halo.fetch_for_recurrence(a, steps, mask, pilot, self.panels.own)

    def _compute(
        self, steps: np.ndarray, job: Callable[[Workspace, int], Any], *operands: BlockMatrix
    ) -> list[Any]:
        name = b""
        if self.journal:  # Saved panels are used only for the same steps on the same matrices.
            sizes = np.array([matrix.own_entries[1].sum(dtype=float) for matrix in operands])
            name = np.append(steps, self.layout.comm.sum(sizes)).astype(np.float32).tobytes()
        results, flop, seconds = self.panels.compute(
            self.dtype, name, job, self.progress, self.journal
        )
        self.flop += flop
        self.kernel_seconds += seconds
        for matrix in operands:
            matrix.forget()
        return results

    @staticmethod
    def _begin(space: Workspace, mask: BlockMatrix | None, panel: int) -> None:
        clear(space.x)
        clear(space.y)
        space.add_identity(clear(space.e), panel)
        if mask is not None:
            space.add(space.mask, 1, mask, panel, measure=False)

    @staticmethod
    def _add_terms(
        space: Workspace, target: Panel, terms: Terms, shift: float, panel: int
    ) -> Panel:
        """Add to `target` the computed half of one panel of a sum."""
        for factor, term in terms:
            space.add(target, factor, term, panel, half=True, measure=False)
        if shift:
            space.add_identity(target, panel, shift)
        return target
