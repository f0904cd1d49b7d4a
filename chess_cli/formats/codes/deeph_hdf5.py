"""DeepH's folders, in eV, in both layouts.

New: the blocks end to end in `entries`, with POSCAR and info.json beside them. Old: a dataset for
each block, named `[R1, R2, R3, i, j]` with atoms from 1, and the structure in `.dat` files.
"""

import math
import re
from dataclasses import replace

import h5py
import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.basis_order import as_spinors
from chess_cli.formats.blocks import Blocks, assembled
from chess_cli.formats.hdf5 import access
from chess_cli.formats.hdf5.named_blocks import holds_blocks, read_blocks
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text.poscar import parse_poscar
from chess_cli.formats.text.side_files import (
    flag_of,
    json_beside,
    rows_beside,
    text_beside,
    understanding,
    vectors,
)
from chess_cli.periodic import on_one_periodic_pattern
from chess_cli.structure import Structure, element_symbols, orbital_count

_OLD_NAME = re.compile(r"\[" + ",".join([r"\s*(-?\d{1,9})\s*"] * 5) + r"\]")


def _is_new(source: Source) -> bool:
    with access.open_named(source) as node:
        return isinstance(node, h5py.Group) and all(
            key in node for key in ("atom_pairs", "entries")
        )


def _is_old(source: Source) -> bool:
    with access.open_named(source) as node:
        return holds_blocks(node, _OLD_NAME)


def read_new(source: Source) -> MatrixFile:
    info = json_beside(source, "info.json")
    with understanding(source, "POSCAR", "a VASP structure"):
        poscar = text_beside(source, "POSCAR")
        structure = Structure() if poscar is None else parse_poscar(poscar)
    with understanding(source, "info.json", "DeepH's description of the atoms in POSCAR"):
        if structure.symbols and (listed := info.get("elements_orbital_map")):
            shells = {symbol: list(map(int, listed[symbol])) for symbol in structure.symbols}
            orbitals = np.array([orbital_count(shells[symbol]) for symbol in structure.symbols])
            structure = replace(structure, orbitals=orbitals, shells=shells)
        electrons = float(info["occupation"]) if info.get("occupation") is not None else None
        if electrons is not None and not 0 <= electrons < math.inf:
            raise ValueError(f"the occupation is {electrons}")
    blocks = new_blocks(source)
    spinful, orthonormal, is_split = (
        flag_of(source, "info.json", info, key)
        for key in ("spinful", "orthogonal_basis", "split_hkb")
    )
    with access.open_named(source) as node:  # What we write says more than DeepH's own files.
        labels = access.labels(source.name, node)
        harmonics = "openmx" if access.attribute(node, "harmonics") == "openmx" else "ascending"
    structure = replace(
        structure, atom_pairs=blocks.pairs, harmonics=harmonics, orthonormal=orthonormal
    )
    found = _matrix(source, blocks, structure, spinful, "POSCAR with info.json", "overlap.h5")
    is_split = is_split or "split" in str(info.get("hamiltonian_storage"))
    if is_split and not source.wants_overlap and _is_spinless_hamiltonian(source, blocks, found):
        _add_spin_orbit_part(source, found)
    found = replace(found, **{"electrons": electrons, **labels})
    if labels.get("spin_degeneracy") == 1 and found.spin_source is None:
        found.spin_doubt = None
    return found


def read_old(source: Source) -> MatrixFile:
    with access.open_named(source) as node:
        blocks = read_blocks(source.name, node, _OLD_NAME)
    blocks.pairs[:, 3:] -= 1
    blocks.first_atom = 1
    info = json_beside(source, "info.json")
    spinful, orthonormal = (
        flag_of(source, "info.json", info, key) for key in ("isspinful", "isorthogonal")
    )
    structure = _old_structure(source, int(blocks.pairs[:, 3:].max()) + 1)
    structure = replace(structure, harmonics="openmx", orthonormal=orthonormal)
    found = _matrix(source, blocks, structure, spinful, "orbital_types.dat", "overlaps.h5")
    found.format = "deeph-old"
    return found


def _old_structure(source: Source, atoms: int) -> Structure:
    """The blocks tell how many `atoms` there are, and so which of the lists is at fault."""
    shells, numbers, lattice, positions = (
        rows_beside(source, f"{stem}.dat")
        for stem in ("orbital_types", "element", "lat", "site_positions")
    )
    counts = {
        "orbital_types.dat": shells and len(shells),
        "element.dat": numbers and sum(map(len, numbers)),
        "site_positions.dat": positions and min(map(len, positions)),
    }
    # Lists that agree with each other on more atoms are right, and it is blocks that are missing.
    if len(listed := {count for count in counts.values() if count}) > 1 or atoms > max(
        listed, default=atoms
    ):
        name = next(name for name, count in counts.items() if count and count != atoms)
        raise source.error(
            f"the blocks do not fit the atoms: they name {atoms}, but {source.sibling(name)} "
            f"lists {counts[name]}. It is cut off or from another calculation: copy it again."
        )
    structure = Structure()
    with understanding(source, "lat.dat", "lattice vectors"):
        if lattice:
            structure = replace(structure, lattice=vectors(lattice, 3).T)
    with understanding(source, "element.dat", "an atomic number for each atom"):
        if numbers:
            structure = replace(structure, symbols=element_symbols(np.concatenate(numbers)))
    with understanding(source, "site_positions.dat", "a column for each atom"):
        if positions:
            structure = replace(structure, positions=vectors(np.transpose(positions), *listed))
    with understanding(source, "orbital_types.dat", "a line of shells for each atom"):
        if shells:
            types = [list(map(int, row)) for row in shells]
            by_element = dict(zip(structure.symbols or [], types, strict=False))
            is_alike = [by_element[symbol] for symbol in structure.symbols or []] == types
            orbitals = np.array(list(map(orbital_count, types)))
            structure = replace(
                structure, orbitals=orbitals, shells=by_element if is_alike else None
            )
    return structure


def new_blocks(source: Source) -> Blocks:
    with access.open_named(source) as node:
        pairs, shapes, bounds = (
            access.integers(source.name, node, key) for key in access.DEEPH_DATASETS[:3]
        )
        blocks = Blocks(pairs.astype(np.int64), shapes, access.array(source.name, node, "entries"))
    if pairs.shape[1:] != (5,) or shapes.shape != (len(pairs), 2) or blocks.entries.ndim != 1:
        raise source.error(
            f"atom_pairs has shape {pairs.shape} and chunk_shapes {shapes.shape}, where DeepH has "
            "(N, 5) and (N, 2), with a flat list of entries. Write the file again."
        )
    if not np.array_equal(bounds, blocks.starts) or bounds[-1] != len(blocks.entries):
        raise source.error(
            f"chunk_boundaries and the {len(blocks.entries):,} entries do not fit the blocks in "
            "chunk_shapes. Write the file again."
        )
    return blocks


def _matrix(
    source: Source,
    blocks: Blocks,
    structure: Structure,
    spinful: bool | None,
    told_by: str,
    overlap_name: str,
) -> MatrixFile:
    """H, S and the density matrix have one layout. Any of them is described as H would be."""
    known = structure.orbitals
    orbitals = blocks.orbitals(source.name, known, told_by if known is not None else "")
    if structure.symbols and len(structure.symbols) != len(orbitals):
        raise source.error(
            f"the blocks do not fit the atoms: they name {len(orbitals)}, but the structure beside "
            f"them has {len(structure.symbols)}. Check that it is from the same calculation."
        )
    found = MatrixFile([], "deeph", units="ev", is_hermitian=True, spinor_order="atom")
    if not structure.orthonormal:
        found.needs_overlap, found.overlap_path = True, source.overlap_among(overlap_name)
    matrix = assembled(source.name, blocks, orbitals, found.warnings)
    doubled = known is not None and orbitals[0] != known[0]
    if doubled and spinful is not None and not spinful:
        raise source.error(
            f"the blocks do not fit the atoms: they have twice the orbitals in {told_by}, but "
            "info.json does not call the system spinful. Check that it is from this calculation."
        )
    if spinful and known is not None and not doubled:
        matrix, orbitals = as_spinors(matrix, matrix, orbitals), 2 * orbitals
    found.periodic, found.structure = [matrix], replace(structure, orbitals=orbitals)
    if spinful is not None:
        found.spin_source = source.sibling("info.json")
    if spinful or doubled:
        found.note_spinors("atom", found.spin_source or f"the size of the blocks of {source.name}")
    if spinful is None and known is None and not matrix.is_real:
        found.spin_doubt = (
            f"{source.name} is complex, as DeepH's spinors are, but no info.json beside it says "
            "so. A state was given two electrons; for spinors, give --spin-degeneracy 1."
        )
    return found


def _is_spinless_hamiltonian(source: Source, blocks: Blocks, found: MatrixFile) -> bool:
    """The only other matrix whose blocks have no spin is S, with ones on its diagonal."""
    diagonal = found.periodic[0].in_cell((0, 0, 0)).diagonal()
    is_overlap = source.file_name == "overlap.h5" or np.allclose(diagonal, 1, atol=0.01)
    return not is_overlap and blocks.orbitals(source.name).sum() < found.n


def _add_spin_orbit_part(source: Source, found: MatrixFile) -> None:
    """With `split_hkb`, H is the sum of the spinless hamiltonian.h5 and of hkb.h5."""
    path = source.beside("hkb.h5")
    if path is None:
        raise source.error(
            f"info.json says that part of H is kept apart, but {source.sibling('hkb.h5')} is "
            "missing. Put it there."
        )
    with open_source(path) as side:
        blocks = new_blocks(side)
    orbitals = blocks.orbitals(path, found.structure.orbitals, source.name)
    if orbitals.sum() != found.n:
        raise InputError(f"{path}: its blocks do not fit the atoms of {source.name}.")
    part = assembled(path, blocks, orbitals, found.warnings)
    base, part = on_one_periodic_pattern([found.periodic[0], part])
    found.periodic = [base.with_values(base.values + part.values)]
    found.notes.append(f"{source.name}: the spin-orbit part in {path} was added.")


READERS = [
    Reader(
        "DeepH",
        "hdf5",
        Evidence.BANNER,
        _is_new,
        read_new,
        in_folder=("hamiltonian.h5", "hamiltonian_pred.h5"),
        overlap_in_folder=("overlap.h5",),
    ),
    Reader(
        "DeepH",
        "hdf5",
        Evidence.BANNER,
        _is_old,
        read_old,
        in_folder=("hamiltonians.h5", "hamiltonians_pred.h5"),
        overlap_in_folder=("overlaps.h5",),
    ),
]
