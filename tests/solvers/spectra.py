"""Seeded problems with awkward spectra, and the sweep that holds eigs and dos to their estimates.

python tests/solvers/spectra.py 300    runs the sweep on that many problems
"""

import os
import sys
from dataclasses import dataclass
from functools import cached_property
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse

import chess_cli

KINDS = ("metal", "insulator", "copies", "clusters", "lattice", "core", "stray", "skewed")


@dataclass
class Problem:
    h: scipy.sparse.csc_array
    s: scipy.sparse.csc_array

    @cached_property
    def exact(self):
        return scipy.linalg.eigh(self.h.toarray(), self.s.toarray())

    @property
    def energies(self):
        return self.exact[0]

    @property
    def spread(self):
        return np.ptp(self.energies)

    def density(self, energies, width, functions=slice(None), per_state=2):
        values, vectors = self.exact
        weights = (vectors.conj() * (self.s @ vectors)).real[functions].sum(axis=0)
        peaks = np.exp(-(((energies[:, None] - values) / width) ** 2))
        return per_state * peaks @ weights / (width * np.sqrt(np.pi))


def problem(kind, n, seed=0, is_complex=False):
    """A shuffled chain or lattice of about n sites. Insulators have their gap at half filling."""
    rng = np.random.default_rng(seed)

    def links(size, strength, offset=1):
        values = strength * rng.uniform(0.7, 1, size - offset)
        values = values * np.exp(1j * rng.uniform(0, 6, len(values))) if is_complex else values
        upper = scipy.sparse.diags_array(values, offsets=offset, shape=(size, size))
        return upper + upper.conj().T

    copies = int(rng.choice([2, 5, 20])) if kind in ("copies", "clusters") else 1
    size = max(n // copies, 4)
    levels = rng.uniform(-0.1, 0.1, size)
    if kind != "metal":
        levels += 0.6 * (-1.0) ** np.arange(size)
    if kind == "core":
        levels[::10] -= 20
    if kind == "stray":
        levels[size // 2] = 0.05
    h = scipy.sparse.diags_array(levels) + links(size, -0.25) + links(size, 0.03, 2)
    s = scipy.sparse.eye_array(size) + links(size, 0.15)
    h, s = (scipy.sparse.block_diag([m] * copies) for m in (h, s))
    if kind == "clusters":
        h += scipy.sparse.diags_array(10 ** rng.uniform(-8, -3) * rng.normal(size=h.shape[0]))
    if kind == "lattice":  # Symmetric about 0, where as many levels meet as the side is long.
        side = max(round(n**0.5), 2)
        line = scipy.sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(side, side))
        h, s = scipy.sparse.kronsum(line, line), scipy.sparse.eye_array(side**2)
    if kind == "skewed":  # Nearly dependent pairs of functions, of any length.
        pairs = np.arange(0, size - 1, 6)
        change = scipy.sparse.lil_array(scipy.sparse.eye_array(size))
        change[pairs, pairs + 1], change[pairs + 1, pairs + 1] = 1, 10 ** rng.uniform(-2, -0.5)
        change = change @ scipy.sparse.diags_array(10 ** rng.uniform(-1, 1, size))
        h, s = change.T @ h @ change, change.T @ s @ change
    order = rng.permutation(h.shape[0])
    h, s = (scipy.sparse.csc_array((m + m.conj().T) / 2)[order][:, order] for m in (h, s))
    return Problem(h, s)


def engine(name):
    return mock.patch.dict(os.environ, CHESS_ENGINE=name)


def _case(seed, largest):
    rng = np.random.default_rng([seed, 1])
    n = int(rng.integers(8, largest))
    case = problem(KINDS[seed % len(KINDS)], n, seed, rng.random() < 0.2)
    scale, shift = 10 ** rng.uniform(-2, 3), rng.choice([0, 0, 50])
    return rng, Problem(scale * (case.h + shift * case.s), case.s), rng.choice(["dense", "block"])


def eigs_trial(seed, largest):
    """The true error over the estimate, and over what the tolerance allows."""
    rng, case, name = _case(seed, largest)
    n, exact = len(case.energies), case.energies
    first = int(rng.choice([1, n // 2 - 1, n - 3, rng.integers(1, n), rng.integers(1, n)]))
    asked = {"indices": range(first, min(first + int(rng.integers(1, 12)), n + 1))}
    if rng.random() < 0.25:
        low = rng.choice(exact) + case.spread * rng.uniform(-0.03, 0.01)
        asked = {"interval": (low, low + case.spread * rng.uniform(0.001, 0.1))}
    choices = [
        {},
        {"width": case.spread * 10 ** rng.uniform(-2.7, -1)},
        {"tolerance": 10 ** rng.uniform(-7, -2)},
        {"refine": True},
        {"vectors": True},
    ]
    with engine(name):
        result = chess_cli.eigenvalues(case.h, case.s, **asked, **rng.choice(choices))
    errors = result.report["errors"]
    error = np.abs(result.eigenvalues - exact[result.indices - 1]).max(initial=0)
    if "interval" in asked:  # A level that was left out is wrong by its depth in the interval.
        low, high = asked["interval"]
        others = np.delete(exact, result.indices - 1)
        error = max(error, np.minimum(others - low, high - others).max(initial=0))
    else:
        assert result.indices.tolist() == list(asked["indices"])
    allowed = (errors["tolerance"] or np.inf) * case.spread
    return error and error / errors["estimate"], error / allowed


def dos_trial(seed, largest):
    rng, case, name = _case(seed, largest)
    functions = rng.choice(len(case.energies), len(case.energies) // 3, replace=False)
    options = {
        "width": case.spread * 10 ** rng.uniform(-2, -0.5),
        "tolerance": rng.choice([1e-1, 3e-2, 1e-2, 1e-4, 1e-7]),
        "projections": {"part": functions} if rng.random() < 0.5 else None,
    }
    with engine(name):
        result = chess_cli.density_of_states(case.h, case.s, **options)
    total = case.density(result.energies, options["width"])
    error = np.abs(result.density - total).max()
    for part in result.projected.values():
        exact = case.density(result.energies, options["width"], functions)
        error = max(error, np.abs(part - exact).max())
    error /= total.max()
    return error / result.report["errors"]["estimate"], error / options["tolerance"]


if __name__ == "__main__":
    for trial in (eigs_trial, dos_trial):
        worst = np.max([trial(seed, 600) for seed in range(int(sys.argv[1]))], axis=0)
        print(f"{trial.__name__}: error / estimate {worst[0]:.2f}, error / allowed {worst[1]:.2f}")
