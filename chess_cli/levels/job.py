"""Numbered levels to be found at some k-points, with all that the methods need to know."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..linalg.warm_start import WarmStart
from ..problem.crystal import Crystal
from ..problem.inputs import significant_entries
from ..problem.projections import Projections
from ..runtime.run import Run


@dataclass
class Job:
    """A molecule is a crystal with one k-point."""

    run: Run
    crystal: Crystal
    points: np.ndarray
    #: The numbers of the levels that will probably be asked for. Forecasts rest on them.
    indices: Sequence[int]
    #: What a level may be off by, as a part of the spectrum's width.
    tolerance: float
    #: Directions of S with an eigenvalue below this are dropped.
    overlap_threshold: float | None = None
    warm: WarmStart = field(default_factory=WarmStart)
    #: The groups of basis functions on which each level's weights are wanted.
    projections: Projections | None = field(default=None, kw_only=True)
    #: With an interval, at a single k-point, `indices` are a guess that is improved.
    interval: Interval | None = None
    vectors: bool = False
    #: Whether to begin with the paper's half occupation, and its width if the user gave one.
    by_moments: bool = False
    width: float | None = None
    #: False if --width or --method series sets the accuracy, and no tolerance was given.
    is_held_to_tolerance: bool = True
    #: [ranges or interval, occupied states, width, refine, held to the tolerance]. Its repr
    #: identifies the job in a checkpoint, so it must not change between releases.
    checkpoint_key: Any = None
    #: The `OpenPoint` or `Factorisations` that a forecast has set up, for its method to use again.
    opened: dict[type, Any] = field(default_factory=dict)

    @property
    def is_single(self) -> bool:
        return len(self.points) == 1

    @property
    def is_eigs(self) -> bool:
        """Whether each level is reported with its residual, which takes its vector."""
        return self.run.command == "eigs"

    @property
    def groups(self) -> int:
        """How many weights a level has."""
        return self.projections.count if self.projections else 0

    @property
    def needs_vectors(self) -> bool:
        """Whether the vectors have to converge, and not only the levels."""
        return self.vectors or self.groups > 0

    @property
    def copies(self) -> int:
        """The engine's rows for each basis function: 2 if H(k) is complex, and else 1."""
        return 1 + self.crystal.is_complex_at(self.points)

    @cached_property
    def entries(self) -> list[int]:
        """Collective. About how many entries each spin's H(k) has, and then S(k)."""
        crystal = self.crystal
        counts = np.array(
            [significant_entries(m.stacked, self.tolerance) for m in crystal.matrices]
        )
        counts = self.run.comm.sum(counts) if crystal.in_shares else counts
        return np.minimum(counts, crystal.n**2).tolist()
