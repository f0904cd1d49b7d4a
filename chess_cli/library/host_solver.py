"""What a `chess_solver` is in Python. Each method is the C function of its name."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..api import Solver
from ..errors import InputError, ToleranceError
from ..hermitian import check_finite
from ..parallel.adapter import as_communicator
from . import host_mpi
from .arrays import check_cover, pattern_of, view
from .settings import number_in, read_option

#: CHESS_SERIAL of chess_cli.h.
SERIAL = -1
_LOG = logging.getLogger("chess_cli")


class HostSolver:
    def __init__(self, communicator: int) -> None:
        self._mpi = None if communicator == SERIAL else host_mpi.own_copy(communicator)
        self._comm = as_communicator(self._mpi)
        self._solver = Solver(comm=self._comm, distributed=self._comm.size > 1)
        self._options: dict[str, Any] = {}
        self._n = 0
        self._pattern: csc_array | None = None
        self._report: dict[str, Any] | None = None
        # A host that has an overlap must never get the answer for an old one, or for the identity.
        self._has_overlap = self._needs_overlap = False

    def set(self, name: bytes | None, text: bytes | None) -> None:
        with self._together("set"):
            keyword, value = read_option(name, text)
            self._agree("the option", f"{keyword} = {value}")
        if keyword == "complex" and bool(value) != bool(self._options.get(keyword)):
            self._needs_overlap = self._has_overlap
        self._options[keyword] = value

    def set_pattern(
        self, n: int, first: int, columns: int, starts: int, rows: int, base: int
    ) -> None:
        self._pattern, self._needs_overlap = None, self._has_overlap
        with self._together("set_pattern"):
            pattern = pattern_of(n, first, columns, starts, rows, base)
            self._agree("n and index_base", (n, base))
            check_cover(self._comm.allgather((first, columns)), n, base)
        if n != self._n:
            self._solver = Solver(comm=self._comm, distributed=self._comm.size > 1)
        self._pattern, self._n = pattern, n

    def set_overlap(self, s: int) -> None:
        self._has_overlap = self._needs_overlap = True
        with self._together("set_overlap"):
            (overlap,) = self._matrices(s, 1, "s")
        self._solver.set_overlap(overlap)
        self._needs_overlap = False

    def density_matrix(self, h: int, electrons: float, k: int, w: int) -> None:
        self._report = None
        options = {name: value for name, value in self._options.items() if value is not None}
        # These three options are the library's own. The rest go to the solver.
        spins, verbose = options.pop("spins", 1), options.pop("verbose", False)
        options.pop("complex", None)
        count = None if "mu" in options else electrons
        with self._together("density_matrix"), self._speaking(verbose):
            channels = self._matrices(h, spins, "h")
            outputs = [self._values(k, spins, "k")]
            if self._comm.max(int(w != 0)):
                outputs.append(self._values(w, spins, "w"))
                if np.may_share_memory(outputs[0], outputs[1]):
                    raise InputError("k and w overlap. Pass two arrays, or NULL for w.")
            if self._needs_overlap:
                raise InputError(
                    "The overlap was refused, or was given before the pattern or the option "
                    "complex changed. Call chess_set_overlap again."
                )
            self._agree("the electron count", str(count))
            try:
                result = self._solver.density_matrix(
                    channels if spins == 2 else channels[0],
                    count,
                    energy_kernel=len(outputs) == 2,
                    pattern="hamiltonian",
                    **options,
                )
            except ToleranceError as error:
                self._report = error.report
                raise
        for output, kernel in zip(outputs, (result.matrix, result.energy_kernel), strict=False):
            for values, channel in zip(output, kernel if spins == 2 else [kernel], strict=True):
                values[:] = channel.data
        self._report = result.report

    def get(self, name: bytes | None, value: int) -> None:
        if self._report is None:
            raise InputError("There is no report. Call chess_get after chess_density_matrix works.")
        view(value, 1, float, "value")[0] = number_in(self._report, name)

    def destroy(self) -> None:
        if self._mpi is not None and not host_mpi.has_ended():
            self._mpi.Free()

    def _values(self, address: int, spins: int, name: str) -> np.ndarray:
        """The host's array, with a row for each spin."""
        if self._pattern is None:
            raise InputError("There is no pattern. Call chess_set_pattern first.")
        dtype, entries = complex if self._options.get("complex") else float, self._pattern.nnz
        return view(address, spins * entries, dtype, name).reshape(spins, entries)

    def _matrices(self, address: int, spins: int, name: str) -> list[csc_array]:
        pattern: Any = self._pattern
        matrices = [
            csc_array((values.copy(), pattern.indices, pattern.indptr), pattern.shape)
            for values in self._values(address, spins, name)
        ]
        for matrix in matrices:
            check_finite(matrix, name.upper())
        return matrices

    @contextmanager
    def _together(self, name: str) -> Iterator[None]:
        """A collective call, in which a fault on one rank is raised on all."""
        if self._mpi is not None and host_mpi.has_ended():
            raise InputError(f"MPI has ended. Call chess_{name} before MPI_Finalize.")
        with self._comm.together():
            self._agree("the call", f"chess_{name}")
            yield

    def _agree(self, what: str, mine: Any) -> None:
        first, *others = self._comm.allgather(mine)
        for rank, theirs in enumerate(others, 1):
            if theirs != first:
                raise InputError(
                    f"The ranks differ in {what}: {first} on rank 0, but {theirs} on rank {rank}. "
                    "Make the same calls, with the same such values, on all ranks."
                )

    @contextmanager
    def _speaking(self, verbose: bool) -> Iterator[None]:
        """With the option verbose, the first rank prints the solver's notes and warnings."""
        handler, level = logging.StreamHandler(sys.stderr), _LOG.level
        if verbose and self._comm.rank == 0:
            _LOG.addHandler(handler)
            _LOG.setLevel(logging.INFO)
        try:
            yield
        finally:
            _LOG.removeHandler(handler)
            _LOG.setLevel(level)
