"""A density of states to be computed, with all that its methods need to know."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import MachineError, ToleranceError
from ..k_loop import PointRun, hardest
from ..kpoints import Mesh
from ..levels import fermi
from ..levels.finder import Finder
from ..linalg.stacks import AllLevels, Stacks
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..problem.filling import Request
from ..problem.occupation import span_of
from ..problem.projections import Projections
from ..runtime.options import AUTO
from ..runtime.run import Run
from .curves import Grid
from .point import Point

# In a cell of up to this many functions, the levels of one k-point say little of the bands' width.
# Diagonalising it at every k takes a small part of the time of the polynomials.
_SMALL_CELL = 200
# A peak over this many times higher than any in the middle half of the states is taken for a band
# of core states. These are localised on single functions, so that probes count them without noise.
_CORE_PEAK = 3
_EDGES = ("mu", "homo", "lumo", "gap", "metallic", "electrons")


class Shape(NamedTuple):
    """What the spectral estimate shows of the curve, in the user's energies."""

    #: The default width, or the one that was asked for.
    width: float
    #: The spectrum's width without its wide empty stretches, which cost Lanczos few steps.
    extent: float
    #: The fraction of all states in the highest peak of the range. It is scaled up for a peak of
    #: core states, which probes count without noise.
    height: float


@dataclass
class Job:
    """All methods are collective."""

    run: Run
    crystal: Crystal
    mesh: Mesh
    grid: Grid
    projections: Projections
    #: Directions of S with an eigenvalue below this are dropped.
    overlap_threshold: float | None
    #: The electrons or the mu, if band edges are wanted. They are those of zero temperature.
    request: Request | None
    warm: WarmStart
    #: The analysis of H and S that `few_levels` and the search for the edges share.
    levels_warm: WarmStart = field(default_factory=WarmStart)
    #: A single k-point stays open, until a method that has no use for it drops it.
    only_point: Point | None = None

    def __post_init__(self) -> None:
        #: What the report says of the band edges, and the search for them until it has been made.
        self.edges: dict[str, Any] = dict.fromkeys(_EDGES)
        self.search: fermi.Search | None = None
        if request := self.request:
            # The search takes its own method, and none of the guesses or checkpoints of the curves.
            options: dict[str, Any] = {"method": AUTO, "bounds": None, "checkpoint": None}
            options["tolerance"] = fermi.DEFAULT_TOLERANCE
            self.search = fermi.Search(self.run, self.crystal, self.mesh, request, **options)
            self.search.job.warm, self.edges["mu"] = self.levels_warm, request.mu

    @property
    def is_single(self) -> bool:
        return len(self.mesh.points) == 1

    @property
    def averaging(self) -> float:
        """How many times the noise of independent probes falls in the sum over the k-points."""
        return self.mesh.size / math.hypot(*self.mesh.weights)

    @contextmanager
    def at(self, k: int) -> Iterator[Point]:
        """A single k-point keeps its basis for the caller's next step."""
        points, warm = self.mesh.points, self.warm if self.is_single else WarmStart()
        settings = [list(vars(self.grid).values()), self.projections.digest]
        # Any factor of S will do, also where the user has asked for the paper's series.
        with PointRun(self.run, self.crystal, points, k, "dos", method=AUTO) as own:
            point = self.only_point or Point(own, self.crystal, points[k], settings, warm)
            self.only_point = point if self.is_single else None
            yield point

    @cached_property
    def shape(self) -> Shape:
        """That of the spectrum at the k-point that forecasts are made from."""
        with self.at(hardest(self.crystal, self.mesh.points)) as point:
            shape = point.space.stages.remember("Shape of the spectrum", lambda: self._shape(point))
        return Shape(*self.run.comm.broadcast(shape))

    def _shape(self, point: Point) -> Shape:
        pencil, quadrature, grid = point.pencil, point.estimate.quadrature, self.grid
        middle, inner, unit = quadrature.middle_half, point.estimate.inner, pencil.energy_unit
        width = grid.width_for(span_of(*pencil.in_users_units(inner)), unit * middle.width)
        extent = np.minimum(np.diff(np.sort(quadrature.nodes)), middle.width or math.inf).sum()
        shown = pencil.in_own_units(grid.interval) if grid.interval else inner
        highest_within = partial(quadrature.highest_peak, math.sqrt(math.pi) * width / unit)
        height = highest_within(shown)
        height *= max(height / (_CORE_PEAK * highest_within(middle)), 1)
        return Shape(width, unit * extent, height / quadrature.total)

    @cached_property
    def small_cell_levels(self) -> AllLevels | None:
        if self.crystal.n > _SMALL_CELL or self.is_single:
            return None
        return Stacks(self.run, self.crystal, self.mesh.points, None).all_levels()

    def expected_width(self, known: AllLevels | None = None) -> float:
        """The width before the gap is known: from all levels if there are any, or the estimate."""
        if self.grid.width:
            return self.grid.width
        if not (known := known or self.small_cell_levels):
            return self.shape.width
        kept = np.isfinite(known.levels)
        levels, weights = known.levels[kept], (kept * self.mesh.weights[:, None])[kept]
        quartiles = np.quantile(levels, [0.25, 0.75], weights=weights, method="inverted_cdf")
        return self.grid.width_for(known.span, float(np.ptp(quartiles)))

    def find_gap(self, known: AllLevels | Finder | None) -> float | None:
        """None for a metal. The first call searches for the `edges`, in `known` if given."""
        search, self.search = self.search, None
        if search and self.request:
            try:
                filled = search.solve(known).value
            except (ToleranceError, MachineError) as error:  # The curves are still worth having.
                self.run.warn(f"The band edges were not found, and are left out. {error}")
            else:
                facts = fermi.describe(filled, self.request)
                self.edges = {key: facts[key] for key in _EDGES}
                self.edges |= fermi.edge_kpoints(filled, self.crystal)
        self.levels_warm.forget()
        return None if self.edges["metallic"] else self.edges["gap"]
