"""Real Slurm jobs. They run only on the private cluster of .ci/with-slurm, never on a site's."""

import os
import shutil
from pathlib import Path

import pytest
import scipy.linalg
from command_line import SYSTEM, assert_matrix, read_report, snapshot
from launch import BIN, CHESS, ROOT, run

from chess_cli import read_matrix

pytestmark = pytest.mark.skipif(
    not os.environ.get("CHESS_TEST_SLURM"), reason="needs the Slurm that .ci/with-slurm starts"
)
ON_PATH = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.parametrize(("vectors", "bits"), [("avx2", 256), ("avx512", 512)])
def test_the_shipped_batch_script_on_a_droplet_of_water(vectors, bits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    h, s = (shutil.copy(ROOT / "sample_matrices" / name, ".") for name in ("H.h5", "S.h5"))
    energies, states = scipy.linalg.eigh(read_matrix(h).toarray(), read_matrix(s).toarray())
    # A droplet this small would not need the kernels otherwise.
    env = ON_PATH | {"CHESS_VECTORS": vectors, "CHESS_ENGINE": "block"}
    job = run(["sbatch", "--wait", ROOT / "scripts" / "foe.sbatch"], env=env, code=None)
    log, filled = next(Path().glob("chess-*.log")).read_text(), states[:, :160]
    assert job.returncode == 0, log
    assert log.count("Band energy") == 1 and "2 on 1 node" in log and "\x1b" not in log
    assert f"{bits} bits" in log and "ready in" in log
    report = read_report()
    assert (report["ranks"], report["threads"]) == (2, 1)
    assert report["band_energy"] == pytest.approx(2 * energies[:160].sum(), rel=1e-5)
    assert_matrix("K.h5", 2 * filled @ filled.T, 1e-5)


def test_srun_without_mpi_is_refused_once_with_the_remedy(chain):
    before = snapshot()
    refusal = run(["srun", "-n", 2, *CHESS, "foe", *SYSTEM], code=1).stderr
    assert refusal.count("--mpi=pmi2") == 1 and snapshot() == before


def test_a_plain_run_in_a_batch_script_is_serial(chain):
    command = " ".join(["chess", "foe", *SYSTEM])
    run(["sbatch", "--wait", "-n", 2, "--wrap", command], env=ON_PATH)
    assert read_report()["ranks"] == 1
    assert_matrix("K.h5", chain.kernel, 1e-5)
