"""A large matrix times a few vectors, without the copy into panels that BLAS makes first.

That saves up to a third of the time.
"""

import numpy as np

from .jit import summing_kernel

# The sums of three rows with four vectors, and their operands, fill sixteen registers.
_ROWS, _VECTORS = 3, 4


def times_vectors(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b, for an `a` in C's order, in its precision."""
    count = b.shape[1]
    vectors = np.zeros((count + -count % _VECTORS, len(b)), a.dtype)
    vectors[:count] = b.T
    out = np.empty((len(a) + -len(a) % _ROWS, len(vectors)), a.dtype)
    _scalar_products(a, vectors, out, a.dtype.type(0))
    return out[: len(a), :count]


@summing_kernel
def _scalar_products(a: np.ndarray, vectors: np.ndarray, out: np.ndarray, zero: float) -> None:
    last = len(a) - 1
    for i in range(0, len(out), _ROWS):
        p, q, r = a[i], a[min(i + 1, last)], a[min(i + 2, last)]
        for j in range(0, len(vectors), _VECTORS):
            s, t, u, v = vectors[j], vectors[j + 1], vectors[j + 2], vectors[j + 3]
            ps = pt = pu = pv = qs = qt = qu = qv = rs = rt = ru = rv = zero
            for k in range(len(p)):
                ps, qs, rs = ps + p[k] * s[k], qs + q[k] * s[k], rs + r[k] * s[k]
                pt, qt, rt = pt + p[k] * t[k], qt + q[k] * t[k], rt + r[k] * t[k]
                pu, qu, ru = pu + p[k] * u[k], qu + q[k] * u[k], ru + r[k] * u[k]
                pv, qv, rv = pv + p[k] * v[k], qv + q[k] * v[k], rv + r[k] * v[k]
            out[i, j], out[i + 1, j], out[i + 2, j] = ps, qs, rs
            out[i, j + 1], out[i + 1, j + 1], out[i + 2, j + 1] = pt, qt, rt
            out[i, j + 2], out[i + 1, j + 2], out[i + 2, j + 2] = pu, qu, ru
            out[i, j + 3], out[i + 1, j + 3], out[i + 2, j + 3] = pv, qv, rv
