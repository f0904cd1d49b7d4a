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
from ..runtime.run import Run

_KEYS = ("mu", "homo", "lumo", "gap", "metallic", "electrons")
# The search takes its own method, and none of the guesses or checkpoints of the curves.
_OPTIONS: dict[str, Any] = {"method": "auto", "bounds": None, "checkpoint": None}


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
        self._run, self._crystal, self._mesh = run, crystal, mesh
        #: What goes in the report.
        self.facts: dict[str, Any] = dict.fromkeys(_KEYS)
        #: What a forecast has made of H and S, for the search to go on with.
        self.warm = WarmStart()
        self._pending = None
        if electrons is not None or mu is not None:
            request = Request(electrons, mu, None, per_state, None, None, None, False)
            self._pending = request.checked(crystal.n, crystal.spins, run.options.units)
            self.facts["mu"] = self._pending.mu

    @property
    def likely_indices(self) -> range:
        """About the levels that the search will find."""
        return fermi.near_edge(self._crystal, self._pending) if self._pending else range(0)

    def cost(self) -> Cost:
        """Collective. That of a search which has to find its own levels."""
        if self._pending is None:
            return Cost(0, 0)
        problem = self._run, self._crystal, self._mesh, self._pending
        return fermi.cost_within_job(*problem, fermi.DEFAULT_TOLERANCE, self.warm, **_OPTIONS)

    def gap(self, known: stacks.AllLevels | Finder | None = None) -> float | None:
        """Collective. The gap, if there is one. The first call searches, in `known` if given."""
        request, self._pending = self._pending, None
        if request is not None:
            try:
                filled = self._filled(request, known)
            except (ToleranceError, MachineError) as error:  # The curves are still worth having.
                self._run.warn(f"The band edges were not found, and are left out. {error}")
            else:
                facts = fermi.describe(filled, request)
                self.facts = {key: facts[key] for key in _KEYS}
                self.facts |= fermi.edge_kpoints(filled, self._crystal)
        self.warm.forget()
        gap = self.facts["gap"]
        return gap if gap and math.isfinite(gap) and not self.facts["metallic"] else None

    def _filled(
        self, request: Request, known: stacks.AllLevels | Finder | None
    ) -> list[fermi.Filled]:
        if isinstance(known, Finder):
            return fermi.fill_bands(known, self._mesh, request)
        problem = self._run, self._crystal, self._mesh, request
        if known is not None:
            return fermi.of_all_levels(*problem, known)
        return fermi.within_job(*problem, fermi.DEFAULT_TOLERANCE, warm=self.warm, **_OPTIONS).value
