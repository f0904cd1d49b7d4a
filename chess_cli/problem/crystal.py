"""H(R) and S(R) with the k-points to take them at. Plain matrices are a crystal of one cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..errors import InputError
from ..formats.cells import check_cells, made_hermitian
from ..hermitian import as_share
from ..kpoints import Mesh, point_text
from ..parallel.communicator import Communicator
from ..parallel.copies import refuse_unequal_copies
from ..periodic import GAMMA, PeriodicMatrix
from ..runtime.run import Run
from .inputs import Inputs, accept
from .time_reversal import SpinorReversal, spinor_reversal

AT_GAMMA = "H is that of a crystal, and was taken at Gamma alone. Give --kmesh or --kpoint."
_WHOLE_STEP = (
    "A whole number in --kshift moves nothing, since it counts steps of the mesh. For half a step, "
    "which Quantum ESPRESSO writes as 1, give 0.5."
)


@dataclass(frozen=True)
class Crystal:
    #: One for each spin. Plain matrices are this rank's shares until they are `gathered`.
    hamiltonians: list[PeriodicMatrix]
    overlap: PeriodicMatrix | None
    #: Whether the user gave M(R).
    periodic: bool
    #: Whether each rank holds only its own columns.
    in_shares: bool = False

    @property
    def n(self) -> int:
        return self.hamiltonians[0].n

    @property
    def spins(self) -> int:
        return len(self.hamiltonians)

    @property
    def matrices(self) -> list[PeriodicMatrix]:
        return self.hamiltonians + ([] if self.overlap is None else [self.overlap])

    @property
    def is_real(self) -> bool:
        """If H(R) and S(R) are real, the states at -k are the conjugates of those at k."""
        return all(matrix.is_real for matrix in self.matrices)

    @cached_property
    def spinor_reversal(self) -> SpinorReversal | None:
        """Time reversal may hold for complex matrices too, as with spin-orbit coupling."""
        return spinor_reversal(self.matrices) if self.periodic and not self.is_real else None

    @property
    def is_reversible(self) -> bool:
        return self.is_real or self.spinor_reversal is not None

    @cached_property
    def norms(self) -> np.ndarray:
        """The diagonal of S(R = 0)."""
        if self.overlap is None:
            return np.ones(self.n)
        return np.abs(self.overlap.in_cell((0, 0, 0)).diagonal())

    def is_complex_at(self, points: np.ndarray) -> bool:
        return not self.is_real or (self.periodic and bool((2 * points % 1).any()))

    def nnz_at(self, point: np.ndarray, comm: Communicator) -> int:
        """Collective. The entries of the first spin's H(k)."""
        h = self.hamiltonians[0]
        return comm.sum(len(h.values)) if self.in_shares else self.at(point)[0][0].nnz

    def at(self, point: np.ndarray) -> tuple[list[csc_array], csc_array | None]:
        """H(k) for each spin, and S(k)."""
        taken = [m.at(point) if len(m.cells) > 1 else m.stacked for m in self.matrices]
        return taken[: self.spins], None if self.overlap is None else taken[-1]

    def overlap_at(self, point: np.ndarray, comm: Communicator) -> csc_array:
        """Collective. S(k), whole on every rank."""
        assert self.overlap is not None
        if self.in_shares:
            return _gathered(self.overlap.stacked, comm)
        return self.overlap.at(point) if self.periodic else self.overlap.stacked

    def place(self, point: np.ndarray) -> str:
        """The words that name a k-point in a message. A molecule has none."""
        return f" at k = {point_text(point)}" if self.periodic else ""

    def gathered(self, comm: Communicator, everywhere: bool = True) -> "Crystal":
        """Collective. Whole on every rank; or on the first, which solves a single k-point."""
        if not self.in_shares:
            return self
        whole = [one_cell(_gathered(matrix.stacked, comm, everywhere)) for matrix in self.matrices]
        return Crystal(whole[: self.spins], None if self.overlap is None else whole[-1], False)

    def mesh(self, run: Run, kpoint: Any, kmesh: Any, kshift: Any = None) -> Mesh:
        if kpoint is not None and kmesh is not None:
            raise InputError("--kpoint and --kmesh exclude each other. Give only one.")
        if kmesh is not None:
            mesh = Mesh.regular(kmesh, kshift, self.is_reversible)
        elif kshift is None:
            mesh = Mesh.single(kpoint)
        else:
            raise InputError("--kshift moves a mesh. Give --kmesh too, or leave out --kshift.")
        if any(steps and steps.is_integer() for steps in mesh.shift):
            run.warn(_WHOLE_STEP)
        self.check_points(run, mesh.points, "--kpoint" if kmesh is None else "--kmesh")
        if kpoint is None and kmesh is None and len(self.hamiltonians[0].cells) > 1:
            run.warn(AT_GAMMA)
        return mesh

    def check_points(self, run: Run, points: np.ndarray, option: str) -> None:
        if not (points % 1).any():
            return
        if not self.periodic:
            raise no_cells(option)
        if all(len(matrix.cells) == 1 for matrix in self.matrices):
            run.warn(
                "H has a single cell, and so is the same at every k. If it comes from a "
                "calculation at Gamma alone, it holds for no other k."
            )


def no_cells(option: str) -> InputError:
    return InputError(
        f"H is one matrix, and has no k-point but Gamma. For {option}, give the cells of H(R), as "
        "read_matrix(path, details=True).periodic has them, or a mapping from each R to H(R)."
    )


def accepted_at(
    run: Run, crystal: Crystal, point: np.ndarray, spins: Sequence[int] | None = None
) -> Inputs:
    """Collective. H(k) and S(k) as checked `Inputs`, with all spins unless some are named."""
    hamiltonians, s = crystal.at(point)
    return accept(run, hamiltonians if spins is None else [hamiltonians[i] for i in spins], s)


def is_periodic(matrix: Any) -> bool:
    """Whether this is M(R), or a pair of them."""
    first = matrix[0] if isinstance(matrix, list | tuple) and matrix else matrix
    return isinstance(first, PeriodicMatrix) or (
        isinstance(first, Mapping) and not hasattr(first, "shape")
    )


def accept_crystal(run: Run, hamiltonian: Any, overlap: Any) -> Crystal:
    """Collective. The Hermitian matrices that the user meant, or an error that says why not."""
    if overlap is not None and is_periodic(overlap) != is_periodic(hamiltonian):
        raise InputError("Only one of H and S has cells. Give both as M(R), or both at one k.")
    if not is_periodic(hamiltonian):
        inputs = accept(run, hamiltonian, overlap)
        s = one_cell(inputs.overlaps[0]) if inputs.overlaps else None
        return Crystal(list(map(one_cell, inputs.channels)), s, False, run.comm.size > 1)
    channels = list(hamiltonian) if isinstance(hamiltonian, list | tuple) else [hamiltonian]
    if len(channels) > 2:
        raise InputError(f"There are {len(channels)} spin channels. Give one or two.")
    if isinstance(overlap, list | tuple):
        if len(overlap) > 1:
            raise InputError("The overlap has two spin channels. Give one overlap.")
        (overlap,) = overlap
    with run.timed("input"):
        s = None if overlap is None else _periodic(run, overlap, "S")
        crystal = Crystal([_periodic(run, h, "H") for h in channels], s, True)
    if len(sizes := sorted({matrix.n for matrix in crystal.matrices})) > 1:
        raise InputError(
            f"H and S have matrices of n = {sizes[0]} and of n = {sizes[-1]}. "
            "Give matrices of one system in one basis."
        )
    run.n = crystal.n
    return crystal


def _periodic(run: Run, matrix: Any, name: str) -> PeriodicMatrix:
    if not isinstance(matrix, PeriodicMatrix):
        matrix = _from_mapping(matrix, name)
    warnings: list[str] = []
    hermitian = made_hermitian(name, matrix, warnings)
    for warning in warnings:
        run.warn(warning)
    if run.comm.size > 1:  # A point of no symmetry has a part of every cell.
        refuse_unequal_copies(hermitian.at((0.137, 0.291, 0.419)), name, run.comm)
    return hermitian


def _from_mapping(by_cell: Any, name: str) -> PeriodicMatrix:
    try:
        cells = np.array(list(by_cell.keys()))
    except (AttributeError, ValueError):
        cells = np.empty(0)
    if cells.shape[1:] != (3,) or cells.dtype.kind not in "iu":
        raise InputError(f"{name} must map each cell R, as three integers, to the matrix M(R).")
    check_cells(name, cells)
    matrices = [as_share(matrix, f"{name}{cell}") for cell, matrix in by_cell.items()]
    if len({matrix.shape for matrix in matrices}) > 1:
        raise InputError(f"The cells of {name} differ in size. Give each as an n x n matrix.")
    return PeriodicMatrix.from_cells(cells, matrices)


def one_cell(matrix: csc_array) -> PeriodicMatrix:
    return PeriodicMatrix(np.array([GAMMA], int), matrix)


def _gathered(share: csc_array, comm: Communicator, everywhere: bool = True) -> csc_array:
    arrays = share.data, share.indices, share.indptr
    parts = comm.exchange(dict.fromkeys(range(comm.size if everywhere else 1), arrays)).values()
    shares = (csc_array(tuple(part), shape=share.shape) for part in parts)
    return sum(shares, csc_array(share.shape, dtype=share.dtype))
