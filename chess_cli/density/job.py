"""A density kernel to be computed, what its methods return, and what a loop keeps of it."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..analysis.question import Analysis
from ..chebyshev.series import Interval, hull
from ..chebyshev.spectrum import Spectrum
from ..check.kernel import Errors
from ..engine.interface import DOUBLE, Matrix
from ..forecast import Costs
from ..linalg.basis import Basis
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling, Groups, Request
from ..problem.kernel import Claim, Kernel
from ..problem.patterns import Patterns
from ..problem.pencil import Pencil
from ..problem.space import Space
from .expectation import Expectation, expectation
from .window import Window


@dataclass(frozen=True)
class Extras:
    """What is asked for besides, and leaves the kernel as it is."""

    atoms: np.ndarray | None = None
    spectrum: bool = False
    question: Analysis = field(default_factory=Analysis)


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

    #: The electrons and the smearing that it belongs to. A step with others does not use it.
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
class Job:
    pencil: Pencil
    basis: Basis
    patterns: Patterns
    request: Request
    extras: Extras
    #: The stored entries of each input matrix.
    entries: list[int]
    #: Whether the engine was prescribed. Then `auto` keeps to Chebyshev polynomials.
    has_fixed_engine: bool
    #: What the last step of a self-consistent loop has left, whatever its filling was.
    kept: State | None

    @property
    def space(self) -> Space:
        return self.pencil.space

    @property
    def spins(self) -> int:
        return len(self.pencil.hamiltonians)

    @cached_property
    def costs(self) -> Costs:
        """Collective."""
        return Costs.of(self.space)

    def priced_as_dense(self) -> "Job":
        """Collective. A copy that has the costs of the dense engine, and the same expectation."""
        twin = copy.copy(self)
        vars(twin).update(costs=replace(self.costs, screens=False), expected=self.expected)
        return twin

    @cached_property
    def groups(self) -> Groups:
        return self.request.groups_in(self.pencil)

    @cached_property
    def filling(self) -> Filling:
        """The filling of all spins together, for estimates."""
        first = self.groups[0][1]
        states = None if first.states is None else sum(each.states or 0 for _, each in self.groups)
        return replace(first, states=states)

    @property
    def largest_element(self) -> float:
        """About the largest element of f(H), which the tolerance is relative to."""
        states = self.filling.states
        return min(1.0, 2 * states / self.spins / self.space.size) if states else 1.0

    @property
    def _key(self) -> tuple:
        request = self.request
        return self.spins, self.filling.states, request.moment, request.smearing, request.width

    @property
    def last(self) -> State | None:
        """What the last step of a loop has left, if it had the same electrons and smearing."""
        return self.kept if self.kept and self.kept.key == self._key else None

    @property
    def accuracy(self) -> Accuracy:
        """The accuracy of the first attempt."""
        tightening = self.last.tightening if self.last else 1
        return Accuracy(self.space.run.tolerance * self.largest_element * tightening)

    @cached_property
    def expected(self) -> Expectation:
        """Collective. The likely window: from the last step of a loop, or else from Lanczos."""
        pencil, last = self.pencil, self.last
        if last is None:
            return expectation(pencil, self.basis, self.filling, self.accuracy)
        window = min((start.window for start in last.starts), key=lambda each: each.ends.width)
        window = replace(window, ends=pencil.in_own_units(window.ends))
        return Expectation(pencil.in_own_units(last.bounds), window, last.fill)

    def state_after(self, solution: Solution) -> State | None:
        """For the next step. Thresholds that proved far too fine are relaxed again."""
        starts = [each.start for each in solution.filled if each.start]
        if len(starts) < len(solution.filled):
            return None
        relaxed = solution.target * (2 if solution.excess < 0.3 else 1)
        tightening = min(relaxed / self.space.run.tolerance / self.largest_element, 1)
        bounds = self.pencil.in_users_units(hull(*(each.claim.bounds for each in solution.filled)))
        return State(self._key, bounds, self.expected.fill, tightening, starts)
