"""The Fermi level and the band edges that go with a density of states."""

import math
from typing import Any

from ..choose import Cost
from ..errors import MachineError, ToleranceError
from ..kpoints import Mesh
from ..levels import fermi
from ..levels.finder import Finder
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..problem.filling import Request
from ..runtime.options import AUTO
from ..runtime.run import Run

_KEYS = ("mu", "homo", "lumo", "gap", "metallic", "electrons")


class FermiSearch:
    """At zero temperature, as `fermi` finds it. Without a count or a mu, nothing is searched."""

    def __init__(
        self,
        run: Run,
        crystal: Crystal,
        mesh: Mesh,
        per_state: int,
        electrons: float | None,
        mu: float | None,
    ) -> None:
        self._run, self._crystal = run, crystal
        #: What goes in the report.
        self.facts: dict[str, Any] = dict.fromkeys(_KEYS)
        #: What a forecast has made of H and S, for the search to go on with.
        self.warm = WarmStart()
        #: Until it has been made.
        self.pending: fermi.Search | None = None
        if electrons is not None or mu is not None:
            request = Request(electrons, mu, None, per_state, None, None, None, False)
            self._request = request.checked(crystal.n, crystal.spins, run.options.units)
            self.facts["mu"] = self._request.mu
            # The search takes its own method, and none of the guesses or checkpoints of the curves.
            options = {"method": AUTO, "bounds": None, "checkpoint": None}
            self.pending = fermi.Search(
                run,
                crystal,
                mesh,
                self._request,
                None,
                tolerance=fermi.DEFAULT_TOLERANCE,
                **options,
            )
            self.pending.job.warm = self.warm

    def cost(self) -> Cost:
        """Collective. That of a search which has to find its own levels."""
        return self.pending.cost() if self.pending else Cost(0, 0)

    def gap(self, known: stacks.AllLevels | Finder | None = None) -> float | None:
        """Collective. The gap, if there is one. The first call searches, in `known` if given."""
        search, self.pending = self.pending, None
        if search is not None:
            try:
                filled = search.solve(known).value
            except (ToleranceError, MachineError) as error:  # The curves are still worth having.
                self._run.warn(f"The band edges were not found, and are left out. {error}")
            else:
                facts = fermi.describe(filled, self._request)
                self.facts = {key: facts[key] for key in _KEYS}
                self.facts |= fermi.edge_kpoints(filled, self._crystal)
        self.warm.forget()
        gap = self.facts["gap"]
        return gap if gap and math.isfinite(gap) and not self.facts["metallic"] else None
