"""SIESTA's `.HSX` (versions 0 to 2) and `.TSHS` files, which hold both H and S.

Each orbital has a record of its neighbours, numbered through the auxiliary supercell, and a record
of values for S and for each spin component of H. The files are in rydberg and bohr; H is given in
eV, as SIESTA prints its levels. In spinors, each orbital has a row for up and then one for down.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.assembly import index_type
from chess_cli.formats.cells import check_cells, made_hermitian
from chess_cli.formats.fortran_records import Records
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import BOHR, Structure

# In eV, CODATA 2018, as in SIESTA 5.
_RYDBERG = 13.605693122994
_PARTS = {None: None, "/h": False, "/hamiltonian": False, "/s": True, "/overlap": True}


@dataclass
class Content:
    lengths: np.ndarray
    neighbours: np.ndarray
    overlap: np.ndarray
    hamiltonian: list[np.ndarray]
    electrons: float
    images: int
    cells: np.ndarray | None
    """Those of the auxiliary supercell, if the file lists them."""
    structure: Structure = field(default_factory=Structure)


def _layout(source: Source) -> Any:
    """The lengths of the first two records tell the kind of file and its byte order."""
    for order in "<>":
        words = source.leading(order + "i4", 12)
        for first, second, reader in ((4, 4, _hsx), (16, 4, _old_hsx), (4, 20, _tshs)):
            if words and words[0] == first and words[first // 4 + 1 :][:2] == [first, second]:
                return reader, order
    return None


def read(source: Source) -> MatrixFile:
    reader, order = _layout(source)
    with np.errstate(all="ignore"):  # What is not finite is found later, and named.
        content = reader(source, Records(source, order))
    return matrix_file(source, content, "siesta")


def matrix_file(source: Source, content: Content, format: str) -> MatrixFile:
    """H or S, whichever is asked for, from what any of SIESTA's files holds."""
    part = source.group and source.group.lower()
    if part not in _PARTS:
        raise source.error("a SIESTA file holds the matrices :/H and :/S. Name one of them.")
    found = MatrixFile([], format, structure=content.structure, spinor_order="orbital")
    spinors = len(content.hamiltonian) > 2
    if source.wants_overlap if part is None else _PARTS[part]:
        channels = [{(s, s): content.overlap for s in range(1 + spinors)}]
    else:
        with np.errstate(all="ignore"):
            in_ev = [_RYDBERG * h.astype(float) for h in content.hamiltonian]
            channels = _spin_boxes(source, in_ev)
        found.units, found.holds_overlap = "ev", True
        found.electrons = content.electrons if 0 < content.electrons < np.inf else None
    found.periodic, found.spin_source = [_matrix(source, content, b) for b in channels], source.name
    if spinors:
        orbitals = content.structure.orbitals
        rows = None if orbitals is None else 2 * orbitals
        found.structure = replace(content.structure, orbitals=rows, spinors="orbital")
        found.spin_degeneracy = 1
    if content.cells is None:
        sums = [made_hermitian(source.name, matrix, found.warnings) for matrix in found.periodic]
        found.channels, found.periodic = [matrix.at() for matrix in sums], []
        if content.images > 1:
            found.warnings.append(
                f"{source.file} is periodic, and this is its matrix at Gamma alone: the HSX files "
                "of SIESTA 4 do not list their cells. For other k, write a TSHS file."
            )
    return found


def _spin_boxes(source: Source, h: list[np.ndarray]) -> list[dict[tuple[int, int], np.ndarray]]:
    """For each channel, the values of H between the spins s and t of two orbitals."""
    if not h:
        raise source.error("this file holds S alone. Give it as --overlap.")
    if len(h) <= 2:
        return [{(0, 0): values} for values in h]
    mixed = h[2] - 1j * h[3]
    if len(h) == 4:
        return [{(0, 0): h[0], (1, 1): h[1], (0, 1): mixed, (1, 0): mixed.conj()}]
    up, down = h[0] + 1j * h[4], h[1] + 1j * h[5]
    return [{(0, 0): up, (1, 1): down, (0, 1): mixed, (1, 0): h[6] + 1j * h[7]}]


def _matrix(source: Source, content: Content, box: dict[Any, np.ndarray]) -> PeriodicMatrix:
    """The record of orbital j holds <i, R|M|j, 0>, which is an element of M(-R)."""
    n, size = len(content.lengths), 1 + (len(box) > 1)
    cell, rows = np.divmod(content.neighbours - 1, n)
    if len(cell) and not 0 <= cell.min() <= cell.max() < content.images:
        raise source.error("it names an orbital outside its supercell. Copy or write it again.")
    cells = content.cells
    if cells is None:
        cells, cell = np.zeros((1, 3), int), np.zeros_like(cell)
    check_cells(source.name, cells)
    columns: np.ndarray = np.repeat(np.arange(n, dtype=index_type(2 * n)), content.lengths)
    parts = [(cell, size * rows + s, size * columns + t, v) for (s, t), v in box.items()]
    cell, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return PeriodicMatrix.from_entries(size * n, -cells, cell, rows, columns, values)


def _hsx(source: Source, records: Records) -> Content:
    version = _version(source, records, "HSX", (1, 2))
    # Compilers differ on the bits of a true logical, but not on those of a false one.
    real = "f8" if _numbers(records, "i4", 1) != [0] else "f4"
    atoms, n, spins, species, *repeats = _numbers(records, "i4", 7)
    check_header(source, spins, atoms, n, species, *repeats)
    images = repeats[0] * repeats[1] * repeats[2]
    check_header(source, spins, images)
    lattice, (_, electrons, _) = records.read(("f8", 9), ("f8", 3))
    cells, positions, kinds, last = records.read(
        ("i4", 3 * images), ("f8", 3 * atoms), ("i4", atoms), ("i4", atoms)
    )
    names, counts, valences = _species(records, species)
    # Each orbital of a species has its n, its l and its zeta.
    momenta = [_numbers(records, "i4", 3 * count)[1::3] for count in counts]
    structure = structure_of(source, n, lattice, positions, last)
    if 1 <= kinds.min() <= kinds.max() <= species:
        structure = replace(
            structure, symbols=[names[kind - 1] for kind in kinds], valences=valences[kinds - 1]
        )
        structure = replace(structure, shells=_shells(names, momenta))
    records.skip(version == 2)  # The k-mesh.
    lengths, neighbours = _pattern(records, n)
    *hamiltonian, overlap = (records.rows(real, lengths) for _ in range(spins + 1))
    cells = cells.reshape(-1, 3)
    return Content(
        lengths, neighbours, overlap, hamiltonian, float(electrons), images, cells, structure
    )


def _old_hsx(source: Source, records: Records) -> Content:
    n, in_supercell, spins, _ = _numbers(records, "i4", 4)
    check_header(source, spins, n, in_supercell)
    records.skip(_numbers(records, "i4", 1) == [0])  # Unless at Gamma: each image's orbital.
    lengths, neighbours = _pattern(records, n)
    *hamiltonian, overlap = (records.rows("f4", lengths) for _ in range(spins + 1))
    electrons, _ = _numbers(records, "f8", 2)
    content = Content(lengths, neighbours, overlap, hamiltonian, electrons, in_supercell // n, None)
    with suppress(InputError):  # The earliest files end before the atoms.
        content.structure = _old_atoms(records, n)
    return content


def _old_atoms(records: Records, n: int) -> Structure:
    """After the distances come the species, a record for each of their orbitals, and the atoms."""
    records.skip(n)
    (species,) = _numbers(records, "i4", 1)
    if not 0 < species <= n:
        return Structure()
    names, counts, valences = _species(records, species)
    records.skip(sum(counts))
    (atoms,) = _numbers(records, "i4", 1)
    kinds = np.array(_numbers(records, "i4", atoms)) - 1 if 0 < atoms <= n else np.array([-1])
    if not 0 <= kinds.min() <= kinds.max() < species or min(counts) < 0:
        return Structure()
    orbitals, symbols = np.array(counts)[kinds], [names[kind] for kind in kinds]
    structure = Structure(orbitals=orbitals, symbols=symbols, valences=valences[kinds])
    return structure if orbitals.sum() == n else Structure()


def _species(records: Records, species: int) -> tuple[list[str], list[int], np.ndarray]:
    """The label of each species, its number of orbitals, and its valence electrons."""
    fields = records.read(*[("S20", 1), ("f8", 1), ("i4", 1)] * species)
    labels = (label[0].decode("ascii", "replace").strip() for label in fields[::3])
    names = [re.sub(r"\W", "_", label) or "X" for label in labels]
    return (
        names,
        [int(count[0]) for count in fields[2::3]],
        np.concatenate(fields[1::3], dtype=float),
    )


def _shells(names: list[str], momenta: list[list[int]]) -> dict[str, list[int]] | None:
    """From the l of each orbital of each species, of which 2 l + 1 in a row are a shell."""
    shells: dict[str, list[int]] = {name: [] for name in names}
    for name, rest in zip(names, momenta, strict=True):
        while rest:
            size = 2 * rest[0] + 1
            if size < 1 or rest[:size].count(rest[0]) != size:
                return None
            shells[name].append(rest[0])
            rest = rest[size:]
    return shells if len(shells) == len(names) else None


def _tshs(source: Source, records: Records) -> Content:
    _version(source, records, "TSHS", (1,))
    atoms, n, in_supercell, spins, _ = _numbers(records, "i4", 5)
    check_header(source, spins, atoms, n, in_supercell // max(n, 1))
    records.skip()
    lattice, positions = records.read(("f8", 9), ("f8", 3 * atoms))
    at_gamma, _, only_overlap = _numbers(records, "i4", 3)
    records.skip()
    fermi_level, electrons, _ = _numbers(records, "f8", 3)
    records.skip()
    (last,) = records.read(("i4", atoms + 1))
    structure = structure_of(source, n, lattice, positions, last[1:])
    lengths, neighbours = _pattern(records, n)
    count = 1 if only_overlap else spins + 1
    overlap, *hamiltonian = (records.rows("f8", lengths) for _ in range(count))
    images = 1 if at_gamma else in_supercell // n
    if at_gamma:
        cells, neighbours = np.zeros((1, 3), int), (neighbours - 1) % n + 1
    else:
        cells = records.read(("i4", 3 * images))[0].reshape(-1, 3)
    if (fermi_level, electrons) == (0, 1):  # What sisl writes, which knows neither.
        electrons = 0
    return Content(lengths, neighbours, overlap, hamiltonian, electrons, images, cells, structure)


def _version(source: Source, records: Records, kind: str, known: tuple[int, ...]) -> int:
    (version,) = _numbers(records, "i4", 1)
    if version not in known:
        raise source.error(
            f"this looks like version {version} of SIESTA's {kind}, but the latest that is read "
            f"is {known[-1]}. Upgrade chess-cli, or convert the file with sisl."
        )
    return int(version)


def _numbers(records: Records, kind: str, count: int) -> list[Any]:
    return records.read((kind, count))[0].tolist()


def _pattern(records: Records, n: int) -> tuple[np.ndarray, np.ndarray]:
    (lengths,) = records.read(("i4", n))
    return lengths, records.rows("i4", lengths)


def check_header(source: Source, spins: int, *sizes: int) -> None:
    if not all(0 < count < source.size for count in sizes):
        raise source.error("the SIESTA header claims more than the file holds. Write it again.")
    if spins not in (1, 2, 4, 8):
        raise source.error(
            f"H has {spins} spin components, but 1, 2, 4 or 8 are read. Superconducting (Nambu) "
            "Hamiltonians are not."
        )


def structure_of(source: Source, n: int, lattice: Any, positions: Any, last: Any) -> Structure:
    orbitals = np.diff(last.astype(np.int64), prepend=0)
    if not np.isfinite([*lattice, positions.sum()]).all():
        raise source.error("its lattice or its positions are not finite. Write the file again.")
    structure = Structure(BOHR * lattice.reshape(3, 3), positions=BOHR * positions.reshape(-1, 3))
    # In the HSX files that sisl writes, the atoms' last orbitals are off by one atom.
    fits = last[-1] == n and orbitals.min() >= 0
    return replace(structure, orbitals=orbitals) if fits else structure


READERS = [
    Reader(
        "SIESTA",
        "binary",
        Evidence.CONSISTENCY,
        _layout,
        read,
        has_parts=True,
        in_folder=("*.HSX", "*.TSHS"),
        overlap_in_folder=("*.HSX", "*.TSHS"),
    )
]
