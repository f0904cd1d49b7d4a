"""What a run shows while it works: notes, warnings and progress, all on standard error."""

import logging
import sys
import time

from chess_cli.quantities import duration

# Often enough to show that a batch job is alive, and seldom enough for a log of many hours.
SECONDS_BETWEEN_LINES = 10.0
LINE_INTERVAL_FRACTION = 0.05


class Display(logging.Handler):
    """Plain lines, for a batch log. It shows what the package logs at `level` or above."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._stage: str | None = None
        self._start = self._stage_start = self._last_line = time.monotonic()
        self._logger = logging.getLogger("chess_cli")
        self._logger.addHandler(self)
        self._logger.setLevel(min(level, logging.WARNING))

    def progress(self, stage: str, fraction: float) -> None:
        """Show how far a stage has got."""
        if self.level > logging.INFO:
            return
        now = time.monotonic()
        if stage != self._stage:
            self._stage, self._stage_start, self._last_line = stage, now, now
            self.write(stage)
            return
        spent = now - self._stage_start
        interval = max(SECONDS_BETWEEN_LINES, spent * LINE_INTERVAL_FRACTION)
        if 0 < fraction < 1 and now - self._last_line >= interval:
            self._last_line = now
            left = duration(spent / fraction - spent, digits=0)
            self.write(f"{stage}: {fraction:.0%}, about {left} left")

    def emit(self, record: logging.LogRecord) -> None:
        self.write(record.getMessage(), is_warning=record.levelno >= logging.WARNING)

    def write(self, text: str, is_warning: bool = False) -> None:
        """Print one message."""
        label = "Warning: " if is_warning else ""
        sys.stderr.write(f"[{time.monotonic() - self._start:7.1f} s] {label}{text}\n")
        sys.stderr.flush()

    def finish(self) -> None:
        """Make room for the run's last words."""

    def close(self) -> None:
        self.finish()
        self._logger.removeHandler(self)
        self._logger.setLevel(logging.NOTSET)
        super().close()
