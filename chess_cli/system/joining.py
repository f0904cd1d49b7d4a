"""Join what H's files say with the options and with the files beside them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.cells import AT_GAMMA
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.periodic import GAMMA, PeriodicMatrix
from chess_cli.structure import Structure
from chess_cli.system import overlap as overlaps
from chess_cli.system.facts import Fact, electrons_of, spin_of, units_of
from chess_cli.system.files import IN_MEMORY, Files, is_path, matrices_of, one_or_two

_ROLES = ("hamiltonian", "hamiltonian_down")


@dataclass(frozen=True)
class Given:
    """What the user has said. None leaves a thing to the files."""

    overlap: Any = None
    units: str | None = None
    spin_degeneracy: int | None = None
    metadata: str | None = None
    #: Whether the user has given the electron count or mu.
    has_filling: bool = False
    kpoint: Any = None
    #: Whether H(R) and S(R) are wanted, and not the matrices at `kpoint`.
    cells: bool = False
    #: The atom of each basis function: an array, or the path of a file.
    atoms: Any = None


@dataclass
class System:
    """H (a tuple for two spins) and S as the solvers take them, and what goes with them."""

    hamiltonian: Any
    overlap: Any
    #: The count in the files.
    electrons: float | None
    #: The lattice, the atoms and their orbitals, each None if unknown.
    structure: Structure
    #: Whether H and S are M(R).
    periodic: bool
    #: The report's account of the overlap, the units and the spin degeneracy.
    facts: dict[str, Fact]

    @property
    def units(self) -> str:
        return str(self.facts["units"].value)

    @property
    def spin_degeneracy(self) -> Any:
        return self.facts["spin_degeneracy"].value

    @property
    def metadata(self) -> Structure | None:
        """The structure, if it tells each row's atom. An unknown element has an empty symbol."""
        structure = self.structure
        if structure.atoms is None:
            return None
        return replace(structure, symbols=structure.symbols or [""] * structure.atom_count)

    def report(self) -> dict[str, Any]:
        return {"system": {key: fact._asdict() for key, fact in self.facts.items()}}


def join(files: Files, hamiltonian: Any, given: Given) -> System:
    """Collective. H and S may each be a path, what `read_matrix` returns, or bare matrices."""
    found = _hamiltonians(files, hamiltonian, given)
    h, channels = found[0], [matrix for file in found for matrix in matrices_of(file)]
    units = units_of(files, given.units, found)
    where = overlaps.locate(files, given.overlap, h)
    s = None if where.value is None else _overlap(files, where.value, h, given)
    overlap = s and overlaps.fitted(files, h, s)
    spin = spin_of(files, given.spin_degeneracy, found, len(channels))
    structure = _merged(h.structure, s.structure if s else None, channels[0])
    if given.overlap is not None:
        structure = replace(structure, orthonormal=s is None)
    neutral, structure = files.described(structure, _rows(channels[0]), given.metadata, given.atoms)
    if h.format != IN_MEMORY:
        channels = [_described(matrix, structure) for matrix in channels]
    name = overlaps.IDENTITY if s is None else IN_MEMORY if s.format == IN_MEMORY else s.name
    facts = {"overlap": Fact(name, where.source), "units": units, "spin_degeneracy": spin}
    return System(
        one_or_two(channels),
        overlap,
        electrons_of(files, found, neutral, not given.has_filling),
        structure,
        bool(h.periodic),
        {key: Fact(fact.value, files.wording(fact.source)) for key, fact in facts.items()},
    )


def operand(files: Files, matrix: Any, units: str | None) -> tuple[Any, str]:
    """Collective. The matrix that a function is applied to, and its units."""
    matrix = tuple(matrix.channels) if isinstance(matrix, MatrixFile) else matrix
    file = files.take("matrix", matrix, **_how(files, None, cells=False))
    if file.periodic and is_path(matrix):
        file.channels, file.periodic = [cells.at() for cells in file.periodic], []
        if file.cell_count > 1:
            files.warn(AT_GAMMA.format(file.name))
    file.units = None if file.is_own_overlap else file.units
    return one_or_two(matrices_of(file)), units_of(files, units, [file]).value


def _hamiltonians(files: Files, hamiltonian: Any, given: Given) -> list[MatrixFile]:
    """A record for each file that H comes from: two, if the spins have one each."""
    parts = [_matrices(hamiltonian, given)]
    if isinstance(hamiltonian, list | tuple):
        are_files = any(is_path(part) or isinstance(part, MatrixFile) for part in hamiltonian)
        names = {origin and origin.file.name for origin in map(files.origin, hamiltonian[:2])}
        if are_files or len(names) > 1:
            parts = [_matrices(part, given) for part in hamiltonian]
    found: list[MatrixFile] = []
    for role, part in zip(_ROLES, parts, strict=False):
        # One warning of Gamma is enough.
        kpoint = GAMMA if found and given.kpoint is None else given.kpoint
        found.append(files.take(role, part, **_how(files, kpoint, given.cells)))
        if is_path(part):
            files.check_size(found[-1].name, found[-1].n)
    named = [str(part) for part in parts if is_path(part)] or [file.name for file in found]
    if len({bool(file.periodic) for file in found}) > 1:
        raise InputError(f"{' and '.join(named)} differ in kind: only one has the cells of H(R).")
    if len(parts) > 1 and len(parts) + sum(len(matrices_of(file)) - 1 for file in found) > 2:
        raise InputError(
            f"--hamiltonian names more than two spin channels ({', '.join(named)}). "
            "Give one file, or two files with one channel each."
        )
    return found


def _matrices(part: Any, given: Given) -> Any:
    """A record from `read_matrix` stands for its cells, unless it was read at a chosen k."""
    if not isinstance(part, MatrixFile):
        return part
    wants_cells = given.cells or given.kpoint is not None or part.kpoint is None
    return one_or_two([*(wants_cells and part.periodic or part.channels)])


def _how(files: Files, kpoint: Any, cells: bool) -> dict[str, Any]:
    """The arguments of `read_file`."""
    if files.in_shares and not cells:
        return {"kpoint": kpoint}
    return {"cells": True} if files.in_shares else {"whole": True}


def _overlap(files: Files, where: Any, h: MatrixFile, given: Given) -> MatrixFile:
    where = _matrices(where, replace(given, cells=bool(h.periodic)))
    origin = files.origin(where[0] if isinstance(where, tuple) and where else where)
    if origin and origin.file.holds_overlap:  # What was read from such a file is its H.
        where = origin.file.paths[0]
    kpoint = h.kpoint or (GAMMA if given.kpoint is None else given.kpoint)
    return files.take("overlap", where, overlap=True, **_how(files, kpoint, bool(h.periodic)))


def _merged(ours: Structure, theirs: Structure | None, matrix: Any) -> Structure:
    """H's structure, with what only S's file knows."""
    if theirs is None or not hasattr(matrix, "shape"):
        return ours
    if len({ours.atom_count, theirs.atom_count} - {0}) > 1:
        return ours
    if ours.atoms is None and theirs.orbitals is not None:
        ours = replace(ours, orbitals=theirs.orbitals * (matrix.shape[0] // theirs.orbitals.sum()))
    elif ours.atoms is None and theirs.atoms is not None and len(theirs.atoms) == _rows(matrix):
        ours = replace(ours, atom_of_row=theirs.atoms)
    fields = "lattice", "symbols", "positions", "shells", "valences"
    return replace(ours, **{f: getattr(theirs, f) for f in fields if getattr(ours, f) is None})


def _rows(matrix: Any) -> int:
    """The size of a matrix as a caller may pass it: a crystal's may be a mapping of cells."""
    matrix = next(iter(matrix.values()), ()) if isinstance(matrix, Mapping) else matrix
    return int((*np.shape(matrix), 0)[0])


def _described(matrix: Any, structure: Structure) -> Any:
    """Results on the cells take their structure from H."""
    is_cells = isinstance(matrix, PeriodicMatrix) and matrix.structure is not structure
    return replace(matrix, structure=structure) if is_cells else matrix
