"""What the steps of the density solver hand to each other, and to the next step of a loop."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..analysis.question import Question
from ..chebyshev.series import Interval
from ..chebyshev.spectrum import Spectrum
from ..check.kernel import Errors
from ..engine.interface import DOUBLE, Matrix
from ..problem.kernel import Claim, Kernel
from .window import Window


@dataclass(frozen=True)
class Misplaced:
    """The window did not hold mu and its smearing, or held too many levels."""

    #: Where mu is, if the levels have shown that.
    mu: float | None = None
    is_crowded: bool = False
    #: Otherwise the next level outside the window, on the side on which mu lies.
    edge: float | None = None


@dataclass(frozen=True)
class Start:
    """What the last step found for the spins that share a mu. It is tried first, never trusted.

    Energies are in the user's units, since a pencil's own may change from step to step.
    """

    window: Window
    mu: float
    #: For each spin, the levels in the window and their vectors in the orthonormal basis.
    energies: list[np.ndarray] = field(default_factory=list)
    vectors: list[np.ndarray] = field(default_factory=list)
    #: On full matrices, the occupied subspace.
    block: np.ndarray | None = None


@dataclass(frozen=True)
class State:
    """What one step of a self-consistent loop keeps for the next, at one k-point."""

    #: The filling that it belongs to. A step with another filling does not use it.
    key: tuple
    #: As in `Expectation`, in the user's units.
    bounds: Interval
    fill: float
    #: The accuracy that met the tolerance, over the one that a first step starts with.
    tightening: float
    starts: list[Start]


@dataclass(frozen=True)
class Filled:
    """f(A) for the spin channels that share a mu."""

    claim: Claim
    #: -TS of all their states.
    entropy_term: float = 0.0
    #: One for each spin, taken out as they are used; or else a `block` C with f(A) = C C^T.
    matrices: list[Matrix] = field(default_factory=list)
    block: np.ndarray | None = None
    is_projector: bool = False
    degree: int = 0
    polynomial_error: float = 0.0
    #: For the next step of a loop.
    start: Start | None = None
    #: A coarse picture of the spectrum, if one was asked for.
    spectrum: Spectrum | None = None


@dataclass(frozen=True)
class Solution:
    #: By spin, and by group of spins.
    kernels: list[Kernel]
    filled: list[Filled]
    errors: Errors
    #: The largest error over what it is allowed to be.
    excess: float
    dtype: np.dtype = DOUBLE
    #: The tolerance that the thresholds were set for.
    target: float = math.nan
    #: The degree of the polynomial, as it is reported.
    degree: int = 0


@dataclass(frozen=True)
class Extras:
    """What is asked for besides, and leaves the kernel as it is."""

    atoms: np.ndarray | None = None
    spectrum: bool = False
    question: Question = field(default_factory=Question)
