"""Real Slurm jobs. They run only on the private cluster of .ci/with-slurm, never on a site's."""

import os
from pathlib import Path

import pytest
from command_line import SYSTEM, assert_matrix, read_report, snapshot
from launch import BIN, CHESS, ROOT, run

pytestmark = pytest.mark.skipif(
    not os.environ.get("CHESS_TEST_SLURM"), reason="needs the Slurm that .ci/with-slurm starts"
)
ON_PATH = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def test_the_shipped_batch_script(chain):
    job = run(["sbatch", "--wait", ROOT / "scripts" / "foe.sbatch"], env=ON_PATH, code=None)
    log = next(Path().glob("chess-*.log")).read_text()
    assert job.returncode == 0, log
    assert log.count("Band energy") == 1 and "2 on 1 node" in log and "\x1b" not in log
    assert (read_report()["ranks"], read_report()["threads"]) == (2, 1)
    assert_matrix("K.h5", chain.kernel, 1e-5)


def test_srun_without_mpi_is_refused_once_with_the_remedy(chain):
    before = snapshot()
    refusal = run(["srun", "-n", 2, *CHESS, "foe", *SYSTEM], code=1).stderr
    assert refusal.count("--mpi=pmi2") == 1 and snapshot() == before


def test_a_plain_run_in_a_batch_script_is_serial(chain):
    command = " ".join(["chess", "foe", *SYSTEM])
    run(["sbatch", "--wait", "-n", 2, "--wrap", command], env=ON_PATH)
    assert read_report()["ranks"] == 1
    assert_matrix("K.h5", chain.kernel, 1e-5)
