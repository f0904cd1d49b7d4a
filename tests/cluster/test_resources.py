"""Threads, memory and the cache folder, on made-up nodes."""

import os
import resource
import tempfile

import pytest

from chess_cli.parallel import cgroups
from chess_cli.parallel.cache import cache_folder
from chess_cli.parallel.communicator import Communicator
from chess_cli.parallel.resources import available_memory, thread_count

MIB = 2**20


@pytest.fixture(autouse=True)
def control_groups(tmp_path, monkeypatch):
    """Call it to lay out the control groups; until then there are none."""
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)

    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def rank_of(masks, rank=0):
    comm = Communicator()
    comm.cores_on_node, comm.rank_on_node = [frozenset(mask) for mask in masks], rank
    return comm


@pytest.mark.parametrize(
    ("masks", "environment", "expected"),
    [
        ([range(8)], {}, [8]),
        ([range(2)] * 2, {}, [1, 1]),
        ([range(2)] * 5, {}, [1] * 5),
        ([range(49)] * 49, {}, [1] * 49),
        ([range(98)] * 49, {}, [2] * 49),
        ([range(4), range(4, 8)], {}, [4, 4]),
        ([range(4), range(4), range(4, 8)], {}, [2, 2, 4]),
        ([range(8)], {"OMP_NUM_THREADS": "3,1"}, [3]),
        ([range(2)] * 2, {"OMP_NUM_THREADS": "2"}, [1, 1]),
        ([range(8)], {"OMP_NUM_THREADS": "many"}, [8]),
        ([range(2)], {"SLURM_CPUS_PER_TASK": "16"}, [2]),
        ([range(64)] * 2, {"SLURM_CPUS_PER_TASK": "4"}, [4, 4]),
    ],
)
def test_threads_add_up_to_the_cores(masks, environment, expected, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert [thread_count(rank_of(masks, rank), None) for rank in range(len(masks))] == expected
    assert thread_count(rank_of(masks), 7) == 7


def test_limits_of_version_2_on_a_parent_group(control_groups):
    files = {
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
        "job/cpu.max": "400000 100000",
        "job/memory.max": 100 * MIB,
        "job/memory.current": 70 * MIB,
        "job/memory.stat": f"anon 1\nactive_file {10 * MIB}\ninactive_file {20 * MIB}",
    }
    control_groups("0::/job/step", files)
    comm = rank_of([range(64)] * 2)
    assert (available_memory(comm), thread_count(comm, None)) == (30 * MIB, 2)


def test_limits_of_version_1(control_groups):
    files = {
        "memory/job/memory.limit_in_bytes": 100 * MIB,
        "memory/job/memory.usage_in_bytes": 70 * MIB,
        "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {20 * MIB}",
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/job/cpu.cfs_quota_us": 300000,
        "cpu/job/cpu.cfs_period_us": 100000,
    }
    control_groups("4:memory:/job\n2:cpu,cpuacct:/job", files)
    comm = rank_of([range(64)])
    assert (available_memory(comm), thread_count(comm, None)) == (50 * MIB, 3)


def test_a_ulimit_counts(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (MIB, MIB))
    assert available_memory(Communicator()) <= MIB


def test_the_cache_moves_on_from_folders_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    names = ("CHESS_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    for name in names:
        monkeypatch.setenv(name, str(tmp_path / name))
    for name in names:
        assert cache_folder().is_relative_to(tmp_path / name)
        monkeypatch.setenv(name, str(tmp_path / "file" / name))
    private = cache_folder()
    assert private == tmp_path / f"chess-cli-{os.getuid()}"
    private.chmod(0o777)
    assert cache_folder() is None
