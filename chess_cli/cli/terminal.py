"""The display on a terminal: a bar with the time remaining, and messages above it."""

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.text import Text

from chess_cli.cli.display import Display

# Each redraw takes the interpreter from the threads at work.
REDRAWS_A_SECOND = 5


class CursorKeepingConsole(Console):
    """Never hides the cursor, since a signal ends the run with no chance to show it again."""

    def show_cursor(self, show: bool = True) -> bool:
        return False


class TerminalDisplay(Display):
    """One bar, for the stage at work. It is gone when the run ends."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._task: TaskID | None = None
        self._bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=24),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("spent,"),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=CursorKeepingConsole(stderr=True),
            transient=True,
            refresh_per_second=REDRAWS_A_SECOND,
            redirect_stdout=False,
        )
        self._bar.start()

    def progress(self, stage: str, fraction: float) -> None:
        if self._task is None or stage != self._stage:
            if self._task is not None:
                self._bar.remove_task(self._task)
            self._stage, self._task = stage, self._bar.add_task(stage, total=1.0)
        self._bar.update(self._task, completed=fraction)

    def write(self, text: str, is_warning: bool = False) -> None:
        label = ("Warning: " if is_warning else "", "bold yellow")
        self._bar.console.print(Text.assemble(label, text), soft_wrap=True)

    def finish(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
