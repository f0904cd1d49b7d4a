"""Write a matrix in any output format, from one rank or many."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import issparse

from chess_cli.errors import InputError
from chess_cli.formats.atomic import atomic_stream
from chess_cli.formats.atoms import given_atoms, with_listed_atoms, write_atoms_beside
from chess_cli.formats.labels import checked_labels, tell_what_is_lost
from chess_cli.formats.names import OUTPUTS, PathLike, check_holds, output_format
from chess_cli.formats.origin import carried_labels, origin_of
from chess_cli.formats.output_checks import check_output
from chess_cli.formats.periodic_writing import write_periodic
from chess_cli.formats.ssf import filling
from chess_cli.formats.streaming import ColumnStream
from chess_cli.hermitian import as_share, check_finite, on_one_pattern
from chess_cli.parallel.adapter import as_communicator
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import Structure


def write_matrix(
    path: PathLike,
    matrix: Any,
    *,
    format: str | None = None,
    electrons: float | None = None,
    units: str | None = None,
    spin_degeneracy: int | None = None,
    atoms: Any = None,
    comm: Any = None,
) -> None:
    """Write a sparse or dense matrix, or a pair of them for two spin channels.

    The format follows the extension unless `format` names it, and `.gz` compresses. `electrons`,
    `units` ("hartree", "rydberg" or "ev") and `spin_degeneracy` (1 for spinors) are stored where
    the format has room; a matrix from `read_matrix` brings those of its file, and its atoms.
    `atoms` gives others, as for `density_matrix`. A format with no room for them gets a list beside
    it, `PATH.atoms`. A `PeriodicMatrix` keeps its cells in `.h5`, or with `format="deeph"`. The
    file appears whole or not at all. With an mpi4py `comm`, every rank passes the whole matrix and
    rank 0 writes it.
    """
    comm = as_communicator(comm)
    with comm.together():
        if comm.rank == 0:
            channels = _channels(matrix)
            labels = carried_labels(
                channels, electrons=electrons, units=units, spin_degeneracy=spin_degeneracy
            )
            structure = _structure(channels, atoms)
            write_file(path, channels, format=format, structure=structure, **labels)


def write_file(
    path: PathLike,
    channels: Sequence[Any],
    *,
    format: str | None = None,
    electrons: float | None = None,
    units: str | None = None,
    spin_degeneracy: int | None = None,
    has_overlap: bool = False,
    structure: Structure | None = None,
    comm: Any = None,
) -> str:
    """Write the ranks' shares of each spin channel, and return the format's name. Collective.

    A `PeriodicMatrix` is whole, and rank 0's is written, with its own structure by default.
    """
    comm = as_communicator(comm)
    with comm.together():
        labels = checked_labels(electrons, units, spin_degeneracy, has_overlap)
    if channels and isinstance(channels[0], PeriodicMatrix):
        if structure:
            channels = [replace(channels[0], structure=structure), *channels[1:]]
        return write_periodic(path, channels, format, labels, comm)
    structure = structure or Structure()
    with comm.together():
        name = output_format(path, format)
        check_holds(path, name, spins=len(channels), complex_values=False)
        shares = [as_share(channel, f"The matrix for {path}") for channel in channels]
        if shares[0].shape != shares[-1].shape:
            raise InputError(f"{path}: the two spin channels differ in size. Pass equal sizes.")
        for share in shares:
            check_finite(share, f"The matrix for {path}")
        shares = on_one_pattern(shares)
    is_complex = bool(comm.max(any(share.dtype.kind == "c" for share in shares)))
    with comm.together():
        check_holds(path, name, spins=len(shares), complex_values=is_complex)
        if comm.rank == 0:
            check_output(path)
    module = import_module(f"chess_cli.formats.{OUTPUTS[name].module}")
    dtype = np.dtype(complex if is_complex else float)
    if hasattr(module, "make_room"):
        filling.write(
            path,
            shares,
            dtype,
            comm,
            lambda sizes: module.make_room(path, sizes, labels, structure),
        )
    else:
        matrix = ColumnStream(shares, dtype, comm)

        def write() -> None:
            with atomic_stream(path) as out:
                module.write(out, matrix, labels.electrons)

        matrix.run(write)
    with comm.together():
        if comm.rank == 0:
            loses_atoms = structure.atoms is not None and name != "ssf-hdf5"
            atoms = (write_atoms_beside(path, structure) or "FILE") if loses_atoms else None
            tell_what_is_lost(path, name, labels, OUTPUTS[name].labels, atoms)
    return name


def _structure(channels: list[Any], atoms: Any) -> Structure | None:
    """That of the matrix or of its file, with the `atoms` of the caller."""
    if not channels:
        return None
    first, n = channels[0], (*getattr(channels[0], "shape", ()), 0)[0]
    origin = origin_of(first)
    known = getattr(first, "structure", origin.file.structure if origin else Structure())
    if known.atoms is not None and len(known.atoms) != n:  # The matrix was resized.
        known = Structure()
    if atoms is None:
        return known
    return with_listed_atoms(known, *given_atoms(atoms), (*np.shape(first), 0)[0])


def _channels(matrix: Any) -> list[Any]:
    if isinstance(matrix, np.ndarray):
        return list(matrix) if matrix.ndim == 3 else [matrix]
    if isinstance(matrix, list | tuple) and all(
        issparse(m) or isinstance(m, PeriodicMatrix) or np.ndim(m) == 2 for m in matrix
    ):
        return list(matrix)
    return [matrix]
