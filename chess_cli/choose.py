"""Choosing a method, and the one loop that runs it: solve, check, tighten, and hand over.

A command lists its methods in a table. Each can say what a job will cost, and can solve it to an
accuracy within a budget. It returns an answer whose error it has measured, or a `Failure`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from .chebyshev.series import EPSILON
from .engine.direct import TOO_LARGE
from .engine.memory import REMEDY
from .errors import InputError, MachineError, ToleranceError
from .parallel.resources import available_memory, peak_memory
from .problem.accuracy import Accuracy
from .quantities import duration, size_text
from .runtime.run import Run
from .runtime.stages import Stages

# `auto` keeps to Chebyshev polynomials for a job that is shorter than this, or unless another
# method is this many times faster.
SHORT_SECONDS, CLEARLY_FASTER = 5.0, 1.15
# Loading the libraries and the kernels. It is the same for every method, and no part of the choice.
_START_SECONDS = 0.7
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

    #: Whole sentences for the user. Advice on another method is left to the loop.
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

    def __init__(
        self, run: Run, forecast: float, rival: Callable[[float], float] = lambda _: math.inf
    ) -> None:
        """`rival(limit)` is the best other method's time. Above `limit` it may be infinite."""
        self._run, self._forecast, self._rival = run, forecast, rival
        self.spent = 0.0

    def allows(self, left: float) -> bool:
        """Collective. Whether to go on, with about so many seconds of work left."""
        total = self.spent + left
        if total <= SHORT_SECONDS:
            return True
        rival = self._rival(total)
        if self.spent > rival or left > CLEARLY_FASTER * rival:
            return False
        if left and total > _WRONG_FORECAST * self._forecast:
            self._run.note(f"This takes longer than was forecast: about {_time(left)} more.")
            self._forecast = total
        return True

    def divided(self, parts: int) -> "Budget":
        """Collective. The budget of one of so many equal parts, which a rank may consult alone."""
        rival = self._rival(_WRONG_FORECAST * self._forecast) / parts
        return Budget(self._run, math.inf, lambda _: rival)


@dataclass(frozen=True)
class Method(Generic[Job, Answer]):
    #: None if the method does not apply to the job.
    cost: Callable[[Job], Cost | None]
    solve: Callable[[Job, Accuracy, Budget], Answer | Failure]
    #: Any other method has no thresholds to tighten, and `auto` takes it only if clearly faster.
    is_chebyshev: bool = True
    #: Where `cost` is itself expensive, a quick lower limit of the seconds. A method that cannot
    #: win even so is never priced.
    least: Callable[[Job], float] = lambda job: 0.0
    #: Whether tighter thresholds could improve this answer.
    can_improve: Callable[[Answer], bool] = lambda answer: True
    #: Other values of --method that mean this one.
    aliases: tuple[str, ...] = ()


def solve(
    run: Run,
    methods: Mapping[str, Method[Job, Answer]],
    job: Job,
    accuracy: Accuracy,
    stages: Stages | None = None,
    takes_fastest: bool = False,
    remedy: str = REMEDY,
) -> tuple[str, Answer | None]:
    """Collective. The first answer that passes its check, or else the best, and its method.

    A dry run has no answer. With `takes_fastest`, `auto` does not favour Chebyshev polynomials.
    `remedy` is what the command advises if no method fits in memory.
    """
    untried = _Candidates(run, methods, job)
    name: str | None = untried.first_choice(takes_fastest)
    best: tuple[str, Answer] | None = None
    while name:
        method, cost = untried.take(name)
        announce(run, name, cost, remedy)
        if run.options.dry_run:
            return name, None
        budget = Budget(run, cost.seconds)
        if method.is_chebyshev:
            budget = Budget(run, cost.seconds, untried.seconds_of_rival)
        outcome = until_accurate(run, method, job, accuracy, budget, stages)
        if isinstance(outcome, Failure):
            reason, polynomials_may_help = outcome.reason, not method.is_chebyshev
        else:
            best = min(best or (name, outcome), (name, outcome), key=lambda each: each[1].excess)
            reason, polynomials_may_help = "It did not reach the tolerance.", False
            if outcome.excess <= 1:
                break
        if not polynomials_may_help:
            untried.drop_chebyshev()
        if successor := untried.fastest():
            cause = reason.split(". ")[0].rstrip(".")
            run.note(f"--method {name} hands over to --method {successor}. {cause}.")
        name = successor
    if best is None:
        raise ToleranceError(f"{reason} {_advice(run, remedy)}")
    return best


def cost_of_choice(
    run: Run, methods: Mapping[str, Method[Job, Answer]], job: Job, takes_fastest: bool = False
) -> Cost:
    """Collective. The cost of the method that `solve` would begin with."""
    candidates = _Candidates(run, methods, job)
    return candidates.take(candidates.first_choice(takes_fastest))[1]


def allowed(run: Run, methods: Mapping[str, Method[Job, Answer]]) -> dict[str, Method[Job, Answer]]:
    """The methods that --method leaves open."""
    options = run.options
    return {
        name: each
        for name, each in methods.items()
        if options.is_auto or options.method in (name, *each.aliases)
    }


def require_method(run: Run, names: Iterable[str]) -> None:
    """Refuse a method that the command lacks, before any work is done."""
    if not (run.options.is_auto or run.options.method in names):
        _refuse(run)


def _refuse(run: Run) -> NoReturn:
    asked = f"--method {run.options.method}"
    raise InputError(f"{asked} does not apply to this job as it is given. Use --method auto.")


class _Candidates(Generic[Job, Answer]):
    """The methods that the user allows. Each is priced once, and only if it could be taken."""

    def __init__(self, run: Run, methods: Mapping[str, Method[Job, Answer]], job: Job) -> None:
        self._run, self._methods = run, allowed(run, methods)
        self._cost = functools.cache(lambda name: methods[name].cost(job))
        self._least = functools.cache(lambda name: methods[name].least(job))
        self._fits = functools.cache(self._has_room)

    def first_choice(self, takes_fastest: bool) -> str:
        """The rule of `auto`: the best Chebyshev method, unless another is clearly faster."""
        ours, others = self._names(chebyshev=True), self._names(chebyshev=False)
        short, margin = (0, 1.0) if takes_fastest else (SHORT_SECONDS, CLEARLY_FASTER)

        def beats(seconds: float) -> str | None:
            other = self.fastest(others, seconds) if seconds > short else None
            return other if other and margin * self._seconds(other) < seconds else None

        # If another method beats even their lower limit, polynomials need not be priced.
        seconds, own = min(map(self._least, ours), default=0) if others else 0, None
        if not (other := beats(seconds)):
            if not (own := self.fastest(ours) or self._smallest(ours)):
                return self.fastest(others) or self._smallest(others) or _refuse(self._run)
            seconds = self._seconds(own)
            if not (other := beats(seconds) if self._fits(own) else self.fastest(others)):
                return own
        why = f"for about {_time(self._seconds(other))} against {_time(seconds)}"
        why += " or more by Chebyshev polynomials"
        if seconds <= self._seconds(other):
            why = "since Chebyshev polynomials would not fit in memory"
        elif seconds <= SHORT_SECONDS:
            why = "which is the fastest over these k-points"
        own = own or ours[0]
        self._run.note(f"Taking --method {other}, {why}. --method {own} keeps to polynomials.")
        return other

    def fastest(self, names: Iterable[str] | None = None, below: float = math.inf) -> str | None:
        """The fastest method that fits, of those that might take less than `below` seconds."""
        best = None
        for name in sorted(self._methods if names is None else names, key=self._least):
            is_open = self._least(name) < below and self._cost(name) and self._fits(name)
            if is_open and (best is None or self._seconds(name) < self._seconds(best)):
                best, below = name, min(below, self._seconds(name))
        return best

    def seconds_of_rival(self, below: float) -> float:
        rival = self.fastest(self._names(chebyshev=False), below)
        return self._seconds(rival) if rival else math.inf

    def take(self, name: str) -> tuple[Method[Job, Answer], Cost]:
        return self._methods.pop(name), self._priced(name)

    def drop_chebyshev(self) -> None:
        self._methods = {name: self._methods[name] for name in self._names(chebyshev=False)}

    def _names(self, chebyshev: bool) -> list[str]:
        return [name for name, each in self._methods.items() if each.is_chebyshev == chebyshev]

    def _priced(self, name: str) -> Cost:
        cost = self._cost(name)
        assert cost is not None
        return cost

    def _seconds(self, name: str) -> float:
        return self._priced(name).seconds

    def _has_room(self, name: str) -> bool:
        """A rough forecast alone is no reason to leave Chebyshev polynomials."""
        cost = self._priced(name)
        return fits(
            self._run, cost.memory * (cost.surely if self._methods[name].is_chebyshev else 1)
        )

    def _smallest(self, names: list[str]) -> str | None:
        return min(filter(self._cost, names), key=lambda n: self._priced(n).memory, default=None)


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
        try:
            outcome = method.solve(job, accuracy, budget)
        except ToleranceError as error:  # One of its steps has met a limit, such as the degree's.
            outcome = Failure(str(error))
        if isinstance(outcome, Failure):
            is_over, excess = not outcome.is_worth_repeating, _GROSS_MISS + 1.0
        else:
            excess = outcome.excess
            stalled = attempts > 2 and excess > before / 2
            is_over = excess <= 1 or stalled or accuracy.target < EPSILON
            is_over |= not method.can_improve(outcome)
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


def announce(run: Run, name: str, cost: Cost, remedy: str = REMEDY) -> None:
    """Collective. Put the forecast into the log and the report; refuse a job that cannot fit."""
    if math.isinf(cost.memory):  # Only a factorisation has a limit that no memory lifts.
        raise MachineError(TOO_LARGE)
    memory = run.comm.max(peak_memory()) + cost.memory
    seconds = _START_SECONDS + cost.seconds
    if run.prediction is None:
        run.prediction = {
            "npl": round(cost.degree),
            "memory_bytes": round(memory),
            "seconds": seconds,
        }
    degree = f", degree about {cost.degree:.0f}" if cost.degree else ""
    run.note(
        f"Expecting {name}{degree}, about {size_text(memory)} a rank, and about {_time(seconds)}."
    )
    if not fits(run, cost.surely * cost.memory):
        free = run.comm.min(available_memory(run.comm))
        raise MachineError(
            f"This job needs about {size_text(cost.memory)} more memory a rank, and "
            f"{size_text(free)} is free. {_advice(run, remedy)}"
        )


def _advice(run: Run, remedy: str) -> str:
    """Under `auto`, every method that fits has had its turn."""
    asked = run.options.method
    return remedy if run.options.is_auto else f"Leave out --method {asked}, so that one is chosen."


def missed_tolerance(
    run: Run, estimate: float, what: str, cause: str, result: Any
) -> ToleranceError:
    tolerance, remedy = run.tolerance, _advice(run, "Check that the input is the intended one.")
    if estimate < 0.1:
        remedy = f"Use --tolerance {10 ** math.ceil(math.log10(max(estimate, 2 * tolerance))):g}."
    return ToleranceError(
        f"The tolerance {tolerance:g} was not reached: {what}. {cause} {remedy}", result
    )


def _time(seconds: float) -> str:
    return duration(max(seconds, 1), 0)
