"""Columns of the solution of Lyapunov's equation B E + E B = R, from products with vectors alone.

Between eigenvectors of a positive definite B it is E_ij = R_ij / (b_i + b_j). Interpolated
at Chebyshev nodes, 1 / (x + y) is a short sum of products p_k(x) p_k(y), so that

    E v = sum_k p_k(B) R p_k(B) v.

The degree grows only as the root of B's condition number.
"""

import math

import numpy as np

from ..chebyshev.series import Interval, interpolate
from ..engine.interface import Operator
from ..linalg.vectors import Action, clenshaw, polynomials


def lyapunov_degree(bounds: Interval, error: float) -> int:
    """The interpolant's relative error is about 2 / T_(degree + 1) at the pole x = -low."""
    return max(math.ceil(math.acosh(2 / error) / math.acosh(1 + 2 * bounds.low / bounds.radius)), 2)


def separated_inverse_sum(bounds: Interval, error: float) -> np.ndarray:
    """[k] has the coefficients of p_k, with sum p_k(x) p_k(y) = 1 / (x + y) within `error`."""
    nodes = bounds.nodes(lyapunov_degree(bounds, error))
    left = 1 / (2 * nodes)  # A pivoted Cholesky factorisation of Cauchy's matrix.
    factors: list[np.ndarray] = []
    # What is left out matters most between the two ends of the spectrum.
    while (2 * nodes * left).max() > error * math.sqrt(bounds.low / bounds.high):
        pivot = np.argmax(nodes * left)
        column = 1 / (nodes + nodes[pivot]) - sum(each * each[pivot] for each in factors)
        factors.append(column / math.sqrt(column[pivot]))
        left = left - factors[-1] ** 2
    return np.array([interpolate(each) for each in factors])


def solve_lyapunov(
    b: Operator, bounds: Interval, kernel: np.ndarray, r: Action, vectors: np.ndarray
) -> np.ndarray:
    """E @ vectors. `r` is applied once, to all terms together."""
    terms = np.zeros((len(vectors), len(kernel), vectors.shape[1]))
    for coefficients, power in zip(kernel.T, polynomials(b, bounds, vectors), strict=False):
        terms += coefficients[:, None] * power[:, None]
    terms = r(terms.reshape(len(vectors), len(kernel) * vectors.shape[1])).reshape(terms.shape)
    degree = kernel.shape[1] - 1
    return clenshaw(b, bounds, degree, lambda k: (1.0, np.ascontiguousarray(kernel[:, k] @ terms)))
