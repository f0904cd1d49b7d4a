"""The problem H c = e S c in an engine, scaled to numbers of order 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import DOUBLE, Rows
from ..engine.layout import Layout
from .inputs import Inputs, Share
from .space import Space

# A diagonal of S this near 1 gains nothing from being scaled.
_NEARLY_NORMALISED = 0.1
# Beside the multiple of S that was taken out, what is left of H below this is rounding.
_FLAT = 1e-13


@dataclass(frozen=True)
class Overlap:
    """S with a unit diagonal: the user's is diag(1 / scale) rows diag(1 / scale)."""

    rows: Rows
    scale: np.ndarray | None


@dataclass(frozen=True)
class Pencil:
    """An eigenvalue e of `hamiltonians` and `overlap` is the user's `shift + energy_unit * e`."""

    space: Space
    hamiltonians: list[Rows]
    overlap: Overlap | None
    shift: float
    energy_unit: float

    @property
    def layout(self) -> Layout:
        return self.space.engine.layout

    @property
    def scale(self) -> np.ndarray | None:
        """A kernel here is the user's once it is multiplied by this on both sides."""
        return self.overlap.scale if self.overlap else None

    @property
    def offset(self) -> float:
        """The user's energy is `energy_unit * (e + offset)`."""
        return self.shift / self.energy_unit

    def to_user(self, energy: Any) -> Any:
        return self.shift + self.energy_unit * energy

    def from_user(self, energy: Any) -> Any:
        return (energy - self.shift) / self.energy_unit

    def in_users_units(self, energies: Sequence[float]) -> Interval:
        return Interval(*map(self.to_user, energies))

    def in_own_units(self, energies: Sequence[float]) -> Interval:
        return Interval(*map(self.from_user, energies))

    def energy_text(self, difference: float) -> str:
        return f"{difference * self.energy_unit:.3g} {self.space.run.options.units}"

    def guessed_bounds(self) -> Interval | None:
        guess = self.space.run.options.guessed_bounds
        return None if guess is None else self.in_own_units(guess)

    def times_overlap(self, vectors: np.ndarray) -> np.ndarray:
        return self.overlap.rows @ vectors if self.overlap else vectors

    def shifted(self, hamiltonian: Rows, energy: float) -> Rows:
        """hamiltonian - energy S"""
        return hamiltonian.plus(-energy, _rows_of(self.space, self.overlap))


def scaled_overlap(space: Space, share: Share) -> Overlap:
    """A diagonal that is not positive is left as it is, to be refused with S's spectrum."""
    rows = space.rows(share)
    diagonal, comm = rows.diagonal(), space.run.comm
    furthest, not_positive = comm.max(
        np.array([np.abs(diagonal - 1).max(initial=0), (diagonal <= 0).any()], float)
    )
    if not_positive or furthest < _NEARLY_NORMALISED:
        return Overlap(rows, None)
    scale = rows.layout.whole(diagonal) ** -0.5
    rows.rescale(1, scale)
    return Overlap(rows, scale)


def scaled_pencil(space: Space, inputs: Inputs, overlap: Overlap | None) -> Pencil:
    """Take out a large multiple of S, which would swamp float32, and the unit of energy."""
    hamiltonians = [space.rows(h) for h in inputs.channels]
    with space.run.timed("distribution"):
        if overlap and overlap.scale is not None:
            for h in hamiltonians:
                h.rescale(1, overlap.scale)
        norms = overlap.rows.diagonal() if overlap else 1
        levels, comm = np.array([h.diagonal() / norms for h in hamiltonians]), space.run.comm
        mean = float(comm.sum(levels.sum())) / (len(levels) * space.size)
        spread = comm.max(np.array([levels, -levels]).max(axis=(1, 2), initial=-np.inf)).sum()
        shift = mean if abs(mean) > spread else 0.0
        if shift:
            hamiltonians = [h.plus(-shift, _rows_of(space, overlap)) for h in hamiltonians]
        largest = max(h.largest() for h in hamiltonians)
        flat = largest <= _FLAT * abs(shift)
        unit = 2.0 ** round(math.log2((abs(shift) or 1) if flat else largest))
        for h in hamiltonians:
            h.rescale(0 if flat else 1 / unit)
    return Pencil(space, hamiltonians, overlap, shift, unit)


def _rows_of(space: Space, overlap: Overlap | None) -> Rows:
    return overlap.rows if overlap else space.engine.unload(space.engine.identity(DOUBLE), 0)
