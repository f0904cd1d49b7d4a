"""H and S as a command needs them: at one k-point, or with all their cells."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from chess_cli.cli import options
from chess_cli.cli.solver_job import SolverJob
from chess_cli.errors import InputError

if TYPE_CHECKING:
    from chess_cli.system.joining import System

Paths = Sequence[str]


def read_system(
    job: SolverJob,
    hamiltonian: Paths,
    overlap: str | None,
    metadata: str | None,
    kmesh: Sequence[int] | None,
) -> "System":
    options.refuse_together(kpoint=job.inputs.kpoint, kmesh=kmesh)
    if kmesh is None:
        return job.inputs.system(hamiltonian, overlap, metadata)
    return read_cells(job, hamiltonian, overlap, metadata, "k-mesh")


def read_cells(
    job: SolverJob, hamiltonian: Paths, overlap: str | None, metadata: str | None, wanted: str
) -> "System":
    from chess_cli.formats.cells import no_cells

    system = job.inputs.system(hamiltonian, overlap, metadata, cells=True)
    if not system.periodic:
        raise no_cells(hamiltonian[0], wanted)
    return system


def electron_count(system: "System", given: float | None, hamiltonian: Paths, ending: str) -> float:
    """`ending` closes the advice."""
    if (electrons := system.electrons if given is None else given) is None:
        raise InputError(
            f"There is no single electron count in {' and '.join(hamiltonian)}. Give "
            f"--electrons N (both spins together), or BigDFT's --metadata FILE{ending}"
        )
    return electrons
