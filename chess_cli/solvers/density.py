"""The density kernel: K = S^-1/2 f(S^-1/2 H S^-1/2) S^-1/2, with Tr(KS) = N."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chebyshev.series import Interval, step_degree
from ..chebyshev.smearing import ERF, FERMI
from ..engine.algebra import Matrix, Rows
from ..results import DensityResult
from . import forecast, lapack, verify
from .accuracy import Accuracy, missed_tolerance, until_accurate
from .bounds import padded
from .density_report import PLOT_STEPS, describe, spectrum_for_plot
from .exact_filling import exact_filling
from .filling import Filler, Filling, no_gap_warning
from .folding import expected_folds
from .kernel import Kernel, largest_element, ratio
from .pattern import Patterns
from .pencil import Pencil
from .request import Request, checked_atoms
from .run import Run
from .space import Share, Space

# The band energy and the electron count are accurate to this part of the tolerance.
_TRACE_TOLERANCE = 0.1
# A band energy that cancels to less than this part of (states x spectrum's width) is held to that.
_LEAST_ENERGY = 1e-3


@dataclass
class Attempt:
    kernels: list[Kernel]
    #: In the tolerance's terms.
    estimate: float
    #: The relative errors of the electron count and of the band energy.
    trace_errors: tuple[float, float]
    excess: float


class Density:
    def __init__(
        self, run: Run, hamiltonian: Any, overlap: Any, request: Request, pattern: Any, buffer: Any
    ) -> None:
        self.run, self.request = run, request
        self.space = Space(run)
        self.pencil = Pencil(self.space, hamiltonian, overlap)
        self.patterns = Patterns(self.space, pattern, buffer)
        request.check(self.space.n, self.pencil.spins, run.options.units)

    def solve(self, atoms: Any, spectrum: bool) -> DensityResult:
        run, pencil = self.run, self.pencil
        atoms = None if atoms is None else checked_atoms(atoms, self.space.n)
        self._plot, self._look = spectrum, []
        pencil.start([self.request, self.patterns.fixed], self.patterns.masked)
        self.groups = self.request.groups(pencil)
        if run.options.method == "lapack":
            lapack.announce(run)
        accuracy = Accuracy(run.tolerance) if run.options.method == "lapack" else self._forecast()
        if run.options.dry_run:
            return DensityResult(run.finish())
        if run.options.method == "lapack":
            attempt = self._diagonalise()
        else:
            attempt, accuracy = until_accurate(run, accuracy, self._attempt)
        result = self._result(attempt, atoms)
        result._warm = pencil.handed_on(accuracy, self._look)
        if attempt.excess > 1:
            raise missed_tolerance(run, self._shortfall(attempt), self._cause(attempt), result)
        return result

    def _forecast(self) -> Accuracy:
        """Look at the spectrum cheaply, say what the job will take, and set the first thresholds."""
        run, pencil, space = self.run, self.pencil, self.space
        wanted = self.groups[0][1]
        states = sum(each.states or 0 for _, each in self.groups) if wanted.mu is None else None
        # With few electrons the elements of K are small, and the tolerance is relative to them.
        filled = 0.5 if not states else states / (pencil.spins * space.size)
        self._size = min(1.0, 2 * filled)
        accuracy = Accuracy(run.tolerance * self._size)
        # The range over which the occupation falls, which takes the place of a gap.
        smearing = (wanted.width or 0) * (10 if wanted.smearing is FERMI else 4)

        def look() -> list[float]:
            sketch = pencil.sketch()
            quadrature = sketch.quadrature
            bounds = padded(Interval(quadrature.nodes.min(), quadrature.nodes.max()))
            gap = quadrature.likely_gap(states, wanted.mu).cut_to(bounds)
            blur = max(gap.width, smearing, 0.02 * bounds.width)
            occupation = wanted.smearing.about(gap.centre, wanted.width or 1)
            fill = sketch.fill(
                occupation if smearing > gap.width else ERF.about(gap.centre, blur / 4),
                accuracy.floor,
            )
            # Where the count leaves room for other gaps, the right one is likely to be narrower.
            window = quadrature.around_count(states).cut_to(bounds) if states else gap
            width = gap.width * min(1.25 * ratio(gap.width, window.width), 1)
            return [*bounds, gap.centre, max(width, 1e-3 * bounds.width), fill]

        warm = pencil.warm if pencil.warm and pencil.warm.algebra is run.algebra else None
        with run.timed("forecast", "Looking at the spectrum"):
            self._look = warm.look if warm and warm.look else run.remember("Forecast", look)
        low, high, middle, gap, self._fill = self._look
        bounds, gap = Interval(low, high), (run.options.earlier("gap") or 0) / pencil.unit or gap
        accuracy = replace(accuracy, gap=min(max(gap, smearing) / bounds.width, 1.0))
        if warm and warm.tolerance == run.tolerance and not smearing:
            accuracy = warm.accuracy
        pencil.choose_precision(accuracy)
        series = run.options.method == "series" or self.patterns.masked or not wanted.may_have_gap
        if smearing and (series or 4 * smearing > gap):
            degree = wanted.smearing.degree(bounds, wanted.width or 1, accuracy.floor)
        elif series:
            degree = step_degree(
                bounds, Interval(middle - gap / 2, middle + gap / 2), accuracy.floor
            )
        else:
            degree = 0
        folds = 0 if degree else expected_folds(accuracy.gap, accuracy.floor)
        products, stored = forecast.series_cost(run, degree, self._fill) if degree else (folds, 3)
        forecast.announce(
            run,
            "series" if degree else "nested",
            degree or 2**folds,
            self.patterns.fill if self.patterns.masked else self._fill,
            pencil.spins * (products + (7 if pencil.overlap else 0)),
            pencil.spins * (stored + 1),
            pencil.spins * (1 + self.request.energy_kernel),
        )
        return accuracy

    def _attempt(self, accuracy: Accuracy) -> Attempt:
        run, pencil = self.run, self.pencil
        pencil.choose_precision(accuracy)
        mask = self.patterns.mask()
        hamiltonians = pencil.orthogonalise(accuracy, mask)
        kernels = []
        for number, (spins, wanted) in enumerate(self.groups):
            run.part = f"Spin {number + 1}: " if len(self.groups) > 1 else ""
            filler = Filler(pencil, [hamiltonians[s] for s in spins], accuracy, mask, self._fill)
            filling = filler.filled(wanted)
            if self._plot:
                filling.spectrum = filler.survey.spectrum(PLOT_STEPS)
            del filler
            for spin in spins:
                run.part = f"Spin {spin + 1}: " if pencil.spins > 1 else ""
                kernels.append(self._kernel(spin, hamiltonians, filling, accuracy))
        run.part = ""
        return self._checked(kernels)

    def _kernel(
        self, spin: int, hamiltonians: list[Matrix], filling: Filling, accuracy: Accuracy
    ) -> Kernel:
        """Take one spin's f(H) back to the user's basis, letting go of what it no longer needs."""
        run, pencil, algebra = self.run, self.pencil, self.run.algebra
        root = pencil.overlap.root if pencil.overlap else None
        offset = pencil.shift / pencil.unit
        size = max(abs(end + offset) for end in filling.bounds)

        def compute() -> list[Matrix]:
            matrices, h = [filling.matrices.pop(0)], hamiltonians[spin]
            hamiltonians[spin] = None
            if self.request.energy_kernel:
                plus = [(offset / size, matrices[0])]
                matrices.append(algebra.product(h, matrices[0], accuracy.floor / 4, 1 / size, plus))
            del h
            floors = (accuracy.floor, accuracy.floor / 4)
            return [
                root.from_orthonormal(m, f) if root else m
                for m, f in zip(matrices, floors, strict=False)
            ]

        with run.timed("sandwiches"):
            matrices = run.matrices("S^-1/2 f(H) S^-1/2", compute)
        with run.timed("assembly"):
            rows = [self._unload(matrices.pop(0), accuracy) for _ in range(len(matrices))]
            for energy_rows in rows[1:]:
                energy_rows.rescale(size)
            return Kernel(pencil, pencil.hamiltonians[spin], filling, *rows)

    def _unload(self, matrix: Matrix, accuracy: Accuracy) -> Rows:
        algebra, scale = self.run.algebra, self.pencil.scale
        diagonal = np.abs(algebra.diagonal(matrix))
        if scale is not None:
            diagonal *= (scale[algebra.columns] / scale.max()) ** 2
        size = min(self.run.comm.max(float(diagonal.max(initial=0))) / self._size, 1 / self._size)
        floor = accuracy.output_floor * size / (20 if self.space.exact else 1)
        return algebra.unload(matrix, 0 if self.patterns.fixed else floor)

    def _checked(self, kernels: list[Kernel]) -> Attempt:
        run, pencil, tolerance = self.run, self.pencil, self.run.tolerance
        with run.timed("check", "Measuring the error"):
            for spins, wanted in self.groups:
                # Screening loses a little of the trace, about evenly from all elements.
                factor = ratio(wanted.states or 0, sum(kernels[s].count for s in spins))
                if (
                    _TRACE_TOLERANCE / 4 < abs(factor - 1) / tolerance < 1
                    and not self.patterns.masked
                ):
                    for spin in spins:
                        kernels[spin].rescale(factor)
            largest, largest_in_energy = self._largest(kernels)
            for kernel in kernels:
                kernel.measure(tolerance * (largest or 1), tolerance * (largest_in_energy or 1))
            count_error, energy_error = np.sum(
                [self._trace_errors(kernels, *g) for g in self.groups], axis=0
            )
        estimate = max(
            max(ratio(k.error, largest), ratio(k.energy_error, largest_in_energy), k.rounding)
            for k in kernels
        )
        count, width = sum(k.count for k in kernels), kernels[0].filling.bounds.width * pencil.unit
        energy = max(abs(sum(k.energy for k in kernels)), _LEAST_ENERGY * count * width)
        errors = ratio(abs(count_error), abs(count)), ratio(abs(energy_error), energy)
        excess = max(estimate, max(errors) / _TRACE_TOLERANCE) / tolerance
        return Attempt(kernels, estimate, errors, 0 if self.patterns.masked else excess)

    def _largest(self, kernels: list[Kernel]) -> tuple[float, float]:
        """The largest elements of K and of W. A W that cancels to nothing is held to K's size."""
        pencil = self.pencil
        largest = max(largest_element(pencil, k.rows) for k in kernels)
        in_energy = [largest_element(pencil, k.energy_rows) for k in kernels if k.energy_rows]
        return largest, max([*in_energy, _LEAST_ENERGY * largest])

    def _trace_errors(
        self, kernels: list[Kernel], spins: list[int], wanted: Any
    ) -> tuple[float, float]:
        """The errors of one group's count and energy. Adds what a wrong mu does to the elements."""
        group = [kernels[spin] for spin in spins]
        filling = group[0].filling
        wrong, noise = np.sum([kernel.count_error for kernel in group], axis=0)
        if wanted.states is not None:
            excess = sum(kernel.count for kernel in group) - wanted.states
            if filling.slope is not None:
                # Beyond a width, a change of mu no longer changes the occupations that are left.
                doubt = min(ratio(abs(excess - wrong) + noise, filling.slope * filling.width), 1.0)
                for kernel in group:
                    kernel.allow_for_mu(doubt)
            wrong, noise = excess, 0
        grand, grand_noise = np.sum([kernel.grand_potential_error for kernel in group], axis=0)
        mu = self.pencil.to_user(filling.mu)
        return abs(wrong) + noise, abs(grand + mu * wrong) + grand_noise + abs(mu) * noise

    def _exact_kernels(self, like: list[Kernel] | None = None) -> list[Kernel]:
        """By LAPACK; with the widths that the kernels `like` were given, if any."""
        pencil, kernels = self.pencil, []
        overlap = pencil.overlap.rows if pencil.overlap else None
        for spins, wanted in self.groups:
            if like and not like[spins[0]].filling.is_step:
                wanted = replace(wanted, width=like[spins[0]].filling.width)
            bases = [lapack.Eigenbasis(self.run, pencil.hamiltonians[s], overlap) for s in spins]
            filling = exact_filling(
                np.concatenate([b.energies for b in bases]), wanted, self.run.tolerance
            )
            if not (filling.is_step or wanted.width or like):
                self.run.warn(no_gap_warning(pencil, filling.smearing, filling.width))
            for spin, basis in zip(spins, bases, strict=True):
                values = [filling.occupation(basis.energies)]
                if self.request.energy_kernel and not like:
                    values.append(values[0] * (basis.energies + pencil.shift / pencil.unit))
                kernel = Kernel(
                    pencil, pencil.hamiltonians[spin], filling, *map(basis.matrix, values)
                )
                resolution = (
                    filling.gap.width if filling.is_step and filling.gap else 4 * filling.width
                )
                kernel.rounding = max(
                    *map(basis.error, values), pencil.rounding(filling.bounds, resolution)
                )
                kernels.append(kernel)
        return kernels

    def _diagonalise(self) -> Attempt:
        kernels = self._exact_kernels()
        estimate = max(kernel.rounding for kernel in kernels)
        return Attempt(kernels, estimate, (0, 0), estimate / self.run.tolerance)

    def _result(self, attempt: Attempt, atoms: np.ndarray | None) -> DensityResult:
        run, pencil, space, kernels = self.run, self.pencil, self.space, attempt.kernels
        exact = (
            self._exact_kernels(kernels)
            if run.options.verify and verify.can_diagonalise(run)
            else []
        )
        if run.options.verify:
            pencil.verify_root()
        per_state, estimate = self.request.per_state, attempt.estimate
        if self.patterns.fixed:
            estimate += self._crop(kernels)
            self.patterns.warn_of(estimate)
        plot = spectrum_for_plot(pencil, kernels, per_state) if self._plot else None
        describe(pencil, self.request, kernels)
        run.errors["estimate"], run.report["converged"] = estimate, attempt.excess <= 1
        populations = per_state * np.array(
            [space.by_basis_function(k.populations) for k in kernels]
        )
        matrices = [k.rows for k in kernels], [k.energy_rows for k in kernels if k.energy_rows]
        for rows in matrices[0] + [k.rows for k in exact]:
            rows.rescale(per_state, pencil.scale)
        for rows in matrices[1]:
            rows.rescale(per_state * pencil.unit, pencil.scale)
        if exact:
            verify.compare(run, "lapack", matrices[0], [k.rows for k in exact])
        kernels.clear()
        pencil.hamiltonians.clear()
        with run.timed("assembly"):
            shares, energy_shares = (
                [self._share(each.pop(0)) for _ in range(len(each))] for each in matrices
            )
        run.report["nnz"] = run.comm.sum(shares[0].nnz)
        by_atom = None if atoms is None else np.array([np.bincount(atoms, p) for p in populations])
        return DensityResult(
            run.finish(),
            space.deliver(shares),
            space.deliver(energy_shares) if energy_shares else None,
            populations[0] if pencil.spins == 1 else populations,
            by_atom[0] if by_atom is not None and pencil.spins == 1 else by_atom,
            plot,
        )

    def _crop(self, kernels: list[Kernel]) -> float:
        """Cut the kernels to the pattern. Returns the largest element lost, in the tolerance's terms."""
        largest, lost = self._largest(kernels), [0.0]
        for kernel in kernels:
            kernel.rows, outside = self.patterns.split(kernel.rows)
            lost.append(ratio(largest_element(self.pencil, outside), largest[0]))
            if kernel.energy_rows:
                kernel.energy_rows, outside = self.patterns.split(kernel.energy_rows)
                lost.append(ratio(largest_element(self.pencil, outside), largest[1]))
            kernel.take_traces()
        return max(lost)

    def _share(self, rows: Rows) -> Share:
        return self.patterns.impose(self.space.share(rows))

    def _shortfall(self, attempt: Attempt) -> str:
        if not attempt.estimate <= self.run.tolerance:
            return f"the error is {attempt.estimate:.1e}"
        count, energy = attempt.trace_errors
        return f"the electron count is off by {count:.1e} and the band energy by {energy:.1e}"

    def _cause(self, attempt: Attempt) -> str:
        if self.pencil.condition > 100 or not math.isfinite(attempt.estimate):
            return f"Rounding is amplified by the overlap's condition number, {self.pencil.condition:.1e}."
        return "Rounding sets the limit, the more so the narrower the gap or the smearing."
