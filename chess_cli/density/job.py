"""A density kernel to be computed for one H and S, with all that its methods need to know."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

from ..chebyshev.series import Interval
from ..forecast import Costs
from ..linalg.basis import Basis
from ..problem.accuracy import Accuracy
from ..problem.filling import Filling, Groups, Request
from ..problem.patterns import Patterns
from ..problem.pencil import Pencil
from ..problem.space import Space
from .expectation import Expectation, expectation
from .physics import FilledStates
from .records import Extras, Solution, State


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
    def size(self) -> float:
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
        return Accuracy(self.space.run.tolerance * self.size * tightening)

    @cached_property
    def expected(self) -> Expectation:
        """Collective. The likely window: from the last step of a loop, or else from Lanczos."""
        pencil, last = self.pencil, self.last
        if last is None:
            return expectation(pencil, self.basis, self.filling, self.accuracy)
        window = min((start.window for start in last.starts), key=lambda each: each.ends.width)
        window = replace(window, ends=Interval(*map(pencil.from_user, window.ends)))
        return Expectation(Interval(*map(pencil.from_user, last.bounds)), window, last.fill)

    def state_after(self, solution: Solution) -> State | None:
        """For the next step. Thresholds that proved far too fine are relaxed again."""
        starts = [each.start for each in solution.filled if each.start]
        if len(starts) < len(solution.filled):
            return None
        relaxed = solution.target * (2 if solution.excess < 0.3 else 1)
        tightening = min(relaxed / self.space.run.tolerance / self.size, 1)
        bounds = FilledStates.of(self.pencil, solution.filled).bounds
        return State(self._key, bounds, self.expected.fill, tightening, starts)
