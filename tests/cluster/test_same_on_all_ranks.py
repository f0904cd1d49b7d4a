"""Every command gives the dense answer, and so the same one, on 1, 2 and 3 ranks."""

import json

import numpy as np
import pytest
import scipy.linalg
from command_line import SYSTEM, assert_matrix, column, read_report, read_table, write_chain
from launch import run_python

# One launch for all the commands, since starting ranks takes longer than solving.
RUN_EACH = """
    import json, sys
    from chess_cli.cli.app import run
    for arguments in json.loads(sys.argv[1]):
        assert run(arguments) == 0, arguments
"""
COMMANDS = [
    ["foe", *SYSTEM, "--energy-kernel", "W.mtx", "--populations", "q.csv", "--report", "foe.json"],
    ["foe", *SYSTEM, "--method", "series", "-o", "series.mpi"],
    ["foe", *SYSTEM, "--method", "lapack", "-o", "lapack.h5"],
    ["power", "-a", "-0.5"],
    ["apply", "H.h5", "--function", "exp"],
    ["eigs", *SYSTEM, "--indices", "homo:lumo", "--vectors", "c.npy", "--report", "eigs.json"],
    ["dos", *SYSTEM, "--width", "0.1", "--project", "part=1-40", "--report", "dos.json"],
    ["convert", "H.h5", "H.txt"],
    ["info", "H.txt"],
]


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("engine", ["dense", "block"])
def test_every_command(tmp_path, monkeypatch, engine, ranks):
    monkeypatch.chdir(tmp_path)
    chain = write_chain(tmp_path, n=150)
    ended = run_python(RUN_EACH, json.dumps(COMMANDS), ranks=ranks, env={"CHESS_ENGINE": engine})

    for name in ("K.h5", "series.mpi", "lapack.h5"):
        assert_matrix(name, chain.kernel, 1e-5)
    assert_matrix("W.mtx", chain.energy_kernel, 1e-5)
    populations = column(read_table("q.csv"), "population")
    np.testing.assert_allclose(populations, np.diag(chain.kernel @ chain.s), atol=3e-5)
    foe = read_report("foe.json")
    assert foe["ranks"] == ranks and ended.stdout.count("Band energy") == 3
    assert foe["band_energy"] == pytest.approx(2 * chain.energies[:75].sum(), rel=1e-6)

    assert_matrix("power.h5", np.linalg.inv(scipy.linalg.sqrtm(chain.s)), 1e-8)
    assert_matrix("apply.h5", scipy.linalg.expm(chain.h), 1e-8)

    values, vectors = read_report("eigs.json")["eigenvalues"], np.load("c.npy")
    np.testing.assert_allclose(values, chain.energies[74:76], rtol=0, atol=2e-8)
    overlaps = chain.states[:, 74:76].T @ chain.s @ vectors
    np.testing.assert_allclose(abs(overlaps), np.eye(2), atol=1e-4)

    rows = read_table("dos.csv")
    distance = (column(rows, "energy")[:, None] - chain.energies) / 0.1
    peaks = 2 * np.exp(-(distance**2)) / (0.1 * np.sqrt(np.pi))
    weights = (chain.states * (chain.s @ chain.states))[:40].sum(axis=0)
    limit = read_report("dos.json")["errors"]["tolerance"] * peaks.sum(axis=1).max()
    np.testing.assert_allclose(column(rows, "total"), peaks.sum(axis=1), rtol=0, atol=limit)
    np.testing.assert_allclose(column(rows, "part"), peaks @ weights, rtol=0, atol=limit)

    assert_matrix("H.txt", chain.h, 0)
    assert f"{np.trace(chain.h):.8g}"[:-1] in ended.stdout and ended.stdout.count("448 (") == 1
