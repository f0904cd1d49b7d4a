#!/usr/bin/env python3
"""Check density kernels of n = 1200 to 4000, where the algorithms differ, against dense SciPy.

    python scripts/sweep_large.py [--count 40] [--levels 24] [--first 0] [--largest 4000]

Problems are disordered clusters and supercells of real basis sets, with outliers and lone states in
the gap, two spins, a given mu or moment, restarts, and every method. Those of sweep_levels.py
follow. It fails as sweep.py does.
"""

import argparse
import os
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import sweep_levels
from problems import chemical_potential, cluster, dense, occupation, relative_error
from supercell import supercell
from trials import Trial, attempt, run_all

import chess_cli

SMALLEST = 1200
#: By cell: its basis functions, the directions that it is periodic in, and whether it is a metal.
CELLS = {
    "water": (750, 3, False),
    "silicon": (256, 3, False),
    "metal": (256, 3, True),
    "silicon_dzvp": (104, 3, False),
    "graphene_dzvp": (52, 2, True),
    "aluminium": (16, 3, True),
}


@dataclass
class Problem:
    hamiltonians: list
    overlap: scipy.sparse.csc_array
    #: Those of one spin.
    states: int
    is_metal: bool
    words: list[str]
    solutions: list = field(default_factory=list)

    def solve(self) -> None:
        s = dense(self.overlap)
        self.solutions = [scipy.linalg.eigh(dense(h), s) for h in self.hamiltonians]

    @property
    def argument(self):
        return tuple(self.hamiltonians) if len(self.hamiltonians) == 2 else self.hamiltonians[0]


def with_potential(h, s, potential: np.ndarray):
    scaled = scipy.sparse.diags_array(potential) @ s
    return scipy.sparse.csc_array(h + (scaled + scaled.conj().T) / 2)


def _system(random, n: int, seed: int) -> Problem:
    if random.random() < 0.35:
        condition = float(random.choice([2, 7, 100, 1e3, 1e4]))
        dimensions = int(random.integers(1, 4))
        h, s, states = cluster(
            n, seed, dimensions=dimensions, condition=condition, filled=random.uniform(0.1, 0.7)
        )
        words = [f"{dimensions}D cluster, cond {condition:g}"]
        return Problem([h - 0.4 * s], s, states, False, words)
    name = str(random.choice(list(CELLS)))
    (size, directions, is_metal), shape = CELLS[name], [1, 1, 1]
    while size * np.prod(shape) < max(0.8 * n, SMALLEST):
        shape[int(np.argmin(shape[:directions]))] += 1
    system = supercell(name, tuple(shape), shuffle=True)
    h, s = system.matrix("H"), system.matrix("S")
    h = with_potential(h, s, random.normal(0, 2e-4, system.n))
    return Problem([h], s, system.electrons // 2, is_metal, [name])


def _with_one_function(problem: Problem, energy: float, word: str) -> None:
    """Add a basis function at that energy, on a molecule of its own."""
    problem.hamiltonians = [
        scipy.sparse.block_diag((h, [[energy]]), format="csc") for h in problem.hamiltonians
    ]
    problem.overlap = scipy.sparse.block_diag((problem.overlap, [[1.0]]), format="csc")
    problem.solutions = [
        (np.append(energies, energy), scipy.linalg.block_diag(c, 1))
        for energies, c in problem.solutions
    ]
    problem.words.append(word)


def _problem(random, n: int, seed: int) -> Problem:
    problem = _system(random, n, seed)
    (h,), s = problem.hamiltonians, problem.overlap
    if random.random() < 0.2:
        problem.hamiltonians.append(with_potential(h, s, random.normal(0, 1e-3, h.shape[0])))
        problem.words.append("two spins")
    problem.solve()
    energies = problem.solutions[0][0]
    homo, lumo = energies[problem.states - 1 : problem.states + 1]
    if not problem.is_metal and random.random() < 0.35:
        _with_one_function(problem, homo + random.uniform(0.2, 0.8) * (lumo - homo), "a lone state")
        problem.states += int(random.random() < 0.5)
    if random.random() < 0.2:
        side = int(random.choice([-1, 1]))
        _with_one_function(problem, side * np.ptp(energies) * random.uniform(3, 100), "an outlier")
        problem.states += side < 0
    return problem


def _filling(random, problem: Problem) -> dict:
    energies = np.sort(problem.solutions[0][0])
    filling: dict = {"electrons": 2.0 * problem.states}
    if problem.is_metal or random.random() < 0.15:
        name = str(random.choice(["erf", "fermi", "fermi", "mp1", "cold"]))
        filling |= {"smearing": name, "width": 10 ** random.uniform(-3.2, -1.8)}
        problem.words.append(f"{name} {filling['width']:.1e}")
    if random.random() < 0.25:
        homo, lumo = energies[problem.states - 1 : problem.states + 1]
        filling |= {"electrons": None, "mu": homo + random.uniform(0.3, 0.7) * (lumo - homo)}
        problem.words.append("mu")
    elif len(problem.hamiltonians) == 2 and random.random() < 0.6:
        filling["moment"] = 2.0 * ("width" in filling)
        problem.words.append("moment")
    return filling


def _exact(problem: Problem, filling: dict) -> list[np.ndarray]:
    """The occupations by spin."""
    levels, per_state = [e for e, _ in problem.solutions], 2 / len(problem.solutions)
    name, width = filling.get("smearing"), filling.get("width")

    def mu_for(energies: np.ndarray, states: float) -> float:
        if width:
            return chemical_potential(energies, states, name, width)
        return np.sort(energies)[round(states) - 1 : round(states) + 1].mean()

    if "mu" in filling:
        mus = [filling["mu"]] * len(levels)
    elif "moment" in filling:
        counts = ((filling["electrons"] + sign * filling["moment"]) / 2 for sign in (1, -1))
        mus = list(map(mu_for, levels, counts))
    else:
        mus = [mu_for(np.concatenate(levels), filling["electrons"] / per_state)] * len(levels)
    return [
        per_state * (occupation(name, (e - mu) / width) if width else e < mu)
        for e, mu in zip(levels, mus, strict=True)
    ]


def _judge(trial: Trial, problem: Problem, filling: dict, result) -> None:
    report = result.report
    if "width" not in filling and report["entropy_term"] is not None:  # No gap, and it said so.
        filling = filling | {"smearing": report["smearing"], "width": report["width"]}
        trial.title += ", no gap"
    if any("overfills this gap" in warning for warning in report["warnings"]):
        filling = filling | {"mu": np.mean(report["mu"])}
    pairs = list(zip(_exact(problem, filling), problem.solutions, strict=True))
    checked = [(result.matrix, [(c * f) @ c.T for f, (_, c) in pairs])]
    if result.energy_kernel is not None:
        checked.append((result.energy_kernel, [(c * f * e) @ c.T for f, (e, c) in pairs]))
    trial.error = max(
        relative_error(
            np.array([dense(m) for m in (ours if len(pairs) == 2 else [ours])]), np.array(exact)
        )
        for ours, exact in checked
    )
    count, energy = (sum(f.sum() for f, _ in pairs), sum(f @ e for f, (e, _) in pairs))
    ours = report["electrons"] + report["errors"]["charge"]
    trial.trace_error = max(abs(ours / count - 1), abs(result.band_energy / energy - 1))


def run_trial(seed: int, largest: int, timed: bool = False) -> Trial:
    random = np.random.default_rng(seed)
    problem = _problem(random, round(SMALLEST * (largest / SMALLEST) ** random.random()), seed)
    filling, s = _filling(random, problem), problem.overlap
    method = str(random.choice(["auto", "nested", "series", "lapack"], p=[0.5, 0.35, 0.1, 0.05]))
    if method == "series" and (problem.words[0] != "water" and "cluster" not in problem.words[0]):
        method = "nested"  # One series would have a degree of many thousands.
    if method == "series" and "an outlier" in problem.words:
        method = "auto"
    engine = "" if method == "auto" else str(random.choice(["", "block"], p=[0.6, 0.4]))
    tolerance = float(random.choice([1e-3, 1e-5, 1e-5, 1e-5, 1e-6, 1e-8]))
    options = filling | {"tolerance": tolerance, "energy_kernel": random.random() < 0.25}
    restarts = random.random() < 0.2
    words = [f"n = {s.shape[0]}", method, engine, *problem.words, "restart" * restarts]
    trial = Trial(seed, ", ".join(filter(None, words)), tolerance, fixed_pattern=False, timed=timed)

    def solve(h, **more):
        return chess_cli.density_matrix(h, s, **options | more)

    with mock.patch.dict(os.environ, CHESS_ENGINE=engine):
        restart = None
        if restarts:
            shake = random.normal(0, 1e-3, s.shape[0])
            before = tuple(with_potential(h, s, shake) for h in problem.hamiltonians)
            restart = solve(before if len(before) == 2 else before[0], tolerance=1e-3)
        result = attempt(trial, partial(solve, problem.argument, method=method, restart=restart))
    if result is not None:
        _judge(trial, problem, filling, result)
    return trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--largest", type=int, default=4000, help="about the largest n")
    parser.add_argument("--levels", type=int, default=24, help="how many with levels near mu")
    args = parser.parse_args()
    seeds, more = (range(args.first, args.first + count) for count in (args.count, args.levels))
    run_all(
        (run_trial(seed, args.largest, timed=True) for seed in seeds),
        (sweep_levels.run_trial(seed, SMALLEST, args.largest, timed=True) for seed in more),
    )


if __name__ == "__main__":
    main()
