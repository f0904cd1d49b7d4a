"""Rayleigh and Ritz's approximate eigenpairs of H c = e S c from the span of a block of vectors V:

    (V^H H V) u = e (V^H S V) u,      c = V u

The error of a level is of second order in that of its vector (Parlett, The Symmetric Eigenvalue
Problem, chapter 11).
"""

from typing import NamedTuple

import numpy as np

from ..engine.layout import Layout
from ..engine.team import Team
from .vectors import Action

# A direction with less of the largest weight is rounding noise, and is dropped from the span.
_NOISE = 1e-13


class RitzPairs(NamedTuple):
    #: In ascending order. The other arrays have a column for each.
    values: np.ndarray
    vectors: np.ndarray
    #: H c - e S c
    residuals: np.ndarray
    #: u
    coefficients: np.ndarray


def rayleigh_ritz(
    hamiltonian: Action, overlap: Action, block: np.ndarray, layout: Layout | None = None
) -> RitzPairs:
    """With a `layout`, this is collective, and every block has only this rank's rows."""
    layout = layout or Layout.on_one_rank(len(block), Team(1))
    h_block, s_block = hamiltonian(block), overlap(block)
    h, s = layout.gram(block, h_block), layout.gram(block, s_block)
    values, u = projected_eigenpairs(layout, h, s)
    residuals = layout.mixed(h_block, u) - layout.mixed(s_block, u * values)
    return RitzPairs(values, layout.mixed(block, u), residuals, u)


def projected_eigenpairs(
    layout: Layout, h: np.ndarray, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The e in ascending order and the u, from V^H H V and V^H S V.

    One rank solves, since all have to agree on the vectors.
    """

    def solve() -> tuple[np.ndarray, np.ndarray]:
        basis = _orthonormal_combinations(s)
        values, rotation = np.linalg.eigh(basis.conj().T @ ((h + h.conj().T) / 2) @ basis)
        return values, basis @ rotation

    return layout.comm.broadcast(solve() if layout.comm.rank == 0 else None)


def orthonormalised(layout: Layout, block: np.ndarray, overlap: Action | None = None) -> np.ndarray:
    """Nearly orthonormal vectors with the block's span, of which there may be fewer."""
    s, comm = layout.gram(block, overlap(block) if overlap else block), layout.comm
    u = comm.broadcast(_orthonormal_combinations(s) if comm.rank == 0 else None)
    return layout.mixed(block, u)


def _orthonormal_combinations(s: np.ndarray) -> np.ndarray:
    """U with U^H s U = I. A vector is no noise for being short, so all get the length 1 first."""
    lengths = np.sqrt(np.abs(s.diagonal()))
    scale = 1 / np.where(lengths > 0, lengths, 1)[:, None]
    weights, directions = np.linalg.eigh(scale * (s + s.conj().T) / 2 * scale.T)
    kept = weights > _NOISE * weights.max(initial=0)
    return np.asarray(scale * directions[:, kept] / np.sqrt(weights[kept]))
