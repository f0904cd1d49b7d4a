"""Random crystals as {R: M(R)}, and their answers from SciPy with plain loops over k."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

CELLS = [(1, 0, 0), (0, 1, 0), (1, -1, 0), (0, 0, 1), (2, 0, 0)]
OCCUPATIONS = {
    "fermi": lambda x: scipy.special.expit(-x),
    "erf": lambda x: scipy.special.erfc(x) / 2,
    "mp1": lambda x: scipy.special.erfc(x) / 2 - x * np.exp(-x * x) / (2 * np.sqrt(np.pi)),
}


def random_cells(rng, diagonal, size, is_complex):
    n = len(diagonal)

    def block():
        return size / n**0.5 * (rng.normal(size=(n, n, 2)) @ [1, 1j if is_complex else 0])

    own = block()
    cells = {(0, 0, 0): np.diag(diagonal) + (own + own.conj().T) / 2}
    for cell in CELLS:
        cells[cell] = block()
        cells[tuple(-c for c in cell)] = cells[cell].conj().T
    return cells


def at(cells, k):
    return sum(block * np.exp(2j * np.pi * np.dot(k, cell)) for cell, block in cells.items())


def mesh_points(shape, shift=0):
    return (np.array(list(itertools.product(*map(range, shape)))) + shift) / shape


@dataclass
class Lattice:
    #: A list of spin channels.
    h: list
    s: dict

    @property
    def given(self):
        return self.h[0] if len(self.h) == 1 else self.h, self.s

    def states(self, points):
        """Levels as [spin, k, level], and vectors."""
        pairs = [[scipy.linalg.eigh(at(h, k), at(self.s, k)) for k in points] for h in self.h]
        return tuple(np.array([[pair[i] for pair in spin] for spin in pairs]) for i in (0, 1))

    def filled(self, shape, electrons, per_state, smearing=None, width=None, shift=0):
        """mu, and the electrons in each of [spin, k, level]."""
        levels = self.states(mesh_points(shape, shift))[0]
        states = electrons / per_state * np.prod(shape)
        edge = np.sort(levels, axis=None)[round(states) - 1 : round(states) + 1]
        if width is None:
            if np.ptp(edge) > 1e-9:
                return edge.mean(), per_state * (levels < edge.mean())
            below, on = levels < edge[0] - 1e-9, np.abs(levels - edge[0]) <= 1e-9
            return edge[0], per_state * (below + on * (states - below.sum()) / on.sum())

        def f(mu):
            return OCCUPATIONS[smearing]((levels - mu) / width)

        ends = edge[0] - 3 * width, edge[1] + 3 * width
        mu = scipy.optimize.brentq(lambda mu: f(mu).sum() - states, *ends, xtol=1e-15)
        return mu, per_state * f(mu)

    def kernel(self, shape, weights, shift=0):
        """{R: [spin, i, j]}, for a weight of each of [spin, k, level]."""
        points = mesh_points(shape, shift)
        c = self.states(points)[1]
        by_k = np.einsum("skil,skl,skjl->skij", c, weights, c.conj()) / len(points)
        return {
            cell: np.einsum("skij,k->sij", by_k, np.exp(-2j * np.pi * points @ cell))
            for cell in self.s
        }

    def density(self, shape, energies, width, functions=slice(None), shift=0):
        """States a cell and unit of energy, as [spin, energy]."""
        points = mesh_points(shape, shift)
        levels, c = self.states(points)
        shares = (c.conj() * (np.array([at(self.s, k) for k in points]) @ c)).real
        peaks = np.exp(-(((energies - levels[..., None]) / width) ** 2)) / (width * np.pi**0.5)
        return np.einsum("skl,skle->se", shares[:, :, functions].sum(axis=2), peaks) / len(points)


def lattice(seed=0, n=6, gap=True, spins=1, is_complex=False):
    """With a gap, that lies above half of the levels."""
    rng = np.random.default_rng(seed)
    sites = np.where(np.arange(n) < n // 2, -1.0, 1.0) * gap + rng.normal(0, 0.05, n)
    size = 0.06 if gap else 0.2
    h = [random_cells(rng, sites + 0.1 * spin, size, is_complex) for spin in range(spins)]
    return Lattice(h, random_cells(rng, np.ones(n), 0.03, is_complex))


def assert_cells(found, exact, tolerance):
    channels = found if isinstance(found, tuple) else [found]
    largest = max(np.abs(each).max() for each in exact.values())
    for cell, blocks in exact.items():
        ours = [channel.in_cell(cell).toarray() for channel in channels]
        np.testing.assert_allclose(ours, blocks, rtol=0, atol=tolerance * largest)
