"""Some bands of a large cell at any k, from one basis V that grows until it serves every k.

    V = (the levels of H(0) about the wanted ones, and corrections to them)
    correction = (H(0) - shift S(0))^-1 (H(k) c - e S(k) c)

That is Davidson's method (J. Comput. Phys. 17, 87), with one factor as the preconditioner at every
k. It works where H(k) is near H(0) in the gauge of `problem/gauge.py`. The corrections of a few
k-points then span those of all others, and a further k costs a projection and its residuals.

Residuals are measured with the factor of S(0), which stands in for that of S(k).

The levels of H(0) in V are called the core. Numbers are inferred from it: as long as no level from
outside the core comes near the wanted ones, each level near them lies mostly inside it.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ..chebyshev.series import Interval
from ..engine.direct import Action, Factor, Operator
from ..engine.layout import Layout
from ..engine.team import Team
from ..linalg.rayleigh_ritz import RitzPairs, orthonormalised, rayleigh_ritz
from .locking import Target
from .shifts import off_centre
from .slicing import Slicer

_LOG = logging.getLogger("chess_cli")

#: H(k), and S(k) or None.
Matrices = tuple[csr_array, csr_array | None]

# Power iteration finds the contraction from this many vectors, in this many steps.
_PROBES, _POWER_STEPS = 2, 10
# A step adds the directions that hold at least this part of the largest residual.
_LEADING = 0.15
# A step is expected to leave this part of the errors.
_STEP = 0.1
_MOST_STEPS = 30
# The rows of so many vectors stay in the cache during a sparse product.
_COLUMNS = 128
# The basis may hold this many vectors, and no more than half of n.
_MOST_VECTORS = 1000


@dataclass(frozen=True)
class Found:
    """The levels near the wanted ones at one k-point."""

    pairs: RitzPairs
    #: Their numbers, and bounds on the true levels with those numbers.
    numbers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_wanted: np.ndarray
    #: S^-1/2 times the residuals, each over the length that it may have; and those lengths.
    scaled_residuals: np.ndarray
    allowed: np.ndarray
    #: No other level is taken to lie in this range.
    clear: Interval
    is_converged: bool
    overlap: csr_array | None

    @property
    def errors(self) -> np.ndarray:
        return np.maximum(self.upper - self.pairs.values, self.pairs.values - self.lower)

    @property
    def ends(self) -> Interval:
        """The lowest and the highest wanted level."""
        return Interval(*self.pairs.values[self.is_wanted][[0, -1]])

    def counts(self) -> list[tuple[float, int]]:
        """An energy just below the wanted levels and one just above, with the counts they imply."""
        bottoms = np.append(self.clear.low, self.upper).clip(*self.clear)
        tops = np.append(self.lower, self.clear.high).clip(*self.clear)
        first, last = np.flatnonzero(self.is_wanted)[[0, -1]]
        widths = tops - bottoms
        gaps = widths[: first + 1].argmax(), last + 1 + widths[last + 1 :].argmax()
        return [(off_centre(bottoms[i], tops[i]), int(self.numbers[0] - 1 + i)) for i in gaps]


class ReducedBasis:
    def __init__(
        self,
        gamma: Slicer,
        core: range,
        values: np.ndarray,
        wanted: range,
        margin: float,
        target: Target,
        factorise: Callable[[float], Factor],
    ) -> None:
        """`gamma` has found the levels `core`, at these `values`. They are all that lie within
        `margin` of the `wanted` ones."""
        self._gamma, self._core, self.wanted, self._target = gamma, core, wanted, target
        self._pencil, self._margin, self._factorise = gamma.pencil, margin, factorise
        self._layout = Layout.on_one_rank(self._pencil.n, Team(self._pencil.threads))
        values = values[wanted.start - core.start : wanted.stop - core.start]
        #: The range of the wanted levels at Gamma.
        self.ends = Interval(values[0], values[-1])
        self._shift = _in_widest_gap(values, self._widened(self.ends, 0.25))
        self.vectors = self._orthonormal(gamma.vectors(core))
        self._in_core = self.vectors, self._pencil.overlap(self.vectors)

    def _widened(self, ends: Interval, part: float) -> Interval:
        return Interval.about(ends.centre, ends.radius + part * self._margin)

    def _orthonormal(self, block: np.ndarray) -> np.ndarray:
        return orthonormalised(self._layout, block, self._pencil.overlap)

    def _product(self, matrix: csr_array | None) -> Action:
        if matrix is None:
            return lambda block: block
        operator = Operator(matrix, self._pencil.threads)
        return lambda block: operator.compiled(np.ascontiguousarray(block, matrix.dtype))

    def _by_parts(self, action: Action, block: np.ndarray) -> np.ndarray:
        """A real linear map takes the real and the imaginary parts as vectors of their own."""
        if self._pencil.dtype.kind == "c" or block.dtype.kind != "c":
            return action(block)
        parts = action(np.ascontiguousarray(block).view(float))
        return np.ascontiguousarray(parts, float).view(complex)

    def _preconditioned(self, residuals: np.ndarray) -> np.ndarray:
        """(H(0) - shift S(0))^-1 residuals, outside the core."""
        (core, weighted), layout = self._in_core, self._layout
        residuals = residuals - layout.mixed(weighted, layout.gram(core, residuals))
        size = np.abs(residuals).max() or 1.0  # The factor may be in float32.
        solved = size * self._factorise(self._shift).solve(residuals / size).astype(core.dtype)
        return np.asarray(solved - layout.mixed(core, layout.gram(weighted, solved)))

    def contraction(self, matrices: Matrices, energies: Interval) -> float:
        """The spectral radius of 1 - (H(0) - shift S(0))^-1 (H(k) - e S(k)) outside the core.

        Below 1 at both `energies`, no level from outside the core has come between them on the
        way from Gamma to k, and the corrections converge.
        """
        h, s = map(self._product, matrices)
        levels = np.repeat(energies, _PROBES)
        block = self._preconditioned(self._pencil.random_vectors(len(levels), 0)).astype(complex)
        ratios = []
        for _ in range(_POWER_STEPS):
            block /= np.linalg.norm(block, axis=0)
            block -= self._by_parts(self._preconditioned, h(block) - s(block) * levels)
            ratios.append(np.linalg.norm(block, axis=0))
        # The eigenvalues often come with both signs, and then only an even number of steps tells.
        return float(np.prod(ratios[-4:], axis=0).max() ** 0.25)

    def holds(self, found: Found) -> bool:
        """Whether the wanted levels are still among the energies that the core covers."""
        return found.ends == found.ends.cut_to(self._widened(self.ends, 1))

    def converge(self, points: Sequence[Matrices]) -> list[Found] | None:
        """Grow until the levels at these k-points meet the target; None if they never do."""
        try:
            return self._converged(points)
        except np.linalg.LinAlgError:  # S(k) is indefinite, which its factorisation will explain.
            return None

    def _converged(self, points: Sequence[Matrices]) -> list[Found] | None:
        found = [self._levels(each) for each in points]
        for _ in range(_MOST_STEPS):
            missed = [k for k, each in enumerate(found) if not each.is_converged]
            if not missed:
                return found
            if self.vectors.shape[1] > min(_MOST_VECTORS, self._pencil.n / 2):
                break
            errors = [f"{each.errors[each.is_wanted].max(initial=0):.1e}" for each in found]
            _LOG.debug(f"{self.vectors.shape[1]} vectors leave errors of {', '.join(errors)}")
            self._grow([found[k] for k in missed])
            for k in missed:
                found[k] = self._levels(points[k])
        return None

    def _grow(self, found: list[Found]) -> None:
        """Add corrections for the leading directions of the residuals. A real basis stays real."""
        layout, basis = self._layout, self.vectors
        scaled_residuals = np.hstack([each.scaled_residuals for each in found]).view(basis.dtype)
        residuals = np.hstack([each.pairs.residuals / each.allowed for each in found])
        squares, directions = np.linalg.eigh(layout.gram(scaled_residuals, scaled_residuals))
        leading = directions[:, squares >= _LEADING**2 * squares.max(initial=0)]
        new = self._preconditioned(layout.mixed(residuals.view(basis.dtype), leading))
        for _ in range(2):
            inside = layout.gram(basis, self._pencil.overlap(new))
            new = self._orthonormal(new - layout.mixed(basis, inside))
        self.vectors = np.hstack((basis, new))

    def _projected(self, matrix: csr_array | None) -> np.ndarray | None:
        """V^H M V. For a real V, its real part is symmetric and its imaginary part antisymmetric,
        so that one real product gives both."""
        basis = self.vectors
        if matrix is None:
            return None
        if is_real := basis.dtype.kind != "c":
            parts = matrix.data.real + matrix.data.imag, matrix.indices, matrix.indptr
            matrix = csr_array(parts, matrix.shape)
        product, starts = self._product(matrix), range(0, basis.shape[1], _COLUMNS)
        b = np.hstack(
            [self._layout.gram(basis, product(basis[:, j : j + _COLUMNS])) for j in starts]
        )
        return (b + b.T + 1j * (b - b.T)) / 2 if is_real else b

    def _levels(self, matrices: Matrices) -> Found:
        core, wanted, layout = self._core, self.wanted, self._layout
        values, u = scipy.linalg.eigh(*map(self._projected, matrices), check_finite=False)
        in_core = u[: len(core)]
        # The weights on the core count the levels roughly, which places the wanted ones.
        counts = core.start + np.cumsum(np.linalg.norm(in_core, axis=0) ** 2)
        places = counts.searchsorted([wanted.start + 0.5, wanted.stop - 0.5])
        near = self._widened(Interval(*values[places.clip(max=len(values) - 1)]), 0.4)
        is_near = (near.low < values) & (values < near.high)
        pairs, whitened = self._genuine(matrices, values[is_near], u[:, is_near])

        # As many directions of the core lie below an energy as it has levels there.
        cut = _in_widest_gap(values[is_near], near)
        shares = np.linalg.svd(in_core[:, values < cut], compute_uv=False) ** 2
        first = core.start + (shares > 0.5).sum() - (pairs.values < cut).sum()
        numbers = first + np.arange(len(pairs.values))
        is_wanted = (wanted.start <= numbers) & (numbers < wanted.stop)
        is_numbered = is_wanted.sum() == len(wanted) and bool((np.abs(shares - 0.5) > 0.2).all())
        ends = Interval(*pairs.values[is_wanted][[0, -1]]) if is_numbered else near.scaled(0.5)

        # With no other level within `gap`, and G = R^H S^-1 R, the levels lie between the
        # eigenvalues of E - G / gap and E + G / gap (Mathias, SIAM J. Matrix Anal. Appl. 19, 541).
        # The Ritz values beyond `near` have not converged, so only half of the way to them counts.
        gap = max(min(ends.low - near.low, near.high - ends.high) / 2, 1e-3 * self._margin)
        squares = layout.gram(whitened, whitened) / gap
        lower, upper = (np.linalg.eigvalsh(np.diag(pairs.values) + s * squares) for s in (-1, 1))
        errors = np.maximum(upper - pairs.values, pairs.values - lower)
        tolerance, lengths = self._target.tolerance, np.linalg.norm(pairs.residuals, axis=0)
        distances = np.maximum(np.abs(pairs.values - ends.centre) - ends.radius, 0)
        # While the errors are large, a level's neighbours have to be corrected along with it.
        aim = max(tolerance, _STEP * errors[is_wanted].max(initial=0))
        allowed = np.sqrt(gap * (aim + distances)) / 2
        if self._target.with_residual:
            errors = np.maximum(errors, lengths)
            if aim == tolerance:
                allowed[is_wanted] = (
                    max(tolerance, _STEP**0.5 * errors[is_wanted].max(initial=0)) / 2
                )
        is_converged = is_numbered and bool(errors[is_wanted].max() <= tolerance)
        bounds, clear = (numbers, lower, upper), Interval.about(ends.centre, ends.radius + gap)
        scaled_residuals = np.ascontiguousarray(whitened / allowed)
        return Found(
            pairs, *bounds, is_wanted, scaled_residuals, allowed, clear, is_converged, matrices[1]
        )

    def _genuine(
        self, matrices: Matrices, values: np.ndarray, u: np.ndarray
    ) -> tuple[RitzPairs, np.ndarray]:
        """The Ritz pairs without the spurious ones, and S^-1/2 times their residuals.

        Inside a spectrum, a mixture of far levels from both sides can have any Ritz value, and
        spoils a true level beside it. Its residual is large. So an imaginary part that follows
        the residuals moves it away, as an absorbing potential does, and the two no longer mix.
        """
        layout, (h, s) = self._layout, map(self._product, matrices)
        block = self._by_parts(lambda part: layout.mixed(self.vectors, part), u)
        h_block, s_block = h(block), s(block)
        whiten = self._gamma.cholesky.whiten
        whitened = self._by_parts(whiten, h_block - s_block * values)
        absorbing = layout.gram(whitened, whitened) / self._margin
        mixtures = np.linalg.eig(np.diag(values) - 1j * absorbing)[1]
        weights = np.linalg.norm(u[: len(self._core)] @ mixtures, axis=0) ** 2
        kept = mixtures[:, weights >= min(0.5, weights.max())]
        images = layout.mixed(h_block, kept), layout.mixed(s_block, kept)
        pairs = rayleigh_ritz(
            lambda _: images[0], lambda _: images[1], layout.mixed(block, kept), layout
        )
        return pairs, self._by_parts(whiten, pairs.residuals)


def _in_widest_gap(values: np.ndarray, within: Interval) -> float:
    points = np.concatenate(([within.low], values, [within.high]))
    best = int(np.diff(points).argmax())
    return off_centre(points[best], points[best + 1])
