"""Choosing a method, and the one loop that runs it: solve, check, tighten, and hand over.

A command lists its methods in a table. Each can say what a job will cost, and can solve it to an
accuracy within a budget. It returns an answer whose error it has measured, or a `Failure`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

from .chebyshev.series import EPSILON
from .control.accuracy import Accuracy
from .engine.direct.interface import TOO_LARGE
from .engine.memory import REMEDY
from .errors import MachineError, ToleranceError
from .parallel.resources import available_memory, peak_memory
from .quantities import duration, size_text
from .runtime.run import Run
from .runtime.stages import Stages

# `auto` keeps to Chebyshev polynomials for a job that is shorter than this, or unless another
# method is this many times faster.
SHORT_SECONDS, CLEARLY_FASTER = 5.0, 1.15
# A forecast is made again once the job looks this many times longer.
_WRONG_FORECAST = 2
# By the last attempt the thresholds have been tightened a millionfold, and Lanczos has had this
# many times its usual steps.
_MOST_ATTEMPTS, _MOST_LANCZOS_FACTOR = 5, 8
# Errors fall more slowly than thresholds, so the target is cut by this much more than the miss.
_OVERSHOOT, _MOST_TIGHTENING = 2.5, 1e3
# A miss this large points to a state that Lanczos did not see, and not to screening.
_GROSS_MISS = 30


@dataclass(frozen=True)
class Cost:
    seconds: float
    #: The bytes that a rank will take besides those that it has.
    memory: float
    degree: float = 0
    #: The part of the memory that is certain. A job is refused only if that part does not fit.
    surely: float = 1.0


@dataclass(frozen=True)
class Failure:
    """Why a method has no answer."""

    #: Whole sentences for the user, with a remedy.
    reason: str
    #: Whether another attempt, with a longer search for the ends of the spectrum, may succeed.
    is_worth_repeating: bool = False


OVERSPENT = Failure("It is taking longer than was forecast.")


class Checked(Protocol):
    @property
    def excess(self) -> float:
        """The measured error over what is allowed."""


Job = TypeVar("Job")
Answer = TypeVar("Answer", bound=Checked)


class Budget:
    """The time that a method may take before its rival would have been the better choice.

    Time is counted in operations and not by the clock, so that all ranks decide alike.
    """

    def __init__(self, run: Run, forecast: float, rival: float = math.inf) -> None:
        self._run, self._forecast, self._rival = run, forecast, rival
        self.spent = 0.0

    def allows(self, left: float) -> bool:
        """Whether to go on, with about so many seconds of work left. A new forecast is told."""
        total = self.spent + left
        if total <= SHORT_SECONDS:
            return True
        if self.spent > self._rival or left > CLEARLY_FASTER * self._rival:
            return False
        if total > _WRONG_FORECAST * self._forecast:
            self._run.note(f"This takes longer than was forecast: about {_time(left)} more.")
            self._forecast = total
        return True


@dataclass(frozen=True)
class Method(Generic[Job, Answer]):
    #: None if the method does not apply to the job.
    cost: Callable[[Job], Cost | None]
    solve: Callable[[Job, Accuracy, Budget], Answer | Failure]
    #: If not, the method has no thresholds to tighten, and `auto` takes it only by its rule.
    is_chebyshev: bool = True


def solve(
    run: Run,
    methods: Mapping[str, Method[Job, Answer]],
    job: Job,
    accuracy: Accuracy,
    stages: Stages | None = None,
    takes_fastest: bool = False,
) -> tuple[str, Answer | None]:
    """Collective. The first answer that passes its check, or else the best, and its method.

    A dry run has no answer. With `takes_fastest`, `auto` does not favour Chebyshev polynomials.
    """
    asked = {name: each for name, each in methods.items() if run.options.method in ("auto", name)}
    costs = {name: cost for name, each in asked.items() if (cost := each.cost(job))}
    chebyshev = {name for name in costs if methods[name].is_chebyshev}
    names = ranked(run, costs, chebyshev, takes_fastest)
    best: tuple[str, Answer] | None = None
    for number, name in enumerate(names):
        announce(run, name, costs[name], is_first=not number)
        if run.options.dry_run:
            return name, None
        rivals = (costs[other].seconds for other in names[number + 1 :] if other not in chebyshev)
        budget = Budget(run, costs[name].seconds, min(rivals, default=math.inf))
        outcome = until_accurate(run, methods[name], job, accuracy, budget, stages)
        if isinstance(outcome, Failure):
            reason = outcome.reason
        else:
            best = min(best or (name, outcome), (name, outcome), key=lambda each: each[1].excess)
            if outcome.excess <= 1:
                break
            reason = "It did not reach the tolerance."
        if number + 1 < len(names):
            cause = reason.split(". ")[0].rstrip(".")
            run.note(f"--method {name} hands over to --method {names[number + 1]}. {cause}.")
    if best is None:
        raise ToleranceError(reason)
    return best


def ranked(
    run: Run, costs: Mapping[str, Cost], chebyshev: set[str], takes_fastest: bool = False
) -> list[str]:
    """Collective. The method to take by the rule of `auto`, and then those that may take over."""
    by_time = sorted(costs, key=lambda name: costs[name].seconds)
    ours = [name for name in by_time if name in chebyshev][:1]
    others = [name for name in by_time if name not in chebyshev and fits(run, costs[name].memory)]
    if not (ours and others):
        return ours or others or by_time[:1]
    first, second = costs[ours[0]], costs[others[0]]
    allowed = max(SHORT_SECONDS, CLEARLY_FASTER * second.seconds)
    if first.seconds <= (second.seconds if takes_fastest else allowed):
        if fits(run, first.surely * first.memory):
            return ours + others
        why = "since Chebyshev polynomials would not fit in memory"
    elif first.seconds <= SHORT_SECONDS:
        why = "which is the fastest over these k-points"
    else:
        times = f"{_time(second.seconds)} against {_time(first.seconds)}"
        why = f"for about {times} by Chebyshev polynomials"
    run.note(f"Taking --method {others[0]}, {why}. --method {ours[0]} keeps to those.")
    return others


def until_accurate(
    run: Run,
    method: Method[Job, Answer],
    job: Job,
    accuracy: Accuracy,
    budget: Budget,
    stages: Stages | None,
) -> Answer | Failure:
    """The first attempt that passes its check; or the last, once tightening no longer helps."""
    checkpoint = stages.checkpoint if stages else None
    if saved := checkpoint and checkpoint.value("accuracy"):
        accuracy = Accuracy(*saved.values())
    before, attempts = math.inf, 0
    while True:
        attempts, run.attempts, spent = attempts + 1, run.attempts + 1, budget.spent
        if stages:
            stages.records.clear()
        outcome = method.solve(job, accuracy, budget)
        if isinstance(outcome, Failure):
            is_over, excess = not outcome.is_worth_repeating, _GROSS_MISS + 1.0
        else:
            excess = outcome.excess
            stalled = attempts > 2 and excess > before / 2
            is_over = excess <= 1 or stalled or accuracy.target < EPSILON
        is_over |= attempts == _MOST_ATTEMPTS or not method.is_chebyshev
        if is_over or not budget.allows(budget.spent - spent):
            return outcome
        if not isinstance(outcome, Failure):
            run.note(f"The measured error is {excess:.2g} times what is allowed. Tightening.")
        del outcome
        accuracy, before = tightened(accuracy, excess, attempts), excess
        if checkpoint:
            checkpoint.discard()
            checkpoint.save_value("accuracy", asdict(accuracy))


def tightened(accuracy: Accuracy, excess: float, misses: int) -> Accuracy:
    more = 2 if excess > _GROSS_MISS or misses > 1 else 1
    return replace(
        accuracy,
        target=accuracy.target / min(_OVERSHOOT * excess * misses, _MOST_TIGHTENING),
        lanczos_factor=min(accuracy.lanczos_factor * more, _MOST_LANCZOS_FACTOR),
        allow_single=accuracy.allow_single and misses < 2,
    )


def fits(run: Run, memory: float) -> bool:
    """Collective. Whether every rank can take so many more bytes."""
    return bool(memory <= run.comm.min(available_memory(run.comm, memory)))


def announce(run: Run, name: str, cost: Cost, remedy: str = REMEDY, is_first: bool = True) -> None:
    """Collective. Put the forecast into the log and the report; refuse a job that cannot fit."""
    if math.isinf(cost.memory):  # Only a factorisation has a limit that no memory lifts.
        raise MachineError(TOO_LARGE)
    memory = run.comm.max(peak_memory()) + cost.memory
    if is_first:
        run.prediction = {
            "npl": round(cost.degree),
            "memory_bytes": round(memory),
            "seconds": cost.seconds,
        }
    degree = f", degree about {cost.degree:.0f}" if cost.degree else ""
    run.note(
        f"Expecting {name}{degree}, about {size_text(memory)} a rank, "
        f"and about {_time(cost.seconds)}."
    )
    if not fits(run, cost.surely * cost.memory):
        free = run.comm.min(available_memory(run.comm))
        remedy = "Leave out --method lapack." if name == "lapack" else remedy
        raise MachineError(
            f"This job needs about {size_text(cost.memory)} more memory a rank, and "
            f"{size_text(free)} is free. {remedy}"
        )


def missed_tolerance(
    tolerance: float, estimate: float, what: str, cause: str, result: Any
) -> ToleranceError:
    remedy = "Try --method lapack"
    if estimate < 0.1:
        remedy = f"Use --tolerance {10 ** math.ceil(math.log10(max(estimate, 2 * tolerance))):g}"
    return ToleranceError(
        f"The tolerance {tolerance:g} was not reached: {what}. {cause} {remedy}.", result
    )


def _time(seconds: float) -> str:
    return duration(max(seconds, 1), 0)
