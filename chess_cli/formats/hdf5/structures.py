"""The lattice and the atoms in our two HDF5 formats. Every part is optional.

In SSF the names have a prefix, since other programs may keep their own `positions` in that group.
"""

import json
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.assembly import as_values
from chess_cli.formats.hdf5 import access
from chess_cli.structure import Structure

# The attributes that describe the basis, each a field of `Structure`, and their values.
_BASIS = {
    "spinors": ("atom", "orbital"),
    "harmonics": ("ascending", "openmx"),
    "orthonormal": (True, False),
}


def read_structure(name: str, group: Any, n: int, prefix: str = "") -> Structure:
    def stored(key: str, read: Any = access.array) -> Any:
        return read(name, group, prefix + key) if prefix + key in group else None

    lattice, positions, valences = (
        None if array is None else as_values(name, array).real
        for array in map(stored, ("lattice", "positions", "valences"))
    )
    orbitals, atoms = (stored(key, access.integers) for key in ("orbitals", "atom_of_row"))
    if (symbols := stored("symbols")) is not None:
        symbols = symbols.astype("S").astype(str).ravel().tolist()
    shells = json.loads(access.attribute(group, prefix + "shells") or "null")
    basis = {key: access.attribute(group, prefix + key) for key in _BASIS}
    counts = {len(part) for part in (positions, orbitals, symbols, valences) if part is not None}
    if (
        len(counts) > 1
        or (lattice is not None and lattice.shape != (3, 3))
        or (positions is not None and positions.shape[1:] != (3,))
        or (valences is not None and (valences.ndim != 1 or not np.isfinite(valences).all()))
        or (
            orbitals is not None
            and (orbitals.ndim, orbitals.sum(), orbitals.min() < 0) != (1, n, 0)
        )
        or (
            atoms is not None
            and (atoms.shape != (n,) or atoms.min() < 1 or atoms.max() > max(counts, default=n))
        )
        or not isinstance(shells, dict | None)
        or any(value not in (None, *_BASIS[key]) for key, value in basis.items())
    ):
        raise InputError(f"{name}: its lattice and atoms do not fit the matrix. Write it again.")
    atoms = None if atoms is None else atoms.astype(np.int64) - 1
    return Structure(
        lattice, orbitals, symbols, positions, shells, atom_of_row=atoms, valences=valences, **basis
    )


def write_structure(group: Any, structure: Structure, prefix: str = "") -> None:
    arrays = {key: getattr(structure, key) for key in access.STRUCTURE_DATASETS}
    if structure.symbols:
        arrays["symbols"] = np.char.encode(structure.symbols, "ascii", "replace")
    if structure.atom_of_row is not None:
        arrays["atom_of_row"] = (structure.atom_of_row + 1).astype(np.int32)
    for key, array in arrays.items():
        if array is not None:
            group.create_dataset(prefix + key, data=array)
    attributes = {key: getattr(structure, key) for key in _BASIS}
    attributes["shells"] = structure.shells and np.bytes_(json.dumps(structure.shells))
    for key, value in attributes.items():
        group.attrs.pop(prefix + key, None)
        if value:
            group.attrs[prefix + key] = value if isinstance(value, str | bytes) else 1
