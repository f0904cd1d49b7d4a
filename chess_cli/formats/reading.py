"""Read a matrix file of any format, on one rank or many."""

import logging
import os
from dataclasses import replace
from typing import Any

from scipy.sparse import csc_array

from chess_cli.formats import registry
from chess_cli.formats.blocks import block_table
from chess_cli.formats.cells import (
    AT_GAMMA,
    NotHermitian,
    checked_kpoint,
    copied_to_all,
    is_gamma,
    made_hermitian,
    no_cells,
)
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import PathLike, split_group
from chess_cli.formats.origin import attach_origins
from chess_cli.formats.source import open_source
from chess_cli.formats.split_reading import read_in_parts, scattered
from chess_cli.hermitian import check_finite, complete_triangle
from chess_cli.parallel.adapter import as_communicator
from chess_cli.parallel.communicator import Communicator
from chess_cli.periodic import GAMMA
from chess_cli.runtime.wording import for_caller

_PRINTED_DIGITS = 1e-6


def read_matrix(
    path: PathLike, *, details: bool = False, kpoint: Any = None, comm: Any = None
) -> csc_array | tuple[csc_array, ...] | MatrixFile:
    """Read a matrix from a file of any known format, which is recognised by its content.

    Returns a csc_array, or a tuple of two for two spin channels. A file that holds M(R) gives M(k)
    at `kpoint`, in fractions of the reciprocal vectors, or else at Gamma. With `details`, returns
    a record with the `channels`, `format`, `electrons`, `units`, `spin_degeneracy`, `notes` and
    `warnings`, and with M(R) of each spin as `periodic`. `FILE.h5:/group` names one matrix in an
    HDF5 file, and `FILE.HSX:/S` SIESTA's overlap. With an mpi4py `comm`, rank 0 reads and every
    rank gets the whole matrix.

    Given to a solver, the result brings along what its file says: S, the units, the electron count
    and the electrons a state. A SciPy array that is computed from it does not.
    """
    comm = as_communicator(comm)
    whole, at_kpoint = None, []
    with comm.together():
        kpoint = None if kpoint is None else checked_kpoint(kpoint)
        if comm.rank == 0:
            whole = _read_whole(path, overlap=False, gamma_will_do=is_gamma(kpoint))
            before = len(whole.warnings)
            _go_to(whole, path, kpoint, keep_cells=details)
            at_kpoint = whole.warnings[before:]
            _complete(whole, path, Communicator())
    found = copied_to_all(whole, comm)
    attach_origins(found, comm.broadcast(at_kpoint))
    if details:
        return found
    if comm.rank == 0:
        log = logging.getLogger("chess_cli")
        for note in found.notes:
            log.info("%s", for_caller(note))
        for warning in found.warnings:
            log.warning("%s", for_caller(warning))
        if len(found.channels) == 1 and (found.spin_degeneracy == 1 or found.spin_doubt):
            holds = "holds" if found.spin_degeneracy == 1 else "may hold"
            log.warning(
                "%s %s one electron a state. A matrix computed from it needs spin_degeneracy=1.",
                *(path, holds),
            )
    return found.channels[0] if len(found.channels) == 1 else tuple(found.channels)


def read_file(
    path: PathLike,
    comm: Any = None,
    *,
    overlap: bool = False,
    kpoint: Any = None,
    whole: bool = False,
    cells: bool = False,
) -> MatrixFile:
    """Read this rank's share of each spin channel. Collective.

    `overlap` picks S from a file that holds both H and S. A stored triangle is completed, but a
    single matrix is not symmetrised: that is left to the solvers. Of a file that holds M(R), the
    shares are those of M(k) at `kpoint`. With `whole`, every rank gets all of `periodic` or, if
    the file has no cells, of `channels`. `cells` is `whole` for a file that has cells.
    """
    comm = as_communicator(comm)
    found = None
    if comm.size > 1 and not whole and is_gamma(kpoint) and _splits(path, comm):
        found = read_in_parts(path, comm)
    if found is None:
        with comm.together():
            if comm.rank == 0:
                found = _read_whole(path, overlap, is_gamma(kpoint) and not whole)
                whole = whole or (cells and bool(found.periodic))
                if not (whole and found.periodic):
                    _go_to(found, path, kpoint, keep_cells=False)
                if whole:
                    _complete(found, path, Communicator())
        if comm.broadcast(whole):
            return copied_to_all(found, comm)
        found = scattered(found, comm)
    _complete(found, path, comm)
    found.name = found.name or os.fspath(path)
    return found


def _splits(path: PathLike, comm: Communicator) -> bool:
    """Whether each rank can read its own columns. Collective."""
    splits = False
    with comm.together():
        if comm.rank == 0 and os.path.isfile(split_group(path)[0]):
            with open_source(path) as source:
                splits = not source.is_compressed and registry.reader_for(source).splits
    return bool(comm.broadcast(splits))


def _read_whole(path: PathLike, overlap: bool, gamma_will_do: bool) -> MatrixFile:
    with open_source(registry.file_in_folder(path, overlap)) as source:
        source.wants_overlap = overlap
        found = registry.read(source)
    found.name, found.paths = source.name, source.paths
    found.cell_count = max((len(matrix.cells) for matrix in found.periodic), default=0)
    try:
        if not found.is_hermitian:
            found.periodic = [made_hermitian(found.name, m, found.warnings) for m in found.periodic]
    except NotHermitian:
        if not (gamma_will_do and _folds_to_gamma(found)):
            raise
    found.periodic = [replace(matrix, structure=found.structure) for matrix in found.periodic]
    if found.periodic and not found.holds_overlap:
        found.blocks = block_table(found.periodic[0], found.structure.orbitals)
    return found


def _folds_to_gamma(found: MatrixFile) -> bool:
    """Keep the sum of ABACUS's cells, if that is Hermitian though the cells are not."""
    total = found.periodic[0].at(GAMMA)
    asymmetry = abs(total - total.conj().T).max()
    if found.format != "abacus-csr" or asymmetry > _PRINTED_DIGITS * abs(total).max():
        return False
    found.channels, found.periodic = [total], []
    found.warnings.append(
        f"The cells of {found.name} do not have M(-R) = M(R)^H. Only their sum, the matrix at "
        "Gamma, is Hermitian and was taken. Check that the file is complete."
    )
    return True


def _go_to(found: MatrixFile, path: PathLike, kpoint: Any, keep_cells: bool) -> None:
    """Fill in the channels at a k-point."""
    k = GAMMA if kpoint is None else kpoint
    if found.periodic:
        found.channels = [matrix.at(k) for matrix in found.periodic]
        found.periodic = found.periodic if keep_cells else []
        found.kpoint = None if kpoint is None else tuple(map(float, kpoint))
    elif not is_gamma(k):
        raise no_cells(str(path), "k-point but Gamma")
    if found.cell_count == 1 and not is_gamma(k):
        found.warnings.append(
            f"{path} has a single cell, so its matrix is the same at every k. If it comes from a "
            "calculation at Gamma alone, it holds for no other k."
        )
    if found.cell_count > 1 and kpoint is None:
        found.warnings.append(AT_GAMMA.format(path))


def _complete(found: MatrixFile, path: PathLike, comm: Communicator) -> None:
    for spin, channel in enumerate(found.channels):
        with comm.together():
            check_finite(channel, str(path))
        found.channels[spin], notes = complete_triangle(channel, comm, str(path))
        found.notes += [note for note in notes if note not in found.notes]
