"""SIESTA's NetCDF-4 file, which is HDF5. Its group SPARSE has the arrays of an HSX file."""

from typing import Any

import h5py
import numpy as np

from chess_cli.formats.codes import siesta
from chess_cli.formats.hdf5 import access
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.structure import BOHR, Structure, element_symbols

_REMEDY = "Write the file again, or give SIESTA's HSX or TSHS file."


def recognise(source: Source) -> bool:
    with access.open_screened(source) as file:
        return "SPARSE/n_col" in file and "SPARSE/list_col" in file


def read(source: Source) -> MatrixFile:
    if (source.group or "").lower() in ("/sparse/h", "/sparse/s"):
        source.group = source.group and source.group[-2:]
    with access.open_screened(source) as file:
        content = _content(source, file)
    return siesta.matrix_file(source, content, "siesta-netcdf")


def _content(source: Source, file: h5py.File) -> siesta.Content:
    name, sparse = source.name, file["SPARSE"]
    lengths, neighbours = (access.integers(name, sparse, key) for key in ("n_col", "list_col"))
    overlap = _reals(source, sparse, "S")
    hamiltonian = np.empty((0, neighbours.size))
    if "H" in sparse:
        hamiltonian = np.atleast_2d(_reals(source, sparse, "H"))
        if (unit := access.attribute(sparse["H"], "unit")) not in (None, "Ry"):
            raise source.error(f"its H is in {str(unit)[:20]!r}, not in Ry. Give a Hamiltonian.")
    cells = np.zeros((1, 3), int)
    if "isc_off" in sparse:
        cells = access.integers(name, sparse, "isc_off")
    if (
        lengths.ndim != 1
        or not lengths.size
        or lengths.min() < 0
        or cells.shape[1:] != (3,)
        or {neighbours.shape, overlap.shape, hamiltonian.shape[1:]} != {(lengths.sum(),)}
    ):
        raise source.error(f"the arrays in /SPARSE do not fit each other. {_REMEDY}")
    if len(hamiltonian) not in (0, 1, 2, 4, 8):
        raise source.error(f"H has {len(hamiltonian)} spin components. Give one with 1, 2, 4 or 8.")
    # SIESTA adds up the orbitals' occupations, which leaves a whole count off in its last digits.
    electrons = round(float(_reals(source, file, "Qtot").sum()), 9) if "Qtot" in file else 0
    structure = _structure(source, file, len(lengths))
    return siesta.Content(
        lengths, neighbours, overlap, list(hamiltonian), electrons, len(cells), cells, structure
    )


def _reals(source: Source, group: h5py.Group, key: str) -> np.ndarray:
    values = access.array(source.name, group, key)
    if values.dtype.kind not in "iuf":
        raise source.error(f"the dataset '{key}' must hold real numbers. {_REMEDY}")
    return values.astype(float, copy=False)


def _structure(source: Source, file: h5py.File, n: int) -> Structure:
    def lengths(key: str, count: int) -> np.ndarray | None:
        if key not in file:
            return None
        rows = _reals(source, file, key)
        if rows.shape != (count, 3) or not np.isfinite(rows).all():
            raise source.error(f"the dataset '{key}' must hold {count} finite vectors. {_REMEDY}")
        return BOHR * rows

    last = access.integers(source.name, file, "lasto").ravel()
    orbitals = np.diff(last.astype(np.int64), prepend=0)
    if orbitals.sum() != n or orbitals.min() < 0:
        raise source.error(f"'lasto' does not share the {n} orbitals among the atoms. {_REMEDY}")
    numbers, valences = (
        _by_atom(source, file, len(last), key) for key in ("Atomic_number", "Valence_charge")
    )
    return Structure(
        lengths("cell", 3),
        orbitals,
        None if numbers is None else element_symbols(np.array([z or 0 for z in numbers])),
        lengths("xa", len(last)),
        valences=None if valences is None or None in valences else np.array(valences, float),
    )


def _by_atom(source: Source, file: h5py.File, atoms: int, key: str) -> list[Any] | None:
    """An attribute of each atom's species. BASIS has a group for each species."""
    if "BASIS/basis" not in file:
        return None
    values = {
        access.attribute(species, "ID"): access.attribute(species, key)
        for species in file["BASIS"].values()
        if isinstance(species, h5py.Group)
    }
    kinds = access.integers(source.name, file["BASIS"], "basis").ravel().tolist()
    return [values.get(kind) for kind in kinds] if len(kinds) == atoms else None


READERS = [Reader("SIESTA", "hdf5", Evidence.MAGIC, recognise, read)]
