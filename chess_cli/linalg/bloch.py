"""Dense diagonalisation of H(k) c = e S(k) c for a stack of k-points at once.

    Z^H S Z = I,    (Z^H H Z) y = e y,    c = Z y

Z is the inverse of Cholesky's factor. To drop the nearly dependent directions of S it is made of
the other eigenvectors of S instead, which is Lowdin's canonical orthogonalisation.
"""

from dataclasses import dataclass

import numpy as np

from ..engine.eigen import stacked_eigenpairs

# Random mixtures of the eigenvectors, which show the residuals of all of them.
_MIXTURES = 8


@dataclass(frozen=True)
class Bases:
    #: [k, function, direction]. The columns of dropped directions are zero, and come last.
    z: np.ndarray
    dropped: np.ndarray
    #: The trace of S^-1, for functions of length 1. Rounding errors grow by this much.
    growth: np.ndarray


def adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)


def orthonormal_bases(s: np.ndarray, norms: np.ndarray, threshold: float | None) -> Bases:
    """`norms` are the squares of the functions' lengths, which a Bloch sum may all but cancel.

    Without a threshold, raises LinAlgError if an S is not positive definite.
    """
    dropped = np.zeros(len(s), int)
    if threshold is None:
        z = adjoint(_inverse_of_lower(np.linalg.cholesky(s)))
    else:
        values, vectors = stacked_eigenpairs(-s)
        kept = -values >= threshold
        z = vectors * (kept / np.sqrt(np.maximum(-values, threshold)))[:, None]
        dropped = (~kept).sum(axis=1)
    growth = np.vecdot(z, z).real @ norms
    return Bases(z, dropped, growth)


def _inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    """By halves, since NumPy's inverse makes no use of a triangle."""
    n = lower.shape[-1]
    if n <= 16:  # Below this, the calls cost more than the zeros.
        return np.linalg.inv(lower)
    top, bottom, inverse = slice(n // 2), slice(n // 2, n), np.zeros_like(lower)
    for half in (top, bottom):
        inverse[:, half, half] = _inverse_of_lower(lower[:, half, half])
    inverse[:, bottom, top] = -inverse[:, bottom, bottom] @ lower[:, bottom, top]
    inverse[:, bottom, top] = inverse[:, bottom, top] @ inverse[:, top, top]
    return inverse


def eigenpairs(
    h: np.ndarray, bases: Bases | None, vectors: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """[k, level] and [k, function, level]. A dropped direction is a level at infinity."""
    a = h if bases is None else adjoint(bases.z) @ h @ bases.z
    n = a.shape[-1]
    gone = np.arange(n) >= n - (np.zeros(len(h), int) if bases is None else bases.dropped)[:, None]
    if gone.any():  # Lifted above the spectrum, they stay apart from it.
        ceiling = 2 * np.linalg.norm(a, axis=(1, 2))
        a[:, np.arange(n), np.arange(n)] += gone * np.where(ceiling > 0, ceiling, 1)[:, None]
    values, y = stacked_eigenpairs(a) if vectors else (np.linalg.eigvalsh(a), None)
    values[gone] = np.inf
    return values, y if bases is None or y is None else bases.z @ y


def defects(
    h: np.ndarray, s: np.ndarray | None, values: np.ndarray, c: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[k, level]: about the row norms of C^H S C - I and of C^H H C - diag(e)."""
    kept = np.isfinite(values)
    mix = np.random.default_rng(0).standard_normal((c.shape[-1], _MIXTURES)) / _MIXTURES**0.5
    mix = mix * kept[..., None]
    mixed, left = c @ mix, adjoint(c)
    skew = left @ (mixed if s is None else s @ mixed) - mix
    residual = left @ (h @ mixed) - np.where(kept, values, 0)[..., None] * mix
    return np.linalg.norm(skew, axis=-1), np.linalg.norm(residual, axis=-1)


def kernels(c: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each k, the sum over levels of weight c c^H."""
    counts = np.abs(weights) > np.finfo(float).eps * np.abs(weights).max()
    used = c[..., : np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1]
    return (used * weights[:, None, : used.shape[-1]]) @ adjoint(used)


def kernel_errors(
    c: np.ndarray, values: np.ndarray, weights: np.ndarray, skew: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """For each k, the error of any element of `kernels`, to first order in the `defects`."""
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.abs(np.diff(weights)) / np.diff(values), posinf=0)
    sizes = np.abs(weights).max(axis=1)
    # A defect joins a filled level with any other, and reaches an element through their vectors.
    shares = np.abs(weights) / np.where(sizes, sizes, 1)[:, None]
    filled, every = (np.vecdot(c, each).real.max(axis=1) for each in (c * shares[:, None], c))
    defect = sizes * skew.max(axis=1) + slopes.max(axis=1, initial=0) * residual.max(axis=1)
    return defect * np.sqrt(filled * every)
