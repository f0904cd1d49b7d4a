"""How the states are to be filled: what the user asked for, checked and put in a pencil's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import choice, number, positive
from ..chebyshev.series import Function
from ..chebyshev.smearing import SMEARINGS, Smearing
from ..errors import InputError
from ..runtime.options import HARTREE
from .pencil import Pencil

# In Hartree a kelvin (CODATA 2018).
BOLTZMANN = 3.1668115634556e-6
_OTHER_NAMES = {"gaussian": "erf"}


@dataclass(frozen=True)
class Filling:
    """Either `states` are filled, or those below `mu`."""

    states: float | None
    mu: float | None
    smearing: Smearing
    #: None at zero temperature.
    width: float | None

    @property
    def whole_states(self) -> int | None:
        whole = self.states is not None and abs(self.states - round(self.states)) < 1e-9
        return round(self.states) if whole and self.states is not None else None

    @property
    def may_have_gap(self) -> bool:
        return self.mu is not None or self.whole_states is not None

    @property
    def smearing_width(self) -> float:
        """The `width`, and 0 at zero temperature."""
        return self.width or 0

    def about(self, mu: float) -> Function:
        """The smeared occupation as a function of energy."""
        return self.smearing.about(mu, self.smearing_width)


#: The spin channels that share a mu, each set with what it has to hold.
Groups = list[tuple[list[int], Filling]]


@dataclass(frozen=True)
class Request:
    """The user's arguments. Its repr identifies a job in checkpoints, and so has to stay."""

    electrons: float | None
    mu: float | None = None
    moment: float | None = None
    spin_degeneracy: int | None = None
    smearing: str | None = None
    width: float | None = None
    temperature: float | None = None
    energy_kernel: bool = False

    def checked(self, n: int, spins: int, units: str) -> "Request":
        """With the electrons a state, the smearing and its width filled in."""
        per_state = electrons_per_state(self.spin_degeneracy, spins)
        electrons, mu, moment = self.electrons, self.mu, self.moment
        if (electrons is None) == (mu is None):
            raise InputError("Give either the electron count (--electrons) or --mu, and not both.")
        if mu is not None:
            mu = number(mu, "--mu")
        else:
            electrons = checked_electrons(electrons, per_state * spins * n)
        if moment is not None:
            if spins != 2 or electrons is None:
                raise InputError(
                    "--moment needs two spin channels and an electron count, not --mu."
                )
            moment = number(moment, "--moment")
            for sign, spin in ((1, "up"), (-1, "down")):
                what = f"With this --moment, the count of {spin} electrons"
                checked_electrons((electrons + sign * moment) / 2, n, what)
        smearing, width = checked_smearing(self.smearing, self.width, self.temperature, units)
        counts = replace(self, electrons=electrons, mu=mu, moment=moment)
        return replace(counts, spin_degeneracy=per_state, smearing=smearing, width=width)

    @property
    def per_state(self) -> int:
        assert self.spin_degeneracy is not None
        return self.spin_degeneracy

    def groups(self, spins: int, copies: int) -> Groups:
        """Each state is counted `copies` times, as on a mesh of so many k-points."""

        def filling(electrons: float | None) -> Filling:
            states = None if electrons is None else electrons / self.per_state * copies
            return Filling(states, self.mu, SMEARINGS[self.smearing or "erf"], self.width)

        if self.moment is None or self.electrons is None:
            return [(list(range(spins)), filling(self.electrons))]
        up, down = (self.electrons + self.moment) / 2, (self.electrons - self.moment) / 2
        return [([0], filling(up)), ([1], filling(down))]

    def groups_in(self, pencil: Pencil) -> Groups:
        """In the pencil's units of energy."""
        mu = None if self.mu is None else pencil.from_user(self.mu)
        scaled = replace(self, mu=mu, width=self.width and self.width / pencil.energy_unit)
        return scaled.groups(len(pencil.hamiltonians), pencil.space.copies)


def band_edges(
    mus: Sequence[float], homos: Sequence[float], lumos: Sequence[float]
) -> dict[str, Any]:
    """The report's keys, from one value for all spins or, with a fixed moment, one for each.

    A fixed moment can hold one spin's HOMO above the other's LUMO. The gap of both together is then
    0, and each spin still has its own. An edge that does not exist is infinite, and one that is
    not known is NaN.
    """

    def record(mu: Any, homo: float, lumo: float) -> dict[str, Any]:
        return {"mu": mu, "homo": homo, "lumo": lumo, "gap": np.maximum(lumo - homo, 0.0)}

    each = [record(*values) for values in zip(mus, homos, lumos, strict=True)]
    if len(each) == 1:
        return each[0] | {"spin_edges": None}
    return record(list(mus), np.max(homos), np.min(lumos)) | {"spin_edges": each}


def checked_smearing(
    smearing: str | None, width: float | None, temperature: float | None, units: str
) -> tuple[str, float | None]:
    """The smearing's name, and its width, which is None at zero temperature."""
    if temperature is not None:
        if width is not None or smearing not in (None, "fermi"):
            raise InputError(
                "--temperature sets Fermi smearing and its width. Leave out --width and --smearing."
            )
        if number(temperature, "--temperature") < 0:
            raise InputError(f"--temperature is {temperature}. Give it in kelvin, from 0.")
        smearing, width = "fermi", temperature * BOLTZMANN * HARTREE[units] or None
    name = str(smearing or "erf").lower()
    choice(name := _OTHER_NAMES.get(name, name), SMEARINGS, "--smearing")
    return name, None if width is None else positive(width, "--width")


def electrons_per_state(spin_degeneracy: int | None, spins: int) -> int:
    if spin_degeneracy is not None:
        choice(spin_degeneracy, (1, 2), "--spin-degeneracy")
        if spins == 2 and spin_degeneracy == 2:
            raise InputError(
                "With two spin channels a state holds one electron. Leave out --spin-degeneracy."
            )
    return int(spin_degeneracy or 2 // spins)


def checked_electrons(electrons: Any, capacity: float, what: str = "The electron count") -> float:
    if not 0 <= number(electrons, what) <= capacity:
        raise InputError(
            f"{what} is {electrons:g}, but the basis holds from 0 to {capacity:g}. "
            "Check --electrons, which counts both spins, and --spin-degeneracy."
        )
    return float(electrons)
