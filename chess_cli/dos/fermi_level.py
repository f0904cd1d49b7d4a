"""The Fermi level and the band edges that go with a density of states."""

import math
from typing import Any

from ..errors import MachineError, ToleranceError
from ..kpoints import Mesh
from ..levels import fermi
from ..linalg import stacks
from ..problem.crystal import Crystal
from ..problem.filling import Request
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
        self._run, self._crystal, self._mesh = run, crystal, mesh
        #: What goes in the report.
        self.facts: dict[str, Any] = dict.fromkeys(_KEYS)
        self._pending = None
        if electrons is not None or mu is not None:
            request = Request(electrons, mu, None, per_state, None, None, None, False)
            self._pending = request.checked(crystal.n, crystal.spins, run.options.units)
            self.facts["mu"] = self._pending.mu

    def gap(self, found: stacks.AllLevels | None = None) -> float | None:
        """Collective. The gap, if there is one. The first call searches, in `found` if given."""
        request, self._pending = self._pending, None
        if request is not None and not self._run.options.dry_run:
            try:
                self._search(request, found)
            except (ToleranceError, MachineError) as error:  # The curves are still worth having.
                self._run.warn(f"The band edges were not found, and are left out. {error}")
        gap = self.facts["gap"]
        return gap if gap and math.isfinite(gap) and not self.facts["metallic"] else None

    def _search(self, request: Request, found: stacks.AllLevels | None) -> None:
        run, crystal, mesh = self._run, self._crystal, self._mesh
        if found is None:
            options = {"method": "auto", "bounds": None, "checkpoint": None}
            tolerance = fermi.DEFAULT_TOLERANCE
            filled = fermi.within_job(run, crystal, mesh, request, tolerance, None, **options).value
        else:
            filled = fermi.of_all_levels(run, crystal, mesh, request, found)
        facts = fermi.describe(filled, request)
        self.facts = {key: facts[key] for key in _KEYS} | fermi.edge_kpoints(filled, crystal)
