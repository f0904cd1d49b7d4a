"""The lattice and the atoms that a matrix belongs to, as far as its files tell."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .errors import InputError

BOHR = 0.529177210903
"""In angstrom."""
_ELEMENTS = (
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se "
    "Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy "
    "Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf "
    "Es Fm Md No Lr"
)


@dataclass(frozen=True, eq=False)
class Structure:
    """Lengths are in angstrom. What the files do not say is None."""

    lattice: np.ndarray | None = None
    """The three vectors of the cell, one a row."""
    orbitals: np.ndarray | None = None
    """How many consecutive rows of the matrix each atom has."""
    symbols: list[str] | None = None
    positions: np.ndarray | None = None
    """Cartesian, one atom a row."""
    shells: dict[str, list[int]] | None = None
    """The angular momentum of each shell of each element. Spinors have twice these orbitals."""
    atom_pairs: np.ndarray | None = None
    """The order of the blocks in DeepH's file, which its other files must share."""
    spinors: str | None = None
    """If the rows are spinors, their order: "orbital" where each orbital has a row for up and then
    one for down, "atom" where each atom has all its rows for up and then those for down."""
    harmonics: str | None = None
    """The order within a shell: "ascending" for m from -l to l, or OpenMX's, "openmx"."""
    orthonormal: bool | None = None
    """Whether the basis is known to be orthonormal."""
    atom_of_row: np.ndarray | None = None
    """Stands in for `orbitals` where an atom's rows need not be consecutive. From 0."""
    valences: np.ndarray | None = None
    """The electrons that each atom has in the basis when it is neutral."""

    @property
    def atom_count(self) -> int:
        """0 if nothing is known of the atoms."""
        for listed in (self.symbols, self.orbitals, self.positions, self.valences):
            if listed is not None:
                return len(listed)
        return 0 if self.atom_of_row is None else int(self.atom_of_row.max()) + 1

    @property
    def atoms(self) -> np.ndarray | None:
        """The atom of each row of the matrix, from 0."""
        if self.orbitals is None:
            return self.atom_of_row
        return np.arange(len(self.orbitals)).repeat(self.orbitals)

    def with_atoms(self, given: "Structure") -> "Structure":
        """With the atoms that the user has given, and what is known here that agrees with them."""
        atoms, count = given.atoms, given.atom_count
        assert atoms is not None
        kept = self
        is_regrouped = self.atoms is not None and not np.array_equal(self.atoms, atoms)
        if is_regrouped or self.atom_count not in (0, count):
            kept = Structure(self.lattice, harmonics=self.harmonics, orthonormal=self.orthonormal)
            # An order of the spinors by atom means nothing for other atoms.
            kept = replace(kept, spinors=None if self.spinors == "atom" else self.spinors)
        elif given.symbols and self.symbols and given.symbols != self.symbols:
            kept = replace(self, shells=None, valences=None)
        is_consecutive = bool((np.diff(atoms) >= 0).all())
        return replace(
            kept,
            orbitals=np.bincount(atoms, minlength=count) if is_consecutive else None,
            atom_of_row=None if is_consecutive else atoms,
            symbols=given.symbols or kept.symbols,
            positions=kept.positions if given.positions is None else given.positions,
            valences=kept.valences if given.valences is None else given.valences,
        )

    def supercell(self, shape: tuple[int, ...]) -> "Structure":
        """Copies of the cell in the order of `numpy.ndindex(shape)`."""
        copies, lattice, positions = math.prod(shape), None, None
        if self.lattice is not None:
            lattice = self.lattice * np.array(shape)[:, None]
            if self.positions is not None:
                origins = np.array(list(np.ndindex(*shape))) @ self.lattice
                positions = (origins[:, None] + self.positions).reshape(-1, 3)
        atoms = self.atom_of_row
        if atoms is not None:
            atoms = (self.atom_count * np.arange(copies)[:, None] + atoms).ravel()
        return replace(
            self,
            lattice=lattice,
            orbitals=None if self.orbitals is None else np.tile(self.orbitals, copies),
            symbols=self.symbols and self.symbols * copies,
            positions=positions,
            atom_pairs=None,
            atom_of_row=atoms,
            valences=None if self.valences is None else np.tile(self.valences, copies),
        )


def orbital_count(shells: list[int]) -> int:
    return sum(2 * momentum + 1 for momentum in shells)


def usual_symbol(name: str) -> str:
    """Cl for CL or cl. A name that is no element's, such as C_surface, stays as it is."""
    return name.title() if f" {name.title()} " in f" {_ELEMENTS} " else name


def element_symbols(atomic_numbers: np.ndarray) -> list[str]:
    """X stands for what is not an element, such as a ghost atom."""
    symbols = dict(enumerate(_ELEMENTS.split(), 1))
    return [symbols.get(number, "X") for number in atomic_numbers.tolist()]


def of_atoms(atoms: Any, n: int) -> Structure:
    """From the array that a Python caller gives as `atoms`."""
    atoms = np.asarray(atoms)
    if atoms.shape != (n,) or atoms.dtype.kind not in "iu" or atoms.min() < 0:
        raise InputError(
            f"atoms must give each of the {n} basis functions the number of its atom, from 0. "
            "Check that the metadata belongs to these matrices."
        )
    return Structure(atom_of_row=atoms)
