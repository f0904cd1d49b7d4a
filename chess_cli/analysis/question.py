"""What the user wants to know of the atoms, checked before any work is done."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError

#: Given for the labels, it asks for the groups of atoms that bonds connect.
MOLECULES = "molecules"


@dataclass(frozen=True)
class Analysis:
    bond_orders: bool = False
    #: A label for each atom, MOLECULES or None.
    fragments: Any = None
    #: The electrons of each neutral atom, if they are known.
    valences: Any = None

    @property
    def option(self) -> str | None:
        """The option to name in a message. It is None if nothing is asked."""
        if self.fragments is not None:
            return "--fragments"
        return "--bond-orders" if self.bond_orders else None

    def atom_count(self, atoms: np.ndarray) -> int:
        return int(atoms.max()) + 1 if self.valences is None else len(self.valences)

    def checked(self, atoms: np.ndarray | None) -> "Analysis":
        """With the labels as a list of text, and the valences as an array."""
        if self.option is None:
            return Analysis()
        if atoms is None:
            raise InputError(
                f"{self.option} needs the atom of each basis function, which the inputs do not "
                "tell. Give it with --atoms."
            )
        question = replace(self, valences=_valences(self.valences, int(atoms.max()) + 1))
        if self.fragments is None or isinstance(self.fragments, str):
            return question
        count = question.atom_count(atoms)
        labels = list(self.fragments) if np.iterable(self.fragments) else []
        if len(labels) != count or not all(map(np.isscalar, labels)):
            raise InputError(
                f"fragments must be a label for each of the {count:,} atoms, the path of a file "
                f'with those, or "{MOLECULES}".'
            )
        return replace(question, fragments=list(map(str, labels)))


def _valences(given: Any, count: int) -> np.ndarray | None:
    if given is None:
        return None
    values = np.asarray(given)
    is_numbers = values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not is_numbers or values.ndim != 1 or len(values) < count:
        raise InputError(f"valences must give the electrons of each of the {count:,} atoms.")
    return values.astype(float)
