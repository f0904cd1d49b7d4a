"""The rows of the CSV files, heading first."""

import math
from collections.abc import Iterator
from typing import Any

from chess_cli.plain_text import as_cell


def populations(result: Any, metadata: Any) -> Iterator[list[Any]]:
    """A row for each basis function, then one for each atom if the atoms are known."""
    spins = ["up", "down"] if result.populations.ndim == 2 else []
    yield ["kind", "index", "atom", "element", "population", *spins]
    for index, values in enumerate(_with_total(result.populations)):
        atom = int(metadata.atoms[index]) if metadata else None
        place = ["", ""] if atom is None else [atom + 1, as_cell(metadata.symbols[atom])]
        yield ["basis_function", index + 1, *place, *values]
    if metadata:
        for atom, values in enumerate(_with_total(result.atom_populations)):
            yield ["atom", atom + 1, atom + 1, as_cell(metadata.symbols[atom]), *values]


def bond_orders(result: Any) -> Iterator[list[Any]]:
    """A row for each pair of atoms, which count from 1."""
    yield ["atom1", "atom2", "order"]
    bonds = result.bond_orders.tocoo()
    columns = (bonds.row + 1).tolist(), (bonds.col + 1).tolist(), bonds.data.tolist()
    yield from sorted(list(row) for row in zip(*columns, strict=True) if row[0] < row[1])


def density_of_states(result: Any) -> Iterator[list[Any]]:
    """A row for each energy, with the total and each projection."""
    curves = {"total": result.density, **(result.projected or {})}
    endings = ["", "_up", "_down"] if result.density.ndim == 2 else [""]
    yield ["energy", *(as_cell(label + ending) for label in curves for ending in endings)]
    columns = map(_with_total, curves.values())
    for energy, *groups in zip(result.energies.tolist(), *columns, strict=True):
        yield [energy, *(value for group in groups for value in group)]


def bands(result: Any) -> Iterator[list[Any]]:
    """A row for each k-point, and a column for each band. A dropped level is left empty.

    Each projection adds a column for each band, with its weights.
    """
    spins = [0] * len(result.indices) if result.spins is None else result.spins
    pairs = zip(result.indices, spins, strict=True)
    numbers = [f"{index}{('', '_up', '_down')[spin]}" for index, spin in pairs]
    weights = {f"weight_{label}": values for label, values in (result.weights or {}).items()}
    blocks = {"band": result.eigenvalues, **weights}
    # With a semicolon in its heading, the table would not read back as a path.
    names = [
        as_cell(f"{start}_{number}".replace(";", ",")) for start in blocks for number in numbers
    ]
    yield ["distance", "kx", "ky", "kz", "label", *names]
    columns = result.distances.tolist(), result.kpoints.tolist(), result.labels, *blocks.values()
    for distance, point, label, *rows in zip(*columns, strict=True):
        cells = ("" if math.isnan(value) else value for row in rows for value in row.tolist())
        yield [distance, *point, as_cell(label), *cells]


def _with_total(values: Any) -> list[list[float]]:
    """For each item its value, or for two spins its sum, up and down."""
    if values.ndim == 1:
        return [[value] for value in values.tolist()]
    return [[up + down, up, down] for up, down in values.T.tolist()]
