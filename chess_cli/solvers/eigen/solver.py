"""Selected eigenvalues of H c = e S c: choosing a way, holding the tolerance, and the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...chebyshev.series import MAX_DEGREE, Interval
from ...chebyshev.smearing import ERF
from ...errors import InputError, ToleranceError
from ...results import EigenvalueResult
from .. import lapack, verify
from ..electrons import checked_electrons, electrons_per_state
from ..options import ordered_pair, positive
from ..pencil import Pencil
from ..run import Run
from ..space import Space, channels_of
from . import eigenvectors
from .census import Census
from .channel import Channel
from .diagonalised import Diagonalised
from .half_occupation import COUNT_ERROR, FLOOR, HalfOccupation, count_series
from .levels import Finder, Level, split_by_spin
from .orthonormal import FLAT, Orthonormal, hull, part
from .prediction import Prediction
from .search import Search, reach_in_states
from .selection import Selection, occupied_states

#: The paper's mean error is 6e-5 of its spectral width.
DEFAULT_TOLERANCE = 5e-5
REFINED = 1e-8
# The default width, in parts of the spectral width. It is half of the paper's.
_WIDTH = 1 / 3000
# Up to this size the moments of that width take about a second. Beyond it a subspace is cheaper.
_LARGEST_FOR_MOMENTS = 500
# The moments place not even a lone level better than this, at the default width.
_FINEST_FOR_MOMENTS = 1e-5
# Good enough for the filters and counts beside a wide gap, so that A is most often made once.
_FIRST_FLOOR = 2e-5


@dataclass
class Question:
    """What `eigenvalues` was asked for, but for the matrices."""

    indices: Any
    interval: Any
    electrons: float | None
    spin_degeneracy: int | None
    width: float | None
    refine: bool
    vectors: bool


class Eigenvalues:
    def __init__(self, run: Run, hamiltonian: Any, overlap: Any, question: Question) -> None:
        self.run, self.question = run, question
        if (question.indices is None) == (question.interval is None):
            raise InputError("Give either --indices or --interval LO HI, and not both.")
        self._selection = None if question.indices is None else Selection(question.indices)
        self._interval = self._selection or ordered_pair(question.interval, "--interval")
        self._width = None if question.width is None else positive(question.width, "--width")
        self._refine = question.refine or question.vectors
        if self._refine:
            run.tolerance = run.errors["tolerance"] = min(run.tolerance, REFINED)
        self.pencil = Pencil(Space(run), hamiltonian, overlap)
        inputs = channels_of(hamiltonian) + channels_of(overlap)
        self._complex = run.comm.max(int(any(map(np.iscomplexobj, inputs))))
        self._n = self.pencil.space.n
        self._occupied = self._occupied_states()
        # A width or the series, when asked for, is the user's choice of accuracy.
        chosen = self._width is not None or run.options.method == "series"
        self._held = self._refine or run.options.tolerance is not None or not chosen
        self._by_moments = not self._refine and (chosen or self._moments_are_cheap())

    def _occupied_states(self) -> int:
        """Of all channels together. Checks the indices as far as they are known by now."""
        question, spins = self.question, self.pencil.spins
        per_state, occupied = electrons_per_state(question.spin_degeneracy, spins), 0
        if self._selection and self._selection.needs_electrons:
            if question.electrons is None:
                raise InputError(
                    "homo and lumo need the electron count. Give --electrons or --metadata, "
                    "or number the eigenvalues from 1."
                )
            electrons = checked_electrons(question.electrons, per_state * spins * self._n)
            occupied = occupied_states(electrons, per_state)
        if self._selection and (spins == 1 or not self._selection.needs_electrons):
            self._selection.resolve(self._n, occupied)
        return occupied

    def _moments_are_cheap(self) -> bool:
        small = self.pencil.space.size <= _LARGEST_FOR_MOMENTS
        auto = self.run.options.method == "auto"
        return auto and small and self.run.tolerance >= _FINEST_FOR_MOMENTS

    def solve(self) -> EigenvalueResult:
        run, pencil = self.run, self.pencil
        asked = self._selection.ranges if self._selection else self._interval
        pencil.start([asked, self._occupied, self._width, self._refine, self._held])
        run.report.update(indices=[], eigenvalues=[], spins=None, residuals=None, width=None)
        if run.options.method == "lapack":
            lapack.announce(run)
        else:
            self._announce()
        if run.options.dry_run:
            return EigenvalueResult(run.finish())
        if run.options.method == "lapack":
            self._choose([Diagonalised(pencil, spin) for spin in range(pencil.spins)])
        else:
            self._expand()
        result = self._result()
        if not run.report["converged"]:
            raise self._missed(result)
        return result

    def _announce(self) -> None:
        prediction, n = Prediction(self.pencil), self._n
        self._first_width = _WIDTH * prediction.bounds.width
        if self._by_moments:
            width = self._width / self.pencil.unit if self._width else self._first_width
            prediction.moments(count_series(prediction.bounds, width, n).degree)
            return
        if self._selection:
            occupied, ranges = self._occupied // self.pencil.spins, self._selection.ranges
            pairs = [(first.index(occupied), last.index(occupied)) for first, last in ranges]
            levels: float = sum(abs(last - first) + 1 for first, last in pairs)
            inside = any(min(first, n - last) > reach_in_states(n) for first, last in pairs)
            in_band = inside and not self._selection.needs_electrons
        else:
            share = self._energies().cut_to(prediction.bounds).width / prediction.bounds.width
            levels, inside, in_band = n * share, True, True
        prediction.windows(levels, inside, in_band, self.question.vectors)

    def _energies(self) -> Interval:
        return Interval(*map(self.pencil.from_user, self.question.interval))

    def _expand(self) -> None:
        run, basis, spins = self.run, Orthonormal(self.pencil), range(self.pencil.spins)
        if self._by_moments:
            self._half_occupation(basis)
            if self._met or run.options.method == "series":
                return
            run.note(
                f"Half occupation may be off by {self.pencil.energy_text(self._estimate)}, "
                "since levels lie close together. Refining."
            )
            run.report["width"] = run.errors["polynomial"] = None
        basis.sharpen(_FIRST_FLOOR)
        censuses = []
        for spin in spins:
            with part(run, f"Spin {spin + 1}"):
                censuses.append(Census(basis, spin))
        error = run.tolerance * _spread([census.inner for census in censuses])
        if self.pencil.space.exact:  # The last digits of a small problem cost next to nothing.
            error *= min(REFINED / run.tolerance, 1)
        self._choose([Search(basis, s, censuses[s], error, self.question.vectors) for s in spins])
        run.errors["polynomial"] = 0.0  # A filter stands for no function.

    def _half_occupation(self, basis: Orthonormal) -> None:
        """The paper's way. Under --method series, the width narrows to meet a tolerance."""
        run, pencil = self.run, self.pencil
        width = self._width / pencil.unit if self._width else self._first_width
        basis.sharpen(FLOOR * min(width, 0.01))
        surveys = [basis.survey(spin) for spin in range(pencil.spins)]
        bounds = hull([survey.bounds for survey in surveys])
        width = width if self._width else _WIDTH * bounds.width
        narrowest = ERF.degree(bounds, 1, COUNT_ERROR / self._n) / MAX_DEGREE
        while True:
            finders = [HalfOccupation(basis, *pair, width) for pair in enumerate(surveys)]
            self._choose(finders)
            run.report["width"] = self._width or width * pencil.unit
            run.errors["polynomial"] = max(finder.polynomial_error for finder in finders)
            fixed = self._width or run.options.method != "series"
            if self._met or fixed or width <= narrowest:
                return
            width = max(width / min(max(1.2 * self._estimate / self._allowed, 2), 6), narrowest)

    def _choose(self, finders: Sequence[Finder]) -> None:
        """Find the levels that were asked for, and their error."""
        self.run.report["attempts"] += self.run.options.method != "lapack"
        self._finders, selection = finders, self._selection
        if selection:
            occupied: Sequence[int] = [self._occupied] * len(finders)
            if len(finders) == 2 and selection.needs_electrons:
                occupied = split_by_spin(finders[0], finders[1], self._occupied, self._n)
            self._indices = [selection.resolve(self._n, count) for count in occupied]
            for finder, indices in zip(finders, self._indices, strict=True):
                finder.find(indices)
            doubtful = []
        else:
            interval = self._energies()
            self._indices = [finder.within(interval) for finder in finders]
            # A level that was left out counts as far as it may lie inside.
            doubtful = [
                level.error - max(interval.low - level.value, level.value - interval.high, 0)
                for finder in finders
                for level in finder.levels.values()
            ]
        self._levels: list[list[Level]] = [
            [finder.levels[index] for index in indices]
            for finder, indices in zip(finders, self._indices, strict=True)
        ]
        errors = [level.error for levels in self._levels for level in levels]
        self._estimate = max([0.0, *errors, *doubtful])
        self._allowed = self.run.tolerance * _spread([finder.ends for finder in finders])

    @property
    def _met(self) -> bool:
        return not self._held or self._estimate <= self._allowed

    def _result(self) -> EigenvalueResult:
        run, pencil, finders = self.run, self.pencil, self._finders
        levels = [level for each in self._levels for level in each]
        values = pencil.to_user(np.array([level.value for level in levels]))
        indices = np.array([index for each in self._indices for index in each], int)
        spins = np.repeat([1, 2][: pencil.spins], [len(each) for each in self._indices])
        residuals: Any = [level.residual for level in levels]
        vectors = rows = None
        if self.question.vectors or (self._refine and run.options.method == "lapack"):
            vectors, rows, residuals = self._vectors()
        measured = run.report["width"] is None and not any(each is None for each in residuals)
        run.report.update(
            indices=indices,
            eigenvalues=values,
            spins=spins if pencil.spins == 2 else None,
            residuals=pencil.unit * np.array(residuals) if measured else None,
            npl=max(finder.degree for finder in finders),
            bounds=pencil.to_user(np.array(hull([finder.bounds for finder in finders]))),
            nnz=run.comm.sum(pencil.hamiltonians[0].entries) // pencil.space.unit**2,
            converged=self._met,
        )
        run.errors["estimate"] = pencil.unit * self._estimate
        run.errors["tolerance"] = run.tolerance if self._held else None
        if run.options.verify:
            self._verify()
        return EigenvalueResult(
            run.finish(),
            values,
            indices,
            vectors if self.question.vectors else None,
            rows if self.question.vectors else None,
            spins if pencil.spins == 2 else None,
        )

    def _vectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        blocks, residuals = [], []
        with self.run.timed("assembly"):
            for spin, levels in enumerate(self._levels):
                channel = Channel(self.pencil, spin)
                columns = [level.vector for level in levels if level.vector is not None]
                block, lengths = eigenvectors.finished(channel, columns)
                blocks.append(block.astype(complex) if self._complex else block)
                residuals.append(lengths)
            return *eigenvectors.delivered(channel, np.hstack(blocks)), np.concatenate(residuals)

    def _verify(self) -> None:
        """The paper's measure for eigenvalues is their mean difference from LAPACK's."""
        self.pencil.verify_root()
        if verify.can_diagonalise(self.run):
            differences = [np.empty(0)]
            for spin, (indices, levels) in enumerate(zip(self._indices, self._levels, strict=True)):
                exact = Diagonalised(self.pencil, spin).values[np.array(indices, int) - 1]
                differences.append(np.abs([level.value for level in levels] - exact))
            sizes = self.pencil.unit * np.concatenate(differences)
            mean = sizes.sum() / max(len(sizes), 1)
            self.run.errors.update(lapack=sizes.max(initial=0), lapack_mean=mean)

    def _missed(self, result: EigenvalueResult) -> ToleranceError:
        reached = self.run.tolerance * self._estimate / self._allowed
        if self.run.report["width"] is not None:
            remedy = "Half occupation does not resolve them. Use --refine, or --method auto."
        else:
            remedy = (
                "Rounding sets the limit, the more so the higher the overlap's condition number, "
                f"{self.pencil.condition:.1e}. Use a --tolerance above that, without --refine."
            )
        return ToleranceError(
            f"The tolerance {self.run.tolerance:g} was not reached: the eigenvalues may be off by "
            f"{self.pencil.energy_text(self._estimate)}, which is {reached:.1e} of the spectral "
            f"width. {remedy}",
            result,
        )


def _spread(ends: Sequence[Interval]) -> float:
    """The spectral width. A spectrum of one point is held to the size of its numbers instead."""
    width = hull(ends).width
    return width if width > FLAT else 1.0
