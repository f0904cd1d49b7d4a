"""What the user is told of how the states were filled, for one matrix and for a mesh alike."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chebyshev.series import Interval, hull
from ..chebyshev.smearing import COLD, step_width
from ..chebyshev.spectrum import Spectrum
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling, Request, band_edges
from ..problem.kernel import Claim
from ..problem.occupation import FermiLevel, span_of
from ..problem.pencil import Pencil
from .job import Filled

#: The Lanczos steps behind a plotted spectrum, and the energies at which it is drawn.
PLOT_STEPS, _PLOT_POINTS = 100, 600


@dataclass(frozen=True)
class FilledStates:
    """The states of one cell, in the user's units. Each counts once, whatever it can hold."""

    #: One for each group of spins that shares a mu.
    levels: list[FermiLevel]
    bounds: Interval
    #: -TS
    entropy_term: float
    #: Together, a coarse picture of the spectrum, if one was asked for.
    spectra: list[Spectrum]

    @classmethod
    def of(cls, pencil: Pencil, filled: list[Filled]) -> "FilledStates":
        to_user, unit, copies = pencil.to_user, pencil.energy_unit, pencil.space.copies

        def in_users_units(level: FermiLevel) -> FermiLevel:
            mu, homo, lumo = map(to_user, (level.mu, level.homo, level.lumo))
            return replace(
                level, mu=mu, homo=homo, lumo=lumo, width=level.width and unit * level.width
            )

        spectra = [each.spectrum for each in filled if each.spectrum]
        return cls(
            [in_users_units(each.claim.level) for each in filled],
            pencil.in_users_units(hull(*(each.claim.bounds for each in filled))),
            unit * sum(each.entropy_term for each in filled) / copies,
            [Spectrum(to_user(each.energies), each.weights / copies) for each in spectra],
        )

    @property
    def span(self) -> float:
        return span_of(*self.bounds)

    def describe(
        self, request: Request, counts: np.ndarray, band_energy: float, tolerance: float
    ) -> dict[str, Any]:
        """For the report. Each spin's count and the band energy are those of K as it is written."""
        levels, found = self.levels, counts.sum()
        electrons = found if request.electrons is None else request.electrons
        mus = [level.reported_mu(request.width) for level in levels]
        homos = [level.homo if level.has_gap else math.nan for level in levels]
        lumos = [level.lumo if level.has_gap else math.nan for level in levels]
        is_smeared = any(level.width for level in levels)
        entropy_term = request.per_state * self.entropy_term
        return {
            "bounds": self.bounds,
            "electrons": electrons,
            "band_energy": band_energy,
            "smearing": request.smearing,
            "width": request.width or max(_width_of(each, self.span, tolerance) for each in levels),
            **band_edges(mus if request.mu is None else [request.mu], homos, lumos),
            "window_levels": None,
            "entropy_term": entropy_term if is_smeared else None,
            "free_energy": band_energy + entropy_term if is_smeared else None,
            "spin_degeneracy": request.per_state,
            "moment": counts[0] - counts[1] if len(counts) == 2 else None,
            "errors": {"charge": found - electrons},
        }

    def for_plot(self, per_state: int) -> tuple[np.ndarray, ...]:
        """Energies, a coarse density of states, and the occupation."""
        width = 1.2 * self.span / PLOT_STEPS  # As sharp as that many Lanczos steps resolve.
        ends = self.bounds.low - 3 * width, self.bounds.high + 3 * width
        edges = np.linspace(*ends, _PLOT_POINTS + 1)
        states = sum(
            np.histogram(each.energies, edges, weights=each.weights)[0] for each in self.spectra
        )
        energies = (edges[1:] + edges[:-1]) / 2
        peaks = np.exp(-(((energies[:, None] - energies) / width) ** 2)) / (width * math.pi**0.5)
        occupation = np.mean([level.occupation(energies) for level in self.levels], axis=0)
        return energies, per_state * peaks @ states, occupation


def _width_of(level: FermiLevel, span: float, tolerance: float) -> float:
    """At zero temperature, that of a smearing which would give the same kernel."""
    clear = 2 * min(level.mu - level.homo, level.lumo - level.mu, span)
    return level.width or step_width(level.smearing, clear, Accuracy(tolerance).threshold)


def warn_of_filling(pencil: Pencil, wanted: Filling, claim: Claim, least_gap: float) -> None:
    """A gap below `least_gap` is no more than the spacing of a metal's levels."""
    level, run = claim.level, pencil.space.run
    name = level.smearing.name
    width = pencil.energy_text(_width_of(level, claim.bounds.width, run.tolerance))
    if level.width and not wanted.width:
        run.warn(
            f"There is no gap at the Fermi level, so the states there are partly filled, by "
            f"{name} smearing of width {width}. Give --width or --temperature to choose another."
        )
    elif not level.width and (gap := level.lumo - level.homo) < least_gap:
        run.warn(
            f"There is almost no gap: {pencil.energy_text(gap)}, as between the levels of a metal. "
            f"This is the zero-temperature result, or that of {name} smearing of width {width}. "
            "For a metal, give --width or --temperature."
        )
    elif level.smearing is COLD and level.width and wanted.states is not None:
        # The tails of cold smearing may add to the count on both sides of a gap.
        edges = np.array([level.homo, level.lumo])
        tails = level.occupation(edges) - [1, 0]
        if np.isfinite(edges).all() and tails.min() >= 0 and tails.max() > 1e-15:
            run.warn(
                "Cold smearing overfills this gap: its middle gives the electron count within the "
                "tolerance, and was taken, but the exact count needs a mu that partly empties the "
                "valence band. For an insulator, use a smaller --width or --smearing erf."
            )
