"""Write a matrix into a folder of DeepH's new layout, so that DeepH-dock can load that folder."""

import json
import logging
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.atomic import atomic_stream
from chess_cli.formats.basis_order import as_spinors, renumbered, rows_in_deeph_order
from chess_cli.formats.blocks import Blocks, as_blocks
from chess_cli.formats.codes.deeph_hdf5 import new_blocks
from chess_cli.formats.hdf5 import access
from chess_cli.formats.hdf5.output import writing_group
from chess_cli.formats.names import Labels, PathLike
from chess_cli.formats.source import open_source
from chess_cli.formats.text.poscar import poscar_text
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import orbital_count

log = logging.getLogger("chess_cli")

# DeepH-dock takes the blocks of each of these files to be in the order of the first.
_MATRICES = ("overlap.h5", "hamiltonian.h5", "hamiltonian_pred.h5", "density_matrix.h5")


def write(path: PathLike, channels: list[PeriodicMatrix], labels: Labels) -> None:
    """Write the matrix, with POSCAR and info.json beside it if they are not there yet."""
    matrix = channels[0]
    if matrix.structure.orbitals is None:
        raise InputError(
            f"{path}: DeepH's layout has a block for each pair of atoms, but the input does not "
            "say which orbitals an atom has, or they are not consecutive. Give --atoms FILE, or "
            "leave --output-format out, to write our own HDF5."
        )
    if len(channels) == 2:
        matrix = as_spinors(matrix, channels[1], matrix.structure.orbitals)
        labels = labels._replace(spin_degeneracy=1)
    matrix = _in_deeph_order(path, matrix)
    structure, info = matrix.structure, _info(matrix, labels)
    assert structure.orbitals is not None
    neighbours = _neighbours(path, structure.orbitals)
    order = next((blocks.pairs for blocks, _ in neighbours.values()), structure.atom_pairs)
    blocks = as_blocks(matrix, structure.orbitals, order)
    if "overlap" in os.path.basename(path) and info and info["spinful"]:
        blocks = _without_spin(blocks)
    _write_blocks(path, blocks, {**labels.given(), "harmonics": structure.harmonics})
    for neighbour, (theirs, attributes) in neighbours.items():
        _match(neighbour, theirs, attributes, path, blocks)
    if labels.units not in (None, "ev"):
        log.warning(f"{path} is in {labels.units}, like the input, but DeepH's programs expect eV.")
    if os.path.isfile(path):
        _write_description(path, poscar_text(structure), info)


def _in_deeph_order(path: PathLike, matrix: PeriodicMatrix) -> PeriodicMatrix:
    structure = matrix.structure
    new = rows_in_deeph_order(structure, matrix.n)
    if new is None:
        log.warning(
            f"{path} keeps OpenMX's order within a shell, which is not DeepH-dock's, because the "
            "shells of each element are not known. Put element.dat and orbital_types.dat beside "
            "the input."
        )
        return matrix
    if not np.array_equal(new, np.arange(matrix.n)):
        log.info(f"{path}: each atom's rows were put in DeepH-dock's order.")
    harmonics = structure.harmonics and "ascending"
    structure = replace(structure, harmonics=harmonics, spinors=structure.spinors and "atom")
    return replace(renumbered(matrix, new), structure=structure)


def _write_blocks(path: PathLike, blocks: Blocks, attributes: dict[str, Any]) -> None:
    arrays = blocks.pairs, blocks.shapes, blocks.starts, blocks.entries
    with writing_group(path, access.DEEPH_DATASETS) as out:
        out.group.attrs.pop("harmonics", None)
        out.group.attrs.update({k: v for k, v in attributes.items() if v is not None})
        out.group.attrs["written_by"] = "chess-cli"
        for key, array in zip(access.DEEPH_DATASETS, arrays, strict=True):
            out.group.create_dataset(key, data=array)


def _neighbours(path: PathLike, orbitals: np.ndarray) -> dict[str, tuple[Blocks, dict[str, Any]]]:
    """The blocks and the attributes of the folder's other matrices of the same atoms."""
    found = {}
    for name in _MATRICES:
        other = os.path.join(os.path.dirname(path), name)
        if name != os.path.basename(path) and os.path.isfile(other):
            with suppress(InputError), open_source(other) as source:
                blocks = new_blocks(source)
                rows = blocks.orbitals(other)  # S may have half the rows of a spinor H.
                if any(np.array_equal(rows, factor * orbitals) for factor in (0.5, 1, 2)):
                    with access.open_named(source) as node:
                        found[other] = blocks, dict(node.attrs)
    return found


def _match(
    other: str, theirs: Blocks, attributes: dict[str, Any], path: PathLike, ours: Blocks
) -> None:
    """Give a neighbour of our own making the blocks that it lacks, as zeros."""
    count = len(theirs.pairs)
    if np.array_equal(theirs.pairs, ours.pairs):
        return
    if attributes.get("written_by") != "chess-cli" or not np.array_equal(
        theirs.pairs, ours.pairs[:count]
    ):
        log.warning(
            f"{path} and {other} differ in their atom_pairs, which DeepH-dock does not accept. "
            "Convert both into an empty folder, with --output-format deeph."
        )
        return
    shapes = theirs.orbitals(other)[ours.pairs[:, 3:]]
    entries = np.pad(theirs.entries, (0, shapes[count:].prod(axis=1).sum()))
    _write_blocks(other, Blocks(ours.pairs, shapes, entries), attributes)
    log.info(f"{other} was given blocks of zeros, so that it has the atom_pairs of {path}.")


def _write_description(path: PathLike, poscar: str | None, info: dict[str, Any] | None) -> None:
    folder = os.path.dirname(path)
    if info and _describes_another(os.path.join(folder, "info.json"), info):
        log.warning(
            f"The info.json beside {path} is that of another system, and was kept. The matrix "
            "cannot be read there: write it to a folder of its own."
        )
    for name, content in {"POSCAR": poscar, "info.json": info and json.dumps(info) + "\n"}.items():
        if os.path.exists(target := os.path.join(folder, name)):
            continue
        if content:
            with atomic_stream(target) as stream:
                stream.write(content.encode())
        else:
            log.warning(
                f"DeepH-dock also needs {target}, but the input does not say what is in it."
            )


def _describes_another(path: str, info: dict[str, Any]) -> bool:
    with suppress(OSError, ValueError, AttributeError), open(path, "rb") as file:
        old = json.load(file)
        return any(old.get(key, info[key]) != info[key] for key in ("atoms_quantity", "spinful"))
    return False


def _without_spin(blocks: Blocks) -> Blocks:
    """DeepH stores an S that is the same for both spins once."""
    halves = []
    for entries, shape in zip(
        np.split(blocks.entries, blocks.starts[1:-1]), blocks.shapes // 2, strict=True
    ):
        (up, mixed), (mirror, down) = entries.reshape(2, shape[0], 2, shape[1]).swapaxes(1, 2)
        if mixed.any() or mirror.any() or not np.array_equal(up, down):
            return blocks
        halves.append(up.ravel())
    return replace(blocks, shapes=blocks.shapes // 2, entries=np.concatenate(halves))


def _info(matrix: PeriodicMatrix, labels: Labels) -> dict[str, Any] | None:
    symbols, shells = matrix.structure.symbols, matrix.structure.shells
    if not symbols or not shells:
        return None
    spinless = sum(orbital_count(shells[symbol]) for symbol in symbols)
    info: dict[str, Any] = {
        "atoms_quantity": len(symbols),
        "orbits_quantity": spinless,
        "orthogonal_basis": bool(matrix.structure.orthonormal),
        "spinful": matrix.n == 2 * spinless,
        "fermi_energy_eV": None,
        "elements_orbital_map": shells,
    }
    if labels.electrons is not None:
        whole = labels.electrons.is_integer()
        info["occupation"] = int(labels.electrons) if whole else labels.electrons
    return info
