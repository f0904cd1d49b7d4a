"""Reading, writing and symmetrising shares under a real mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ.get('PATH')}")


@pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")
@pytest.mark.parametrize("ranks", [2, 3])
def test_formats_on_ranks(tmp_path, ranks):
    script = Path(__file__).with_name("formats_on_ranks.py")
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout.strip()) == (0, "passed"), result.stderr
