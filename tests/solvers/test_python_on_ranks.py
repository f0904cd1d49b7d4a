"""The Python interface under a real mpiexec, on inputs that take its less common paths."""

from launch import run_python

SCRIPT = """
    import numpy as np
    import scipy.sparse
    from mpi4py import MPI
    from problems import cluster, exact_density, exact_function, relative_error
    from chess_cli import density_matrix, matrix_power

    comm = MPI.COMM_WORLD
    h, s, states = cluster(130, 40, complex_valued=True, condition=25)
    scale = scipy.sparse.diags_array(np.resize([0.3, 1, 3], 130))
    h, s = scale @ (h + 20 * s) @ scale, scale @ s @ scale
    exact = exact_density(h, s, 2 * states)

    first = density_matrix(h, s, 2 * states, energy_kernel=True, verify=True, comm=comm)
    assert relative_error(first.matrix, exact.kernel) <= 1e-5
    assert relative_error(first.energy_kernel, exact.energy_kernel) <= 1e-5
    assert first.report["errors"]["lapack"] <= 1e-5

    mine = scipy.sparse.diags_array(1.0 * (np.arange(130) % comm.size == comm.rank))
    options = {"comm": comm, "distributed": True, "restart": first}
    shares = density_matrix(h @ mine, s @ mine, 2 * states, **options)
    assert relative_error(comm.allreduce(shares.matrix), exact.kernel) <= 1e-5

    pattern = abs(s) @ abs(s)
    cut = matrix_power(s, -1, pattern=pattern, comm=comm).matrix
    assert relative_error(cut, exact_function(s, np.reciprocal) * (pattern.toarray() != 0)) <= 1e-8
    buffered = [
        matrix_power(s, -0.5, buffer_pattern=pattern, tolerance=1e-6, comm=each).matrix
        for each in (comm, None)
    ]
    assert relative_error(buffered[0], buffered[1].toarray()) <= 1e-6

    pair = np.array([[-1.0, 0.5], [0.5, 1]])
    tiny = density_matrix(pair, None, 2, comm=comm)
    assert relative_error(tiny.matrix, exact_density(pair, None, 2).kernel) <= 1e-5
"""


def test_three_ranks(engine):
    run_python(SCRIPT, ranks=3, env={"OMP_NUM_THREADS": 1})
