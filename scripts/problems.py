"""Seeded test problems, and their answers by dense SciPy. Nothing here uses chess_cli."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.spatial
import scipy.special


def dense(matrix) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def relative_error(ours, exact) -> float:
    """The largest error of an element, relative to the largest element."""
    return float(np.abs(dense(ours) - exact).max() / (np.abs(exact).max() or 1))


def _couplings(random, points, reach, complex_valued) -> scipy.sparse.csc_array:
    """Random Hermitian couplings that fall with distance, between points within `reach`."""
    tree = scipy.spatial.KDTree(points)
    rows, columns = tree.query_pairs(reach, output_type="ndarray").T
    distances = np.linalg.norm(points[rows] - points[columns], axis=1)
    values = random.normal(0.5, 1, len(rows)) * np.exp(-2 * distances)
    if complex_valued:
        values = values * np.exp(1j * random.uniform(-1, 1, len(rows)))
    upper = scipy.sparse.csc_array((values, (rows, columns)), shape=(len(points),) * 2)
    return upper + upper.conj().T


def cluster(
    n: int,
    seed: int = 0,
    *,
    dimensions: int = 2,
    condition: float = 4.0,
    splitting: float = 3.0,
    filled: float = 0.4,
    complex_valued: bool = False,
    shuffled: bool = True,
) -> tuple[scipy.sparse.csc_array, scipy.sparse.csc_array, int]:
    """H, S and the number of low-lying functions of a disordered cluster.

    H and S have different patterns. The low and the high levels lie `splitting` times the strength
    of the couplings apart: 3 is a wide gap, and 0 a metal.
    """
    random = np.random.default_rng(seed)
    side = int(np.ceil(n ** (1 / dimensions)))
    points = np.array(np.unravel_index(np.arange(n), (side,) * dimensions), float).T
    points += random.uniform(-0.2, 0.2, points.shape)
    if shuffled:
        points = random.permutation(points)
    identity = scipy.sparse.eye_array(n, format="csc")
    overlap = _couplings(random, points, 1.5, complex_valued)
    ends = scipy.linalg.eigvalsh(dense(overlap))[[0, -1]]
    if ends[1] > ends[0] and condition > 1:
        overlap = identity + overlap * ((condition - 1) / (ends[1] - condition * ends[0]))
    else:
        overlap = identity
    couplings = _couplings(random, points, 2.1, complex_valued)
    strength = np.abs(scipy.linalg.eigvalsh(dense(couplings))).max() or 1
    states = max(1, round(filled * n))
    low = random.permutation(n) < states
    levels = scipy.sparse.diags_array(np.where(low, -0.5, 0.5) * splitting)
    hamiltonian = levels + couplings / strength
    if (
        condition > 30
    ):  # As in a real basis, H is small wherever S is, so the spectrum stays bounded.
        hamiltonian = overlap @ hamiltonian @ overlap - 0.3 * overlap
        hamiltonian = (hamiltonian + hamiltonian.conj().T) / 2
    return scipy.sparse.csc_array(hamiltonian), scipy.sparse.csc_array(overlap), states


def with_spectrum(
    energies: np.ndarray, seed: int = 0, condition: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Full H and S with exactly these eigenvalues, and S's spread evenly on a log scale."""
    random, n = np.random.default_rng(seed), len(energies)
    turn, other = (np.linalg.qr(random.standard_normal((n, n)))[0] for _ in range(2))
    root = (turn * np.geomspace(1 / condition, 1, n) ** 0.5) @ turn.T
    hamiltonian, overlap = root @ (other * energies) @ other.T @ root, root @ root
    return (hamiltonian + hamiltonian.T) / 2, (overlap + overlap.T) / 2


def occupation(smearing: str, x: np.ndarray) -> np.ndarray:
    if smearing == "fermi":
        return scipy.special.expit(-x)
    if smearing == "cold":
        y = x + 2**-0.5
        return scipy.special.erfc(y) / 2 + np.exp(-y * y) / np.sqrt(2 * np.pi)
    correction = x * np.exp(-x * x) / (2 * np.sqrt(np.pi)) if smearing == "mp1" else 0
    return scipy.special.erfc(x) / 2 - correction


def chemical_potential(energies: np.ndarray, states: float, smearing: str, width: float) -> float:
    """Of several roots, the one nearest erf's."""

    def excess(mu: float, name: str = smearing) -> float:
        # Particles less holes, so that the tails on both sides of a gap are not lost to rounding.
        x = (energies - mu) / width
        if name in ("erf", "fermi"):
            tails = occupation(name, np.abs(x))
            return float(np.where(x < 0, -tails, tails).sum() + ((x < 0).sum() - states))
        return float(occupation(name, x).sum() - states)

    ends = energies.min() - 50 * width, energies.max() + 50 * width
    if smearing in ("erf", "fermi"):
        return scipy.optimize.brentq(excess, *ends, xtol=1e-15, maxiter=500)
    start = scipy.optimize.brentq(excess, *ends, args=("erf",), xtol=1e-15, maxiter=500)
    if abs(excess(start)) < 1e-12:
        return start
    grid = start + width * np.linspace(-30, 30, 2401)
    values = np.array([excess(mu) for mu in grid])
    changes = np.flatnonzero(values[:-1] * values[1:] <= 0)
    roots = [scipy.optimize.brentq(excess, grid[k], grid[k + 1], xtol=1e-15) for k in changes]
    return min(roots, key=lambda mu: abs(mu - start))


@dataclass
class Exact:
    energies: np.ndarray
    occupations: np.ndarray
    mu: float
    kernel: np.ndarray
    energy_kernel: np.ndarray

    @property
    def band_energy(self) -> float:
        return float(self.occupations @ self.energies)


def exact_density(
    hamiltonian, overlap, electrons=None, *, mu=None, smearing="erf", width=None, per_state=2
) -> Exact:
    energies, c = scipy.linalg.eigh(dense(hamiltonian), None if overlap is None else dense(overlap))
    if mu is None and width is None:
        states = round(electrons / per_state)
        mu = energies[max(states - 1, 0) : states + 1].mean()
        f = per_state * (np.arange(len(energies)) < states)
    else:
        if mu is None:
            mu = chemical_potential(energies, electrons / per_state, smearing, width)
        f = per_state * (occupation(smearing, (energies - mu) / width) if width else energies < mu)
    return Exact(energies, f, mu, (c * f) @ c.conj().T, (c * f * energies) @ c.conj().T)


def exact_function(matrix, function) -> np.ndarray:
    values, vectors = scipy.linalg.eigh(dense(matrix), driver="evd")
    return (vectors * function(values)) @ vectors.conj().T
