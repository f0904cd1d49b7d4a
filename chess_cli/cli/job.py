"""What every command's run has in common: ranks, threads, the display, and failing as one."""

import functools
import logging
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from chess_cli.arguments import checked_threads
from chess_cli.cli.display import Display
from chess_cli.cli.failures import announce, explain
from chess_cli.cli.inputs import Inputs
from chess_cli.cli.outputs import Outputs
from chess_cli.cli.signals import undo_outputs
from chess_cli.errors import ChessError, MachineError
from chess_cli.parallel.launcher import detect_launch, join_ranks
from chess_cli.parallel.resources import thread_count
from chess_cli.parallel.watch import Watch

# How long a failed rank waits for the others to finish their step before it ends the job by force.
PATIENCE_SECONDS = 4.0
BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Job:
    """One run of a command. Rank 0 speaks for all."""

    #: The options that go to the job, and not to the command's own function.
    OPTIONS: tuple[str, ...] = ("threads", "quiet", "verbose")

    def __init__(self, *, threads: int | None = None, quiet: bool = False, verbose: bool = False):
        self.start = time.perf_counter()
        self.launch = detect_launch()
        # BLAS starts a thread for every core as it loads, unless told otherwise by then. Joining
        # the ranks loads it before their number is known; the solvers raise the count later.
        _set_blas_threads(1)
        self.comm = join_ranks(self.launch)
        self.threads = thread_count(self.comm, checked_threads(threads))
        _set_blas_threads(self.threads)
        self.quiet = quiet
        self.display = open_display(is_speaker=self.comm.rank == 0, quiet=quiet, verbose=verbose)
        self.inputs = Inputs(self.comm, self.display.progress)
        self.outputs = Outputs(self.comm, self.display.progress)
        if self.threads > (cores := len(self.comm.cores_on_node[self.comm.rank_on_node])):
            logging.getLogger("chess_cli").warning(
                f"--threads {self.threads} is more than the cores that a rank may use ({cores}). "
                "Lower it, or ask the launcher for more cores a task."
            )

    @classmethod
    def command(cls, body: Callable[..., None]) -> Callable[..., int]:
        """Turn `body(job, **its_options)` into a click callback that returns the exit code."""

        @functools.wraps(body)
        def callback(**options: Any) -> int:
            job = cls(**{name: options.pop(name) for name in cls.OPTIONS if name in options})
            return job._run(lambda: body(job, **options))

        return callback

    def show(self, text: str) -> None:
        """End the progress display and print the outcome."""
        self.display.finish()
        if self.comm.rank != 0 or self.quiet:
            return
        try:
            print(text, file=self._summary_stream(), flush=True)
        except MachineError as error:
            if not (self.outputs.written or "report" in self.OPTIONS):  # The text is all there is.
                raise
            logging.getLogger("chess_cli").warning(f"{error} The output files are whole.")

    def _summary_stream(self) -> Any:
        return sys.stdout

    def _run(self, body: Callable[[], None]) -> int:
        self.comm.abort_when_alone(PATIENCE_SECONDS, self._last_words)
        try:
            with self.comm.together(), Watch(self.comm, self._give_up), self.comm.together():
                body()
        except Exception as error:
            code = self._last_words(error) if self.comm.rank == 0 else None
            return self.comm.broadcast(code)  # Nobody leaves before the message is out.
        finally:
            self.display.close()
        return 0

    def _give_up(self, error: ChessError, speak: bool) -> None:
        """A host is lost. The main thread may be anywhere, and the process is about to end."""
        undo_outputs()
        if self.comm.rank == 0:
            self.outputs.written.clear()
            self._last_words(error)
        elif speak:
            announce(error)

    def _last_words(self, error: BaseException) -> int:
        """Report a failure for all ranks. The others may be anywhere, so nothing is collective."""
        self.display.finish()
        failure = self._record(explain(error))
        announce(failure)
        return failure.exit_code

    def _record(self, failure: ChessError) -> ChessError:
        return failure


def _set_blas_threads(count: int) -> None:
    os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, str(count)))


def open_display(*, is_speaker: bool, quiet: bool, verbose: bool) -> Display:
    """The display that suits standard error. All ranks but the speaker are silent."""
    if not is_speaker:
        return Display(logging.CRITICAL)
    if quiet:
        return Display(logging.WARNING)
    level = logging.DEBUG if verbose else logging.INFO
    if sys.stderr.isatty():
        from chess_cli.cli.terminal import TerminalDisplay

        return TerminalDisplay(level)
    return Display(level)
