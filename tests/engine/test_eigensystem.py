"""The dense eigensolver against SciPy, on a stack and on a single matrix shared by threads."""

import numpy as np
import pytest
import scipy.linalg
from launch import run_python

from chess_cli.engine import Eigensystem, inverse_factors
from chess_cli.engine.team import Team

N = 40
ROUTES = {"stack": (3, complex, None), "threads": (1, float, Team(2))}


def pencils(count, dtype, rank=N):
    random = np.random.default_rng(0)
    a, b = (random.standard_normal((count, N, 4 * N)).view(dtype)[..., :N] for _ in range(2))
    b = (b + 3 * N**0.5 * np.eye(N))[..., :rank] / N**0.5
    return a + a.conj().mT, b @ b.conj().mT


def solved(h, s, team, threshold=None, measured_with=None):
    system = Eigensystem(h, inverse_factors(s, threshold, team), team)
    system.find_levels()
    alone = system.levels
    system.find_vectors()
    assert system.levels == pytest.approx(alone, abs=1e-11)
    probes = system.probes()
    system.measure((h if measured_with is None else measured_with) @ probes, s @ probes)
    return system


@pytest.mark.parametrize("dropped", [0, 3])
@pytest.mark.parametrize("route", ROUTES)
def test_levels_vectors_and_kernels(route, dropped):
    count, dtype, team = ROUTES[route]
    h, s = pencils(count, dtype, N - dropped)
    system = solved(h, s, team, 1e-8 if dropped else None)
    weights = np.where(system.levels < 0.3, system.levels + 0.5, 0)
    kernels, errors = system.kernels(weights)
    for k in range(count):
        kept = scipy.linalg.eigh(s[k])[1][:, dropped:]
        levels, c = scipy.linalg.eigh(*(kept.conj().T @ m[k] @ kept for m in (h, s)))
        c = kept @ c
        assert system.levels[k] == pytest.approx([*levels, *[np.inf] * dropped], abs=1e-11)
        assert abs(system.vectors(np.array([7, 2]))[k]) == pytest.approx(abs(c[:, [7, 2]]))
        exact = (c * weights[k, : len(levels)]) @ c.conj().T
        assert kernels[k] == pytest.approx(exact, abs=1e-11)
    assert errors.max() < 1e-10 and system.defects.of_levels().max() < 1e-10


@pytest.mark.parametrize("route", ROUTES)
def test_the_measured_errors_see_another_hamiltonian(route):
    count, dtype, team = ROUTES[route]
    h, s = pencils(count, dtype)
    errors = solved(h, s, team, measured_with=h + 1e-6 * s).defects.of_levels()
    assert np.median(errors) == pytest.approx(1e-6, rel=0.3)


ON_RANKS = """
    import numpy as np, scipy.linalg, chess_cli
    from mpi4py import MPI
    from problems import cluster, dense

    h, s, _ = cluster(820, 1)
    hs, options = [h, h + 0.1 * h @ h], {"method": "lapack", "comm": MPI.COMM_WORLD}
    found = chess_cli.eigenvalues(hs, s, indices=[3, 400], vectors=True, **options)
    for h, levels, c in zip(hs, np.split(found.eigenvalues, 2), np.hsplit(found.vectors, 2)):
        assert np.allclose(levels, scipy.linalg.eigvalsh(dense(h), dense(s))[[2, 399]], 0, 1e-11)
        assert np.abs(h @ c - s @ c * levels).max() < 1e-11
        assert np.allclose(c.T @ (s @ c), np.eye(2))
"""


def test_a_large_molecule_with_two_spins_on_two_ranks():
    run_python(ON_RANKS, ranks=2, env={"OPENBLAS_NUM_THREADS": 1})
