"""Numbered levels of H c = e S c, for `eigs`, `fermi`, `bands` and whatever else needs a few.

A command gives `solve` a function `ask`, which takes the levels that it needs from a `Finder` and
returns an `Answer`. `choose.solve` picks the method, and calls `ask` again if that one fails.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

from .. import choose
from ..choose import Budget, Method, missed_tolerance
from ..k_loop import check_overlap_threshold
from ..problem.accuracy import Accuracy
from . import cost
from .diagonalise import Diagonalised
from .direct import Factorised
from .finder import Finder
from .job import Job
from .polynomials import ByPolynomials
from .subspace import SharedSubspace

Value = TypeVar("Value")

# Each of these gives a `Finder`, which does the work as it is asked.
METHODS: dict[str, Method[Job, Any]] = {
    "series": Method(
        cost.of_polynomials, ByPolynomials, least=cost.least_of_polynomials, aliases=("nested",)
    ),
    "direct": Method(cost.of_direct, Factorised, is_chebyshev=False, least=cost.least_of_direct),
    "subspace": Method(
        cost.of_subspace, SharedSubspace, is_chebyshev=False, least=cost.least_of_subspace
    ),
    "lapack": Method(cost.of_lapack, Diagonalised.of, is_chebyshev=False),
}
_REMEDY = "Use a node with more memory or more nodes, or ask for fewer levels."
_MESH_REMEDY = "Give a coarser --kmesh or fewer k-points, or use a node with more memory."


@dataclass(frozen=True)
class Answer(Generic[Value]):
    finder: Finder
    value: Value
    #: The largest error of the value, as an energy.
    error: float
    #: The width of the spectrum at any other k-points that the value rests on.
    other_span: float = 0.0

    @property
    def span(self) -> float:
        return max(self.finder.span, self.other_span)

    @property
    def excess(self) -> float:
        allowed = self.finder.job.tolerance * self.span
        return self.error / allowed if self.finder.is_held_to_tolerance else 0.0

    def describe(self) -> dict[str, Any]:
        """Collective. What the report says of the method and of the error."""
        facts = self.finder.describe()
        errors = facts.get("errors", {}) | {"estimate": self.error}
        return facts | {"converged": self.excess <= 1, "errors": errors}

    def require_tolerance(self, result: Any) -> None:
        if not self.excess <= 1:
            run, relative = self.finder.run, self.error / self.span
            what = f"the levels may be off by {self.error:.3g} {run.options.units}"
            what += f", which is {relative:.1e} of the spectral width"
            raise missed_tolerance(run, relative, what, self.finder.cause, result)


def solve(job: Job, ask: Callable[[Finder], Answer[Value]]) -> tuple[str, Answer[Value] | None]:
    """Collective. The name of the method, and its answer unless this is a dry run."""

    def answering(method: Method[Job, Any]) -> Method[Job, Answer[Value]]:
        def attempt(job: Job, accuracy: Accuracy, budget: Budget) -> Answer[Value]:
            return ask(cast(Finder, method.solve(job, accuracy, budget)))

        return replace(method, solve=attempt, can_improve=lambda found: found.finder.can_improve)

    check_overlap_threshold(job.run, job.overlap_threshold)
    methods = {name: answering(method) for name, method in METHODS.items()}
    remedy = _REMEDY if job.is_single else _MESH_REMEDY
    return choose.solve(
        job.run, methods, job, Accuracy(job.tolerance), None, not job.is_single, remedy
    )
