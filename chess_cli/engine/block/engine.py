"""The block engine: sparse matrix algebra, a panel of 32 columns at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ...parallel.communicator import Communicator
from ..dense.eigenbasis import GatheredEigenbasis
from ..interface import DOUBLE, Arrays, Eigenbasis, Factor, Operator, Rows, ScreeningEngine, Terms
from ..layout import Layout, balanced_cuts
from ..memory import aligned
from ..shapes import BLOCK, BLOCKS_PER_PANEL, PANEL
from ..team import Team
from . import halo
from .conversion import blocks_to_rows, blocks_to_strips, rows_to_blocks
from .fixed_point import is_worthwhile, step_with
from .kernels.storage import add_column_dots, dot_of_halves
from .matrix import BlockMatrix, Blocks, read_blocks
from .mirror_product import mirror_product
from .outer import OuterProduct
from .panels import Panels, blocks_from_arrays, blocks_to_arrays
from .rows import SparseRows
from .strips import is_coarse
from .workspace import Panel, Workspace, clear

# A block is stored if its norm is above this many thresholds. One applies to each of the many
# products that make up a block, so this adds little to the error and saves much storage.
STORED_ABOVE = 2.0
# A cast takes memory in pieces no larger than those that products leave free.
_BLOCKS_A_PIECE = 2**14


class BlockEngine(ScreeningEngine[BlockMatrix]):
    def __init__(
        self, comm: Communicator, team: Team, order: np.ndarray, unit: int, entries: np.ndarray
    ) -> None:
        """`entries` counts the inputs' entries by column, which predicts the first job's cost."""
        costs = np.square(entries[order] + 1, dtype=np.float32)
        costs = np.add.reduceat(costs, np.arange(0, len(order), PANEL)).astype(float)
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

    def load(self, rows: Rows, threshold: float, dtype: np.dtype) -> BlockMatrix:
        assert isinstance(rows, SparseRows)
        return self._matrix(rows_to_blocks(self.panels, dtype, rows, threshold), dtype)

    def identity(self, dtype: np.dtype) -> BlockMatrix:
        return self._sum((), 0, 1, dtype)

    def cast(self, matrix: BlockMatrix, dtype: np.dtype) -> BlockMatrix:
        if matrix.dtype == dtype:
            return matrix
        # Piece by piece, which needs no second copy and fits the gaps that other matrices left.
        pieces, (keys, norms) = [], matrix.stored()
        for start in range(0, len(keys), _BLOCKS_A_PIECE):
            part = slice(start, start + _BLOCKS_A_PIECE)
            values = aligned(len(keys[part]), BLOCK * BLOCK, dtype)
            values[:] = read_blocks(keys[part, 2], matrix.dtype)
            pieces.append(Blocks.at(keys[part, :2], norms[part].copy(), values))
        return self._matrix(pieces, dtype)

    def operator(self, matrix: BlockMatrix, threshold: float) -> Operator:
        self._align(matrix)
        # The largest blocks are near the diagonal, and have about BLOCK large elements.
        largest = self.layout.comm.max(float(matrix.own_entries[1].max(initial=0))) / BLOCK**0.5
        if self.panels.are_with_rows and is_coarse(threshold, largest):
            return blocks_to_strips(matrix, threshold)
        return self.unload(matrix, threshold).without_small(threshold)

    def unload(self, matrix: BlockMatrix, threshold: float) -> Rows:
        self._align(matrix)
        return blocks_to_rows(self.panels, matrix, threshold)

    def product(
        self,
        a: BlockMatrix,
        b: BlockMatrix,
        threshold: float,
        alpha: float = 1,
        plus: Terms[BlockMatrix] = (),
        shift: float = 0,
    ) -> BlockMatrix:
        self._prepare(a, b, *(term for _, term in plus))
        coming = None
        if self.layout.comm.size > 1:
            coming = halo.start_for_product(a, b, threshold / abs(alpha))
        in_integers = is_worthwhile(a, b, threshold / abs(alpha), True)
        if in_integers and coming:  # The copy has to hold the fetched columns too.
            coming.transfer.finish()
            coming = None
        multiply = step_with(self.panels, a, in_integers)
        beta = sum(factor for factor, term in plus if term is b)
        others = [(factor, term) for factor, term in plus if term is not b]
        steps = np.array([[alpha, beta, 0, 1, threshold]], float)
        quadratic = _as_quadratic(a, b, alpha, plus, shift)

        def job(space: Workspace, panel: int) -> Blocks:
            space.add(clear(space.x), 1, b, panel)
            diagonal = quadratic and space.diagonal_of_quadratic(space.x, panel, quadratic)
            self._add_terms(space, clear(space.e), others, shift, panel)
            multiply(space, steps, panel, True)
            if diagonal is not None:
                space.set_diagonal(space.x, panel, diagonal)
            return space.pack(space.x, panel, STORED_ABOVE * threshold)

        pieces = self._compute(steps, job, a, b, *(term for _, term in others), coming=coming)
        return self._matrix(pieces, a.dtype)

    def averaged_product(
        self,
        a: BlockMatrix,
        b: BlockMatrix,
        threshold: float,
        alpha: float = 1,
        plus: Terms[BlockMatrix] = (),
        shift: float = 0,
    ) -> BlockMatrix:
        """`product` takes half of the tiles from a b and, as their mirror images, half from b a."""
        with self.part_of_progress(0, 0.5):
            half = self.product(a, b, threshold / 2, alpha / 2)
        with self.part_of_progress(0.5, 1):
            return self.product(b, a, threshold / 2, alpha / 2, [*plus, (1, half)], shift)

    def combine(self, terms: Terms[BlockMatrix], threshold: float, shift: float = 0) -> BlockMatrix:
        return self._sum(terms, threshold, shift, terms[0][1].dtype)

    def _sum(
        self, terms: Terms[BlockMatrix], threshold: float, shift: float, dtype: np.dtype
    ) -> BlockMatrix:
        self._align(*(term for _, term in terms))

        def job(space: Workspace, panel: int) -> Blocks:
            return space.pack(
                self._add_terms(space, clear(space.x), terms, shift, panel), panel, threshold
            )

        return self._matrix(self.panels.visit(dtype, job), dtype)

    def sandwich(self, outer: BlockMatrix, inner: BlockMatrix, threshold: float) -> BlockMatrix:
        self._prepare(outer, inner)
        if self.layout.comm.size > 1:
            halo.fetch_for_sandwich(outer, inner, threshold)
        steps = np.array([[1, 0, 0, 0, threshold]], float)
        longer = max(inner, outer, key=lambda matrix: len(matrix.own_entries[0]))
        first = step_with(self.panels, inner, is_worthwhile(inner, outer, threshold, False))
        second = step_with(self.panels, outer, is_worthwhile(outer, longer, threshold, True))

        def job(space: Workspace, panel: int) -> Blocks:
            space.add(clear(space.x), 1, outer, panel)
            first(space, steps, panel, False)
            second(space, steps, panel, True)
            return space.pack(space.x, panel, STORED_ABOVE * threshold)

        return self._matrix(self._compute(steps, job, outer, inner), outer.dtype)

    def plus_outer(
        self, matrix: BlockMatrix, left: np.ndarray, right: np.ndarray, threshold: float
    ) -> BlockMatrix:
        self._align(matrix)
        product = OuterProduct(self.layout, left, right, threshold, matrix.dtype)

        def job(space: Workspace, panel: int) -> tuple[Blocks, float]:
            self._add_terms(space, clear(space.x), [(1, matrix)], 0, panel)
            flop = product.add_to(space.x, panel)
            return space.pack(space.x, panel, STORED_ABOVE * threshold), flop

        results = self.panels.visit(matrix.dtype, job)
        self.flop += sum(flop for _, flop in results)
        return self._matrix([blocks for blocks, _ in results], matrix.dtype)

    def outer(self, block: np.ndarray, other: np.ndarray | None = None) -> BlockMatrix:
        other = block if other is None else other
        left, right = np.hstack([block, other]), np.hstack([other, block]) / 2
        return self.plus_outer(self._sum((), 0, 0, block.dtype), left, right, 0)

    def mirror_product(
        self, a: BlockMatrix, b: BlockMatrix, threshold: float, least: float
    ) -> BlockMatrix:
        return mirror_product(self.layout, self.panels, a, b, threshold, least)

    def inverse_factor(self, rows: Rows, shift: float = 0, dtype: np.dtype = DOUBLE) -> None:
        return None

    def eigh(self, h: Rows, s: Rows | None = None, factor: Factor | None = None) -> Eigenbasis:
        return GatheredEigenbasis(self, h, s, None)

    def recurrence(
        self, a: BlockMatrix, steps: np.ndarray, mask: BlockMatrix | None
    ) -> BlockMatrix:
        self._prepare_recurrence(a, steps, mask)

        def job(space: Workspace, panel: int) -> Blocks:
            self._begin(space, mask, panel)
            space.recur(a, steps, panel, True)
            return space.pack(space.x, panel, STORED_ABOVE * steps[-1, 4])

        return self._matrix(self._compute(steps, job, a), a.dtype)

    def recurrence_traces(
        self, a: BlockMatrix, steps: np.ndarray, mask: BlockMatrix | None
    ) -> np.ndarray:
        self._prepare_recurrence(a, steps, mask)

        def job(space: Workspace, panel: int) -> np.ndarray:
            self._begin(space, mask, panel)
            return space.recur(a, steps, panel, False)

        return self.layout.comm.sum(sum(self._compute(steps, job, a), np.zeros((len(steps), 2))))

    def diagonal(self, matrix: BlockMatrix) -> np.ndarray:
        self._align(matrix)
        own, (columns, blocks) = self.panels.own, matrix.diagonal_blocks()
        values = np.zeros((len(own) * BLOCKS_PER_PANEL, BLOCK))
        values[columns - own.start * BLOCKS_PER_PANEL] = blocks[:, :: BLOCK + 1]
        return values.ravel()[: self.columns.stop - self.columns.start]

    def diagonal_of_square(self, matrix: BlockMatrix) -> np.ndarray:
        self._align(matrix)
        first, squares = self.panels.own.start, np.zeros((len(self.panels.own), PANEL))

        def job(space: Workspace, panel: int) -> None:
            space.add(clear(space.x), 1, matrix, panel, measure=False)
            add_column_dots(space.x, space.x, squares[panel - first])

        self.panels.visit(matrix.dtype, job)
        return squares.ravel()[: self.columns.stop - self.columns.start]

    def product_traces(self, matrix: BlockMatrix, others: Sequence[BlockMatrix]) -> np.ndarray:
        self._align(matrix, *others)

        def job(space: Workspace, panel: int) -> np.ndarray:
            x = self._add_terms(space, clear(space.x), [(1, matrix)], 0, panel)
            ys = (
                self._add_terms(space, clear(space.y), [(1, other)], 0, panel) for other in others
            )
            return np.array([dot_of_halves(x, y, panel) for y in ys])

        return self.layout.comm.sum(
            sum(self.panels.visit(matrix.dtype, job), np.zeros(len(others)))
        )

    def size_in_bytes(self, matrix: BlockMatrix) -> int:
        listed = self.layout.comm.sum(len(matrix.own_entries[0]))
        return int(listed * (BLOCK * BLOCK * matrix.dtype.itemsize / 2 + 16))

    def dump(self, matrix: BlockMatrix) -> Arrays:
        return blocks_to_arrays(*matrix.stored(), matrix.dtype)

    def restore(self, parts: Sequence[Arrays], dtype: np.dtype) -> BlockMatrix:
        typed = ({**part, "values": part["values"].astype(dtype, copy=False)} for part in parts)
        return self._matrix([blocks_from_arrays(part) for part in typed], dtype)

    def _matrix(self, pieces: Sequence[Blocks], dtype: np.dtype) -> BlockMatrix:
        return BlockMatrix(self.layout, self.panels.block_cuts, dtype, pieces)

    def _align(self, *matrices: BlockMatrix) -> None:
        for matrix in matrices:
            if matrix.dtype != matrices[0].dtype:  # Kernels go by addresses and would not notice.
                raise TypeError(f"a {matrix.dtype} matrix met a {matrices[0].dtype} one")
            matrix.move_to(self.panels.block_cuts)

    def _prepare(self, *matrices: BlockMatrix) -> None:
        self.panels.rebalance()
        self._align(*matrices)

    def _prepare_recurrence(
        self, a: BlockMatrix, steps: np.ndarray, mask: BlockMatrix | None
    ) -> None:
        self._prepare(a, *([] if mask is None else [mask]))
        if self.layout.comm.size > 1:
            pilot = self.panels.workspaces(a.dtype)[0]
            halo.fetch_for_recurrence(a, steps, mask, pilot, self.panels.own)

    def _compute(
        self,
        steps: np.ndarray,
        job: Callable[[Workspace, int], Any],
        *operands: BlockMatrix,
        coming: halo.Halo | None = None,
    ) -> list[Any]:
        name = b""
        if self.journal:  # Saved panels are used only for the same steps on the same matrices.
            sizes = np.array([matrix.own_entries[1].sum(dtype=float) for matrix in operands])
            name = np.append(steps, self.layout.comm.sum(sizes)).astype(np.float32).tobytes()
        results, flop, seconds = self.panels.compute(
            operands[0].dtype, name, job, self.progress, self.journal, coming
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
        space: Workspace, target: Panel, terms: Terms[BlockMatrix], shift: float, panel: int
    ) -> Panel:
        """Add to `target` the computed half of one panel of a sum."""
        for factor, term in terms:
            space.add(target, factor, term, panel, half=True, measure=False)
        if shift:
            space.add_identity(target, panel, shift)
        return target


def _as_quadratic(
    a: BlockMatrix, b: BlockMatrix, alpha: float, plus: Terms[BlockMatrix], shift: float
) -> tuple[float, float, float] | None:
    """The coefficients of a product in float32 that is a polynomial of one matrix.

    Its diagonal is summed apart: that is a sum of squares, of which rounding loses the small ones.
    """
    if a.dtype != np.float32 or a is not b or any(term is not a for _, term in plus):
        return None
    return alpha, sum(factor for factor, _ in plus), shift
