"""Setting up a pencil and its basis, with what a `Solver` has kept from its last call."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..engine.interface import SINGLE, Engine, Rows
from ..problem.inputs import Inputs
from ..problem.pencil import Pencil, scaled_overlap, scaled_pencil
from ..problem.space import Space, open_space
from ..runtime.run import Run
from .basis import Basis

# After the atoms have moved, the basis is ordered again once S takes this many times more blocks
# an entry. The cost of a product goes as the square of that.
_DECAYED = 1.15


@dataclass
class WarmStart:
    """What one call hands to the next. It changes the cost of a call, never its accuracy."""

    engine: Engine | None = None
    basis: Basis | None = None
    #: S times a fixed vector, by which S is recognised.
    signature: np.ndarray | None = None
    #: The engine's bytes for each entry of S when the basis was ordered.
    compactness: float | None = None
    #: By command, whatever its solver wants to find again in the same engine.
    found: dict[str, Any] = field(default_factory=dict)

    def copy(self) -> "WarmStart":
        return replace(self, found=dict(self.found))

    def forget(self) -> None:
        vars(self).update(vars(WarmStart()))


def open_pencil(
    run: Run, inputs: Inputs, screens: bool, settings: Any, warm: WarmStart
) -> tuple[Pencil, Basis]:
    """`screens` and `settings` are as in `open_space`. The last engine is kept if it fits."""
    space = open_space(run, inputs, screens, [settings, len(inputs.channels)], warm.engine)
    if space.engine is not warm.engine:
        warm.forget()
    signature = None
    if inputs.overlaps:
        signature = run.comm.sum(inputs.overlaps[0] @ np.random.default_rng(0).random(inputs.n))
    basis = warm.basis
    if basis and basis.suits(space) and np.array_equal(warm.signature, signature):  # type: ignore[arg-type]
        if basis.overlap:
            run.note("S is that of the last call, so its ordering and S^-1/2 are kept.")
    else:
        overlap = scaled_overlap(space, inputs.overlaps[0]) if inputs.overlaps else None
        if overlap and warm.basis and _has_decayed(space, overlap.rows, warm):
            run.note("The atoms have moved far from the order of the basis, so it is made again.")
            warm.forget()
            return open_pencil(run, inputs, screens, settings, warm)
        basis = Basis(space, overlap, warm.basis)
    warm.engine, warm.basis, warm.signature = space.engine, basis, signature
    return scaled_pencil(space, inputs, basis.overlap), basis


def _has_decayed(space: Space, rows: Rows, warm: WarmStart) -> bool:
    engine = space.engine
    if not engine.screens or warm.basis is None or warm.basis.overlap is None:
        return False

    def compactness(s: Rows) -> float:
        return engine.size_in_bytes(engine.load(s, 0, SINGLE)) / space.run.comm.sum(s.entries)

    warm.compactness = warm.compactness or compactness(warm.basis.overlap.rows)
    return compactness(rows) > _DECAYED * warm.compactness
