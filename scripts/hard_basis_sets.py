#!/usr/bin/env python3
"""Check the solvers on all-electron Fock matrices in diffuse basis sets, up to cond(S) = 1e8.

Prints a table of the true error and, in brackets, the stated one, in the tolerance's terms. It
fails if a run ends normally beyond its tolerance, or if an estimate is below a third of the error.
A run may refuse; the table then says why. It needs PySCF.
"""

import argparse
import logging
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
from problems import relative_error
from pyscf import gto, scf

import chess_cli


def _hexagon(element: str, radius: float) -> str:
    corners = radius * np.exp(1j * np.pi / 3 * np.arange(6))
    return "; ".join(f"{element} {z.real:.8f} {z.imag:.8f} 0" for z in corners)


# In angstrom.
MOLECULES = {
    "H2O": "O 0 0 0; H 0 .757 .587; H 0 -.757 .587",
    "HBr": "Br 0 0 0; H 0 0 1.41",
    "H2S": "S 0 0 0; H 0 .96 .93; H 0 -.96 .93",
    "C2H2": "C 0 0 .6; C 0 0 -.6; H 0 0 1.66; H 0 0 -1.66",
    "C4H2": "C 0 0 .69; C 0 0 -.69; C 0 0 1.9; C 0 0 -1.9; H 0 0 2.96; H 0 0 -2.96",
    "C6H6": _hexagon("C", 1.39) + "; " + _hexagon("H", 2.48),
}
# By rising condition number.
CASES = (
    ("H2O", "aug-cc-pVDZ"),
    ("HBr", "aug-cc-pVTZ"),
    ("H2S", "aug-cc-pVTZ"),
    ("C2H2", "6-31++G"),
    ("C2H2", "aug-cc-pVTZ"),
    ("C6H6", "6-31++G"),
    ("C6H6", "6-311++G**"),
    ("C4H2", "6-31++G"),
)
ENGINES = ("dense", "block")
JOBS = ("foe", "foe, series", "power -0.5", "power -1", "eigs")


def inverse_root(overlap: np.ndarray) -> np.ndarray:
    """S^-1/2 in extended precision. SciPy's own is off by up to cond(S) times the rounding.

    A correction E to Z solves E S Z + Z S E = I - Z S Z, which is a division in S's eigenbasis.
    """
    values, vectors = scipy.linalg.eigh(overlap)
    root = ((vectors * values**-0.5) @ vectors.T).astype(np.longdouble)
    for _ in range(2):
        root = (root + root.T) / 2
        residual = (np.eye(len(values)) - root @ overlap @ root).astype(float)
        correction = vectors.T @ residual @ vectors / np.add.outer(values**0.5, values**0.5)
        root += vectors @ correction @ vectors.T
    return root


class Problem:
    """The Hartree-Fock matrices of a molecule, and their answers by dense algebra."""

    def __init__(self, name: str, basis: str) -> None:
        molecule = gto.M(atom=MOLECULES[name], basis=basis, verbose=0)
        # Any realistic H will do, so the field need not be fully converged.
        field = scf.RHF(molecule).run(conv_tol=1e-5)
        self.h, self.s = ((m + m.T) / 2 for m in (field.get_fock(), field.get_ovlp()))
        self.title, self.electrons = f"{name}, {basis}", molecule.nelectron
        self.condition = np.linalg.cond(self.s)
        root = inverse_root(self.s)
        self.levels, vectors = scipy.linalg.eigh((root @ self.h @ root).astype(float))
        filled = root @ vectors[:, : self.electrons // 2]
        self.kernel = (2 * filled @ filled.T).astype(float)
        self.powers = {-0.5: root.astype(float), -1: (root @ root).astype(float)}


@dataclass
class Outcome:
    """The numbers are in the tolerance's terms, and None where a refusal came with no result."""

    refusal: str | None
    tolerance: float | None = None
    error: float | None = None
    estimate: float | None = None
    #: The larger of the relative errors of the band energy and of the electron count.
    trace_error: float = 0.0

    @property
    def faults(self) -> list[str]:
        if self.error is None:
            return []
        promised = self.refusal is None
        checks = {
            "beyond its tolerance": promised and not self.error <= self.tolerance,
            "a trace beyond its tolerance": promised and self.trace_error > self.tolerance / 10,
            "the estimate is too low": not self.estimate >= self.error / 3,
        }
        return [fault for fault, found in checks.items() if found]

    def __str__(self) -> str:
        numbers = [] if self.error is None else [f"{self.error:.0e} ({self.estimate:.0e})"]
        return ", ".join(["refused"] * bool(self.refusal) + numbers + self.faults)


def _solver(problem: Problem, job: str) -> Callable[[], Any]:
    command, *rest = job.replace(",", "").split()
    if command == "power":
        return partial(chess_cli.matrix_power, problem.s, float(rest[0]))
    if command == "eigs":
        wanted = "1,homo-2:lumo+2"
        return partial(
            chess_cli.eigenvalues, problem.h, problem.s, wanted, electrons=problem.electrons
        )
    method = rest[0] if rest else "auto"
    return partial(chess_cli.density_matrix, problem.h, problem.s, problem.electrons, method=method)


def check(problem: Problem, job: str, engine: str) -> Outcome:
    """Run one of JOBS with default options."""
    try:
        with mock.patch.dict(os.environ, CHESS_ENGINE=engine):
            result, refusal = _solver(problem, job)(), None
    except chess_cli.ToleranceError as missed:
        result, refusal = missed.result, str(missed)
    if result is None:
        return Outcome(refusal)
    tolerance, estimate = (result.report["errors"][key] for key in ("tolerance", "estimate"))
    if job == "eigs":
        width = np.ptp(problem.levels)
        error = np.abs(result.eigenvalues - problem.levels[result.indices - 1]).max()
        return Outcome(refusal, tolerance, error / width, estimate / width)
    if job.startswith("power"):
        exact = problem.powers[result.report["exponent"]]
        return Outcome(refusal, tolerance, relative_error(result.matrix, exact), estimate)
    kernel, band_energy = (
        result.matrix.toarray(),
        2 * problem.levels[: problem.electrons // 2].sum(),
    )
    traces = (
        np.vdot(kernel, problem.h) / band_energy,
        np.vdot(kernel, problem.s) / problem.electrons,
    )
    error, trace_error = (
        relative_error(kernel, problem.kernel),
        np.abs(np.subtract(traces, 1)).max(),
    )
    return Outcome(refusal, tolerance, error, estimate, trace_error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=ENGINES, help="only this one")
    parser.add_argument("--molecule", choices=MOLECULES, help="only this one")
    args = parser.parse_args()
    logging.getLogger("chess_cli").setLevel(logging.ERROR)
    heads = ["system", "n", "cond(S)", "width/gap", "engine", *JOBS]
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    refusals, faults = [], 0
    for name, basis in CASES:
        if args.molecule not in (None, name):
            continue
        problem = Problem(name, basis)
        ratio = np.ptp(problem.levels) / np.diff(problem.levels)[problem.electrons // 2 - 1]
        facts = [problem.title, len(problem.s), f"{problem.condition:.1e}", f"{ratio:.0f}"]
        for engine in [args.engine] if args.engine else ENGINES:
            outcomes = {job: check(problem, job, engine) for job in JOBS}
            print("|", " | ".join(map(str, [*facts, engine, *outcomes.values()])), "|", flush=True)
            for job, outcome in outcomes.items():
                faults += len(outcome.faults)
                if outcome.refusal:
                    refusals.append(f"- {problem.title}, {engine}, {job}: {outcome.refusal}")
    print("", *refusals, f"{len(refusals)} refusals, {faults} faults", sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
