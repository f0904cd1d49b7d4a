"""Check the M(R) that a file holds, and take it to a k-point or to every rank."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from chess_cli.errors import InputError
from chess_cli.formats.limits import MAX_DIMENSION, check_memory
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.kpoints import THREE_FRACTIONS, fractions
from chess_cli.parallel.communicator import Communicator
from chess_cli.periodic import PeriodicMatrix, on_one_periodic_pattern

# Asymmetry below this share of the largest element is the rounding of single precision or of
# printed digits, and changes no conclusion.
_SILENT = 1e-6
# Learned Hamiltonians are Hermitian to some meV, against hoppings of several eV. At a twentieth of
# the largest hopping, blocks are misplaced. On-site energies are no measure of that, since they
# depend on the zero of energy, but noise of a thousandth of them always passes.
_LIMIT, _NOISE = 0.05, 1e-3
# Noise does not make an element exactly zero. One whose mirror is zero was listed in one direction
# only, unless it is so small that its mirror may have been cut off or rounded away.
_LONE_LIMIT, _LONE_NOISE = 1e-3, 1e-5
# Without spin-orbit coupling, well localised functions are real but for this share of the largest
# element.
_NEARLY_REAL = 1e-3
# No basis function or Wannier function reaches across this many cells.
FARTHEST_CELL = 10_000
AT_GAMMA = (
    "{} is periodic, and this is its matrix at Gamma alone, whose levels and gap are not those of "
    "the crystal. Choose --kpoint, or --kmesh where the command has it."
)


class NotHermitian(InputError):
    """M(R) is far from M(-R)^H. The sum over the cells may still be Hermitian."""


def check_cells(name: str, cells: np.ndarray) -> None:
    if cells.size and (cells.min() < -FARTHEST_CELL or cells.max() > FARTHEST_CELL):
        raise InputError(
            f"{name}: it names a cell over {FARTHEST_CELL:,} lattice vectors away. The file is "
            "damaged: copy or write it again."
        )


def made_hermitian(name: str, matrix: PeriodicMatrix, warnings: list[str]) -> PeriodicMatrix:
    """(M(R) + M(-R)^H) / 2, with a warning if that changes M, and an error if it does so much."""
    padded, mirror = on_one_periodic_pattern([matrix, matrix.adjoint()])
    values, mirrored = padded.values, mirror.values
    if not np.array_equal(values, mirrored):
        _, rows, columns = padded.entries()
        for side, absent in (("lower", rows < columns), ("upper", rows > columns)):
            if mirrored[absent].any() and not values[absent].any():
                warnings.append(
                    f"{name} holds only the {side} triangle of each cell; the other was filled "
                    "in as M(-R)^H."
                )
                values = np.where(absent, mirrored, values)
                padded = padded.with_values(values)
                mirrored = np.where(rows == columns, mirrored, values)
                break
    return averaged(name, padded, mirrored, warnings)


def averaged(
    name: str, matrix: PeriodicMatrix, mirror: np.ndarray, warnings: list[str]
) -> PeriodicMatrix:
    """As `made_hermitian`, given the values of M(-R)^H on the matrix's own pattern."""
    with np.errstate(all="ignore"):
        finite = np.isfinite(matrix.values.sum())
    for entry in [] if finite else np.flatnonzero(~np.isfinite(matrix.values))[:1]:
        raise InputError(
            f"{name}: {_place(matrix, entry)} is {matrix.values[entry]}. Every element must be "
            "finite: check the calculation that made the matrix."
        )
    if np.array_equal(matrix.values, mirror):
        return matrix
    with np.errstate(over="ignore"):
        entry = int(np.abs(matrix.values - mirror).argmax())
        difference, scale = abs(matrix.values[entry] - mirror[entry]), np.abs(matrix.values).max()
    if difference > _LONE_NOISE * scale:
        _refuse_faults(name, matrix, mirror, scale)
    if difference > _SILENT * scale:
        warnings.append(
            f"{name} is Hermitian only to {difference:.1e}; it was symmetrised as "
            "(M(R) + M(-R)^H)/2."
        )
    mean = 0.5 * matrix.values
    mean += 0.5 * mirror
    return matrix.with_values(mean)


def _refuse_faults(name: str, matrix: PeriodicMatrix, mirror: np.ndarray, scale: float) -> None:
    """Refuse an element that differs from its mirror by more than noise can."""
    count, stacked = len(matrix.cells), matrix.stacked
    # The home cell is the middle one, so this is where each column has its on-site energy.
    on_site = np.arange(matrix.n, dtype=stacked.indices.dtype) * count + count // 2
    sizes = np.abs(matrix.values)
    hopping = sizes.max(initial=0, where=stacked.indices != on_site.repeat(np.diff(stacked.indptr)))
    faults = (mirror == 0) & (sizes > max(_LONE_LIMIT * hopping, _LONE_NOISE * scale))
    remedy = "List each hopping in both directions: (R, i, j) and its conjugate at (-R, j, i)."
    if not faults.any():
        with np.errstate(over="ignore"):
            sizes = np.abs(matrix.values - mirror)
        faults = sizes > max(_LIMIT * hopping, _NOISE * scale)
        remedy = "Check that it is the right matrix and is complete."
    if faults.any():
        entry = np.where(faults, sizes, 0).argmax()
        raise NotHermitian(
            f"{name} is not Hermitian: {_place(matrix, entry)} is {matrix.values[entry]:.6g}, but "
            f"its mirror in the opposite cell is {np.conj(mirror[entry]):.6g}. {remedy}"
        )


def _place(matrix: PeriodicMatrix, entry: Any) -> str:
    cell, row, column = (int(index[entry]) for index in matrix.entries())
    where = tuple(matrix.cells[cell].tolist())
    return f"element ({row + 1}, {column + 1}), counted from 1, of the cell {where}"


def doubt_spin(found: MatrixFile, name: str, reason: str) -> None:
    """Record that a tight-binding model may be of spinors, if it is complex and n is even."""
    values = found.periodic[0].values
    real, imaginary = (np.abs(part).max(initial=0) for part in (values.real, values.imag))
    if found.n % 2 == 0 and imaginary > _NEARLY_REAL * real:
        found.spin_doubt = (
            f"{name} is complex, as spinors are, but {reason}. A state was given two electrons; "
            "for spinors, give --spin-degeneracy 1."
        )


def supercell(name: str, matrix: PeriodicMatrix, shape: tuple[int, ...]) -> PeriodicMatrix:
    """`matrix.supercell(shape)`, or an error if that cannot fit."""
    copies = math.prod(shape)
    if copies * matrix.n > MAX_DIMENSION:
        raise InputError(
            f"This supercell of {name} has {copies * matrix.n:,} rows, past the limit of "
            f"{MAX_DIMENSION:,}. Choose a smaller one."
        )
    # The values, and while it is written, four indices for each.
    needed = copies * (len(matrix.values) * (matrix.dtype.itemsize + 16) + 100 * len(matrix.cells))
    check_memory(f"The supercell of {name}", needed, "it", "Choose a smaller one.")
    return matrix.supercell(shape)


def checked_kpoint(kpoint: Any) -> np.ndarray:
    k = fractions(kpoint)
    if k.shape != (3,):
        raise InputError(f"The k-point is {kpoint!r}. {THREE_FRACTIONS}")
    return k


def is_gamma(kpoint: Any) -> bool:
    return kpoint is None or not np.any(np.asarray(kpoint) % 1)


def no_cells(name: str, wanted: str) -> InputError:
    return InputError(
        f"{name} holds one matrix and not the cells of H(R), so it has no {wanted}. Give the "
        "program's real-space output."
    )


def copied_to_all(found: MatrixFile | None, comm: Communicator) -> MatrixFile:
    """Rank 0's whole file on every rank. Collective."""
    if comm.size == 1:
        assert found is not None
        return found
    bare: Any = None
    outgoing = {}
    if found is not None:
        matrices = [*found.channels, *(matrix.stacked for matrix in found.periodic)]
        arrays = [array for m in matrices for array in (m.data, m.indices, m.indptr)]
        outgoing = dict.fromkeys(range(comm.size), arrays)
        cells = [matrix.cells for matrix in found.periodic]
        bare = replace(found, channels=[], periodic=[]), [m.shape for m in matrices], cells
    arrays = comm.exchange(outgoing)[0]
    copy, shapes, cells = comm.broadcast(bare)
    matrices = [
        csc_array(tuple(arrays[3 * k : 3 * k + 3]), shape) for k, shape in enumerate(shapes)
    ]
    split = len(matrices) - len(cells)
    pairs = zip(cells, matrices[split:], strict=True)
    periodic = [PeriodicMatrix(*pair, copy.structure) for pair in pairs]
    return replace(copy, channels=matrices[:split], periodic=periodic)
