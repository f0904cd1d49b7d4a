"""A command's files, with the options that say how to take them."""

import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from chess_cli.errors import InputError
from chess_cli.parallel.communicator import Communicator
from chess_cli.system.facts import units_of
from chess_cli.system.files import Files, one_or_two

if TYPE_CHECKING:
    from chess_cli.formats.matrix_file import MatrixFile
    from chess_cli.structure import Structure
    from chess_cli.system.joining import System


class Inputs(Files):
    def __init__(self, comm: Communicator, progress: Callable[[str, float], None]) -> None:
        super().__init__(comm, progress)
        #: --units, or else those of the main matrix's file.
        self.units: str | None = None
        #: --kpoint. Without it, a crystal is taken at Gamma, with a warning.
        self.kpoint: Sequence[float] | None = None
        #: --atoms.
        self.atoms_path: str | None = None
        #: The atoms of the matrix that a function is applied to, if its file has a single cell.
        self.molecule: Structure | None = None
        #: H and what goes with it, once they have been read.
        self.joined: System | None = None

    def file(self, role: str, path: str, **how: Any) -> "MatrixFile":
        """A matrix that no option names as H: `how` is for `read_file`."""
        file = self.open(role, path, **{"kpoint": self.kpoint, **how})
        self.check_size(path, file.n)
        return file.as_overlap() if how.get("overlap") or file.is_own_overlap else file

    def main_file(self, role: str, path: str, **how: Any) -> "MatrixFile":
        """The file whose units are the run's, unless --units says otherwise."""
        file = self.file(role, path, **how)
        if self.units or file.units:
            self.units = units_of(self, self.units, [file]).value
        return file

    def matrix(self, path: str, overlap: bool = False) -> Any:
        """The matrix that a function is applied to; a tuple for two spins."""
        file = self.main_file("matrix", path, overlap=overlap)
        self.molecule = file.structure if file.cell_count == 1 else None
        return one_or_two(file.channels)

    def patterns(self, pattern: str | None, buffer_pattern: str | None) -> dict[str, Any]:
        """The solvers' arguments for --pattern and --buffer-pattern, the same at every k."""
        paths = {"pattern": pattern, "buffer_pattern": buffer_pattern}
        return {
            role: self.file(role, path, kpoint=(0, 0, 0)).channels[0]
            for role, path in paths.items()
            if path is not None
        }

    def system(
        self,
        hamiltonians: Sequence[str],
        overlap: str | None,
        metadata: str | None,
        cells: bool = False,
    ) -> "System":
        """H and S: shares at the run's k-point or, with `cells`, M(R) whole on every rank."""
        from chess_cli.system.joining import Given, join

        options = click.get_current_context().params
        has_filling = options.get("electrons") is not None or options.get("mu") is not None
        spin = options.get("spin_degeneracy")
        given = Given(
            overlap, self.units, spin, metadata, has_filling, self.kpoint, cells, self.atoms_path
        )
        self.joined = join(self, hamiltonians, given)
        self.units = self.joined.units
        return self.joined

    def earlier_report(self, path: str) -> dict[str, Any]:
        """The report named by --restart."""
        report = self.from_rank_0(lambda: _load_report(path))
        self.read["restart"] = {"path": path, "format": "json"}
        return report


def _load_report(path: str) -> dict[str, Any]:
    remedy = "Give the report.json of an earlier run, or leave --restart out."
    try:
        with open(path, "rb") as file:
            report = json.load(file)
    except OSError as error:
        raise InputError(f"--restart {path}: {error.strerror}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"--restart {path} is not JSON ({error}). {remedy}") from error
    if not isinstance(report, dict):
        raise InputError(f"--restart {path} is JSON, but not a report. {remedy}")
    return report
