"""When a job on several hosts watches for the loss of one. test_hosts.py has the loss itself."""

import sys

import pytest

from chess_cli.parallel.communicator import Communicator
from chess_cli.parallel.watch import Watch

JOB_NUMBERS = ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "FLUX_JOB_ID"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the watch")
@pytest.mark.parametrize(
    ("environment", "watches"),
    [
        ({}, True),
        ({"CHESS_HOST_TIMEOUT": "0"}, False),
        *(({name: "7"}, False) for name in JOB_NUMBERS),
        ({"SLURM_JOB_ID": "7", "CHESS_HOST_TIMEOUT": "60"}, True),
    ],
)
def test_a_scheduler_is_left_to_end_its_jobs_unless_asked(monkeypatch, environment, watches):
    for name in *JOB_NUMBERS, "CHESS_HOST_TIMEOUT":
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    attempts, on_two_hosts = [], Communicator()
    on_two_hosts.size = 2
    monkeypatch.setattr(Watch, "_connect", lambda self: attempts.append(self))
    with Watch(on_two_hosts, pytest.fail):
        assert bool(attempts) == watches
