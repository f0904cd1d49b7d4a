"""What a reader returns."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from chess_cli.formats.names import split_group
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import Structure


@dataclass
class MatrixFile:
    """A matrix, and what its file says about it."""

    channels: list[csc_array]
    """One matrix a spin: float64 or complex128, with sorted rows and both triangles. A reader of
    M(R) leaves this empty and fills `periodic`."""
    format: str
    electrons: float | None = None
    units: str | None = None
    notes: list[str] = field(default_factory=list)
    """What was assumed or changed in reading."""
    holds_overlap: bool = False
    """Whether the file has an overlap matrix beside its Hamiltonian, as SIESTA's do."""
    spin_degeneracy: int | None = None
    """1 if the file says that a state holds one electron: it has spinors, or one spin of two."""
    warnings: list[str] = field(default_factory=list)
    """What was assumed in reading, and can change a conclusion."""
    periodic: list[PeriodicMatrix] = field(default_factory=list)
    """M(R) of each spin, if the file has cells. `channels` is then M(k) at one k."""
    is_hermitian: bool = False
    """Whether the reader has made M(R) Hermitian itself."""
    cell_count: int = 0
    """How many cells the file has; 0 if its format has none."""
    structure: Structure = field(default_factory=Structure)
    overlap_path: str | None = None
    """Where the program that wrote this Hamiltonian keeps its S, whether that exists or not."""
    has_overlap: bool = False
    """Whether the basis is known not to be orthonormal, wherever its S may be."""
    needs_overlap: bool = False
    """Whether a run must be refused without S."""
    paths: list[str] = field(default_factory=list)
    """The files that were read."""
    spin: int | None = None
    """0 for up or 1 for down, if the file holds one channel of two."""
    spin_doubt: str | None = None
    """A warning for a run that puts two electrons in a state, if the file hints at one."""
    spin_source: str | None = None
    """The file that tells how many electrons a state holds, if there is one."""
    spinor_order: str | None = None
    """How this file's program orders spinors, as in `Structure`, whether it has them or not."""
    may_be_spinors: bool = False
    """Whether S has the last word: a basis of spinors has each of its elements twice."""
    name: str = ""
    """The path as it was given."""
    kpoint: tuple[float, ...] | None = None
    """The k at which `channels` were taken from the cells, if one was asked for."""
    is_edited: bool = False
    """Whether the caller has changed the values since they were read."""
    blocks: np.ndarray | None = field(default=None, repr=False)
    """Which blocks M(R) stores: see `blocks.block_table`."""

    @property
    def n(self) -> int:
        return int((self.channels or self.periodic)[0].shape[0])

    @property
    def comes_with_overlap(self) -> bool:
        return bool(
            self.has_overlap or self.needs_overlap or self.holds_overlap or self.overlap_path
        )

    @property
    def is_own_overlap(self) -> bool:
        """Whether this is the very file in which its program keeps S."""
        other = self.overlap_path and split_group(self.overlap_path)[0]
        return bool(other and os.path.abspath(other) == os.path.abspath(self.paths[0]))

    def as_overlap(self) -> "MatrixFile":
        """Without what a reader says of every matrix, but holds only for a Hamiltonian."""
        needs: dict[str, Any] = {"has_overlap": False, "needs_overlap": False, "overlap_path": None}
        return replace(self, units=None, electrons=None, **needs)

    def note_spinors(self, order: str, told_by: str) -> None:
        self.spin_degeneracy, self.spin_source = 1, told_by
        self.structure = replace(self.structure, spinors=order)

    def note_one_spin(self, name: str, spin: int, told_by: str = "its name") -> None:
        """Record that a hint from outside the file makes this one spin of two."""
        if self.spin is None:
            self.spin = spin
            self.spin_doubt = (
                f"By {told_by}, {name} is spin {('up', 'down')[spin]} of two channels, but a state "
                "was given two electrons. Give --hamiltonian once for each spin, or "
                "--spin-degeneracy 1 for this one alone."
            )
