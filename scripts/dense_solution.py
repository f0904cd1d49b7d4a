"""LAPACK's density kernels of a molecule, with their times: the peer and the reference at once."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from problems import chemical_potential, occupation
from scipy.sparse import csc_array
from threadpoolctl import threadpool_limits


@dataclass
class Solution:
    #: Those of the diagonalisation and of this one kernel.
    seconds: float
    energies: np.ndarray
    mu: float
    band_energy: float
    #: The upper triangle of K.
    upper: np.ndarray

    def error_of(self, kernel: csc_array, report: dict) -> float:
        """In the tolerance's terms: the largest error of any element, or ten times a trace's."""
        difference = kernel.toarray(order="F")
        difference -= self.upper
        difference -= np.triu(self.upper, 1).T
        element = np.abs(difference, out=difference).max() / self.upper.diagonal().max()
        energy = report["band_energy"] / self.band_energy - 1
        charge = report["errors"]["charge"] / report["electrons"]
        return max(element, 10 * abs(energy), 10 * abs(charge))


def solutions(
    hamiltonian: csc_array, overlap: csc_array, electrons: int, kts: Iterable[float], threads: int
) -> Iterator[Solution]:
    """One for each kT, all from one diagonalisation: in Fortran's order, in place and unchecked."""
    h, s, states = hamiltonian.toarray(order="F"), overlap.toarray(order="F"), electrons // 2
    with threadpool_limits(threads):
        start = time.perf_counter()
        e, c = scipy.linalg.eigh(
            h, s, driver="gvd", overwrite_a=True, overwrite_b=True, check_finite=False
        )
        diagonalising = time.perf_counter() - start
    del h, s
    for kt in kts:
        mu = chemical_potential(e, states, "fermi", kt) if kt else e[states - 1 : states + 1].mean()
        f = 2 * occupation("fermi", (e - mu) / kt) if kt else 2.0 * (e < mu)
        filled = np.count_nonzero(f > 1e-12)
        with threadpool_limits(threads):
            start = time.perf_counter()
            upper = scipy.linalg.blas.dsyrk(1, c[:, :filled] * np.sqrt(f[:filled]))
            seconds = diagonalising + time.perf_counter() - start
        yield Solution(seconds, e, mu, f @ e, upper)
