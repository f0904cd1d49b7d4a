"""The order of a matrix's rows: that of its spinors, and that of the orbitals within a shell."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from chess_cli.formats.assembly import index_type
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import Structure

# The m of each orbital of a p and a d shell in OpenMX: x, y, z; and z^2, x^2 - y^2, xy, xz, yz.
# Higher shells run 0, 1, -1, 2, -2 and so on.
_OPENMX = {1: [1, -1, 0], 2: [0, 2, -2, 1, -1]}


def spin_rows(order: str, n: int, orbitals: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows for up and for down of n orbitals. The order "atom" needs each atom's count."""
    if order == "orbital":
        return 2 * np.arange(n), 2 * np.arange(n) + 1
    assert orbitals is not None
    up = np.arange(n) + (np.cumsum(orbitals) - orbitals).repeat(orbitals)
    return up, up + orbitals.repeat(orbitals)


def as_spinors(
    up: PeriodicMatrix, down: PeriodicMatrix, orbitals: np.ndarray | None, order: str = "atom"
) -> PeriodicMatrix:
    """One matrix of twice the size, which does not mix the two spins."""
    parts = []
    for spin, new in enumerate(spin_rows(order, up.n, orbitals)):
        matrix, new = (up, down)[spin], new.astype(index_type(2 * up.n))
        cell, rows, columns = matrix.entries()
        parts.append((cell + spin * len(up.cells), new[rows], new[columns], matrix.values))
    cell, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    cells = np.concatenate([up.cells, down.cells])
    doubled = None if orbitals is None else 2 * orbitals
    structure = replace(up.structure, orbitals=doubled, spinors=order)
    return PeriodicMatrix.from_entries(2 * up.n, cells, cell, rows, columns, values, structure)


def for_both_spins(matrix: Any, orbitals: np.ndarray | None, order: str) -> Any:
    """A spinless M(R), matrix or rank's share of a matrix, in a basis of spinors."""
    if isinstance(matrix, PeriodicMatrix):
        return as_spinors(matrix, matrix, orbitals, order)
    n, entries = matrix.shape[0], csc_array(matrix).tocoo()
    new = np.array(spin_rows(order, n, orbitals))
    places = new[:, entries.row].ravel(), new[:, entries.col].ravel()
    return csc_array((np.tile(entries.data, 2), places), shape=(2 * n, 2 * n))


def renumbered(matrix: Any, new: np.ndarray) -> Any:
    """The matrix with its row and column i moved to new[i]."""
    if np.array_equal(new, np.arange(len(new))):
        return matrix
    if not isinstance(matrix, PeriodicMatrix):
        entries = matrix.tocoo()
        return csc_array((entries.data, (new[entries.row], new[entries.col])), shape=matrix.shape)
    cell, rows, columns = matrix.entries()
    return PeriodicMatrix.from_entries(
        matrix.n, matrix.cells, cell, new[rows], new[columns], matrix.values, matrix.structure
    )


def rows_in_deeph_order(structure: Structure, n: int) -> np.ndarray | None:
    """Where each row belongs in DeepH-dock's order; None if that needs shells that are not known.

    There m ascends within a shell, and an atom has its rows for up before those for down.
    """
    if structure.harmonics != "openmx" and structure.spinors != "orbital":
        return np.arange(n)
    copies = 2 if structure.spinors else 1
    new = np.arange(n // copies)
    if structure.harmonics == "openmx":
        if not (structure.symbols and structure.shells):
            return None
        shells = [momentum for symbol in structure.symbols for momentum in structure.shells[symbol]]
        middles = np.cumsum([2 * momentum + 1 for momentum in shells]) - shells - 1
        new = np.concatenate([*map(np.add, middles, map(_openmx_order, shells))])
    if structure.spinors is None:
        return new
    if structure.orbitals is None or (structure.orbitals % 2).any():
        return None
    orbitals, places = structure.orbitals // 2, np.empty(n, int)
    before = np.array(spin_rows(structure.spinors, n // 2, orbitals))
    places[before] = np.array(spin_rows("atom", n // 2, orbitals))[:, new]
    return places


def _openmx_order(momentum: int) -> list[int]:
    regular = [0, *(sign * m for m in range(1, momentum + 1) for sign in (1, -1))]
    return _OPENMX.get(momentum, regular)
