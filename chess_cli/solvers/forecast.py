"""Saying beforehand what a job will take, and refusing one that cannot fit."""

import math
from collections.abc import Sequence

import numpy as np

from ..chebyshev.quadrature import Quadrature, Tridiagonals
from ..chebyshev.series import Function
from ..engine.memory import REMEDY
from ..engine.shapes import BLOCK, BUNDLE
from ..errors import MachineError
from ..parallel.resources import available_memory, peak_memory
from ..quantities import duration, size_text
from .expansion import FULL
from .run import Run
from .vectors import Lanczos, Operator

_STEPS = 18
_RANDOM = BUNDLE // 2
# The fall of sample columns is measured between these levels, and extrapolated to the floor.
_LEVELS = (1e-2, 1e-3)
# Operations a second and core in float32, assembly included; float64 runs at half of it.
_RATE = 42e9
# Core seconds for each entry of the inputs: ordering, Lanczos and the check.
_SECONDS_AN_ENTRY = 1e-6
# Bytes a second, all through one rank.
_WRITING_RATE = 1e9
# A job is refused only if this part of the predicted memory, which is rough, does not fit.
_SURELY_NEEDED = 0.5


class Sketch:
    """A few Lanczos steps: from random vectors for the spectrum, from columns for the decay."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._layout = layout = operators[0].layout
        columns = np.linspace(0, layout.n, BUNDLE - _RANDOM, endpoint=False).astype(int)
        start = np.hstack((layout.random_vectors(_RANDOM, 0), layout.unit_vectors(columns)))
        runs = []
        for operator in operators:
            lanczos, self._basis = Lanczos(operator, start=start), []
            while lanczos.steps < _STEPS and not lanczos.exhausted:
                self._basis.append(lanczos.vectors[:, _RANDOM:].astype(np.float32))
                run = lanczos.extend(lanczos.steps + 1)
            runs.append(Tridiagonals(run.alphas[:_RANDOM], run.betas[:_RANDOM], layout.n))
        self._columns = Tridiagonals(run.alphas[_RANDOM:], run.betas[_RANDOM:], layout.n)
        self.quadrature = Quadrature(runs)

    def fill(self, function: Function, floor: float) -> float:
        """About the fraction of the blocks of function(operator) that are above `floor`."""
        layout = self._layout
        nodes, vectors = np.linalg.eigh(self._columns.matrices())
        weights = np.einsum("vkj,vj->kv", vectors, function(nodes) * vectors[:, 0])
        weights /= np.abs(weights).max() or 1
        columns = sum(basis * row for basis, row in zip(self._basis, weights, strict=True))
        squares = np.pad(columns**2, ((0, -len(layout.rows) % BLOCK), (0, 0)))
        # A block has eight columns like this one.
        norms = np.sqrt(BLOCK * squares.reshape(-1, BLOCK, BUNDLE - _RANDOM).sum(axis=1))
        counts = layout.comm.sum(np.array([(norms > level).sum() for level in _LEVELS]))
        near, far = np.maximum(counts / (BUNDLE - _RANDOM), 1)
        # Elements fall exponentially, so the count goes as log(level) ** dimension.
        growth = math.log(_LEVELS[1]) / math.log(_LEVELS[0])
        dimension = np.clip(math.log(far / near) / math.log(growth), 1, 3)
        blocks = far * max(math.log(floor) / math.log(_LEVELS[1]), 1) ** dimension
        return min(float(blocks) * BLOCK / layout.n, 1.0)


def series_cost(run: Run, degree: float, fill: float) -> tuple[float, float]:
    """The `products` and `stored` of a series, with its moments."""
    if run.algebra.name == "dense" or fill >= FULL:
        return 2 * math.sqrt(degree), min(math.sqrt(2 * degree), 30) + 3
    return 1.5 * degree, 2


def announce(
    run: Run, method: str, degree: float, fill: float, products: float, stored: float, results: int,
    extra_seconds: float = 0, extra_bytes: float = 0,
) -> None:  # fmt: skip
    """Put the prediction into the log and the report.

    The job takes `products` products of two matrices with this `fill`, holds `stored` of them at
    once, and ends with `results` results. The extras are a rank's for any other work.
    """
    algebra, comm = run.algebra, run.comm
    n, itemsize = algebra.layout.n, algebra.dtype.itemsize
    matrix_bytes: float
    result_bytes: float
    if algebra.name == "dense":
        flop, matrix_bytes, result_bytes = 2.0 * n**3, n * n * itemsize, 28 * n * n
    else:
        # Symmetry halves the products of two blocks, and screening halves them again.
        flop = n * (n * fill) ** 2 * 0.5
        matrix_bytes, result_bytes = n * n * fill * (itemsize / 2 + 0.25), 12 * n * n * fill
    more = (stored * matrix_bytes + results * result_bytes) / comm.size + extra_bytes
    work = products * flop * itemsize / 4 / _RATE + _SECONDS_AN_ENTRY * run.entries
    seconds = work / comm.sum(run.threads) + result_bytes * results / _WRITING_RATE
    seconds += extra_seconds
    memory = comm.max(peak_memory()) + more
    run.report["method"] = method
    run.report["prediction"] = {
        "npl": round(degree),
        "memory_bytes": round(memory),
        "seconds": seconds,
    }
    run.note(
        f"Expecting {method}, degree about {degree:.0f}, about {size_text(memory)} a rank, "
        f"and about {duration(max(seconds, 1), 0)}."
    )
    require_memory(run, more * (1 if algebra.name == "dense" else _SURELY_NEEDED), more)


def require_memory(run: Run, surely: float, likely: float, remedy: str = REMEDY) -> None:
    free = run.comm.min(available_memory(run.comm, surely))
    if surely > free:
        raise MachineError(
            f"This job needs about {size_text(likely)} more memory a rank, and {size_text(free)} "
            f"is free. {remedy}"
        )
