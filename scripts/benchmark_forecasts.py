#!/usr/bin/env python3
"""Set each command's forecasts of time and memory beside the run that they were made for.

    python scripts/benchmark_forecasts.py [COMMAND ...] [--largest N] [--threads N]

Each row is one whole process with default options. Its forecast is the report's `prediction`, and
its time and memory are the report's total and peak. A ratio beyond a factor of two is in bold. Use
an idle machine. All rows take a few minutes on two cores, and 5 GB of memory.
"""

import argparse
import json
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse
from bench import CHESS
from supercell import supercell

from chess_cli import write_matrix

#: H, S and the number of electrons.
Matrices = tuple[scipy.sparse.csc_array, scipy.sparse.csc_array, int]


def chain(n: int) -> Matrices:
    """A polymer of two kinds of atom, with a gap. It has three entries a column."""
    bonds = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    return _with_two_kinds(bonds, np.arange(n) % 2)


def sheet(n: int) -> Matrices:
    """The same atoms in a checkerboard, with bonds of half the strength."""
    side = 2 * round(math.sqrt(n) / 2)
    line = scipy.sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(side, side))
    return _with_two_kinds(scipy.sparse.kronsum(line, line), np.indices((side, side)).sum(0) % 2)


def _with_two_kinds(bonds: scipy.sparse.sparray, kinds: np.ndarray) -> Matrices:
    n = kinds.size
    levels = np.where(kinds.ravel(), 0.15, -0.15) + np.random.default_rng(0).normal(0, 0.005, n)
    hamiltonian = scipy.sparse.diags_array(levels) - 0.12 * bonds
    return hamiltonian.tocsc(), (scipy.sparse.eye_array(n) + 0.1 * bonds).tocsc(), n


def water(n: int) -> Matrices:
    """A column of cells of the liquid, each of 750 functions in a minimal basis."""
    cells = round(n / 750)
    side = min(cells, 2)
    tiled = supercell("water", (cells // side**2, side, side), shuffle=True)
    return tiled.matrix("H"), tiled.matrix("S"), tiled.electrons


SYSTEMS: list[tuple[Callable[[int], Matrices], int]] = [
    (water, 750),
    (water, 6000),
    (sheet, 10**4),
    (chain, 10**3),
    (chain, 10**4),
    (chain, 10**5),
    (chain, 10**6),
]
_PENCIL = ["--overlap", "S.h5", "--hamiltonian", "H.h5"]
COMMANDS = {
    "foe": [*_PENCIL, "-o", "result.h5"],
    "power": ["S.h5", "-a", "-0.5", "-o", "result.h5"],
    "apply": ["H.h5", "--function", "exp", "--scale", "-5", "-o", "result.h5"],
    "eigs": [*_PENCIL, "--indices", "homo:lumo"],
    "dos": [*_PENCIL, "-o", "result.csv"],
}
HEADER = (
    "| command | system | n | method | seconds | forecast | ratio | MiB | forecast | ratio |\n"
    "|---|---|---|---|---|---|---|---|---|---|"
)


def written(system: Callable[[int], Matrices], n: int, parent: Path) -> Path:
    """The folder with that system's files, which are kept for the next run."""
    folder = parent / f"{system.__name__}-{n}"
    if not (folder / "S.h5").exists():
        folder.mkdir(parents=True, exist_ok=True)
        hamiltonian, overlap, electrons = system(n)
        write_matrix(folder / "H.h5", hamiltonian, electrons=electrons)
        write_matrix(folder / "S.h5", overlap)
    return folder


def compared(measured: float, forecast: float, digits: int) -> list[str]:
    ratio = forecast / measured
    mark = "" if 0.5 <= ratio <= 2 else "**"
    return [f"{measured:.{digits}f}", f"{forecast:.{digits}f}", f"{mark}{ratio:.2f}{mark}"]


def row(command: str, system: str, folder: Path, threads: int) -> str:
    arguments = [*CHESS, command, *COMMANDS[command], "--threads", str(threads), "--report", "-"]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        return f"| `{command}` | {folder.name} | | {done.stderr.splitlines()[-1]} |"
    report = json.loads(done.stdout)
    forecast = report["prediction"]
    cells = [f"`{command}`", system, f"{report['n']:,}", report["method"]]
    cells += compared(report["timings"]["total"], forecast["seconds"], 1)
    cells += compared(report["peak_memory_bytes"] / 2**20, forecast["memory_bytes"] / 2**20, 0)
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("commands", nargs="*", metavar="COMMAND", help=", ".join(COMMANDS))
    parser.add_argument("--smallest", type=float, default=0, help="leave out smaller systems")
    parser.add_argument("--largest", type=float, default=math.inf, help="leave out larger ones")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument(
        "--folder", type=Path, default=Path(tempfile.gettempdir(), "chess-forecasts")
    )
    args = parser.parse_args()
    if unknown := set(args.commands) - set(COMMANDS):
        parser.error(f"there is no command {', '.join(unknown)}")
    subprocess.run([*CHESS, "doctor"], check=True, capture_output=True)  # It compiles the kernels.
    print(HEADER)
    for command in args.commands or COMMANDS:
        for system, n in SYSTEMS:
            if args.smallest <= n <= args.largest:
                folder = written(system, n, args.folder)
                print(row(command, system.__name__, folder, args.threads), flush=True)


if __name__ == "__main__":
    main()
