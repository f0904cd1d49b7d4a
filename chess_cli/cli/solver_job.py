"""The run of a command that calls a solver: the call, its outputs and its report."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from chess_cli.cli.job import Job
from chess_cli.cli.summary import summarise
from chess_cli.errors import ChessError, InputError, ToleranceError
from chess_cli.formats.atomic import atomic_path
from chess_cli.parallel.allocator import keep_freed_memory
from chess_cli.parallel.resources import peak_memory
from chess_cli.runtime.report import plain, skeleton
from chess_cli.runtime.wording import naming_flags

PASSED_ON = ("tolerance", "method", "bounds", "verify", "checkpoint", "dry_run")


class SolverJob(Job):
    """A job with the options of `options.solver`."""

    OPTIONS = (*Job.OPTIONS, *PASSED_ON, "units", "restart", "report", "kpoint", "atoms")

    def __init__(self, *, units: str | None, restart: str | None, report: str, **options: Any):
        self._settings = {name: options.pop(name) for name in PASSED_ON}
        kpoint, atoms = options.pop("kpoint", None), options.pop("atoms", None)
        super().__init__(**options)
        self._requested_threads = options["threads"]
        self._restart, self._report_path = restart, report
        self._report: dict[str, Any] | None = None  # From the moment the solver is reached.
        self.inputs.units, self.inputs.kpoint, self.inputs.atoms_path = units, kpoint, atoms
        if report != "-":
            self.outputs.add("report", report, "json")

    def check_files(self, *inputs: str | None) -> None:
        """Refuse outputs that could not be written, or that would replace one of the inputs."""
        self.outputs.check([*inputs, self.inputs.atoms_path], self._restart)
        if self._restart is not None:
            self._settings["restart"] = self.inputs.earlier_report(self._restart)

    def solve(
        self, command: str, solver: Callable[..., Any], save: Callable[[Any], None], **problem: Any
    ) -> None:
        """Call the solver, let `save` write its result, then write the report and the summary."""
        self.outputs.check(self.inputs.paths, self._restart)  # With those found beside H.
        if self.inputs.joined:
            problem["spin_degeneracy"] = self.inputs.joined.spin_degeneracy
        units = self.inputs.units or "hartree"
        self._report = skeleton(
            command, self._settings["method"], self.inputs.n, units, self.comm.size, self.threads
        )
        if self.inputs.kpoint is not None:
            self._report["kpoint"] = self.inputs.kpoint
        shortfall = None
        keep_freed_memory()
        naming_flags.set(True)
        try:
            result = solver(
                **problem,
                **self._settings,
                units=units,
                threads=self._requested_threads,
                comm=self.comm,
                distributed=True,
                progress=self.display.progress,
            )
            self._report.update(result.report)
        except ToleranceError as error:
            shortfall, result = error, error.result
            self._report.update(error.report)
            if result is not None:
                self.outputs.divert("unconverged")
        finally:
            naming_flags.set(False)
        with self.outputs.writing():
            if result is not None and not self._settings["dry_run"]:
                save(result)
            self._report["peak_memory_bytes"] = self.comm.max(peak_memory())
            if shortfall is None and self.comm.rank == 0:
                self._write_report()
        if shortfall is not None:
            raise shortfall
        if self.comm.rank == 0:
            self.show(summarise(self._report, self._report_path, self._settings["dry_run"]))

    def _write_report(self) -> None:
        assert self._report is not None
        self._report["inputs"], self._report["outputs"] = self.inputs.read, self.outputs.written
        if self.inputs.joined:  # The solver was handed bare matrices, and knows of no files.
            self._report.update(self.inputs.joined.report())
        warnings = [*self.inputs.warnings, *self._report["warnings"]]
        self._report["warnings"] = list(dict.fromkeys(warnings))
        self._report["timings"] |= {
            "reading": self.inputs.seconds,
            "writing": self.outputs.seconds,
            "total": time.perf_counter() - self.start,
        }
        text = json.dumps(plain(self._report), indent=2, allow_nan=False) + "\n"
        if self._report_path == "-":
            self.display.finish()
            print(text, end="", flush=True)
            return
        with atomic_path(self._report_path) as path, open(path, "w", encoding="ascii") as file:
            file.write(text)

    def _record(self, failure: ChessError) -> ChessError:
        if self._report is None:
            return failure
        message = str(failure)
        if isinstance(failure, InputError):  # The solver knows matrices by their role alone.
            files = (f"{role} {file['path']}" for role, file in self.inputs.read.items())
            message += f"\nThe inputs were: {', '.join(files)}"
            if self.inputs.kpoint is not None:
                message += ", at k = ({:.6g}, {:.6g}, {:.6g})".format(*self.inputs.kpoint)
        if isinstance(failure, ToleranceError) and self.outputs.written:
            paths = ", ".join(file["path"] for file in self.outputs.written.values())
            message += f"\nThe best result that was reached is in {paths}"
        self._report.update(converged=False, error=message)
        self._report["peak_memory_bytes"] = self._report["peak_memory_bytes"] or peak_memory()
        with suppress(OSError, ChessError):  # On a full disk, the first failure is the one to tell.
            self._write_report()
        told = ChessError(message)
        told.exit_code = failure.exit_code
        return told

    def _summary_stream(self) -> Any:
        return sys.stderr if self._report_path == "-" else sys.stdout
