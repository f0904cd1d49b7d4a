"""MKL as clusters have it: from a module, with other settings, and beside pinned threads."""

import json
import os

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from launch import run_python

import chess_cli
from chess_cli.engine.direct import mkl

pytestmark = pytest.mark.skipif(not mkl.load(), reason="the extra `direct` is not installed")

# The levels of a ring, in this process and in a forked one. `hide` takes pip's MKL out of sight.
RING = """
    import importlib.metadata, json, logging, multiprocessing, os, sys
    import numpy as np, scipy.sparse, chess_cli
    from chess_cli.engine.direct import library, mkl

    logging.basicConfig(level="INFO")
    if "hide" in sys.argv:
        importlib.metadata.files, sys.prefix = lambda name: [], os.devnull
    if "old" in sys.argv:
        mkl.OLDEST = (9999, 0)
    n, before = 600, dict(os.environ)
    ring = scipy.sparse.diags_array([-1.0] * 4, offsets=[1 - n, -1, 1, n - 1], shape=(n, n))
    exact = np.sort(-2 * np.cos(2 * np.pi * np.arange(n) / n))[99:103]
    solver = chess_cli.Solver(method="direct", threads=2)

    def solve():
        found = solver.eigenvalues(ring, indices=range(100, 104)).eigenvalues
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)

    solve()
    child = multiprocessing.get_context("fork").Process(target=solve, daemon=True)
    child.start(), child.join(100)
    assert child.exitcode == 0 and all(os.environ[name] == before[name] for name in before)
    masks = {tuple(sorted(os.sched_getaffinity(int(t)))) for t in os.listdir("/proc/self/task")}
    print(json.dumps({"library": library.describe(), "masks": list(masks)}))
"""
NOWHERE = dict.fromkeys(["MKLROOT", "CONDA_PREFIX", "LD_LIBRARY_PATH", "CHESS_DIRECT"])


def solve_ring(*arguments, **env):
    done = run_python(RING, *arguments, env=NOWHERE | env)
    return json.loads(done.stdout) | {"notes": done.stderr}


@pytest.mark.parametrize(
    "env",
    [
        {"OMP_PROC_BIND": "true", "MKL_INTERFACE_LAYER": "ILP64"},
        {"OMP_PLACES": "cores", "MKL_THREADING_LAYER": "TBB"},
        {"OMP_PROC_BIND": "true", "MKL_THREADING_LAYER": "GNU", "MKL_INTERFACE_LAYER": "GNU"},
        {"KMP_AFFINITY": "compact,granularity=fine"},
    ],
    ids=lambda env: ",".join(env.values()),
)
def test_pardiso_works_under_any_settings_and_pins_no_thread(env):
    found = solve_ring(**env)
    assert "Pardiso" in found["library"]
    assert found["masks"] == [sorted(os.sched_getaffinity(0))]


@pytest.mark.parametrize("variable", ["MKLROOT", "CONDA_PREFIX", "LD_LIBRARY_PATH"])
def test_mkl_is_found_outside_pip(variable):
    folder = mkl.load().path.parent
    place = folder if variable == "LD_LIBRARY_PATH" else folder.parent
    assert str(folder) in solve_ring("hide", **{variable: place})["library"]


def test_a_broken_or_old_mkl_is_left_aside_with_a_note(tmp_path):
    (tmp_path / "libmkl_rt.so").write_text("cut off")
    found = solve_ring("old", LD_LIBRARY_PATH=tmp_path)
    assert "SuperLU" in found["library"]
    assert found["notes"].count("Leaving aside the MKL") == 2
    assert "9999.0 is needed" in found["notes"]


def test_each_factorisation_has_its_own_values():
    """Long rows in blocks of 13 make Pardiso factorise on two levels."""
    line = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(6, 6))
    pattern = scipy.sparse.kron(scipy.sparse.kron(line, line), np.ones((13, 13))).toarray()
    h, s = (a + a.T for a in pattern * np.random.default_rng(0).standard_normal((2, 468, 468)))
    s = np.eye(468) + 0.004 * s
    pencil = map(scipy.sparse.csc_array, (h, s))
    found = chess_cli.eigenvalues(*pencil, indices=range(230, 236), method="direct").eigenvalues
    assert found == pytest.approx(scipy.linalg.eigvalsh(h, s)[229:235], abs=1e-5)
