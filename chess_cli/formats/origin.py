"""What a matrix from `read_matrix` remembers of its file, for the solvers and for writing."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.periodic import PeriodicMatrix

# SciPy's arrays take an attribute of ours, and leave it behind in whatever is computed from them.
_ATTRIBUTE = "chess_origin"


@dataclass(frozen=True)
class Origin:
    file: MatrixFile
    """All that was read, but the matrices."""
    spin: int
    spins: int
    """This matrix is that channel, of so many in the file."""
    checksum: int

    def is_unchanged(self, matrix: Any) -> bool:
        """Values that were changed after reading may be in other units."""
        return _checksum(matrix) == self.checksum

    def hand_on(self, matrix: PeriodicMatrix, at_kpoint: Any, kpoint: Any) -> None:
        """Let M(k) remember the file of its M(R)."""
        file = replace(self.file, kpoint=tuple(np.ravel(kpoint).tolist()))
        checksum = _checksum(at_kpoint) if self.is_unchanged(matrix) else -1
        setattr(at_kpoint, _ATTRIBUTE, replace(self, file=file, checksum=checksum))

    def of_supercell(self, matrix: PeriodicMatrix, larger: PeriodicMatrix) -> "Origin":
        """A supercell has more electrons, and the S beside the file does not fit it."""
        file, copies = self.file, larger.n // matrix.n
        file = replace(
            file,
            electrons=file.electrons and file.electrons * copies,
            has_overlap=file.comes_with_overlap,
            holds_overlap=False,
            overlap_path=None,
            structure=larger.structure,
            blocks=None,
        )
        checksum = _checksum(larger) if self.is_unchanged(matrix) else -1
        return replace(self, file=file, checksum=checksum)


def origin_of(matrix: Any) -> Origin | None:
    if isinstance(matrix, PeriodicMatrix):
        return cast(Origin | None, matrix.origin)
    return getattr(matrix, _ATTRIBUTE, None)


def attach_origins(found: MatrixFile, at_kpoint: Sequence[str]) -> None:
    """`at_kpoint` are the warnings that hold for M(k), but not for the cells."""
    bare = replace(found, channels=[], periodic=[], notes=[])
    # The caller may change the working folder before solving.
    bare.paths = list(map(os.path.abspath, found.paths))
    bare.overlap_path = found.overlap_path and os.path.abspath(found.overlap_path)
    for spin, matrix in enumerate(found.channels):
        setattr(matrix, _ATTRIBUTE, Origin(bare, spin, len(found.channels), _checksum(matrix)))
    warnings = [warning for warning in found.warnings if warning not in at_kpoint]
    bare, spins = replace(bare, warnings=warnings, kpoint=None), len(found.periodic)
    found.periodic = [
        replace(matrix, origin=Origin(bare, spin, spins, _checksum(matrix)))
        for spin, matrix in enumerate(found.periodic)
    ]


def carried_labels(channels: Sequence[Any], **given: Any) -> dict[str, Any]:
    """The labels to write with these matrices: those given, and else those of their file."""
    origin = origin_of(channels[0]) if channels else None
    if origin is None:
        return given
    file = origin.file.as_overlap() if origin.file.is_own_overlap else origin.file
    carried = {
        "electrons": file.electrons if origin.spins == len(channels) else None,
        "units": file.units if origin.is_unchanged(channels[0]) else None,
        "spin_degeneracy": file.spin_degeneracy,
        "has_overlap": file.comes_with_overlap,
    }
    return carried | {key: value for key, value in given.items() if value is not None}


def _checksum(matrix: Any) -> int:
    values = matrix.values if isinstance(matrix, PeriodicMatrix) else matrix.data
    return zlib.crc32(np.ascontiguousarray(values).data)
