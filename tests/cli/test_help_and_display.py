import os
import pty
import re

import numpy as np
import scipy.sparse
from launch import CHESS, ROOT, finish, run_python, start

from chess_cli.cli import app, display
from chess_cli.cli.job import open_display
from chess_cli.parallel.communicator import Communicator
from chess_cli.plots import magnitudes


def test_help_has_an_example_and_loads_nothing_heavy_even_in_a_job_step():
    script = """
        import sys
        from chess_cli.cli import app
        for command in [[], *([name] for name in app.chess.commands)]:
            assert app.run([*command, "--help"]) == 0
        assert not {"numpy", "numba", "mpi4py", "h5py", "rich"} & set(sys.modules)
    """
    printed = run_python(script, env={"PMI_RANK": 0, "PMI_SIZE": 2}).stdout
    assert printed.count("Example") == printed.count("Usage:") == 12


def test_the_reference_names_every_option():
    text = (ROOT / "docs" / "commands.md").read_text()
    for command in app.chess.commands.values():
        for name in (name for param in command.params for name in param.opts if name[0] == "-"):
            assert re.search(rf"[` ]{name}[` ]", text), f"{command.name} {name}"


def test_a_batch_log_gets_plain_lines_with_the_time_left(capsys, monkeypatch):
    clock = iter(range(0, 1000, 4))
    monkeypatch.setattr(display, "time", type("Clock", (), {"monotonic": clock.__next__}))
    log = open_display(is_speaker=True, quiet=False, verbose=False)
    for fraction in (0, 0.1, 0.25):
        log.progress("Expanding", fraction)
    log.close()
    lines = [line.partition("] ")[2] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["Expanding", "Expanding: 25%, about 36 s left"]


def test_a_terminal_gets_a_bar_that_shows_names_as_typed(chain):
    os.rename("S.h5", "[red].h5")
    screen, terminal = pty.openpty()
    process = start([*CHESS, "info", "[red].h5"], stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as stream:
        try:
            while chunk := stream.read(4096):
                shown += chunk
        except OSError:  # Linux's way to say that the other end has closed.
            pass
    assert "[red].h5" in finish(process).stdout
    assert b"Reading [red].h5" in shown and b"left" in shown
    assert b"\x1b[?25l" not in shown  # A hidden cursor would outlast a Ctrl-C.


def test_the_heat_map_keeps_each_cell_s_largest_element_at_any_size(monkeypatch):
    monkeypatch.setattr(magnitudes, "ENTRIES_AT_ONCE", 64)
    n, cells, random = 6_000_000, magnitudes.CELLS, np.random.default_rng(0)
    places = random.integers(0, [[n], [n // 100]], (2, 1000), dtype=np.int32)
    values = random.normal(size=1000) * 1j
    matrix = scipy.sparse.csc_array((values, places), (n, n))
    exact = np.zeros((cells, cells))
    for (row, column), value in zip(places.T // (n // cells), values, strict=True):
        exact[row, column] = max(exact[row, column], abs(value))
    np.testing.assert_array_equal(magnitudes.largest_magnitudes([matrix], Communicator()), exact)
