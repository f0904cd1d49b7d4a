"""A finished density kernel of one spin, and what its solver says of it."""

from dataclasses import dataclass, field

import numpy as np

from ..chebyshev.series import Interval
from ..engine.interface import Rows
from .occupation import FermiLevel
from .pencil import Pencil


@dataclass(frozen=True)
class Kernel:
    """P = sum f c c^T and W = sum f (e + offset) c c^T, in a pencil's scaled basis and units.

    P is one spin's K with occupations up to 1.
    """

    rows: Rows
    energy_rows: Rows | None
    #: This rank's part of the diagonal of P S; Tr(P S); and Tr(P H) in the user's units.
    populations: np.ndarray
    count: float
    energy: float

    @classmethod
    def of(cls, pencil: Pencil, spin: int, rows: Rows, energy_rows: Rows | None = None) -> "Kernel":
        populations = pencil.overlap.rows.row_dots(rows) if pencil.overlap else rows.diagonal()
        own = populations.sum(), pencil.hamiltonians[spin].row_dots(rows).sum()
        count, energy = pencil.layout.comm.sum(np.array(own)).tolist()
        energy = pencil.energy_unit * energy + pencil.shift * count
        return cls(rows, energy_rows, populations, count, energy)

    def times(self, factor: float) -> "Kernel":
        """The kernel times a factor. Its rows are scaled in place, and W is left as it is."""
        self.rows.rescale(factor)
        traces = factor * self.populations, factor * self.count, factor * self.energy
        return Kernel(self.rows, self.energy_rows, *traces)


@dataclass(frozen=True)
class Claim:
    """How the kernels of the spins that share a mu are said to be filled. The check tests it."""

    level: FermiLevel
    #: An interval that encloses the spectrum.
    bounds: Interval
    #: The states below this are full, those above it are empty, and none lies inside it but those
    #: of `vectors`. It is None where many states are partly filled.
    window: Interval | None = None
    #: For each spin, the eigenvectors inside the window. The list is empty if there are none.
    vectors: list[np.ndarray] = field(default_factory=list)
    #: Without a window: the change of the count of states with mu, if mu comes from that count.
    slope: float | None = None

    @property
    def resolution(self) -> float:
        """The range of energies over which the occupation falls."""
        gap = self.level.lumo - self.level.homo if self.level.has_gap else 0.0
        return min(max(gap, 4 * (self.level.width or 0)), self.bounds.width)
