"""A spectrum as weights at nodes, in total and on groups of basis functions, from vectors.

    Tr g(A) = sum over probes v of v^T g(A) v

A probe has random signs on every `colours`-th row, and a set of probes covers each row once. It
errs only by the elements that join rows of one colour, which the engine's order keeps far apart.
With a colour for each row, the trace is exact.

Mulliken's part on a basis function is the diagonal of Z g(A) Z^T S, and so the sum over probes of
(Z g(A) v) (S Z v) in its row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.sparse

from ..chebyshev.series import Interval
from ..chebyshev.spectrum import Spectrum
from ..engine.eigen import tridiagonal_eigenpairs
from ..engine.interface import Operator
from ..engine.layout import Layout
from ..linalg.lanczos import Lanczos
from ..linalg.vectors import Action, polynomials

#: Nodes, and [node, curve]: the weights of the total, and then of each group.
Rule = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Mulliken:
    z: Action
    times_overlap: Action
    #: A row for each group, with ones at this rank's rows of its functions.
    groups: scipy.sparse.csr_array


def probes(layout: Layout, colours: int, numbers: range, seed: tuple[int, int]) -> np.ndarray:
    """Probe j has colour j % colours, in set j // colours."""
    sets, colour = np.divmod(numbers, colours)
    block = (layout.rows[:, None] // layout.unit % colours == colour).astype(float)
    if colours * layout.unit >= layout.n:  # A complex function's two rows give the same.
        return block * (layout.rows[:, None] % layout.unit == 0)
    for number in np.unique(sets):
        signs = np.where(
            layout.random_vectors(1, (seed[0] << 32) + seed[1] + int(number)) < 0, -1, 1
        )
        block[:, sets == number] *= signs / math.sqrt(layout.unit)
    return block


class GaussRules:
    """The rules of a block of probes, from Lanczos recurrences that can be taken further.

    m steps hold the Chebyshev moments up to degree 2m, as m of Chebyshev's own would, but need no
    bounds, and spend few steps on a far outlier. The parts on groups are exact up to degree m.
    """

    def __init__(self, a: Operator, block: np.ndarray, mulliken: Mulliken | None) -> None:
        self._comm, self._mulliken = a.layout.comm, mulliken
        self._norms = np.sqrt(a.layout.dots(block, block))
        self._lanczos, self._parts = Lanczos(a, start=block), list[np.ndarray]()
        if mulliken:
            self._left = mulliken.times_overlap(mulliken.z(block))

    def after(self, steps: int, count: int | None = None) -> Iterator[Rule]:
        """Collective. For each of the first `count` probes."""
        lanczos, mulliken = self._lanczos, self._mulliken
        while mulliken and lanczos.steps < steps and not lanczos.exhausted:
            by_row = self._left * mulliken.z(lanczos.vectors)
            self._parts.append(self._comm.sum(mulliken.groups @ by_row))
            lanczos.extend(lanczos.steps + 1)
        found = lanczos.extend(steps)
        return (
            self._rule(found.alphas[v], found.betas[v], v) for v in range(len(self._norms))[:count]
        )

    def _rule(self, alphas: np.ndarray, betas: np.ndarray, v: int) -> Rule:
        size = int(np.append(betas[:-1], 0).argmin()) + 1  # A recurrence may have ended early.
        nodes, u = tridiagonal_eigenpairs(alphas[:size], betas[: size - 1])
        first = self._norms[v] * u[0]
        parts = [u.T @ np.array([step[:, v] for step in self._parts[:size]])] if self._parts else []
        return nodes, first[:, None] * np.column_stack((first, *parts))


def strided_moments(
    a: Operator,
    stride: Operator,
    m: int,
    bounds: Interval,
    degree: int,
    block: np.ndarray,
    mulliken: Mulliken | None,
) -> np.ndarray:
    """[k, curve] for T_k, where `stride` is T_m, from 2 sqrt(degree) products if m^2 is the degree.

    T_(jm + i) = 2 T_j(T_m) T_i - T_(jm - i)
    """
    z, s = (mulliken.z, mulliken.times_overlap) if mulliken else (np.copy, np.asarray)
    steps = islice(polynomials(a, bounds, block), m + 1)
    right = np.stack([s(z(each).copy()) for each in steps], axis=1)
    moments: list[np.ndarray] = []
    for left in islice(polynomials(stride, Interval(-1, 1), block), math.ceil(degree / m)):
        by_row = (right @ z(left)[:, :, None])[:, :, 0]
        dots = np.vstack((by_row.sum(axis=0), *([mulliken.groups @ by_row] if mulliken else []))).T
        moments += list(2 * dots[1:] - moments[-2 : -m - 2 : -1] if moments else dots)
    return np.asarray(a.layout.comm.sum(np.array(moments)))


def rule_from_moments(moments: np.ndarray, bounds: Interval) -> Rule:
    spectra = [Spectrum.from_moments(column, bounds) for column in moments.T]
    return spectra[0].energies, np.column_stack([spectrum.weights for spectrum in spectra])
