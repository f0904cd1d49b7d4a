#!/usr/bin/env python3
"""Time a step of a molecule's loop through the Fortran library, over one through `Solver`.

Both run the same loop at 300 K on one rank, by turns. The times are CPU seconds in the solver's
call, of all threads. It needs mpif90, make and pkg-config.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from host.write_input import sample, write
from molecule import Molecule, loop, unpacked

import chess_cli


def built_host(folder: Path) -> Path:
    host = shutil.copytree(Path(__file__).parent / "host", folder / "host")
    environment = os.environ | {"PKG_CONFIG_PATH": str(folder / "lib" / "pkgconfig")}
    for command in ([sys.executable, "-m", "chess_cli", "library", folder], ["make", "-BC", host]):
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    return host


def through_library(host: Path, tolerance: float) -> np.ndarray:
    """The energy and the seconds of each step."""
    command = ["./scc", "input.bin", "tolerance", str(tolerance)]
    printed = subprocess.check_output(command, cwd=host, text=True)
    return np.loadtxt(printed.splitlines(), skiprows=1, usecols=(1, 4))


def through_solver(molecule: Molecule, tolerance: float, steps: int) -> np.ndarray:
    solver, seconds = chess_cli.Solver(unpacked(molecule, "S"), tolerance=tolerance), []
    electrons = int(molecule["electrons"])

    def solve(hamiltonian):
        start = time.process_time()
        kernel = solver.density_matrix(hamiltonian, electrons, temperature=300).matrix
        seconds.append(time.process_time() - start)
        return kernel

    energies = [energy for _, energy, _ in itertools.islice(loop(molecule, solve), steps)]
    return np.column_stack([energies, seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", type=Path, nargs="?", help="by default the sample of water")
    parser.add_argument("--tolerance", type=float, default=1e-5)
    parser.add_argument("--repeats", type=int, default=3, choices=range(1, 100), metavar="N")
    args = parser.parse_args()
    molecule, ratios = dict(np.load(args.molecule)) if args.molecule else sample(), []
    with tempfile.TemporaryDirectory() as folder:
        host = built_host(Path(folder))
        write(molecule, host / "input.bin")
        print("steps  library, s  Solver, s  ratio  difference of the energies, Ha")
        for _ in range(args.repeats):
            ours = through_library(host, args.tolerance)
            peer = through_solver(molecule, args.tolerance, len(ours))
            # The first step loads the compiled kernels, which only a new process has to do.
            library, solver = ours[1:, 1].mean(), peer[1:, 1].mean()
            ratios.append(library / solver)
            times = f"{library:12.3f}{solver:11.3f}{ratios[-1]:7.2f}"
            print(f"{len(ours):5}{times}  {ours[-1, 0] - peer[-1, 0]:.1e}", flush=True)
    print(f"A step through the library over one through Solver: {np.median(ratios):.2f}")


if __name__ == "__main__":
    main()
