"""TBmodels' own file. The basis is orthonormal, and energies are taken to be in eV.

Each group in `hop` has a cell R and a matrix T(R), dense or in CSR form. The file holds one of each
pair R and -R, and half of the home cell, so that H(R) = T(R) + T(-R)^H.
"""

from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from chess_cli.formats.assembly import from_dense, from_rows
from chess_cli.formats.cells import check_cells, doubt_spin
from chess_cli.formats.hdf5 import access
from chess_cli.formats.limits import check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import Structure

_REMEDY = "Write the model again with TBmodels."


def _is_model(node: Any) -> bool:
    return isinstance(node, h5py.Group) and all(key in node for key in ("hop", "size", "dim"))


def _model(node: Any) -> h5py.Group | None:
    """The model that a group or dataset is, or is part of. Early versions used `tb_model`."""
    if isinstance(node, h5py.Group) and _is_model(node.get("tb_model")):
        return node["tb_model"]
    while node is not None and not _is_model(node):
        node = None if node.name == "/" else node.parent
    return node


def recognise(source: Source) -> bool:
    with access.open_named(source) as node:
        return _model(node) is not None


def read(source: Source) -> MatrixFile:
    with access.open_named(source) as node:
        model = _model(node)
        assert model is not None
        if node not in (model, model.parent):
            whole = source.file + ("" if model.name == "/" else f":{model.name}")
            raise source.error(
                f"this is only a part of a model of TBmodels, and no Hamiltonian. Give {whole}"
            )
        size = access.array(source.name, model, "size")
        if size.shape or size.dtype.kind not in "iu" or not isinstance(model["hop"], h5py.Group):
            raise source.error(f"its 'size' or its 'hop' is damaged. {_REMEDY}")
        n = int(size)
        check_size(source.name, n, 0)
        hops = [_hop(source, group, n) for group in model["hop"].values()]
        lattice = access.array(source.name, model, "uc") if "uc" in model else np.empty(0)
    cells, matrices = zip(*hops or [(np.zeros(3, int), csc_array((n, n)))], strict=True)
    matrix = PeriodicMatrix.from_cells(
        [*cells, *(-cell for cell in cells)], [*matrices, *(m.conj().T for m in matrices)]
    )
    found = MatrixFile([], "tbmodels", periodic=[matrix])
    if lattice.shape == (3, 3) and lattice.dtype.kind in "iuf" and np.isfinite(lattice).all():
        found.structure = Structure(lattice.astype(float))
    if not source.wants_overlap:
        found.units = "ev"
        found.notes.append(f"{source.name}: TBmodels stores no unit, so eV was assumed.")
        doubt_spin(found, source.name, "TBmodels does not tell")
    return found


def _hop(source: Source, group: Any, n: int) -> tuple[np.ndarray, csc_array]:
    name = source.name
    if not isinstance(group, h5py.Group):
        raise source.error(f"a member of 'hop' is not a group. {_REMEDY}")
    cell = access.integers(name, group, "R").ravel()
    if len(cell) > 3:
        raise source.error(f"the model has {len(cell)} dimensions, but at most 3 are read.")
    check_cells(name, cell)
    if "mat" in group:
        dense = access.array(name, group, "mat")
        if dense.shape != (n, n):
            raise source.error(f"{group.name}/mat is not {n} x {n}, as 'size' says. {_REMEDY}")
        (matrix,) = from_dense(name, dense)
    else:
        starts, columns, values = (
            access.array(name, group, key) for key in ("indptr", "indices", "data")
        )
        matrix = from_rows(name, n, starts, columns, values, 0, add_repeats=True)
    return np.pad(cell, (0, 3 - len(cell))), matrix


READERS = [Reader("TBmodels", "hdf5", Evidence.BANNER, recognise, read)]
