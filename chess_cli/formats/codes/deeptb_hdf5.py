"""DeePTB's blocks, in eV: datasets named `i_j_R1_R2_R3`, in the root or in a group for each frame.

Atoms count from 0 or from 1, and a block's mirror may be left out. The structure is in
structure.json, or in cell.dat, positions.dat, atomic_numbers.dat and basis.dat.
"""

import ast
import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from chess_cli.formats.blocks import assembled
from chess_cli.formats.hdf5 import access
from chess_cli.formats.hdf5.named_blocks import holds_blocks, read_blocks
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import overlap_names
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.formats.text.side_files import (
    flag_of,
    json_beside,
    rows_beside,
    text_beside,
    understanding,
    vectors,
)
from chess_cli.structure import Structure, element_symbols, orbital_count

_NAME = re.compile("_".join([r"(\d{1,9})"] * 2 + [r"(-?\d{1,9})"] * 3))
_SHELLS = "spdfgh"


def _frames(node: Any) -> list[str]:
    """The numbered groups, if the first of them holds blocks."""
    names = sorted(filter(str.isdigit, node), key=int) if isinstance(node, h5py.Group) else []
    return names if names and holds_blocks(node.get(names[0]), _NAME) else []


def recognise(source: Source) -> bool:
    with access.open_named(source) as node:
        return holds_blocks(node, _NAME) or bool(_frames(node))


def read(source: Source) -> MatrixFile:
    with access.open_named(source) as node:
        frames = [] if holds_blocks(node, _NAME) else _frames(node)
        if len(frames) > 1:
            raise source.error(
                f"the file holds {len(frames)} frames, {frames[0]} to {frames[-1]}. Name one, as "
                f"in {source.file}:/{frames[0]}"
            )
        group = node[frames[0]] if frames else node
        blocks = read_blocks(source.name, group, _NAME)
        everything = _frames(group.parent)
        label = os.path.basename(group.name)
    blocks.first_atom = min(int(blocks.pairs[:, :2].min()), 1)
    blocks.pairs = np.column_stack([blocks.pairs[:, 2:], blocks.pairs[:, :2] - blocks.first_atom])
    atoms = int(blocks.pairs[:, 3:].max()) + 1
    frame = everything.index(label) if label in everything else 0
    (structure, spinful), told_by = _exported_structure(source), "structure.json"
    if structure is None:
        structure, told_by = _listed_structure(source, atoms, frame), "basis.dat"
    known = structure.orbitals
    orbitals = blocks.orbitals(source.name, known, told_by if known is not None else "")
    found = MatrixFile([], "deeptb", units="ev", is_hermitian=True, spinor_order="atom")
    found.periodic = [assembled(source.name, blocks, orbitals, found.warnings)]
    found.structure = replace(structure, orbitals=orbitals)
    if known is not None and orbitals[0] != known[0]:
        found.note_spinors("atom", f"the size of the blocks of {source.name}")
    elif spinful and not source.wants_overlap:
        found.warnings.append(
            f"{source.sibling(told_by)} calls the model spinful, with {2 * found.n} orbitals, but "
            f"the blocks of {source.name} have {found.n}. They were taken as a spinless H, with no "
            "spin-orbit coupling. For that, export blocks that have both spins."
        )
    elif known is None and not found.periodic[0].is_real:
        found.spin_doubt = (
            f"{source.name} is complex, as DeePTB's spinors are, but no basis.dat beside it tells. "
            "A state was given two electrons; for spinors, give --spin-degeneracy 1."
        )
    twins = [name for name in overlap_names(source.file_name) if "overlap" in name.lower()]
    overlap = source.overlap_among(*twins or ("overlaps.h5", "predicted_overlaps.h5"))
    found.needs_overlap = True
    found.overlap_path = overlap + (f":{source.group}" if source.group else "")
    return found


def _exported_structure(source: Source) -> tuple[Structure | None, bool | None]:
    """The structure, and whether the model is said to have spin."""
    export = json_beside(source, "structure.json")
    if not export:
        return None, None
    with understanding(source, "structure.json", "DeePTB's structure"):
        atoms, counts = export["structure"], export["basis_info"]["orbital_counts"]
        symbols = list(map(str, atoms["symbols"]))
        orbitals = np.array([int(counts[symbol]) for symbol in symbols])
        positions = vectors(atoms["positions"], len(symbols))
        shells = None
        with suppress(LookupError, TypeError, ValueError):  # The counts are enough to solve.
            listed = {symbol: _shells(export["basis_info"]["basis"][symbol]) for symbol in symbols}
            if all(orbital_count(listed[symbol]) == counts[symbol] for symbol in listed):
                shells = listed
        spinful = flag_of(source, "structure.json", export["basis_info"], "spinful")
        return Structure(vectors(atoms["cell"], 3), orbitals, symbols, positions, shells), spinful


def _listed_structure(source: Source, atoms: int, frame: int) -> Structure:
    """These files list what changes for one frame after another, and what does not only once."""

    def of_frame(name: str, count: int) -> Any:
        rows = rows_beside(source, name)
        return rows and (
            rows[frame * count :][:count] if len(rows) > count * (frame + 1) - 1 else rows
        )

    structure = Structure()
    with understanding(source, "cell.dat", "lattice vectors"):
        if rows := of_frame("cell.dat", 3):
            structure = replace(structure, lattice=vectors(rows, 3))
    with understanding(source, "atomic_numbers.dat", "an atomic number for each atom"):
        rows = rows_beside(source, "atomic_numbers.dat")
        if not rows:
            return structure
        symbols = element_symbols(np.concatenate(rows))
        if source.group and len(symbols) % atoms == 0:
            symbols = symbols[frame * atoms % len(symbols) :][:atoms]
    with understanding(source, "positions.dat", "a position for each atom"):
        if rows := of_frame("positions.dat", len(symbols)):
            positions = vectors(rows, len(symbols))
            is_fractional = json_beside(source, "info.json").get("pos_type") == "frac"
            if is_fractional and structure.lattice is not None:
                positions = positions @ structure.lattice
            structure = replace(structure, positions=positions)
    with understanding(source, "basis.dat", "the shells of each element or atom"):
        basis = (text_beside(source, "basis.dat") or "").strip()
        if not basis:
            return replace(structure, symbols=symbols if len(symbols) == atoms else None)
        listed = (
            ast.literal_eval(basis)
            if "{" in basis
            else dict(zip(symbols, basis.split(), strict=False))
        )
        shells = {symbol: _shells(listed[symbol]) for symbol in symbols}
    orbitals = np.array([orbital_count(shells[symbol]) for symbol in symbols])
    return replace(structure, orbitals=orbitals, symbols=symbols, shells=shells)


def _shells(basis: Any) -> list[int]:
    """`2s1p` counts the shells of each kind; a list such as ['3s', '3p', 'd*'] names each.

    DeePTB puts an atom's rows in the order of their angular momenta, however they are listed.
    """
    if not isinstance(basis, str):
        return sorted(_SHELLS.index(shell.strip("0123456789*")) for shell in basis)
    counts = re.findall(rf"(\d{{1,2}})([{_SHELLS}])", basis)
    return sorted(_SHELLS.index(letter) for count, letter in counts for _ in range(int(count)))


READERS = [
    Reader(
        "DeePTB",
        "hdf5",
        Evidence.BANNER,
        recognise,
        read,
        in_folder=("predicted_hamiltonians.h5", "hamiltonians.h5"),
        overlap_in_folder=("predicted_overlaps.h5", "overlaps.h5"),
    )
]
