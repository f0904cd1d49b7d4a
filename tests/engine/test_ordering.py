"""The order of the basis, and the split of work between ranks."""

import json

import numpy as np
import pytest
import scipy.sparse
from launch import run_python
from supercell import supercell

from chess_cli import density_matrix, matrix_power
from chess_cli.engine.block.ordering import order_basis
from chess_cli.engine.team import Team
from chess_cli.parallel.communicator import Communicator


def ordered(matrix, unit=1):
    return order_basis(Communicator(), Team(2), [scipy.sparse.csc_array(matrix)], unit)


@pytest.mark.parametrize("seed", range(12))
def test_any_graph_gives_a_permutation(seed):
    random = np.random.default_rng(seed)
    n, unit = int(random.integers(1, 400)), 1 + seed % 2
    matrix = scipy.sparse.random_array(
        (unit * n,) * 2, density=random.choice([0, 0.002, 0.1]), rng=seed
    )
    order = ordered(matrix + matrix.T, unit)
    assert np.array_equal(np.sort(order), np.arange(unit * n))
    assert np.array_equal(order[unit - 1 :: unit], order[::unit] + unit - 1)


def test_a_shuffled_ring_is_cut_into_arcs():
    n = 4000
    place = np.random.default_rng(0).permutation(n)
    ring = scipy.sparse.csc_array((np.ones(n), (place, np.roll(place, 1))))
    ring = ring + ring.T
    for part in np.array_split(ordered(ring + ring @ ring), 5):
        outside = np.setdiff1d(ring[:, part].indices, part)
        assert len(outside) <= 20  # Two for one arc, and 1280 for a random part.


def test_tight_functions_stay_with_their_atoms():
    atoms, sizes = 400, np.array([1.0] * 12 + [0.01] * 3)
    ring = sum(np.roll(np.eye(atoms), k, axis=0) / 2 ** abs(k) for k in range(-2, 3))
    matrix = scipy.sparse.kron(ring, np.outer(sizes, sizes), "csc")
    shuffle = np.random.default_rng(0).permutation(matrix.shape[0])
    places = shuffle[ordered(matrix[shuffle][:, shuffle])] // len(sizes)
    panels = places[: len(places) // 32 * 32].reshape(-1, 32)
    apart = np.abs((panels - panels[:, :1] + atoms // 2) % atoms - atoms // 2).max(axis=1)
    assert np.count_nonzero(apart > 8) <= 2


ON_RANKS = """
    import numpy as np
    import scipy.sparse
    from mpi4py import MPI
    from chess_cli.engine.block import ordering, partition
    from chess_cli.engine.team import Team
    from chess_cli.parallel.adapter import as_communicator
    from chess_cli.parallel.communicator import Communicator

    comm, random = as_communicator(MPI.COMM_WORLD), np.random.default_rng(0)

    def ordered(matrix, unit=1):
        mine = random.integers(comm.size, size=matrix.shape[0] // unit).repeat(unit) == comm.rank
        share = scipy.sparse.csc_array(matrix @ scipy.sparse.diags_array(1.0 * mine))
        order = ordering.order_basis(comm, Team(1), [share], unit)
        assert np.array_equal(np.sort(order), np.arange(matrix.shape[0]))
        assert np.array_equal(order[unit - 1 :: unit], order[::unit] + unit - 1)
        return order

    def surface(matrix, order, parts):
        runs = np.array_split(order, parts)
        return sum(len(np.setdiff1d(matrix[:, run].indices, run)) for run in runs)

    # A shuffled lattice is cut about as well as by one rank, into parts and into panels.
    line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=(-1, 0, 1), shape=(120, 120))
    shuffle = random.permutation(120**2)
    lattice = scipy.sparse.kron(line, line, "csc")[shuffle][:, shuffle]
    order, alone = ordered(lattice), ordering.order_basis(Communicator(), Team(1), [lattice], 1)
    for parts, limit in (comm.size, 1.5), (120**2 // 32, 1.05):
        assert surface(lattice, order, parts) < limit * surface(lattice, alone, parts)

    # Any graph gives a permutation: empty, in pieces, a star, and with ranks that get no part.
    ordering._SMALLEST_PART, partition._CLUSTERS_A_PART = 64, 3
    for n in 2, 70, 150, 1001:
        for unit, density in (1, 0), (2, 0.5 / n), (1, 4 / n / 2):
            matrix = scipy.sparse.random_array((unit * n,) * 2, density=density, rng=n)
            ordered(matrix + matrix.T, unit)
        star = scipy.sparse.coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
        ordered(star + star.T)
"""


def test_three_ranks_order_a_graph_together():
    run_python(ON_RANKS, ranks=3)


def test_a_shuffled_supercell_has_blochs_answer():
    system = supercell("water", (2, 1, 1), shuffle=True)
    h, s, exact = system.matrix("H"), system.matrix("S"), system.reference()
    result = density_matrix(h, s, system.electrons, energy_kernel=True)
    assert (result.report["engine"], result.report["precision"]) == ("block", "float32")
    assert result.band_energy == pytest.approx(exact["band_energy"], rel=1e-6)
    found = {"kernel": result.matrix, "energy_kernel": result.energy_kernel}
    found["inverse_sqrt"] = matrix_power(s, -0.5, tolerance=1e-5).matrix
    for name, matrix in found.items():
        assert np.abs(matrix[:, exact["columns"]] - exact[name]).max() <= 1e-5 * abs(matrix).max()


UNEVEN = """
    import json
    import scipy.sparse
    from mpi4py import MPI
    from problems import cluster
    import chess_cli

    # A quarter of the functions, in three dimensions, take far more work than the chains.
    parts = [cluster(900, 1, dimensions=3), *[cluster(450, 2, dimensions=1, condition=2)] * 6]
    h, s = (scipy.sparse.block_diag([part[k] for part in parts], "csc") for k in (0, 1))
    result = chess_cli.density_matrix(h, s, mu=0.0, comm=MPI.COMM_WORLD, threads=1)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result.report["work"]["gflop"]))
"""


def test_work_is_balanced_when_one_region_is_denser():
    work = np.array(json.loads(run_python(UNEVEN, ranks=3, env={"OMP_NUM_THREADS": 1}).stdout))
    assert work.max() < 1.1 * work.mean()
