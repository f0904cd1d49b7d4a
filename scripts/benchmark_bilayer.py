#!/usr/bin/env python3
"""Time the bands and the DOS of twisted bilayer graphene, against `eigs --refine` at one k.

    python scripts/benchmark_bilayer.py [M]

M = 30 is the magic angle, with n = 11,164. Each row is a whole process. The bands are checked at
the peer's k-point, which lies on the path.
"""

import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from bench import CHESS
from large_cells import twisted_bilayer

from chess_cli import write_matrix

BANDS = "--indices", "homo-7:lumo+7"
PATH = "--kpath", "K 2/3 1/3 0, G 0 0 0, M 1/2 0 0, K 2/3 1/3 0", "--points", 34
# The k-point of the path at which the peer runs.
CHECKED = 20


def chess(folder: str, *words: object) -> tuple[float, dict]:
    command = [*CHESS, *words, "--hamiltonian", "H.h5", "--quiet", "--report", "-"]
    start = time.perf_counter()
    done = subprocess.run(map(str, command), stdout=subprocess.PIPE, cwd=folder, check=True)
    return time.perf_counter() - start, json.loads(done.stdout)


def main() -> None:
    h = twisted_bilayer(int(sys.argv[1]) if sys.argv[1:] else 30)
    with tempfile.TemporaryDirectory() as folder:
        write_matrix(f"{folder}/H.h5", h, electrons=h.n, units="ev")
        seconds, bands = chess(folder, "bands", *BANDS, *PATH, "--tolerance", 1e-8)
        point, levels = bands["kpoints"][CHECKED], np.array(bands["bands"])
        one, peer = chess(folder, "eigs", *BANDS, "--refine", "--kpoint", *point)
        error = np.abs(levels[CHECKED] - peer["eigenvalues"]).max()
        print(f"n = {h.n}; eigs --refine at one k, {peer['method']}: {one:.1f} s")
        print(f"16 bands at {len(levels)} k-points, {bands['method']}: {seconds:.1f} s, ", end="")
        print(f"ratio {seconds / one:.1f}, error {error:.1e} eV")
        flat = levels[:, 6:10]
        interval = "--interval", flat.min() - 0.005, flat.max() + 0.005
        seconds, dos = chess(folder, "dos", "--kmesh", 12, 12, 1, *interval)
        print(f"The flat bands' DOS, {dos['method']}: {seconds:.1f} s, ratio {seconds / one:.1f}")


if __name__ == "__main__":
    main()
