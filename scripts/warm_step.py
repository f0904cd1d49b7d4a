#!/usr/bin/env python3
"""Time the warm steps of a `Solver` against a cold one: after H changes, and after S does too.

Then time a cold and a warm step with a pattern against the same steps without one.
"""

import argparse
import logging
import statistics
import time
from dataclasses import replace
from typing import Any

import molecule
import numpy as np
import scipy.sparse
from supercell import Supercell, supercell

import chess_cli

# In Hartree: the spread of the change of each atom's potential, as in the middle of an SCF loop.
POTENTIAL = 1e-3
# The spread of the relative change of the overlap of two atoms, as after a small move.
MOVE = 1e-3


def with_new_potential(system: Supercell, seed: int) -> Supercell:
    """Every cell changes alike, so that the exact answer is still known."""
    cell, random = system.cell, np.random.default_rng(seed)
    potential = random.normal(0, POTENTIAL, cell["atom"].max() + 1)[cell["atom"]]
    change = cell["S"] * (potential[cell["row"]] + potential[cell["col"]]) / 2
    return replace(system, cell=cell | {"H": cell["H"] + change})


def after_a_move(system: Supercell, seed: int) -> Supercell:
    cell, random = system.cell, np.random.default_rng(seed)
    first, second = cell["atom"][cell["row"]], cell["atom"][cell["col"]]
    moves = random.normal(0, MOVE / 2**0.5, cell["atom"].max() + 1)
    factor = 1 + (moves[first] + moves[second]) * (first != second)
    return replace(system, cell=cell | {"H": factor * cell["H"], "S": factor * cell["S"]})


def step(solver: chess_cli.Solver, system: Supercell) -> tuple[float, float]:
    """Its seconds, and the error of K."""
    hamiltonian, exact = system.matrix("H"), system.reference()
    start = time.perf_counter()
    result = solver.density_matrix(hamiltonian, system.electrons)
    seconds = time.perf_counter() - start
    difference = result.matrix[:, exact["columns"]] - exact["kernel"]
    return seconds, np.abs(difference).max() / np.abs(result.matrix.data).max()


def time_patterns(hamiltonians: list[Any], overlap: Any, electrons: float, repeats: int) -> None:
    """Each row takes all the `hamiltonians` with one Solver. The first step is the cold one."""
    lower = [scipy.sparse.tril(h, format="csc") for h in hamiltonians]
    cases = {  # The matrices, the pattern, and the row to compare with.
        "no pattern": (hamiltonians, None, 0),
        "pattern=S": (hamiltonians, overlap, 0),
        '"hamiltonian"': (hamiltonians, "hamiltonian", 0),
        "triangle, no pattern": (lower, None, 3),
        'triangle, "hamiltonian"': (lower, "hamiltonian", 3),
    }
    logging.getLogger("chess_cli").setLevel(logging.ERROR)
    seconds = np.empty((repeats, len(cases), len(hamiltonians)))
    for repeat in range(repeats):
        for row, (matrices, pattern, _) in enumerate(cases.values()):
            solver = chess_cli.Solver(overlap)
            for number, h in enumerate(matrices):
                start = time.perf_counter()
                solver.density_matrix(h, electrons, pattern=pattern)
                seconds[repeat, row, number] = time.perf_counter() - start
    medians = np.median([seconds[..., 0], seconds[..., 1:].mean(axis=2)], axis=1).T
    print(f"{'':24}   cold  of none     warm  of none")
    for (name, (*_, peer)), own in zip(cases.items(), medians, strict=True):
        cold, warm = own / medians[peer]
        print(f"{name:24}{own[0]:7.2f}{cold:9.2f}{own[1]:9.2f}{warm:9.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cell", nargs="?", default="water", help="a sample's name, or a path")
    parser.add_argument("--shape", type=int, nargs=3, default=(2, 2, 2), metavar="N")
    parser.add_argument("--repeats", type=int, default=3, choices=range(1, 100), metavar="N")
    parser.add_argument("--molecule", metavar="FILE.npz", help="time only patterns, on this")
    args = parser.parse_args()
    warm_up = supercell("water", (2, 1, 1))  # Loads the compiled kernels.
    chess_cli.density_matrix(*map(warm_up.matrix, "HS"), warm_up.electrons, pattern="hamiltonian")
    if args.molecule:
        packed = dict(np.load(args.molecule))
        steps, overlaps = zip(*(molecule.matrices(packed, k) for k in (-3, -2, -1)), strict=True)
        return time_patterns(list(steps), overlaps[0], int(packed["electrons"]), args.repeats)
    first = supercell(args.cell, args.shape, shuffle=True)
    second = with_new_potential(first, 0)
    third = after_a_move(with_new_potential(second, 1), 2)
    rounds = []
    for _ in range(args.repeats):
        solver = chess_cli.Solver(first.matrix("S"))
        cold, warm = step(solver, first), step(solver, second)
        solver.set_overlap(third.matrix("S"))
        rounds.append((cold, warm, step(solver, third)))
    medians = [statistics.median(each[k][0] for each in rounds) for k in range(3)]
    print(f"n = {first.n}, median of {args.repeats}\nstep      seconds  of cold  error of K")
    for name, median, (_, error) in zip(
        ("cold", "new H", "new S"), medians, rounds[0], strict=True
    ):
        print(f"{name:8}{median:9.2f}{median / medians[0]:9.2f}{error:12.1e}")
    steps = [first.matrix("H"), second.matrix("H")]
    time_patterns(steps, first.matrix("S"), first.electrons, args.repeats)


if __name__ == "__main__":
    main()
