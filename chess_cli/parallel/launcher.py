"""Whether a launcher started this process as one of many, and joining the others if so.

MPI starts only when the environment shows several tasks. A serial run therefore needs no MPI
library, and cannot be upset by one that does not match the batch system.
"""

import math
import os
import stat
import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from chess_cli.errors import InputError, MachineError
from chess_cli.parallel.communicator import Communicator

# (launcher, variable with the rank, variable with the number of tasks). Slurm comes last, because
# mpiexec inside a job starts its helpers with srun and the ranks inherit those variables. A batch
# script has SLURM_NTASKS but no step of its own, so a plain run in it is serial.
LAUNCHERS = (
    ("Open MPI", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI", "PMI_RANK", "PMI_SIZE"),
    ("Slurm", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# Launchers that give a rank but not the number of tasks, which only MPI can then tell.
RANK_ONLY_LAUNCHERS = (
    ("PMIx", "PMIX_RANK"),
    ("PMI", "PMI_RANK"),
    ("PMI", "PMI_ID"),
    ("PALS", "PALS_RANKID"),
    ("ALPS", "ALPS_APP_PE"),
)
# An mpiexec sets one of these for its ranks, and srun never does.
MPIEXEC_MARKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")
# Some launchers kill the job when its first task fails, so the others give rank 0 time to say why.
GRACE_SECONDS = 1.0


@dataclass(frozen=True)
class Launch:
    """How this process was started. `tasks` is None where the launcher does not say."""

    launcher: str | None = None
    rank: int = 0
    tasks: int | None = 1


def detect_launch(environment: Mapping[str, str] = os.environ) -> Launch:
    """Read the launcher's variables. CHESS_MPI=off ignores them, and CHESS_MPI=on asks MPI."""
    choice = environment.get("CHESS_MPI", "").lower()
    if choice == "off":
        return Launch()
    launch = _read_variables(environment)
    return Launch("CHESS_MPI=on", 0, None) if choice == "on" and launch.tasks == 1 else launch


def join_ranks(launch: Launch) -> Communicator:
    """The communicator of all tasks. Refuses tasks that MPI does not see as one job."""
    if os.environ.get("CHESS_MPI", "").lower() not in ("", "on", "off"):
        raise InputError(f"CHESS_MPI is {os.environ['CHESS_MPI']}. Set it to on or off.")
    if launch.tasks == 1:
        return Communicator()
    try:
        mpi = load_mpi()
    except ImportError as error:
        raise MachineError(
            f"This run was started as several tasks, but no MPI library could be loaded ({error}). "
            "Load your site's MPI module, or install one with `pip install mpich`."
        ) from error
    library = mpi.get_vendor()[0]
    if _has_inherited_pmi(os.environ):  # MPI would call on a server that is not there.
        for name in [name for name in os.environ if name.startswith("PMI_")]:
            del os.environ[name]
    if not mpi.Is_initialized():
        _start(mpi, launch, library)
    size = mpi.COMM_WORLD.size
    if launch.tasks not in (None, size) or launch.rank >= size:
        raise MachineError(
            f"{launch.tasks or 'Several'} tasks were started, but {library} sees only {size}, so "
            f"each would do the whole job and write the same files. {_remedy(launch, library)} "
            "If the tasks are meant to be separate runs, set CHESS_MPI=off."
        )
    from chess_cli.parallel.mpi import MPICommunicator

    return MPICommunicator(mpi.COMM_WORLD)


def load_mpi() -> Any:
    """mpi4py's MPI module, with MPI not yet started. Raises ImportError if there is no library."""
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (RuntimeError, OSError) as error:
        raise ImportError(str(error).partition("\n")[0]) from error
    return MPI


def _start(mpi: Any, launch: Launch, library: str) -> None:
    """Start MPI. A library may end the process here with no remedy, so ours comes first."""
    if _is_doubtful_match(library):
        if launch.rank == 0:
            note = f"Note: {library} may not start under this launcher. {_remedy(launch, library)}"
            print(note, file=sys.stderr, flush=True)
        time.sleep(GRACE_SECONDS)
    with warnings.catch_warnings():  # `join_ranks` says the same once, with the remedy.
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")
        mpi.Init_thread(mpi.THREAD_FUNNELED)  # Only the main thread calls MPI.


def _read_variables(environment: Mapping[str, str]) -> Launch:
    numbers = {name: int(value) for name, value in environment.items() if _is_count(value)}
    if _is_in_srun_shell(environment) or _has_inherited_step(environment, numbers):
        return Launch()
    if _has_inherited_pmi(environment):
        del numbers["PMI_SIZE"]
    for launcher, rank, tasks in LAUNCHERS:
        if rank in numbers and tasks in numbers:
            return Launch(launcher, numbers[rank], numbers[tasks])
    for launcher, rank in RANK_ONLY_LAUNCHERS:
        if rank in numbers:
            return Launch(launcher, numbers[rank], None)
    return Launch()


def _is_in_srun_shell(environment: Mapping[str, str]) -> bool:
    """`srun --pty bash` opens one shell, however many tasks its step and its PMI have."""
    if "SLURM_PTY_PORT" not in environment or any(mark in environment for mark in MPIEXEC_MARKS):
        return False
    sizes = {environment.get(name) for name in ("PMI_SIZE", "SLURM_STEP_NUM_TASKS")} - {None}
    return environment.get("PMI_RANK", "0") == "0" and len(sizes) < 2 and _has_terminal()


def _has_inherited_step(environment: Mapping[str, str], numbers: Mapping[str, int]) -> bool:
    """Whether this batch script only has the variables of the step that it was submitted from.

    Slurm gives a script the task number 0, as its node's only task, and takes SLURM_UMASK out of
    its environment. Each srun sets that again, and lists the node's tasks in SLURM_GTIDS.
    """
    if numbers.get("SLURM_PROCID") != 0 or "SLURM_STEP_NUM_TASKS" not in numbers:
        return False
    is_task = "SLURM_UMASK" in environment or environment.get("SLURM_GTIDS", "0") != "0"
    if is_task or any(mark in environment for mark in MPIEXEC_MARKS) or _is_connected(environment):
        return False
    outgrows_job = numbers["SLURM_STEP_NUM_TASKS"] > numbers.get("SLURM_NTASKS", math.inf)
    return environment.get("ENVIRONMENT") == "BATCH" or outgrows_job


def _is_connected(environment: Mapping[str, str]) -> bool:
    """Whether PMI_FD is an open connection. The variable is handed on where that is not."""
    try:
        return stat.S_ISSOCK(os.fstat(int(environment["PMI_FD"])).st_mode)
    except (KeyError, OSError, ValueError, OverflowError):
        return False


def _has_inherited_pmi(environment: Mapping[str, str]) -> bool:
    """Whether this task of srun has the PMI variables of the shell that srun was called from."""
    names = ("PMI_RANK", "PMI_SIZE", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
    values = [environment.get(name, "") for name in names]
    if not all(map(_is_count, values)) or any(mark in environment for mark in MPIEXEC_MARKS):
        return False
    if "PMI_FD" in environment:
        return not _is_connected(environment)
    return values[:2] != values[2:] and (values[1] == "1" or "SLURM_PTY_PORT" in environment)


def _has_terminal() -> bool:
    """A step started from a `--pty` shell inherits its variables, but not its terminal."""
    try:
        with open("/dev/tty"):
            return True
    except OSError:
        return False


def _is_count(value: str) -> bool:
    return value.isdecimal() and len(value) < 10


def _is_doubtful_match(library: str) -> bool:
    """Open MPI finds its ranks through PMIx, and most builds of the other libraries through PMI."""
    has_pmix = "PMIX_RANK" in os.environ
    if library == "Open MPI":
        return "SLURM_STEP_NUM_TASKS" in os.environ and not has_pmix
    return has_pmix and "PMI_RANK" not in os.environ


def _remedy(launch: Launch, library: str) -> str:
    srun = "`srun --mpi=pmi2` for MPICH and Intel MPI, or `srun --mpi=pmix` for Open MPI"
    if launch.launcher == "Slurm":
        return f"Use {srun}; `srun --mpi=list` shows what this cluster has."
    return (
        f"Use the mpiexec that belongs to {library}, or name the launcher's own library in "
        f"MPI4PY_LIBMPI. Under Slurm, use {srun}."
    )
