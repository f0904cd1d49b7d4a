"""What a user has to know of how the states were filled."""

import numpy as np

from ..chebyshev.smearing import COLD, step_width
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling
from ..problem.kernel import Claim
from ..problem.pencil import Pencil


def reported_width(pencil: Pencil, claim: Claim) -> float:
    """At zero temperature, that of a smearing which would give the same kernel."""
    level = claim.level
    clear = 2 * min(level.mu - level.homo, level.lumo - level.mu, claim.bounds.width)
    error = Accuracy(pencil.space.run.tolerance).threshold
    return level.width or step_width(level.smearing, clear, error)


def warn_of_filling(pencil: Pencil, wanted: Filling, claim: Claim, least_gap: float) -> None:
    """A gap below `least_gap` is no more than the spacing of a metal's levels."""
    level, run = claim.level, pencil.space.run
    name, width = level.smearing.name, pencil.energy_text(reported_width(pencil, claim))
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
