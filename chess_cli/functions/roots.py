"""S^-1/2 and S^1/2 of a full matrix, from a few inverses and a short series:

    Q = c + sum w_j (S + s_j)^-1,      S Q^2 = I + E,      S^-1/2 = Q (I + E)^-1/2

Q is Zolotarev's best rational approximation (Nakatsukasa and Freund, SIAM Rev. 58, 461 (2016)), of
which two or three poles make E a few per cent. S Q is a sum of the same inverses, and the series in
so small an E can be summed in float32.
"""

import math
from typing import NamedTuple

import numpy as np

from ..chebyshev.series import Interval, Series, fit
from ..engine.interface import DOUBLE, SINGLE, Engine, Terms

# These reach any condition number that float64 can hold.
_MOST_POLES = 12
# The error that float32 leaves in Q (I + E)^-1/2, relative to the largest eigenvalue of E.
_SINGLE_ERROR = 1.5e-7
# An inverse has the operations of one product, in narrower pieces.
_INVERSE_PRODUCTS = 1.25


class RationalRoot(NamedTuple):
    constant: float
    weights: np.ndarray
    shifts: np.ndarray
    #: (1 + e)^-1/2 - 1 on the spectrum of E.
    series: Series
    #: The precision of its terms beyond the linear one, and that of its product with Q.
    dtypes: tuple[np.dtype, np.dtype]

    @classmethod
    def cheapest(cls, bounds: Interval, error: float, allow_single: bool) -> "RationalRoot":
        """The one with the fewest `products` that has this relative error."""
        roots = (cls.of(bounds, poles, error, allow_single) for poles in range(1, _MOST_POLES + 1))
        return min(roots, key=lambda root: root.products)

    @classmethod
    def of(cls, bounds: Interval, poles: int, error: float, allow_single: bool) -> "RationalRoot":
        from scipy.special import ellipj, ellipkm1

        ratio = bounds.low / bounds.high
        steps = np.arange(1, 2 * poles + 1) / (2 * poles + 1)
        sn, cn, *_ = ellipj(steps * ellipkm1(ratio), 1 - ratio)
        shifts, zeros = (bounds.low * (sn / cn) ** 2).reshape(poles, 2).T
        weights = np.prod(zeros - shifts[:, None], 1)
        weights /= np.prod(shifts - shifts[:, None] + np.eye(poles), 1)
        x = np.geomspace(*bounds, 2000)
        image = x * (1 + (weights / (x[:, None] + shifts)).sum(axis=1)) ** 2
        centre = (image.max() + image.min()) / 2
        reach = 1.001 * (image.max() / centre - 1) + error
        series = fit(lambda e: (1 + e) ** -0.5 - 1, Interval(-min(reach, 0.999), reach), error)
        small = error / _SINGLE_ERROR if allow_single else 0
        dtypes = (SINGLE if reach**2 <= small else DOUBLE, SINGLE if reach <= small else DOUBLE)
        return cls(centre**-0.5, weights * centre**-0.5, shifts, series, dtypes)

    @property
    def products(self) -> float:
        """The cost, in symmetric products in float64."""
        degree = self.series.degree
        inner, last = (dtype.itemsize / DOUBLE.itemsize for dtype in self.dtypes)
        in_series = inner * math.ceil(degree / 2) * (degree > 1)
        return _INVERSE_PRODUCTS * len(self.shifts) + 1 + in_series + last


def rational_root(
    engine: Engine,
    s: np.ndarray,
    inverses: list[np.ndarray],
    root: RationalRoot,
    exponent: float,
) -> np.ndarray:
    """S to the `exponent` -1/2 or 1/2. The list of the (S + s_j)^-1 is emptied to make room."""
    c, w = root.constant, root.weights
    q = engine.combine(list(zip(w, inverses, strict=True)), 0, c)
    sq = engine.combine([(c, s), *zip(-w * root.shifts, inverses, strict=True)], 0, w.sum())
    inverses.clear()
    with engine.part_of_progress(0, 0.4):
        e = engine.product(sq, q, 0, shift=-1)
    rough = q if exponent < 0 else sq
    del q, sq
    series = np.polynomial.Chebyshev(root.series.coefficients, root.series.interval)
    powers = np.append(series.convert(kind=np.polynomial.Polynomial).coef, 0)
    with engine.part_of_progress(0, 0):
        terms = [(powers[1], e), *_beyond_linear(engine, engine.cast(e, root.dtypes[0]), powers)]
    change = engine.cast(engine.combine(terms, 0, powers[0]), root.dtypes[1])
    del e, terms
    with engine.part_of_progress(0.7, 1):
        change = engine.product(engine.cast(rough, change.dtype), change, 0)
    return engine.combine([(1, rough), (1, change)], 0)


def _beyond_linear(engine: Engine, e: np.ndarray, c: np.ndarray) -> Terms[np.ndarray]:
    """The sum of c_k E^k from k = 2 on, by Horner's rule in E^2."""
    c = np.trim_zeros(c[2:], "b")
    if not len(c):
        return []
    square = engine.product(e, e, 0)
    if len(c) == 1:
        return [(c[0], square)]
    c = np.pad(c, (2, 1 - len(c) % 2))
    total = engine.combine([(c[-1], square), (c[-2], e)], 0, c[-3])
    for k in range(len(c) - 5, -1, -2):
        total = engine.product(square, total, 0, 1, [(c[k + 1], e)], c[k])
    return [(1, total)]
