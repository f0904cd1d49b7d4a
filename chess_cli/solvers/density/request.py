"""What `density_matrix` was asked for, checked and put in the engine's terms."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...chebyshev.smearing import SMEARINGS
from ...errors import InputError
from ..electrons import checked_electrons, electrons_per_state
from ..options import HARTREE, choice, number, positive
from ..pencil import Pencil
from .occupancy import Occupancy

#: The spin channels that share a mu, each set with what it has to hold.
Groups = list[tuple[list[int], Occupancy]]
# In Hartree a kelvin (CODATA 2018).
BOLTZMANN = 3.1668115634556e-6


@dataclass
class Request:
    electrons: float | None
    mu: float | None
    moment: float | None
    spin_degeneracy: int | None
    smearing: str | None
    width: float | None
    temperature: float | None
    energy_kernel: bool
    # These two leave the kernel as it is, and so are not part of a checkpoint's identity.
    atoms: Any = field(default=None, repr=False)
    spectrum: bool = field(default=False, repr=False)

    def check(self, n: int, spins: int, units: str) -> None:
        """Raise on anything wrong, and fill in what was left open."""
        self.spin_degeneracy = self.per_state = electrons_per_state(self.spin_degeneracy, spins)
        if (self.electrons is None) == (self.mu is None):
            raise InputError("Give either the electron count (--electrons) or --mu, and not both.")
        if self.mu is not None:
            self.mu = number(self.mu, "--mu")
        else:
            self.electrons = checked_electrons(self.electrons, self.per_state * spins * n)
        if self.moment is not None:
            if spins != 2 or self.electrons is None:
                raise InputError(
                    "--moment needs two spin channels and an electron count, not --mu."
                )
            self.moment = number(self.moment, "--moment")
            for count, spin in zip(self._by_spin(), ("up", "down"), strict=True):
                checked_electrons(count, n, f"With this --moment, the count of {spin} electrons")
        self._check_smearing(units)
        self.atoms = None if self.atoms is None else _checked_atoms(self.atoms, n)

    def _check_smearing(self, units: str) -> None:
        if self.temperature is not None:
            if self.width is not None or self.smearing not in (None, "fermi"):
                raise InputError(
                    "--temperature sets Fermi smearing and its width. "
                    "Leave out --width and --smearing."
                )
            if number(self.temperature, "--temperature") < 0:
                raise InputError(f"--temperature is {self.temperature}. Give it in kelvin, from 0.")
            self.smearing, self.width = (
                "fermi",
                self.temperature * BOLTZMANN * HARTREE[units] or None,
            )
        self.smearing = self.smearing or "erf"
        choice(self.smearing, SMEARINGS, "--smearing")
        if self.width is not None:
            self.width = positive(self.width, "--width")

    def _by_spin(self) -> list[float]:
        assert self.electrons is not None and self.moment is not None
        return [(self.electrons + self.moment) / 2, (self.electrons - self.moment) / 2]

    def groups(self, pencil: Pencil) -> Groups:
        def occupancy(electrons: float | None) -> Occupancy:
            return Occupancy(
                None if electrons is None else electrons / self.per_state * pencil.space.unit,
                None if self.mu is None else pencil.from_user(self.mu),
                SMEARINGS[self.smearing or "erf"],
                None if self.width is None else self.width / pencil.unit,
            )

        if self.moment is None:
            return [(list(range(pencil.spins)), occupancy(self.electrons))]
        return [([spin], occupancy(count)) for spin, count in enumerate(self._by_spin())]


def _checked_atoms(atoms: Any, n: int) -> np.ndarray:
    atoms = np.asarray(atoms)
    if atoms.shape != (n,) or atoms.dtype.kind not in "iu" or atoms.min() < 0:
        raise InputError(
            f"atoms must give each of the {n} basis functions the number of its atom, from 0. "
            "Check that the metadata belongs to these matrices."
        )
    return atoms
