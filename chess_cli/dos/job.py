"""A density of states to be computed, with all that its methods need to know."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from ..k_loop import PointRun, hardest
from ..kpoints import Mesh
from ..linalg import stacks
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..runtime.options import AUTO
from ..runtime.run import Run
from .curves import Grid, Projections
from .fermi_level import FermiSearch
from .point import Point, Shape

# In a cell of up to this many functions, the levels of one k-point say little of the bands' width.
# Diagonalising it at every k takes a small part of the time of the polynomials.
_SMALL_CELL = 200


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
    fermi: FermiSearch
    warm: WarmStart
    _only_point: Point | None = None

    @contextmanager
    def at(self, k: int) -> Iterator[Point]:
        """A single k-point is opened once, and keeps its basis for the caller's next step."""
        points, alone = self.mesh.points, len(self.mesh.points) == 1
        # Any factor of S will do, also where the user has asked for the paper's series.
        with PointRun(self.run, self.crystal, points, k, "dos", method=AUTO) as own:
            settings = [list(vars(self.grid).values()), self.projections.digest]
            warm = self.warm if alone else WarmStart()
            point = self._only_point or Point(own, self.crystal, points[k], settings, warm)
            self._only_point = point if alone else None
            yield point

    def close(self) -> None:
        """Make room for a method that does not use the engine."""
        self._only_point = None

    @property
    def averaging(self) -> float:
        """How many times the noise of independent probes falls in the sum over the k-points."""
        return self.mesh.size / math.hypot(*self.mesh.weights)

    @cached_property
    def shape(self) -> Shape:
        """That of the spectrum at the k-point that forecasts are made from."""
        with self.at(hardest(self.crystal, self.mesh.points)) as point:
            shape = point.shape(self.grid)
        return self.run.comm.broadcast(shape)

    @cached_property
    def small_cell_levels(self) -> stacks.AllLevels | None:
        if self.crystal.n > _SMALL_CELL or len(self.mesh.points) == 1:
            return None
        return stacks.all_levels(self.run, self.crystal, self.mesh.points, None)

    @cached_property
    def expected_width(self) -> float:
        """The width, unless a narrow gap at the Fermi level turns out to lower it."""
        if self.grid.width:
            return self.grid.width
        if levels := self.small_cell_levels:
            return self.grid.width_for_levels(levels, self.mesh)
        return self.shape.width

    @cached_property
    def width(self) -> float:
        """This searches for the Fermi level, if there is an electron count."""
        return self.grid.width_with_gap(self.expected_width, self.fermi.gap(self.small_cell_levels))
