"""The sweeps' problems with levels near mu, as real molecules have them, against dense SciPy.

An insulator gets stray levels in its gap, a cluster of levels at mu, or dopants. A third of the
problems are crystals on a mesh of k-points. All are at 0 K or have a cold smearing.
"""

import os
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
from problems import chemical_potential, cluster, occupation, relative_error
from scipy.sparse import csc_array
from supercell import supercell
from trials import Trial, attempt

import chess_cli

Cell = tuple[int, int, int]
HOME: Cell = (0, 0, 0)
# kT at 300 K, in Hartree.
ROOM = 9.5e-4
# The functions in one cell of water.
WATER = 750
MESHES = [(2, 1, 1), (3, 1, 1), (4, 1, 1), (2, 2, 1), (3, 2, 1)]


@dataclass
class System:
    #: H(R) and S(R), in Hartree. A molecule has the home cell alone.
    h: dict[Cell, csc_array]
    s: dict[Cell, csc_array]
    electrons: float
    #: The HOMO and the LUMO of the insulator that it was made from.
    edges: np.ndarray
    words: list[str]
    mesh: Cell = (1, 1, 1)

    @property
    def n(self) -> int:
        return self.h[HOME].shape[0]


def _insulator(random: np.random.Generator, n: int, seed: int) -> System:
    if n > WATER and random.random() < 0.4:
        water = supercell("water", (round(n / WATER), 1, 1), shuffle=True)
        h, s, states, word = water.matrix("H"), water.matrix("S"), water.electrons // 2, "water"
    else:
        dimensions, condition = int(random.integers(1, 4)), float(random.choice([1, 2, 7]))
        h, s, states = cluster(
            n, seed, dimensions=dimensions, condition=condition, filled=random.uniform(0.3, 0.7)
        )
        h, word = 0.2 * h - 0.15 * s, f"{dimensions}D, cond {condition:g}"
    edges = scipy.linalg.eigvalsh(h.toarray(), s.toarray(), subset_by_index=(states - 1, states))
    return System({HOME: h}, {HOME: s}, 2.0 * states, edges, [word])


def _repeat(random: np.random.Generator, system: System, mesh: Cell) -> None:
    """Make it a crystal, in which a few functions couple to the next cell along each axis."""
    n, system.mesh = system.n, mesh
    for cell in np.eye(3, dtype=int)[np.array(mesh) > 1]:
        rows, columns = (random.choice(n, n // 8, replace=False) for _ in range(2))
        for by_cell, size in ((system.h, 0.01), (system.s, 0.02)):
            coupling = csc_array((random.uniform(-size, size, n // 8), (rows, columns)), (n, n))
            by_cell[tuple(cell.tolist())], by_cell[tuple((-cell).tolist())] = coupling, coupling.T
    system.words.append("mesh " + "x".join(map(str, mesh)))


def _embed(random: np.random.Generator, system: System, block: np.ndarray) -> None:
    """Add the levels of `block`, with tails on the insulator's functions.

    A change of basis makes the tails, so the levels stay exactly where they are put.
    """
    n, count = system.n, len(block)
    links = random.integers(n, size=3 * count), n + np.arange(count).repeat(3)
    mixing = csc_array((random.uniform(-0.2, 0.2, 3 * count), links), (n + count,) * 2)
    identity = scipy.sparse.eye_array(n + count)
    basis = csc_array((identity + mixing) @ (identity - mixing.T / 2))
    basis = basis[:, random.permutation(n + count)]
    for by_cell, added in ((system.h, block), (system.s, np.eye(count))):
        for cell, matrix in by_cell.items():
            joined = scipy.sparse.block_diag((matrix, csc_array(added * (cell == HOME))))
            by_cell[cell] = csc_array(basis.T @ joined @ basis)


def _strays(random: np.random.Generator, system: System) -> None:
    count = int(random.integers(1, min(40, system.n // 4)))
    _embed(random, system, np.diag(random.uniform(*system.edges, count)))
    system.electrons += 2 * int(random.integers(count + 1))
    system.words.append(f"{count} stray levels")


def _cluster_at_mu(random: np.random.Generator, system: System) -> None:
    count = int(random.choice([2, 3, 6, 12, 31]))
    spacing = float(random.choice([0, 0, 3e-6, 1e-4, 1e-3]))
    centre = np.interp(random.uniform(0.2, 0.8), (0, 1), system.edges)
    turn = np.linalg.qr(random.standard_normal((count, count)))[0]
    _embed(random, system, (turn * (centre + spacing * np.arange(count))) @ turn.T)
    system.electrons += int(random.integers(1, 2 * count))
    system.words.append(f"{count} levels {spacing:g} apart")


def _dopants(random: np.random.Generator, system: System) -> None:
    """Shallow levels next to one band, whose carriers spill into it."""
    count, donors = int(random.integers(1, 7)), bool(random.integers(2))
    sign = 1 if donors else -1
    depths = random.uniform(-1e-3, 4e-3, count)
    _embed(random, system, np.diag(system.edges[int(donors)] - sign * depths))
    carriers = count * float(random.choice([0.5, 1, 1, 2, 3]))
    system.electrons += carriers if donors else 2 * count - carriers
    system.words.append(f"{count} {'donors' if donors else 'acceptors'}, {carriers:g} carriers")


def _occupations(energies: np.ndarray, states: float, filling: dict) -> np.ndarray:
    """From 0 to 1. At 0 K, the states of a degenerate level at mu share its electrons equally."""
    if name := filling.get("smearing"):
        width, mu = filling["width"], filling.get("mu")
        mu = chemical_potential(energies.ravel(), states, name, width) if mu is None else mu
        return occupation(name, (energies - mu) / width)
    last = np.sort(energies, axis=None)[int(np.ceil(states)) - 1]
    below, level = energies < last - 1e-10, abs(energies - last) <= 1e-10
    return below + level * (states - below.sum()) / level.sum()


def _judge(trial: Trial, system: System, filling: dict, result) -> None:
    """Compare with Bloch's theorem, on the whole mesh. A crystal's K(R) has H's and S's pattern."""
    report, cells = result.report, list(system.h)
    if not filling and report["entropy_term"] is not None:  # It found no gap, and said so.
        filling = {"smearing": report["smearing"], "width": report["width"]}
        trial.title += ", no gap"
    if any("overfills this gap" in warning for warning in report["warnings"]):
        filling = filling | {"mu": report["mu"]}
    points = np.array(list(np.ndindex(system.mesh))) / system.mesh
    phases = [np.real_if_close(np.exp(2j * np.pi * np.array(cells) @ k)) for k in points]

    def bloch(by_cell: dict[Cell, csc_array], row: np.ndarray) -> np.ndarray:
        return sum(phase * by_cell[cell] for phase, cell in zip(row, cells, strict=True)).toarray()

    solved = [scipy.linalg.eigh(bloch(system.h, row), bloch(system.s, row)) for row in phases]
    energies = np.array([e for e, _ in solved])
    f = 2 / len(points) * _occupations(energies, len(points) * system.electrons / 2, filling)
    errors = []
    for ours, weights in ((result.matrix, f), (result.energy_kernel, f * energies)):
        if ours is None:
            continue
        by_k = [(c * w) @ c.conj().T for w, (_, c) in zip(weights, solved, strict=True)]
        exact = np.tensordot(np.conj(phases).T, by_k, 1)
        if len(points) > 1:
            held = np.array([(abs(system.h[R]) + abs(system.s[R])).toarray() > 0 for R in cells])
            ours, exact = np.array([ours.in_cell(R).toarray() for R in cells])[held], exact[held]
        errors.append(relative_error(ours, exact))
    count, energy = report["electrons"] + report["errors"]["charge"], (f * energies).sum()
    trial.error = max(errors)
    trial.trace_error = max(abs(count / f.sum() - 1), abs(result.band_energy / energy - 1))


def run_trial(seed: int, smallest: int, largest: int, timed: bool = False) -> Trial:
    """Nine seeds in a row give each kind twice as a molecule and once as a crystal."""
    random, periodic = np.random.default_rng([seed, smallest]), seed // 3 % 3 == 2
    n = round(smallest * (largest / smallest) ** random.random())
    system = _insulator(random, max(n // 3, min(n, 300)) if periodic else n, seed)
    if periodic:
        _repeat(random, system, MESHES[random.integers(len(MESHES))])
    (_strays, _cluster_at_mu, _dopants)[seed % 3](random, system)
    filling, name = {}, str(random.choice(["", "fermi", "erf", "cold"], p=[0.35, 0.45, 0.1, 0.1]))
    if name:
        filling = {"smearing": name, "width": ROOM * float(random.choice([1 / 3, 1, 1, 1, 3]))}
    method = str(random.choice(["auto", "nested"]))
    engine = "" if method == "auto" else str(random.choice(["", "block"]))
    tolerance = float(random.choice([1e-3, 1e-5, 1e-5, 1e-5, 1e-6, 1e-8]))
    options = {"method": method, "tolerance": tolerance, "energy_kernel": random.random() < 0.25}
    heat = f"{name} {filling['width']:.1e}" if name else "0 K"
    title = ", ".join(
        filter(None, [f"levels, n = {system.n}", method, engine, *system.words, heat])
    )
    trial = Trial(seed, title, tolerance, fixed_pattern=False, timed=timed)
    matrices = (system.h, system.s) if periodic else (system.h[HOME], system.s[HOME])
    options |= filling | {"kmesh": system.mesh if periodic else None}
    with mock.patch.dict(os.environ, CHESS_ENGINE=engine):
        result = attempt(
            trial, partial(chess_cli.density_matrix, *matrices, system.electrons, **options)
        )
    if result is not None:
        _judge(trial, system, filling, result)
    return trial
