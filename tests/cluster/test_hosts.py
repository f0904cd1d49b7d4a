"""Jobs on four hosts that talk TCP. scripts/benchmark_ranks.py adds delays."""

import shutil
import sys
import textwrap
import time
from pathlib import Path

import pytest
from command_line import SYSTEM, assert_matrix, read_report, write_chain
from hosts import Hosts, can_make_hosts
from launch import BIN, CHESS, HANG_SECONDS, run, start

FOE = ["foe", *SYSTEM, "--checkpoint", "kept", "--threads", 1]
SILENCE_SECONDS = 5
# `chess`, which after its first saved stage is busy for longer than a host may be silent, with the
# interpreter locked as in LAPACK. Then it waits for a message that never comes.
STALLING = f"""
    import ctypes, os, pathlib, time
    from chess_cli.cli import main
    from chess_cli.runtime.checkpoint import Checkpoint

    save = Checkpoint.save

    def then_stall(self, *arguments):
        save(self, *arguments)
        ctypes.PyDLL(None).sleep({SILENCE_SECONDS + 2})
        pathlib.Path(f"alive-{{self.comm.rank}}-{{os.getpid()}}").touch()
        if self.comm.rank == 2:
            time.sleep({HANG_SECONDS})

    Checkpoint.save = then_stall
    main()
"""


@pytest.fixture
def hosts():
    if not (BIN / "mpiexec").exists() or not can_make_hosts():
        pytest.skip("needs the extra mpich, and the right to make network namespaces")
    with Hosts(4) as made:
        yield made


@pytest.fixture
def check_kernel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CHESS_ENGINE", "block")
    chain = write_chain(tmp_path, n=300)
    return lambda: assert_matrix("K.h5", chain.kernel, 1e-5)


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_four_hosts_give_the_dense_answer(hosts, check_kernel, library):
    if library == "Open MPI" and not shutil.which("mpirun.openmpi"):
        pytest.skip("needs Debian's openmpi-bin")
    ended = run([*hosts.launcher([1, 2, 3, 4], library), "env", "CHESS_ENGINE=block", *CHESS, *FOE])
    check_kernel()
    # Open MPI's launcher warns by itself when its child has started before it calls setpgid.
    assert "Warning" not in ended.stderr.replace("plm:rsh: Warning: setpgid", "")
    for host, sent in enumerate(read_report()["work"]["bytes_sent"], 1):
        assert hosts.bytes_sent(host) > sent / 2 > 0


def test_a_dead_host_ends_the_job_and_it_resumes_on_fewer(hosts, check_kernel):
    Path("K.h5").write_text("earlier")
    command = [*hosts.launcher([1, 2, 3, 4]), sys.executable, "-c", textwrap.dedent(STALLING), *FOE]
    with open("log", "w") as log:
        job = start(command, env={"CHESS_HOST_TIMEOUT": SILENCE_SECONDS}, stdout=log, stderr=log)
    wait_until(lambda: len(list(Path().glob("alive-*"))) == 4 or job.poll(), HANG_SECONDS)
    assert job.poll() is None, Path("log").read_text()

    hosts.kill(3)
    ranks = {int(path.name.split("-")[2]) for path in Path().glob("alive-*")}
    wait_until(lambda: not any(ranks & set(hosts.processes(host)) for host in (1, 2, 4)), 60)
    job.kill()  # It may take a while yet to give up on the host.
    job.wait()
    assert Path("log").read_text().count("Error: Contact with rank 2 on host3 is lost") == 1
    assert Path("K.h5").read_text() == "earlier" and not read_report()["converged"]

    run([*hosts.launcher([1, 4]), *CHESS, *FOE])
    assert read_report()["resumed"]
    check_kernel()
