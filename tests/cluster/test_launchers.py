import os

import pytest
from command_line import SYSTEM, assert_matrix, read_report, snapshot
from launch import CHESS, mpiexec, run, run_chess, run_python

from chess_cli.parallel.communicator import allowed_cores
from chess_cli.parallel.launcher import detect_launch

BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = {**BATCH_SCRIPT, "SLURM_STEP_NUM_TASKS": "2"}
# What `srun -n 2 --mpi=pmi2 --pty bash` leaves in its shell, and so in every step started there.
SHELL = {**STEP, "SLURM_PTY_PORT": "4000", "PMI_RANK": "0", "PMI_SIZE": "2", "PMI_FD": "907"}
# A batch script that was submitted from that shell, and a task of an srun in that script.
SUBMITTED = {**SHELL, "ENVIRONMENT": "BATCH", "SLURM_GTIDS": "0"}
ITS_TASK = {**SUBMITTED, "SLURM_UMASK": "0022"}
NO_LIBRARY = {"MPI4PY_LIBMPI": "/absent/libmpi.so"}


@pytest.mark.parametrize(
    ("environment", "rank", "tasks"),
    [
        ({}, 0, 1),
        (BATCH_SCRIPT, 0, 1),
        ({**STEP, "SLURM_PROCID": "1"}, 1, 2),
        ({**STEP, "CHESS_MPI": "off"}, 0, 1),
        ({**STEP, "PMI_RANK": "5", "PMI_SIZE": "8"}, 5, 8),
        ({**STEP, "PMI_RANK": "0", "PMI_SIZE": "1", "MPI_LOCALNRANKS": "1"}, 0, 1),
        ({**STEP, "PMI_RANK": "0", "PMI_SIZE": "1"}, 0, 2),
        ({**SHELL, "SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "3"}, 1, 3),
        ({**SHELL, "SLURM_STEP_NUM_TASKS": "1"}, 0, 1),
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "3", "PMIX_RANK": "2"}, 2, 3),
        (SUBMITTED, 0, 1),
        ({**STEP, "ENVIRONMENT": "BATCH", "PMIX_RANK": "0"}, 0, 1),
        ({**STEP, "SLURM_NTASKS": "1"}, 0, 1),
        (ITS_TASK, 0, 2),
        ({**SUBMITTED, "SLURM_GTIDS": "0,1"}, 0, 2),
        ({**ITS_TASK, "SLURM_PROCID": "1", "SLURM_GTIDS": "1"}, 1, 2),
        ({**SUBMITTED, "PMI_SIZE": "3", "MPI_LOCALNRANKS": "3"}, 0, 3),
        ({"PMIX_RANK": "2"}, 2, None),
        ({"CHESS_MPI": "on"}, 0, None),
        ({"PMI_RANK": "", "PMI_SIZE": "x"}, 0, 1),
    ],
)
def test_the_launcher_is_read_from_the_environment(environment, rank, tasks):
    launch = detect_launch(environment)
    assert (launch.rank, launch.tasks) == (rank, tasks)


def test_a_plain_run_in_sruns_shell_is_serial_but_mpiexec_there_is_not(monkeypatch):
    monkeypatch.setattr("chess_cli.parallel.launcher._has_terminal", lambda: True)
    assert detect_launch(SHELL).tasks == 1
    assert detect_launch({**SHELL, "MPI_LOCALNRANKS": "2"}).tasks == 2


@pytest.mark.parametrize("step", [STEP, SHELL, {**SHELL, "PMI_SIZE": "1"}])
def test_tasks_that_mpi_does_not_join_are_refused(chain, step):
    mpiexec(2)
    before = snapshot()
    refusal = run_chess("foe", *SYSTEM, env=step, code=1).stderr
    assert "--mpi=pmi2" in refusal and "--mpi=pmix" in refusal and snapshot() == before


def test_tasks_without_an_mpi_library_get_the_remedy(chain):
    refusal = run_chess("foe", *SYSTEM, env={**STEP, **NO_LIBRARY}, code=1).stderr
    assert "pip install mpich" in refusal and "Traceback" not in refusal


@pytest.mark.parametrize("batch", [BATCH_SCRIPT, SUBMITTED])
def test_a_serial_run_in_a_batch_script_never_loads_mpi(chain, batch):
    script = """
        import sys
        from chess_cli.cli.app import run
        assert run(sys.argv[1:]) == 0
        assert not {"mpi4py", "rich", "matplotlib"} & set(sys.modules)
    """
    run_python(script, "foe", *SYSTEM, env={**batch, **NO_LIBRARY})
    assert_matrix("K.h5", chain.kernel, 1e-5)


def test_a_system_without_posix_is_told_what_to_use(chain):
    script = "import sys; sys.modules['resource'] = None; from chess_cli.cli import main; main()"
    assert "Usage" in run_python(script, "foe", "--help").stdout
    refusal = run_python(script, "foe", *SYSTEM, code=1).stderr
    assert "Windows Subsystem for Linux" in refusal and "Traceback" not in refusal


def test_doctor_works_without_an_mpi_library():
    printed = run_chess("doctor", "--no-compile", env=NO_LIBRARY).stdout
    assert all(words in printed for words in ("none found", "Vector width", "Cache folder"))


def test_a_usage_error_is_told_once():
    assert run_chess("foe", "--no-such-option", ranks=2, code=2).stderr.count("Error") == 1


@pytest.mark.skipif(
    not hasattr(os, "sched_setaffinity") or len(allowed_cores()) < 2, reason="needs two cores"
)
def test_two_ranks_on_two_cores_take_a_thread_each_in_blas_too(chain):
    script = f"""
        import os
        os.sched_setaffinity(0, {sorted(allowed_cores())[:2]})
        from chess_cli.cli import display, main

        def check(self, stage, fraction):
            from threadpoolctl import threadpool_info
            pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
            assert {{pool["num_threads"] for pool in pools}} == {{1}}

        display.Display.progress = check
        main()
    """
    inherited = {"OMP_NUM_THREADS": 8, "OPENBLAS_NUM_THREADS": 8, "SLURM_CPUS_PER_TASK": 8}
    run_python(script, "foe", *SYSTEM, ranks=2, env=inherited)
    assert (read_report()["ranks"], read_report()["threads"]) == (2, 1)


@pytest.mark.parametrize(("hamiltonian", "code"), [("H.h5", 0), ("absent.h5", 2)])
def test_every_rank_signs_off_with_the_launcher(chain, hamiltonian, code):
    """Otherwise the launcher takes the first rank's exit for a crash, and kills the others."""
    launcher = mpiexec(3)
    if "HYDRA" not in run([launcher[0], "--version"]).stdout:
        pytest.skip("only MPICH's launcher shows what the ranks tell it")
    command = [*launcher, "-verbose", *CHESS, "info", hamiltonian]
    assert run(command, code=code).stdout.count("cmd=finalize_ack") == 3
