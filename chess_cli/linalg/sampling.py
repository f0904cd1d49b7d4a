"""Measuring the error of a finished matrix, by a route that shares no truncation with it.

That route gives the error E times any vectors. Random vectors see every element, and show which
columns are worst. Those columns are then computed, and their largest element is the measured error.
"""

from dataclasses import dataclass

import numpy as np

from ..engine.layout import Layout
from ..engine.shapes import BUNDLE, HALF_BUNDLE
from ..problem.space import SMALL
from .vectors import Action

# The largest element of all may lie in a column that is not among the worst by norm.
# docs/accuracy.md gives the measured ratio.
SAFETY = 2.0
# Up to this size every column is checked.
_ALL_COLUMNS = 64
# Other than the seeds of the vectors that steered the solve.
_SEED = 7
_TRACE_VECTORS = (32, 96)


@dataclass(frozen=True)
class Measured:
    #: The estimate of the largest element of the error.
    largest: float
    #: Vectors with sum(v v^T) = I, exactly or on average, and the error times them.
    probes: np.ndarray
    response: np.ndarray

    def trace_with(self, layout: Layout, a_probes: np.ndarray) -> tuple[float, float]:
        """Tr(E A) from A times the probes, as far as those tell, and its deviation."""
        terms = layout.dots(a_probes, self.response)
        noise = 0.0 if layout.n <= _ALL_COLUMNS else terms.std() * np.sqrt(len(terms))
        return float(terms.sum()), float(noise)


def probes_for(layout: Layout) -> int:
    """How many vectors a kernel is checked on. A small system's traces are noisier."""
    return HALF_BUNDLE if layout.n > SMALL else BUNDLE


def trace(layout: Layout, action: Action, limit: float, sigmas: float) -> tuple[float, float]:
    """A trace and its deviation, from random vectors until its size is `sigmas` from `limit`."""
    terms = np.empty(0)
    for round_, count in enumerate(_TRACE_VECTORS, 1):
        probes = layout.random_vectors(count, _SEED + round_)
        terms = np.append(terms, layout.dots(probes, action(probes)))
        value, deviation = terms.mean(), terms.std() / np.sqrt(len(terms))
        if not abs(abs(value) - limit) < sigmas * deviation:
            return value, deviation
    if layout.n > SMALL:
        return value, deviation
    # A small system's traces are the noisiest, and cost little to compute.
    columns = layout.unit_vectors(np.arange(layout.n))
    return layout.dots(columns, action(columns)).sum(), 0


def measure(layout: Layout, error: Action, count: int, scale: np.ndarray | None = None) -> Measured:
    """The error diag(scale) E diag(scale), from `count` random vectors and `count` columns."""
    with np.errstate(all="ignore"):
        if layout.n <= _ALL_COLUMNS:
            columns = np.arange(layout.n)
            probes = layout.unit_vectors(columns)
            response = error(probes)
            return Measured(1.25 * _largest(layout, response, columns, scale), probes, response)
        probes = layout.random_vectors(count, _SEED) / np.sqrt(count)
        response = error(probes)
        largest = largest_in_columns(layout, error, np.linalg.norm(response, axis=1), count, scale)
    return Measured(SAFETY * largest, probes, response)


def largest_in_columns(
    layout: Layout, error: Action, sizes: np.ndarray, count: int, scale: np.ndarray | None
) -> float:
    """The largest element in those `count` columns of the error that have the largest `sizes`."""
    columns = layout.highest(sizes if scale is None else scale[layout.own] * sizes, count)
    return _largest(layout, error(layout.unit_vectors(columns)), columns, scale)


def _largest(
    layout: Layout, elements: np.ndarray, columns: np.ndarray, scale: np.ndarray | None
) -> float:
    scales = 1 if scale is None else np.outer(scale[layout.own], scale[columns])
    largest = float(np.nan_to_num(np.abs(elements) * scales, nan=np.inf).max(initial=0))
    # A complex element has two parts, and either may be wrong by this much.
    return float(layout.comm.max(largest) * layout.unit**0.5)
