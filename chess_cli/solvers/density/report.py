"""The physics in the report of a density kernel."""

import math

import numpy as np

from ...chebyshev.smearing import ERF
from ..pencil import Pencil
from .kernel import Kernel
from .request import Request

PLOT_STEPS = 100
_PLOT_POINTS = 600


def describe(pencil: Pencil, request: Request, kernels: list[Kernel]) -> None:
    report, errors, per_state = (
        pencil.run.report,
        pencil.run.errors,
        request.per_state / pencil.space.unit,
    )
    fillings = [kernels[0].filling] if request.moment is None else [k.filling for k in kernels]
    electrons = per_state * sum(kernel.count for kernel in kernels)
    band_energy = per_state * sum(kernel.energy for kernel in kernels)
    mus = (
        [pencil.to_user(filling.mu) for filling in fillings] if request.mu is None else [request.mu]
    )
    gaps = [filling.gap for filling in fillings if filling.gap]
    homo = lumo = math.nan
    if len(gaps) == len(fillings):
        homo, lumo = (
            pencil.to_user(max(g.low for g in gaps)),
            pencil.to_user(min(g.high for g in gaps)),
        )
    entropies = [f.entropy * f.width * pencil.unit for f in fillings if f.entropy is not None]
    entropy_term = 0.0 - per_state * sum(entropies) if entropies else None
    nested = all(filling.method == "nested" for filling in fillings)
    report.update(
        method=fillings[0].method if nested or fillings[0].method != "nested" else "series",
        npl=(math.prod if nested else max)(filling.degree for filling in fillings),
        bounds=pencil.to_user(
            np.array([min(f.bounds.low for f in fillings), max(f.bounds.high for f in fillings)])
        ),
        mu=mus[0] if len(mus) == 1 else mus,
        electrons=electrons if request.electrons is None else request.electrons,
        band_energy=band_energy,
        smearing=fillings[0].smearing.name,
        width=request.width or pencil.unit * max(filling.width for filling in fillings),
        homo=homo,
        lumo=lumo,
        gap=lumo - homo,
        entropy_term=entropy_term,
        free_energy=None if entropy_term is None else band_energy + entropy_term,
        spin_degeneracy=request.per_state,
        moment=per_state * (kernels[0].count - kernels[1].count) if len(kernels) == 2 else None,
    )
    errors["polynomial"] = max(filling.polynomial_error for filling in fillings)
    errors["charge"] = electrons - report["electrons"]


def spectrum_for_plot(
    pencil: Pencil, kernels: list[Kernel], per_state: int
) -> tuple[np.ndarray, ...]:
    """Energies, a rough density of states, and the occupation."""
    bounds = kernels[0].filling.bounds
    width = 1.2 * bounds.width / PLOT_STEPS  # As sharp as that many Lanczos steps resolve.
    energies = np.linspace(bounds.low - 2 * width, bounds.high + 2 * width, _PLOT_POINTS)
    density, occupied = np.zeros((2, _PLOT_POINTS))
    fillings = list({id(kernel.filling): kernel.filling for kernel in kernels}.values())
    for filling in fillings:
        assert filling.spectrum is not None
        # The entropy of erf smearing is half of a normalised Gaussian.
        density += [2 * filling.spectrum.entropy(ERF, energy, width) / width for energy in energies]
        occupied += filling.occupation(energies) / len(fillings)
    return pencil.to_user(energies), density * per_state / pencil.space.unit / pencil.unit, occupied
