"""Exact Chebyshev moments of the orthonormal H, and sums of narrow functions over them."""

import numpy as np
import scipy.sparse

from ...chebyshev.series import Function, Interval
from ...chebyshev.spectrum import Spectrum
from ...errors import ToleranceError
from ..expansion import expand
from ..run import Run
from .orthonormal import Orthonormal

# Beyond this many widths, a Gaussian and the tail of erf are zero to rounding.
REACH = 6.0
# From this degree on the polynomials are full, and strides save most of the products.
_FULL_DEGREE = 100
# Strides pay only if a rank can store dozens of matrices, here of up to 250 MB each.
_MOST_ELEMENTS = 1e8
# Keeps temporary arrays small.
_ENERGIES_AT_ONCE = 256


def in_strides(run: Run, degree: float) -> bool:
    """Whether to store full polynomials for Liang's summation, rather than go column by column."""
    fits = run.algebra.layout.n**2 <= _MOST_ELEMENTS * run.comm.size
    return run.algebra.name == "dense" or (degree >= _FULL_DEGREE and fits)


def exact_moments(basis: Orthonormal, spin: int, bounds: Interval, degree: int) -> np.ndarray:
    """Tr T_k, in which each of the user's states counts once."""
    run, pencil = basis.run, basis.pencil

    def compute() -> np.ndarray:
        expansion = expand(run.algebra, basis.matrices[spin], bounds, fill=in_strides(run, degree))
        return expansion.moments(degree, basis.floor)[: degree + 1]

    name = f"Moments to degree {degree}" + (f", spin {spin + 1}" if pencil.spins > 1 else "")
    with run.timed("moments"), run.stage(name, degree):
        moments = np.array(run.remember(f"{name}, {basis.floor:g}", compute))
    require_bounded(moments)
    return moments / pencil.space.unit


def require_bounded(moments: np.ndarray) -> None:
    """|T_k| <= 1 inside the bounds, and it grows without limit for any state outside."""
    if not np.abs(moments).max() <= 1.01 * moments[0]:
        raise ToleranceError(
            "The Chebyshev moments grow, so a state lies outside of the bounds that were found. "
            "Use --method lapack, or for eigenvalues --refine."
        )


def in_pieces(energies: np.ndarray) -> list[np.ndarray]:
    return np.array_split(energies, len(energies) // _ENERGIES_AT_ONCE + 1)


class Broadening:
    """Sums over spectra whose moments are the columns of an array."""

    def __init__(self, moments: np.ndarray, bounds: Interval, width: float) -> None:
        columns = moments.reshape(len(moments), -1).T
        spectra = [Spectrum.from_moments(column, bounds) for column in columns]
        self._nodes, self._width = spectra[0].energies[::-1], width
        self._weights = np.column_stack([spectrum.weights[::-1] for spectrum in spectra])
        self._before = np.pad(np.cumsum(self._weights, axis=0), ((1, 0), (0, 0)))
        self._shape = moments.shape[1:]

    def sum(self, function: Function, energies: np.ndarray, far_below: float = 0) -> np.ndarray:
        """sum_i function((e_i - energy) / width), which is `far_below` or 0 beyond the reach."""
        sums = np.concatenate(
            [self._sum(function, piece, far_below) for piece in in_pieces(energies)]
        )
        return sums.reshape(len(energies), *self._shape)

    def _sum(self, function: Function, energies: np.ndarray, far_below: float) -> np.ndarray:
        nodes, reach = self._nodes, REACH * self._width
        first, stop = (np.searchsorted(nodes, energies + side) for side in (-reach, reach))
        counts = stop - first
        starts = np.concatenate(([0], np.cumsum(counts)))
        near = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
        values = function((nodes[near] - np.repeat(energies, counts)) / self._width)
        table = scipy.sparse.csr_array((values, near, starts), (len(energies), len(nodes)))
        return np.asarray(table @ self._weights + far_below * self._before[first])


def gaussian(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x)
