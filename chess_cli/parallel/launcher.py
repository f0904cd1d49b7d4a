"""Whether a launcher started this process as one of many, and joining the others if so.

MPI starts only when the environment shows several tasks. A serial run therefore needs no MPI
library, and cannot be upset by one that does not match the batch system.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass

from chess_cli.errors import InputError, MachineError
from chess_cli.parallel.communicator import Communicator

# (launcher, variable with the rank, variable with the number of tasks). Slurm comes last, because
# mpiexec inside a job starts its helpers with srun and the ranks inherit those variables. A batch
# script has SLURM_NTASKS but no SLURM_STEP_NUM_TASKS, so a plain run in it is serial.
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
        import mpi4py

        mpi4py.rc.thread_level = "funneled"  # Only the main thread calls MPI.
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise MachineError(
            f"This run was started as several tasks, but no MPI library could be loaded "
            f"({str(error).splitlines()[0]}). Load your site's MPI module, or install one with "
            "`pip install mpich`."
        ) from error
    size = MPI.COMM_WORLD.size
    if launch.tasks not in (None, size) or launch.rank >= size:
        raise MachineError(_mismatch(launch, size, MPI.get_vendor()[0]))
    from chess_cli.parallel.mpi import MPICommunicator

    return MPICommunicator(MPI.COMM_WORLD)


def _read_variables(environment: Mapping[str, str]) -> Launch:
    numbers = {name: int(value) for name, value in environment.items() if _is_count(value)}
    for launcher, rank, tasks in LAUNCHERS:
        if rank in numbers and tasks in numbers:
            # `srun --pty bash` opens one shell, however many tasks its step has.
            if launcher == "Slurm" and "SLURM_PTY_PORT" in environment and _has_terminal():
                return Launch()
            return Launch(launcher, numbers[rank], numbers[tasks])
    for launcher, rank in RANK_ONLY_LAUNCHERS:
        if rank in numbers:
            return Launch(launcher, numbers[rank], None)
    return Launch()


def _has_terminal() -> bool:
    """A step started from a `--pty` shell inherits its variables, but not its terminal."""
    try:
        with open("/dev/tty"):
            return True
    except OSError:
        return False


def _is_count(value: str) -> bool:
    return value.isdecimal() and len(value) < 10


def _mismatch(launch: Launch, size: int, library: str) -> str:
    if launch.launcher == "Slurm":
        remedy = (
            "Use `srun --mpi=pmi2` for MPICH and Intel MPI, or `srun --mpi=pmix` for Open MPI; "
            "`srun --mpi=list` shows what this cluster has."
        )
    else:
        remedy = (
            f"Use the mpiexec that belongs to {library}, or name the launcher's own library in "
            "MPI4PY_LIBMPI. Under Slurm, use `srun --mpi=pmi2` or `srun --mpi=pmix`."
        )
    return (
        f"{launch.tasks or 'Several'} tasks were started ({launch.launcher}), but the MPI library "
        f"({library}) sees only {size}, so each would do the whole job and write the same files. "
        f"{remedy} If the tasks are meant to be separate runs, set CHESS_MPI=off."
    )
