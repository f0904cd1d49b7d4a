"""Multiprocessing forks by default, and a forked child has none of its parent's threads."""

from launch import run_python

SCRIPT = """
    import multiprocessing
    import numpy as np, scipy.sparse, chess_cli

    n = 300
    diagonals = [np.tile([-1.0, 1.0], n // 2), [0.2] * (n - 1), [0.2] * (n - 1)]
    h = scipy.sparse.diags_array(diagonals, offsets=[0, 1, -1], format="csc")
    exact = 2 * np.linalg.eigvalsh(h.toarray())[: n // 2].sum()
    solver = chess_cli.Solver(threads=2, method="nested")

    def solve():
        assert abs(solver.density_matrix(h, n).band_energy - exact) < 1e-3

    solve()
    child = multiprocessing.get_context("fork").Process(target=solve, daemon=True)
    child.start(), child.join(100)
    assert child.exitcode == 0
    solve()
"""


def test_a_solver_that_has_run_works_in_a_forked_child(engine):
    run_python(SCRIPT)
