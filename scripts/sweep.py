#!/usr/bin/env python3
"""Check the stated error against dense SciPy, element by element, over seeded random problems.

    python scripts/sweep.py [--count 240] [--levels 80] [--first 0] [--largest 500]

The problems of sweep_levels.py follow the others. It fails if a run without a fixed pattern ends
normally beyond its tolerance, if any estimate is below a third of the true error, or if `auto`
takes more than 2.5 times what `--method lapack` does, and 5 s.
"""

import argparse
import os
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse
import sweep_levels
from problems import cluster, dense, exact_density, exact_function, relative_error, with_spectrum
from trials import Trial, attempt, run_all

import chess_cli

FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "sign": np.sign}


def _system(random, n, seed):
    """H, S, the number of states below the gap, and a description."""
    condition = float(
        random.choice(
            [1, 2, 5, 20, 1e2, 1e3, 1e4, 1e6], p=[0.1, 0.2, 0.25, 0.15, 0.1, 0.1, 0.05, 0.05]
        )
    )
    if n <= 300 and (condition > 20 or random.random() < 0.3):
        states, gap = max(1, int(n * random.uniform(0.1, 0.8))), 10 ** random.uniform(-3.5, -0.5)
        energies = np.sort(random.uniform(-1.2, 0.5, n))
        energies[states:] += gap
        h, s = with_spectrum(energies, seed, condition)
        return h, s, states, f"full, gap {gap:.0e}, cond {condition:g}"
    dimensions, splitting = int(random.integers(1, 4)), float(random.choice([1.2, 1.6, 2, 3]))
    condition = min(condition, 20 if n > 600 else 1e3)
    h, s, states = cluster(
        n,
        seed,
        dimensions=dimensions,
        condition=condition,
        splitting=splitting,
        filled=random.uniform(0.05, 0.8),
        complex_valued=n <= 500 and random.random() < 0.15,
        shuffled=random.random() < 0.7,
    )
    if random.random() < 0.2:
        scale = scipy.sparse.diags_array(10 ** random.uniform(-0.5, 0.5, n))
        h, s = scale @ h @ scale, scale @ s @ scale
    return h - 0.4 * s, s, states, f"{dimensions}D, splitting {splitting}, cond {condition:g}"


def run_trial(seed: int, largest: int, timed: bool = False) -> Trial:
    random = np.random.default_rng(seed)
    n = int(
        np.exp(random.uniform(np.log(3), np.log(largest)))
        if seed % 2
        else random.uniform(0.2, 1) * largest
    )
    engine = "block" if random.random() < (0.4 if seed % 2 else 0.85) else "dense"
    tolerance = 10.0 ** -random.integers(3, 11)
    h, s, states, title = _system(random, n, seed)
    options = {"tolerance": tolerance, "method": str(random.choice(["auto", "series", "nested"]))}
    if fixed := random.random() < 0.12:
        graph = scipy.sparse.csc_array(abs(dense(h)) > 1e-2 * abs(dense(h)).max(), dtype=float)
        options["pattern"] = graph @ graph
        if random.random() < 0.6:
            options.update(buffer_pattern=graph @ graph @ graph, method="series")
    task = random.choice(["cold", "smeared", "power", "apply"], p=[0.45, 0.2, 0.25, 0.1])
    if task == "apply" and options["method"] == "nested":
        options["method"] = "auto"
    trial = Trial(
        seed, f"{task}, n = {n}, {engine}, {options['method']}, {title}", tolerance, fixed, timed
    )
    with mock.patch.dict(os.environ, CHESS_ENGINE=engine):
        if task in ("cold", "smeared"):
            _density(trial, random, h, s, states, task == "smeared", options)
        else:
            _function(trial, random, h, s, task == "power", options)
    return trial


def _density(trial, random, h, s, states, smeared, options) -> None:
    electrons, smearing = 2.0 * states, {}
    if smeared:
        name = str(random.choice(["erf", "fermi", "mp1", "cold"]))
        smearing = {"smearing": name, "width": 10 ** random.uniform(-1.5, -0.5)}
        electrons *= random.choice([1, random.uniform(0.5, 1)])
        trial.title += f", {name}"
    options["energy_kernel"] = random.random() < 0.25
    result = attempt(
        trial, partial(chess_cli.density_matrix, h, s, electrons, **smearing, **options)
    )
    if result is None:
        return
    report = result.report
    if not smeared and report["entropy_term"] is not None:  # It found no gap, and said so.
        smearing = {"smearing": report["smearing"], "width": report["width"]}
        trial.title += ", no gap"
    if any("overfills this gap" in warning for warning in report["warnings"]):
        smearing["mu"] = report["mu"]  # It took a mu that is no exact root, and said so.
        trial.title += ", overfilled"
    exact = exact_density(h, s, electrons, **smearing)
    trial.error = relative_error(result.matrix, exact.kernel)
    if options["energy_kernel"]:
        trial.error = max(trial.error, relative_error(result.energy_kernel, exact.energy_kernel))
    count = (dense(result.matrix) * dense(s).T).sum().real
    trial.trace_error = max(
        abs(count / electrons - 1), abs(result.band_energy / exact.band_energy - 1)
    )


def _function(trial, random, h, s, power, options) -> None:
    if power:
        a = float(random.choice([-1, -0.5, -0.5, 0.5, -0.3, 1.5, -2]))
        trial.title += f", a = {a}"
        matrix, function = s * 10 ** random.uniform(-6, 6), lambda x: x**a
        result = attempt(trial, partial(chess_cli.matrix_power, matrix, a, **options))
    else:
        name = str(random.choice(list(FUNCTIONS)))
        trial.title += f", {name}"
        matrix, function = (h if name in ("exp", "sign") else 2 * s), FUNCTIONS[name]
        result = attempt(trial, partial(chess_cli.matrix_function, matrix, name, **options))
    if result is not None:
        trial.error = relative_error(result.matrix, exact_function(matrix, function))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--largest", type=int, default=500, help="the largest n")
    parser.add_argument("--levels", type=int, default=80, help="how many with levels near mu")
    args = parser.parse_args()
    seeds, more = (range(args.first, args.first + count) for count in (args.count, args.levels))
    run_all(
        (run_trial(seed, args.largest, timed=True) for seed in seeds),
        (sweep_levels.run_trial(seed, 40, args.largest, timed=True) for seed in more),
    )


if __name__ == "__main__":
    main()
