"""Counting electrons."""

from typing import Any

from ..errors import InputError
from .options import choice, number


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
