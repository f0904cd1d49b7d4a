"""Chebyshev series applied to a few vectors, in float64 and without screening.

T_0 v = v,   T_1 v = x v,   T_k+1 v = 2 x T_k v - T_k-1 v      (equation 4 of the paper)
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..chebyshev.series import Interval, Series, interpolate
from ..chebyshev.spectrum import moments_from_traces
from ..engine import vector_blocks
from ..engine.interface import DOUBLE, SINGLE, Operator, Term
from ..engine.layout import Layout
from ..engine.memory import aligned, zeros_like
from ..engine.shapes import HALF_BUNDLE

Action = Callable[[np.ndarray], np.ndarray]


class Composed(Operator):
    """An operator that is given by its action."""

    def __init__(self, layout: Layout, action: Action) -> None:
        self.layout, self._action = layout, action

    def multiply(
        self,
        vectors: np.ndarray,
        alpha: float,
        keep: float,
        out: np.ndarray,
        beta: float = 0,
        plus: Term | None = None,
    ) -> None:
        if keep == 0:
            out.fill(0)
        elif keep != 1:
            out *= keep
        vector_blocks.add(out, alpha, self._action(vectors))
        if beta:
            vector_blocks.add(out, beta, vectors)
        if plus:
            vector_blocks.add(out, *plus)


class Remade(Operator):
    """An operator whose memory can be let go. Its next product makes it again."""

    def __init__(self, make: Callable[[], Operator]) -> None:
        self._make, first = make, make()
        self.layout = first.layout
        self._made: Operator | None = first

    def release(self) -> None:
        self._made = None

    def multiply(self, *arguments: Any, **named: Any) -> None:
        self._made = self._made or self._make()
        self._made.multiply(*arguments, **named)


def in_single(action: Action) -> Action:
    """The same action in float32, on vectors in float64."""
    return lambda vectors: action(vectors.astype(SINGLE)).astype(DOUBLE)


def polynomials(operator: Operator, interval: Interval, start: np.ndarray) -> Iterator[np.ndarray]:
    """T_0 v, T_1 v, ... Each array is overwritten two steps later."""
    current, previous, factor = zeros_like(start), zeros_like(start), 1 / interval.radius
    current[:] = start
    while True:
        yield current
        operator.multiply(current, factor, -1, previous, -factor * interval.centre)
        current, previous, factor = previous, current, 2 / interval.radius


def clenshaw(b: Operator, bounds: Interval, degree: int, term: Callable[[int], Term]) -> np.ndarray:
    """sum_k c_k T_k(B) v_k, by Clenshaw's recurrence. `term(k)` gives c_k and v_k."""
    coefficient, vectors = term(degree)
    current, previous = aligned(*vectors.shape), aligned(*vectors.shape)
    np.multiply(vectors, coefficient, out=current)
    for k in reversed(range(degree)):
        factor, keep = (2 if k else 1) / bounds.radius, -1 if k < degree - 1 else 0
        b.multiply(current, factor, keep, previous, -factor * bounds.centre, term(k))
        current, previous = previous, current
    return current


def apply_series(b: Operator, series: Series, vectors: np.ndarray) -> np.ndarray:
    """series(B) @ vectors"""
    return clenshaw(b, series.interval, series.degree, lambda k: (series.coefficients[k], vectors))


def chebyshev_solve(b: Operator, bounds: Interval, vectors: np.ndarray, error: float) -> np.ndarray:
    """B^-1 vectors to a relative `error`, for a B with its spectrum in these positive bounds.

    It is Chebyshev's iteration, whose polynomial interpolates 1 / x at Chebyshev's nodes.
    """
    terms = math.ceil(math.acosh(1 / error) / math.acosh(bounds.centre / bounds.radius))
    return apply_series(b, Series(interpolate(1 / bounds.nodes(terms + 1)), bounds), vectors)


def vector_moments(operator: Operator, interval: Interval, products: int, seed: int) -> np.ndarray:
    """The sums over random vectors of <v, T_k v>, for k up to twice `products`."""
    layout = operator.layout
    previous = start = layout.random_vectors(HALF_BUNDLE, seed)
    traces = np.empty((products + 1, 2))
    with np.errstate(all="ignore"):  # Wrong bounds overflow, which is how they are noticed.
        for row, current in zip(traces, polynomials(operator, interval, start), strict=False):
            row[:] = np.vdot(current, current), np.vdot(current, previous)
            previous = current
        return moments_from_traces(layout.comm.sum(traces))
