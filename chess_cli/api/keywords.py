"""The types of the public functions' arguments."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
import scipy.sparse

from ..formats.matrix_file import MatrixFile
from ..periodic import PeriodicMatrix
from ..results import Result

Array: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix | np.ndarray
#: One matrix, or a pair of them for two spin channels.
Channels: TypeAlias = Array | Sequence[Array]
#: M(R) of a crystal, also as a mapping from each cell R to its matrix.
Cells: TypeAlias = PeriodicMatrix | Mapping[tuple[int, int, int], Array]
#: A path, or the record that `read_matrix` gives with `details`.
File: TypeAlias = str | os.PathLike[str] | MatrixFile
#: Plain matrices, those of a crystal, or their files.
Matrices: TypeAlias = Channels | Cells | File | Sequence[Cells | File]
#: Fractions of the reciprocal lattice vectors, and counts along them.
KPoint: TypeAlias = Sequence[float] | np.ndarray
KMesh: TypeAlias = Sequence[int] | np.ndarray
#: A file, typed corners, or rows of k-points.
Path: TypeAlias = str | os.PathLike[str] | Sequence[KPoint] | np.ndarray
#: Texts as for --project, or labels with such a text or with basis functions.
Groups: TypeAlias = str | Sequence[str] | Mapping[str, str | Iterable[int]]


class Keywords(TypedDict, total=False):
    """Those that every solver takes. `Solver` describes them."""

    tolerance: float | None
    method: str
    units: str | None
    bounds: tuple[float, float] | None
    restart: Result | Mapping[str, Any] | None
    verify: bool
    threads: int | None
    checkpoint: str | os.PathLike[str] | None
    dry_run: bool
    comm: Any
    distributed: bool
    progress: Callable[[str, float], None] | None
