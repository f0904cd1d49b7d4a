"""Other programs' matrices in HDF5: CSC or CSR groups, MATLAB v7.3, and dense datasets."""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from chess_cli.formats.assembly import check_dense_shape, dense_file, from_columns, from_rows
from chess_cli.formats.hdf5 import access
from chess_cli.formats.limits import check_size, check_square
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source

# The attributes in which anndata, h5sparse and SciPy-like writers name the layout and the shape.
_LAYOUT_KEYS = ("encoding-type", "h5sparse_format", "format")
_SHAPE_KEYS = ("shape", "h5sparse_shape")


def read(source: Source) -> MatrixFile:
    with access.open_matrix(source) as node:
        return _read_node(source, node)


def _read_node(source: Source, node: Any) -> MatrixFile:
    if isinstance(node, h5py.Dataset):
        found = _dense(source, node)
    elif "jc" in node:
        found = MatrixFile([_matlab(source, node)], "hdf5-sparse")
    else:
        found = MatrixFile([_compressed(source, node)], "hdf5-sparse")
    format = "matlab" if "MATLAB_class" in node.attrs else found.format
    found = replace(found, format=format, **access.labels(source.name, node))
    if found.format == "hdf5-dense" and any(channel.data.imag.any() for channel in found.channels):
        found.notes.append(
            f"{source.name}: the complex dataset was read row by row, the storage order of C and "
            "NumPy. Fortran and Julia store by columns: if one of them wrote it, this is the "
            "complex conjugate, with the same levels but a conjugate K. Store its transpose then."
        )
    return found


def _dense(source: Source, dataset: h5py.Dataset) -> MatrixFile:
    check_dense_shape(source.name, dataset.shape or ())
    array = access.whole(source.name, access.checked(source.name, dataset))
    # MATLAB stores by columns, so HDF5 shows the transpose.
    array = array.swapaxes(-1, -2) if "MATLAB_class" in dataset.attrs else array
    return dense_file(source, array, "hdf5-dense")


def _matlab(source: Source, group: h5py.Group) -> csc_array:
    starts = access.array(source.name, group, "jc")
    rows, values = np.empty(0, int), np.empty(0)
    if "ir" in group:  # A matrix of zeros has only jc.
        rows, values = (
            access.array(source.name, group, "ir"),
            access.array(source.name, group, "data"),
        )
    n = starts.size - 1
    height = access.number_attribute(source.name, group, "MATLAB_sparse")
    check_square(source.name, n if height is None else int(height), n)
    check_size(source.name, n, rows.size)
    return from_columns(source.name, n, starts, rows, values, 0)


def _compressed(source: Source, group: h5py.Group) -> csc_array:
    starts, indices, values = (
        access.array(source.name, group, key) for key in ("indptr", "indices", "data")
    )
    n = starts.size - 1
    shapes = [access.attribute(group, key) for key in _SHAPE_KEYS]
    if "shape" in group:
        shapes.append(access.array(source.name, group, "shape").tolist())
    for shape in shapes:
        if isinstance(shape, list) and len(shape) == 2:
            check_square(source.name, *shape)
            n = int(shape[0])
    check_size(source.name, n, min(indices.size, n * n))
    layouts = {str(access.attribute(group, key)).lower()[:3] for key in _LAYOUT_KEYS}
    build = from_rows if "csr" in layouts else from_columns
    base = int(starts.size > 0 and starts.flat[0] == 1)  # As Fortran and Julia count.
    matrix = build(source.name, n, starts, indices, values, base, add_repeats=True)
    if not layouts & {"csr", "csc"} and matrix.data.imag.any():
        raise source.error(
            "the complex matrix does not say whether it is CSC or CSR, and one is the conjugate "
            "of the other. Give its group the attribute 'format', set to 'csc' or 'csr'."
        )
    return matrix


READERS = [Reader("arrays in HDF5", "hdf5", Evidence.GUESS, lambda source: True, read)]
