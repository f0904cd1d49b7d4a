"""A matrix stored as a dense block for each pair of atoms, as DeepH, DeePTB and DFTB+ store it.

The block (R1, R2, R3, i, j) is <atom i, cell 0|M|atom j, cell R>. Its mirror is (-R, j, i).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import InputError
from chess_cli.formats.assembly import as_values, index_type
from chess_cli.formats.cells import averaged, check_cells
from chess_cli.formats.limits import check_memory, check_size
from chess_cli.periodic import PeriodicMatrix, cell_table, plain_values

# Elements moved at a time: their indices then stay in cache.
_BATCH = 1 << 16
# Orbitals that overlap by this much are coupled by tenths of an eV, which H cannot leave out.
_FAR_FROM_ZERO = 0.01


@dataclass
class Blocks:
    pairs: np.ndarray
    """R1, R2, R3, i and j of each block, with atoms from 0."""
    shapes: np.ndarray
    entries: np.ndarray
    """The blocks one after another, each row by row."""
    first_atom: int = 0
    """What the file calls atom 0, for messages."""

    @property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0], self.shapes.astype(np.int64).prod(axis=1).cumsum()])

    def describe(self, block: int) -> str:
        *cell, i, j = self.pairs[block].tolist()
        i, j = i + self.first_atom, j + self.first_atom
        return f"the block of atoms {i} and {j} in the cell {tuple(cell)}"

    def orbitals(self, name: str, known: np.ndarray | None = None, told_by: str = "") -> np.ndarray:
        """The rows of each atom: those `known`, or twice them for spinors, or the blocks' own."""
        atoms = self.pairs[:, 3:]
        if not len(atoms) or self.shapes.min() < 1:
            raise InputError(f"{name}: it has no blocks, or an empty one. Write the file again.")
        count = len(known) if known is not None else min(int(atoms.max()) + 1, atoms.size)
        remedy = f"Check that {told_by} is whole, and from the same calculation." if told_by else ""
        remedy = remedy or "Write the file again."
        for block in np.flatnonzero(((atoms < 0) | (atoms >= count)).any(axis=1))[:1]:
            raise InputError(
                f"{name}: {self.describe(block)} does not fit the atoms, which are numbered "
                f"{self.first_atom} to {count - 1 + self.first_atom}. {remedy}"
            )
        found = np.zeros(count, np.int64)
        found[atoms] = self.shapes
        for atom in np.flatnonzero(found == 0)[:1]:
            raise InputError(
                f"{name}: the blocks do not fit the atoms: atom {atom + self.first_atom} has none. "
                f"{remedy}"
            )
        if known is not None:
            doubled = (self.shapes == 2 * known[atoms]).all(axis=1).mean() > 0.5
            found = known * (1 + doubled)
        for block in np.flatnonzero((self.shapes != found[atoms]).any(axis=1))[:1]:
            raise InputError(
                "{}: {} is {} x {}, which does not fit the atoms: they have {} and {} orbitals. "
                "{}".format(
                    name, self.describe(block), *self.shapes[block], *found[atoms[block]], remedy
                )
            )
        return found


def assembled(
    name: str, blocks: Blocks, orbitals: np.ndarray, warnings: list[str]
) -> PeriodicMatrix:
    """The Hermitian M(R). A block whose mirror is not stored stands for both."""
    check_cells(name, blocks.pairs[:, :3])
    entries = plain_values(as_values(name, blocks.entries))
    n, stored = int(orbitals.sum()), len(blocks.pairs)
    check_size(name, n, min(len(entries), n * n))
    pairs = np.concatenate([blocks.pairs, _mirrors(blocks.pairs)]).astype(np.int64)
    cells, cell = cell_table(pairs[:, :3])
    keys = (pairs[:, 4] * len(orbitals) + pairs[:, 3]) * len(cells) + cell
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    for block in np.flatnonzero(first[place[:stored]] != np.arange(stored))[:1]:
        raise InputError(f"{name}: {blocks.describe(block)} is given twice. Write the file again.")
    # Each block of the result comes from a stored one, as it is or as its mirror.
    source, flipped = first % stored, first >= stored
    opposite = place[(first + stored) % (2 * stored)]
    layout = _Layout(pairs[first, 3], pairs[first, 4], orbitals)
    check_memory(name, layout.size * (3 * entries.itemsize + 4))
    index = index_type(max(n * len(cells), layout.size))
    values, mirror = (np.empty(layout.size, entries.dtype) for _ in range(2))
    places: np.ndarray = np.empty(layout.size, index)
    starts, row_zero = blocks.starts, layout.first[pairs[first, 3]] * len(cells) + cell[first]
    for chosen, target, rows, columns in layout.batches():
        height, width = rows.size, columns.size
        upright, turned = rows * width + columns, columns * height + rows
        for out, which, turn in (
            (values, chosen, flipped[chosen]),
            (mirror, opposite[chosen], ~flipped[opposite[chosen]]),
        ):
            turn = turn[:, None, None]
            taken = entries[starts[source[which], None, None] + np.where(turn, turned, upright)]
            out[target] = np.where(turn, taken.conj(), taken) if taken.dtype.kind == "c" else taken
        places[target] = row_zero[chosen, None, None] + rows * len(cells)
    stacked = csc_array((values, places, layout.starts.astype(index)), (n * len(cells), n))
    return averaged(name, PeriodicMatrix(cells, stacked), mirror, warnings)


def as_blocks(matrix: PeriodicMatrix, orbitals: np.ndarray, order: np.ndarray | None) -> Blocks:
    """The blocks in which the matrix stores anything. Those in `order` come first, as listed."""
    cell, rows, columns = matrix.entries()
    count, first = len(orbitals), np.concatenate([[0], orbitals.cumsum()])
    atom = np.arange(count).repeat(orbitals)
    keys = (atom[columns] * count + atom[rows]) * len(matrix.cells) + cell
    distinct = np.unique(keys)
    pair, number = np.divmod(distinct, len(matrix.cells))
    pairs = np.column_stack([matrix.cells[number], pair % count, pair // count])
    listed = pairs if order is None else np.concatenate([order, pairs])
    _, firsts, same = np.unique(listed, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    blocks = Blocks(listed[kept], orbitals[listed[kept, 3:]], np.empty(0))
    starts = blocks.starts
    own_starts = starts[kept.searchsorted(firsts[same.ravel()[-len(pairs) :]])]
    target = own_starts[distinct.searchsorted(keys)]
    target += (rows - first[atom][rows]) * orbitals[atom][columns] + columns - first[atom][columns]
    entries = np.zeros(starts[-1], matrix.dtype)
    entries[target] = matrix.values
    return replace(blocks, entries=entries)


def block_table(matrix: PeriodicMatrix, orbitals: np.ndarray | None) -> np.ndarray:
    """R1, R2, R3, i and j of each block that stores anything, and 1 if it is far from zero.

    Where the atoms are not known, the whole cell is one block.
    """
    orbitals = np.array([matrix.n]) if orbitals is None else orbitals
    stacked, cells, atoms = matrix.stacked, len(matrix.cells), len(orbitals)
    atom = np.arange(atoms, dtype=stacked.indices.dtype).repeat(orbitals)
    block_row = (atom[:, None] * cells + np.arange(cells, dtype=atom.dtype)).ravel()
    starts = stacked.indptr[np.append(0, orbitals.cumsum())]
    # An atom's columns are taken as one. Summing their repeated rows is then a logical "or".
    large = np.abs(stacked.data) > _FAR_FROM_ZERO
    table = csc_array((large, block_row[stacked.indices], starts), (atoms * cells, atoms))
    table.sum_duplicates()
    i, cell = np.divmod(table.indices, cells)
    j = np.arange(atoms).repeat(np.diff(table.indptr))
    return np.column_stack([matrix.cells[cell], i, j, table.data]).astype(np.int32)


def _mirrors(pairs: np.ndarray) -> np.ndarray:
    return np.column_stack([-pairs[:, :3].astype(np.int64), pairs[:, 4], pairs[:, 3]])


class _Layout:
    """Where blocks, sorted by atom j, then atom i, then cell, go in a `PeriodicMatrix`.

    The images of one pair of atoms are interleaved, since a row's cells are consecutive there.
    """

    def __init__(self, i: np.ndarray, j: np.ndarray, orbitals: np.ndarray) -> None:
        self.first = np.cumsum(orbitals) - orbitals
        self._shapes = np.column_stack([orbitals[i], orbitals[j]])
        _, opens, run, images = np.unique(j * len(orbitals) + i, True, True, True)
        above = np.cumsum(orbitals[i]) - orbitals[i]
        lengths = np.bincount(j, orbitals[i], len(orbitals)).astype(np.int64)
        self.starts = np.concatenate([[0], lengths.repeat(orbitals).cumsum()])
        self.size = int(self.starts[-1])
        in_column = above[opens[run]] - (lengths.cumsum() - lengths)[j]
        self._corner = self.starts[self.first[j]] + in_column + np.arange(len(i)) - opens[run]
        self._down, self._across = images[run], lengths[j]

    def batches(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Blocks of one shape; their places, by block, column and row; and rows and columns."""
        kinds, kind = np.unique(self._shapes, axis=0, return_inverse=True)
        for number, (height, width) in enumerate(kinds.tolist()):
            alike = np.flatnonzero(kind.ravel() == number)
            rows, columns = np.arange(height), np.arange(width)[:, None]
            step = max(1, _BATCH // (height * width))
            for start in range(0, len(alike), step):
                chosen = alike[start : start + step]
                corner, down, across = (
                    part[chosen, None, None] for part in (self._corner, self._down, self._across)
                )
                yield chosen, (corner + columns * across) + rows * down, rows, columns
