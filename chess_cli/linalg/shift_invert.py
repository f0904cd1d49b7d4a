"""Levels of H c = e S c near a shift, from a factor of H - shift S, and bounds on their errors.

The operator T = (H - shift S)^-1 S has the eigenvalues 1 / (e - shift), so the levels nearest the
shift are the ends of its spectrum, which Lanczos finds first (Ericsson and Ruhe, Math. Comp. 35,
1251 (1980); in blocks and with counts by inertia: Grimes, Lewis and Simon, SIAM J. Matrix Anal.
Appl. 15, 228 (1994)).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .vectors import Action

#: Takes a block, and an energy for each of its columns.
ShiftedSolve = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A block that loses no more than this factor in being orthogonalised needs no further pass.
_CANCELLATION = 30.0
_MOST_PASSES = 5
# Energies that differ by less than this part of their distance from the shift may be copies.
_COPIES = 1e-2
# Lanczos steps that find the largest eigenvalue of S, or of its inverse, to about a tenth.
_FEW_STEPS = 6


@dataclass(frozen=True)
class Krylov:
    """An S-orthonormal basis V, and the operator T in it: T V = V projected + (next block) tail."""

    basis: np.ndarray
    #: S V
    weighted: np.ndarray
    projected: np.ndarray
    tail: np.ndarray
    block: int

    def ritz(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """T's Ritz values, the lengths of their residuals, and their vectors' coefficients."""
        values, rotation = np.linalg.eigh(self.projected, "U")
        residuals = self.tail @ rotation[len(rotation) - self.tail.shape[1] :]
        return values.astype(float), np.linalg.norm(residuals, axis=0).astype(float), rotation

    def weights(self, rotation: np.ndarray) -> np.ndarray:
        """The states that each Ritz value stands for, if the start had the covariance S^-1."""
        shares = np.mean(np.abs(rotation[: self.block]) ** 2, axis=0)
        return np.asarray(len(self.basis) * shares, float)


def block_lanczos(
    operator: Callable[[np.ndarray, np.ndarray], np.ndarray],
    overlap: Action,
    start: np.ndarray,
    steps: int,
    locked: np.ndarray | None = None,
) -> Iterator[Krylov]:
    """V_k+1 B_k = T V_k - V (V^H S T V_k), for a T that is Hermitian in the product u^H S v.

    `operator` is given V_k and S V_k. Every block is orthogonalised against all before it, and
    against the `locked` vectors, which are S-orthonormal.
    """
    (n, block), first = start.shape, 0 if locked is None else locked.shape[1]
    most = min(first + block * (steps + 1), n)
    basis, weighted = (np.empty((n, most), start.dtype, order="F") for _ in range(2))
    if first:
        basis[:, :first] = locked
        weighted[:, :first] = overlap(basis[:, :first])
    projected = np.zeros((most, most), start.dtype)
    low, high, image = first, first, start
    for step in range(steps + 1):
        new = slice(high, min(high + block, most))
        projected[:high, low:high] = gram(weighted[:, :high], image)[:, : high - low]
        rest = image - basis[:, :high] @ projected[:high, low:high] if step else image
        if high < most:
            pair = _orthonormal(rest, basis[:, :high], weighted[:, :high], overlap, new.stop - high)
            basis[:, new], weighted[:, new] = pair
        if step:
            own = slice(first, high)
            tail = gram(weighted[:, new], rest)
            yield Krylov(basis[:, own], weighted[:, own], projected[own, own], tail, block)
        if high == most or step == steps:
            return
        low, high = new.start, new.stop
        image = operator(basis[:, new], weighted[:, new]).astype(start.dtype, copy=False)


def largest_eigenvalue(action: Action, start: np.ndarray) -> float:
    """An estimate from below, for a positive definite matrix."""
    *_, krylov = block_lanczos(lambda x, _: action(x), lambda x: x, start, _FEW_STEPS)
    return float(krylov.ritz()[0][-1])


def gram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first^H second. Only the second, which is the narrower, is copied."""
    return np.asarray(first.T @ second.conj()).conj()


def _orthonormal(
    block: np.ndarray, basis: np.ndarray, weighted: np.ndarray, overlap: Action, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` S-orthonormal vectors X outside of the basis that span the block, and S X.

    Where the block has too few directions, random ones take their place.
    """
    precision, rng = np.finfo(block.dtype), np.random.default_rng(basis.shape[1])
    block = block / (np.abs(block).max(axis=0) + precision.tiny)
    for _ in range(_MOST_PASSES):
        inside = gram(weighted, block)
        block = block - basis @ inside
        image = overlap(block).astype(block.dtype, copy=False)
        products = gram(block, image)
        before = float((products.diagonal().real + np.linalg.norm(inside, axis=0) ** 2).max())
        squares, directions = (part[..., -count:] for part in np.linalg.eigh(products))
        lost = squares <= max(precision.eps * squares[-1], precision.eps**2 * before)
        change = directions / np.sqrt(np.where(lost, 1, squares))
        block = block @ change
        if squares[0] * _CANCELLATION**2 > before:
            break
        block[:, lost] = rng.standard_normal((len(block), lost.sum()))
    return block, image @ change


def shifted_solver(
    solve: Action,
    shift: float,
    weighted: np.ndarray,
    rotation: np.ndarray,
    energies: np.ndarray,
    uncertainties: np.ndarray,
) -> ShiftedSolve:
    """About (H - e S)^-1 for an e near the shift, from M^-1 = (H - shift S)^-1 and Ritz pairs.

    (H - e S)^-1 = M^-1 + (e - shift) M^-1 (sum_j S y_j y_j^H S (e_j - shift) / (e_j - e)) M^-1

    The S y_j are `weighted @ rotation`. Those that cannot be told from e are left out.
    """

    def apply(block: np.ndarray, values: np.ndarray) -> np.ndarray:
        size, apart = np.abs(block).max() or 1.0, energies[:, None] - values
        clear = np.abs(apart) > 2 * uncertainties[:, None] + _COPIES * np.abs(values - shift)
        gains = clear * (values - shift) * (energies[:, None] - shift) / np.where(clear, apart, 1)
        first = solve(block / size)
        mixed = rotation @ (gains * gram(rotation, gram(weighted, first)))
        return size * (first.astype(block.dtype) + solve(weighted @ mixed.astype(weighted.dtype)))

    return apply


def enclosures(
    values: np.ndarray, squares: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds on m levels that are known to be all between `low` and `high`.

    With m Ritz values E in there, D = E - low and `squares` G = R^H S^-1 R of their residuals, the
    k-th level above `low` is at most the k-th eigenvalue of E + D^-1/2 G D^-1/2 (Lehmann, Z. Angew.
    Math. Mech. 29, 341 (1949)). The same holds downwards from `high`.
    """

    def bounds(distances: np.ndarray, sign: int) -> np.ndarray:
        roots = distances**-0.5
        return np.linalg.eigvalsh(np.diag(values) + sign * roots[:, None] * squares * roots)

    if not low < values[0] <= values[-1] < high:
        return np.full(len(values), -math.inf), np.full(len(values), math.inf)
    return bounds(high - values, -1), bounds(values - low, 1)
