"""Reading, writing and symmetrising shares under a real mpiexec."""

from pathlib import Path

import pytest
from launch import run_python


@pytest.mark.parametrize("ranks", [2, 3])
def test_formats_on_ranks(tmp_path, ranks):
    script = Path(__file__).with_name("formats_on_ranks.py")
    assert run_python(script, ranks=ranks, cwd=tmp_path).stdout.strip() == "passed"
