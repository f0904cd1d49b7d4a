"""DFTB+'s square files (hamsqr1.dat, oversqr.dat) and block files (hamreal1.dat, overreal.dat)."""

import os
import re

import numpy as np
from scipy.sparse import csc_array

from chess_cli.formats.assembly import from_dense
from chess_cli.formats.blocks import Blocks, assembled
from chess_cli.formats.limits import MAX_DIMENSION, check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import overlap_names
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.formats.text.cursor import Text
from chess_cli.formats.text.opening import by_banner
from chess_cli.structure import Structure

# Several shells up to f stay far below this.
_MOST_ORBITALS = 1000
_HAMILTONIAN = re.compile(r"ham(sqr|real)([1-4])\.dat")


def read(source: Source) -> MatrixFile:
    text = Text(source)
    while (line := text.peek()) and not (
        line.is_number(1) or line.width == 1 and line.is_number(0)
    ):
        text.line("the header")
    found = MatrixFile([], "dftbplus-square", units="hartree", notes=text.notes)
    if line and line.word(0) in (b"t", b"f"):
        found.channels = [_read_square(text)]
    else:
        text.skip_title()
        _read_blocks(text, found)
    text.finish("matrix")
    usual = "overreal.dat" if found.periodic else "oversqr.dat"
    twins = [re.sub(r"(sqr|real)\d", r"\1", name) for name in overlap_names(source.file_name)]
    found.overlap_path = source.overlap_among(*twins, usual)
    # Nothing but the names of its files shows that DFTB+ had two spins.
    match = None if source.wants_overlap else _HAMILTONIAN.fullmatch(source.file_name)
    if match and (match[2] != "1" or os.path.exists(source.sibling(f"ham{match[1]}2.dat"))):
        _double(source, found, int(match[2]) - 1)
    return found


def _double(source: Source, found: MatrixFile, spin: int) -> None:
    """DFTB+ writes (H + B)/2 and (H - B)/2 for two spins, where it solves H + B and H - B."""
    if spin > 1 or os.path.exists(source.sibling(re.sub(r"\d", "3", source.file_name))):
        raise source.error(
            "four DFTB+ files hold the Pauli components of a non-collinear H, which are not read. "
            "Put them together as one complex matrix, and give --spin-degeneracy 1."
        )
    found.channels = [2 * matrix for matrix in found.channels]
    found.periodic = [matrix.with_values(2 * matrix.values) for matrix in found.periodic]
    found.spin, found.spin_degeneracy, found.spin_source = spin, 1, "the names of DFTB+'s files"
    found.notes.append(
        f"{source.name} is spin {('up', 'down')[spin]} of two, as the names of the files show. It "
        "was doubled, because DFTB+ then writes half of the Hamiltonian."
    )


def _read_square(text: Text) -> csc_array:
    header = text.line("the header")
    n, k_points = header.integers(2, "T|F n k-points", after=1)
    check_size(text.source.name, n, n * n)
    if k_points != 1:
        raise header.error(
            f"DFTB+ files with several k-points (here {k_points}) are not read. Write one k-point "
            "at a time, or use WriteRealHS and --kpoint."
        )
    text.require_room(n * n)
    text.line("the k-point").integers(1, "k-point")
    columns = text.values(n * n, header.word(0) == b"f").reshape(n, n)
    return from_dense(text.source.name, columns.T)[0]


def _read_blocks(text: Text, found: MatrixFile) -> None:
    """Two atoms have one block for each image. An atom's own images are at both R and -R."""
    (atoms,) = text.line("the number of atoms").integers(1, "atoms")
    check_size(text.source.name, atoms, atoms)
    text.require_room(3 * atoms)
    table = text.integers(3 * atoms, "atom, neighbour or orbital count", 1, MAX_DIMENSION)
    numbers, neighbours, orbitals = table.reshape(-1, 3).T
    if (numbers != np.arange(1, atoms + 1)).any() or orbitals.max() > _MOST_ORBITALS:
        raise text.error(
            f"the table above must list atoms 1 to {atoms}, each with at most {_MOST_ORBITALS} "
            "orbitals. Write the file again."
        )
    sizes, pairs, entries = orbitals.tolist(), [], []
    for _ in range(neighbours.sum()):
        line = text.line("the last block")
        atom, neighbour, other, *cell = line.integers(6, "atom, neighbour, atom, cell (3)")
        if not (1 <= atom <= atoms and 1 <= other <= atoms) or (neighbour == 0 and atom != other):
            raise line.error(f"there is no block of atoms {atom} and {other}. Correct the line.")
        pairs.append([*cell, atom - 1, other - 1])
        entries.append(text.reals(sizes[atom - 1] * sizes[other - 1]))
    name, orbitals = text.source.name, orbitals.astype(np.int64)
    table = np.array(pairs)
    blocks = Blocks(table, orbitals[table[:, 3:]], np.concatenate(entries), first_atom=1)
    found.periodic = [assembled(name, blocks, orbitals, found.warnings)]
    found.format, found.is_hermitian = "dftbplus-real", True
    found.structure = Structure(orbitals=orbitals)


_BANNER = r"#[ \t,;]{0,99}(real[ \t,;]{1,99}nallorb|natom[ \t,;]{0,99}$)"
READERS = [Reader("DFTB+", "text", Evidence.BANNER, by_banner("na", _BANNER), read)]
