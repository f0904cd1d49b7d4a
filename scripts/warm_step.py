#!/usr/bin/env python3
"""Time a warm step of an SCF loop against a cold one, on tiled water with a slightly changed H."""

import argparse
import statistics
import time
from dataclasses import replace

import numpy as np
from supercell import Supercell, supercell

import chess_cli

# In Hartree: the spread of the change of each atom's potential, as in the middle of an SCF loop.
CHANGE = 1e-3


def next_step(system: Supercell) -> Supercell:
    """Every cell changes alike, so that the exact answer is still known."""
    cell = system.cell
    potential = np.random.default_rng(0).normal(0, CHANGE, cell["atom"].max() + 1)[cell["atom"]]
    change = cell["S"] * (potential[cell["row"]] + potential[cell["col"]]) / 2
    return replace(system, cell=cell | {"H": cell["H"] + change})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=(2, 2, 2), metavar="N")
    parser.add_argument("--repeats", type=int, default=3, choices=range(1, 100), metavar="N")
    args = parser.parse_args()
    before = supercell("water", args.shape, shuffle=True)
    after = next_step(before)
    hamiltonian, overlap, exact = after.matrix("H"), after.matrix("S"), after.reference()
    earlier = chess_cli.density_matrix(before.matrix("H"), overlap, before.electrons)

    restarts = {"cold": None, "report": earlier.report, "result": earlier}
    seconds: dict[str, list[float]] = {name: [] for name in restarts}
    errors = {}
    for _ in range(args.repeats):
        for name, restart in restarts.items():
            start = time.perf_counter()
            result = chess_cli.density_matrix(
                hamiltonian, overlap, after.electrons, restart=restart
            )
            seconds[name].append(time.perf_counter() - start)
            difference = result.matrix[:, exact["columns"]] - exact["kernel"]
            errors[name] = np.abs(difference).max() / np.abs(exact["kernel"]).max()

    medians = {name: statistics.median(each) for name, each in seconds.items()}
    print(f"n = {after.n}, median of {args.repeats}\nrestart  seconds  of cold  error of K")
    for name, median in medians.items():
        print(f"{name:7}{median:9.2f}{median / medians['cold']:9.2f}{errors[name]:12.1e}")


if __name__ == "__main__":
    main()
