#!/usr/bin/env python3
"""Time bond orders and fragments against the solve, cold and warm, on packed molecules."""

import argparse
import statistics
from pathlib import Path

import molecule
import numpy as np

import chess_cli


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="as for molecule.py")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print("molecule      step  molecules  solve (s)  analysis (s)  ratio")
    for file in args.files:
        packed = dict(np.load(file))
        h, s = molecule.matrices(packed)
        atoms, electrons = packed["atom"], int(packed["electrons"])
        moved = molecule.shifted(
            h, s, np.random.default_rng(0).normal(0, 1e-3, atoms.max() + 1)[atoms]
        )
        times: dict[str, list[tuple[float, float]]] = {"cold": [], "warm": []}
        for _ in range(args.repeats):
            solver = chess_cli.Solver(s)
            for step, matrix in zip(times, (h, moved), strict=True):
                report = solver.density_matrix(
                    matrix, electrons, atoms=atoms, bond_orders=True, fragments="molecules"
                ).report
                total, analysis = report["timings"]["total"], report["timings"]["analysis"]
                times[step].append((total - analysis, analysis))
        for step, pairs in times.items():
            solve, analysis = map(statistics.median, zip(*pairs, strict=True))
            count, ratio = len(report["fragments"]), analysis / solve
            print(f"{file.stem:14}{step}{count:11}{solve:11.2f}{analysis:14.3f}{ratio:7.2f}")


if __name__ == "__main__":
    main()
