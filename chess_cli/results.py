"""What the solvers return. After a dry run a result has only its report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Result:
    #: The report, as the commands write it but for their inputs and outputs.
    report: dict[str, Any] = field(repr=False)


@dataclass
class MatrixResult(Result):
    #: A SciPy sparse array, or a pair of them for two spins.
    matrix: Any = None
    #: With `times`, f(M) V in the place of `matrix`: a NumPy array, or a pair for two spins.
    vectors: Any = field(default=None, repr=False, kw_only=True)
    #: The basis functions, from 0, that the rows of `vectors` belong to.
    rows: np.ndarray | None = field(default=None, repr=False, kw_only=True)


@dataclass
class DensityResult(MatrixResult):
    """`matrix` is the density kernel K."""

    #: W = sum f e c c^H, if it was asked for.
    energy_kernel: Any = None
    #: Mulliken populations, the diagonal of K S. Two spins add a first axis.
    populations: np.ndarray | None = field(default=None, repr=False)
    #: Their sums by atom, if `atoms` was given.
    atom_populations: np.ndarray | None = field(default=None, repr=False)
    #: Energies, a coarse density of states and the occupation, if they were asked for.
    spectrum: tuple[np.ndarray, ...] | None = field(default=None, repr=False)
    #: Mayer's bond orders above 0.01, if they were asked for: a sparse array, atoms by atoms.
    bond_orders: Any = field(default=None, repr=False)
    #: What `restart` hands on from a result of the function `density_matrix`.
    _warm: Any = field(default=None, repr=False, init=False, compare=False)

    @property
    def mu(self) -> Any:
        """The chemical potential; with a fixed moment, a list of the two."""
        return self.report["mu"]

    @property
    def band_energy(self) -> float:
        """Tr(K H)"""
        return float(self.report["band_energy"])

    @property
    def fragments(self) -> list[dict[str, Any]] | None:
        """Each fragment's label, atoms (from 1), population, charge and purity, if asked for."""
        return self.report.get("fragments")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_warm": None}  # The engine's state has threads and raw addresses.


@dataclass
class EigenvalueResult(Result):
    #: In ascending order. With two spins, those of spin up come first.
    eigenvalues: np.ndarray | None = None
    #: Their places in their spin's spectrum, from 1.
    indices: np.ndarray | None = None
    #: A column for each eigenvalue, with c^H S c = 1, if they were asked for.
    vectors: np.ndarray | None = field(default=None, repr=False)
    #: The basis functions, from 0, that the rows of `vectors` belong to.
    rows: np.ndarray | None = field(default=None, repr=False)
    #: With two spins, the channel of each eigenvalue: 1 for up and 2 for down.
    spins: np.ndarray | None = None
    #: Each level's Mulliken weight on each projection, by label.
    weights: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    #: With projections and known atoms, over how many atoms each level is spread.
    participation: np.ndarray | None = field(default=None, repr=False)


@dataclass
class FermiResult(Result):
    """An energy is None where it does not exist, as the LUMO of a full basis."""

    @property
    def mu(self) -> Any:
        """The chemical potential; with a fixed moment, a list of the two."""
        return self.report["mu"]

    @property
    def homo(self) -> Any:
        return self.report["homo"]

    @property
    def lumo(self) -> Any:
        return self.report["lumo"]

    @property
    def gap(self) -> Any:
        return self.report["gap"]


@dataclass
class BandsResult(Result):
    #: [k-point, band]. With two spins, the bands of spin up come first.
    eigenvalues: np.ndarray | None = field(default=None, repr=False)
    #: The number of each band, from 1.
    indices: np.ndarray | None = None
    #: With two spins, the channel of each band: 1 for up and 2 for down.
    spins: np.ndarray | None = None
    #: For each k-point: its fractional coordinates, its label or "", and its way along the path.
    kpoints: np.ndarray | None = field(default=None, repr=False)
    labels: list[str] | None = field(default=None, repr=False)
    distances: np.ndarray | None = field(default=None, repr=False)
    #: The Mulliken weights on each projection, by label, as [k-point, band].
    weights: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def mu(self) -> Any:
        """The Fermi level, or None without an electron count."""
        return self.report["mu"]


@dataclass
class DensityOfStatesResult(Result):
    energies: np.ndarray | None = field(default=None, repr=False)
    #: Electrons a unit of energy. Two spins add a first axis.
    density: np.ndarray | None = field(default=None, repr=False)
    #: The part of `density` on each projection.
    projected: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
