"""Choosing a method, and the one loop that runs it: solve, check, tighten, and hand over.

A command lists its methods in a table. Each can say what a job will cost, and can solve it to an
accuracy within a budget. It returns an answer whose error it has measured, or a `Failure`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from .chebyshev.series import EPSILON
from .engine.direct import TOO_LARGE
from .engine.memory import REMEDY
from .engine.table import ENGINES
from .errors import InputError, MachineError, ToleranceError
from .parallel.resources import available_memory, peak_memory
from .problem.accuracy import Accuracy
from .quantities import duration, size_text
from .runtime.run import Run
from .runtime.stages import Stages

# `auto` keeps to Chebyshev polynomials for a job that is shorter than this, or unless another
# method is this many times faster.
SHORT_SECONDS, CLEARLY_FASTER = 5.0, 1.15
# Starting again on the dense engine has to be this many times faster, and a second besides.
_WORTH_RESTARTING = 1.3
# Loading the libraries and the kernels. It is the same for every method, and no part of the choice.
_START_SECONDS = 0.5
# A forecast is made again once the job turns out this many times longer.
_WRONG_FORECAST = 2
# By the last attempt, Lanczos has had up to this many times its usual steps.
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
    certain_fraction: float = 1.0


@dataclass(frozen=True)
class Failure:
    """Why a method has no answer."""

    #: Whole sentences for the user. Advice on another method is left to the loop.
    reason: str
    #: Whether another attempt, with a longer search for the ends of the spectrum, may succeed.
    is_worth_repeating: bool = False


OVERSPENT = Failure("It is taking longer than was forecast.")
_MISSED = "It did not reach the tolerance."
_DOES_NOT_APPLY = Cost(math.inf, math.inf)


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
    #: False for factorisation and LAPACK. They run once, and `auto` takes them if clearly faster.
    is_chebyshev: bool = True
    #: Where `cost` is itself expensive, a quick lower limit of the seconds. A method that cannot
    #: win even so is never priced.
    least: Callable[[Job], float] = lambda job: 0.0
    #: Whether tighter thresholds could improve this answer.
    can_improve: Callable[[Answer], bool] = lambda answer: True
    #: Other values of --method that mean this one.
    aliases: tuple[str, ...] = ()


class _Candidate(Generic[Job, Answer]):
    """A method for one job. Its time is worked out only as far as the choice needs it."""

    def __init__(self, run: Run, name: str, method: Method[Job, Answer], job: Job) -> None:
        self.run, self.name, self.method, self.job = run, name, method, job
        #: A lower limit until the method is priced, and then infinite if it is impossible.
        self.seconds, self.is_priced = 0.0, False

    @cached_property
    def cost(self) -> Cost:
        return self.method.cost(self.job) or _DOES_NOT_APPLY

    def price_further(self) -> None:
        """Collective. Go on to the quick lower limit, or from there to the real price."""
        if not self.seconds and (least := self.method.least(self.job)):
            self.seconds = least
            return
        # Chebyshev polynomials are ruled out only by the part of their memory that is certain.
        needed = self.cost.memory * (self.cost.certain_fraction if self.method.is_chebyshev else 1)
        is_possible = self.cost is not _DOES_NOT_APPLY and fits(self.run, needed)
        self.seconds, self.is_priced = self.cost.seconds if is_possible else math.inf, True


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
    left = _candidates(run, methods, job)
    chosen: _Candidate | None = _first_choice(run, left, takes_fastest)
    best: tuple[str, Answer] | None = None
    while chosen:
        name, method = chosen.name, chosen.method
        announce(run, name, chosen.cost, remedy)
        if run.options.dry_run:
            return name, None
        others = [each for each in left if each is not chosen and not each.method.is_chebyshev]
        rivals = others if method.is_chebyshev else []
        budget = Budget(run, chosen.cost.seconds, partial(_seconds, rivals))
        outcome = _until_accurate(run, method, job, accuracy, budget, stages)
        reason = outcome.reason if isinstance(outcome, Failure) else _MISSED
        if not isinstance(outcome, Failure):
            if outcome.excess <= 1:
                return name, outcome
            if best is None or outcome.excess < best[1].excess:
                best = name, outcome
        # No Chebyshev method is tried after another one, or once an exact method has missed.
        if method.is_chebyshev or not isinstance(outcome, Failure):
            left = others
        else:
            left.remove(chosen)
        if chosen := _fastest(left):
            cause = reason.split(". ")[0].rstrip(".")
            run.note(f"--method {name} hands over to --method {chosen.name}. {cause}.")
    if best is None:
        raise ToleranceError(f"{reason} {_advice(run, remedy)}")
    return best


def _candidates(run: Run, methods: Mapping[str, Method[Job, Answer]], job: Job) -> list[_Candidate]:
    """The methods that --method leaves open."""
    return [
        _Candidate(run, name, method, job)
        for name, method in methods.items()
        if run.options.is_auto or run.options.method in (name, *method.aliases)
    ]


def _fastest(
    candidates: list[_Candidate],
    below: float = math.inf,
    rank: Callable[[_Candidate], Any] = lambda each: each.seconds,
) -> _Candidate | None:
    """Collective. The possible candidate of lowest `rank`. Pricing is expensive, so only the
    current leader is priced, and not if its lower limit is already above `below`."""
    while True:
        possible = [c for c in candidates if c.seconds < (math.inf if c.is_priced else below)]
        leader = min(possible, key=rank, default=None)
        if leader is None or leader.is_priced:
            return leader
        leader.price_further()


def _seconds(candidates: list[_Candidate], below: float = math.inf) -> float:
    fastest = _fastest(candidates, below)
    return fastest.seconds if fastest else math.inf


def _first_choice(run: Run, candidates: list[_Candidate], takes_fastest: bool) -> _Candidate:
    """The rule of `auto`: the fastest Chebyshev method, unless that takes long and another is
    clearly faster, or none fits in memory. If nothing fits, it is the one that comes nearest."""
    short, margin = (0, 1.0) if takes_fastest else (SHORT_SECONDS, CLEARLY_FASTER)

    def rank(each: _Candidate) -> tuple[float, float]:
        """Other methods count as `margin` times slower, and at least `short`. They lose ties."""
        if each.method.is_chebyshev:
            return each.seconds, -1
        return max(short, margin * each.seconds), each.seconds

    chosen = _fastest(candidates, rank=rank)
    applying = [c for c in candidates if not (c.is_priced and c.cost is _DOES_NOT_APPLY)]
    polynomials = [each for each in applying if each.method.is_chebyshev]
    if chosen is None:
        return min(polynomials or applying or _refuse(run), key=lambda each: each.cost.memory)
    if polynomials and not chosen.method.is_chebyshev:
        _explain(run, chosen, min(polynomials, key=rank))
    return chosen


def _explain(run: Run, chosen: _Candidate, own: _Candidate) -> None:
    """Tell the user why the fastest Chebyshev method is passed over."""
    if math.isinf(own.seconds):
        why = "since Chebyshev polynomials would not fit in memory"
    elif own.seconds <= SHORT_SECONDS:
        why = "which is the fastest over these k-points"
    else:
        times = f"{_time(chosen.seconds)} against {_time(own.seconds)}"
        why = f"for about {times} or more by Chebyshev polynomials"
    run.note(f"Taking --method {chosen.name}, {why}. --method {own.name} keeps to polynomials.")


def cost_of_choice(
    run: Run, methods: Mapping[str, Method[Job, Answer]], job: Job, takes_fastest: bool = False
) -> Cost:
    """Collective. The cost of the method that `solve` would begin with."""
    return _first_choice(run, _candidates(run, methods, job), takes_fastest).cost


def restarts_dense(
    stages: Stages, methods: Mapping[str, Method[Job, Answer]], job: Job, as_dense: Job
) -> bool:
    """Collective. Whether a job on the engine that screens had better start again on the dense one.

    `as_dense` is the same job with that engine's prices. A resumed job gets its first verdict.
    """

    def better_engine() -> str:
        polynomials = {name: each for name, each in methods.items() if each.is_chebyshev}
        sparse = _seconds(_candidates(stages.run, polynomials, job))
        rivals = methods if sparse > SHORT_SECONDS else polynomials
        dense = _seconds(_candidates(stages.run, rivals, as_dense))
        is_worth_it = sparse > _WORTH_RESTARTING * dense + 1
        return ENGINES[not is_worth_it].name

    return bool(stages.remember("Method", better_engine) == ENGINES[False].name)


def require_method(run: Run, names: Iterable[str]) -> None:
    """Refuse a method that the command lacks, before any work is done."""
    if not (run.options.is_auto or run.options.method in names):
        _refuse(run)


def _refuse(run: Run) -> NoReturn:
    asked = f"--method {run.options.method}"
    raise InputError(f"{asked} does not apply to this job as it is given. Use --method auto.")


def _until_accurate(
    run: Run,
    method: Method[Job, Answer],
    job: Job,
    accuracy: Accuracy,
    budget: Budget,
    stages: Stages | None,
) -> Answer | Failure:
    """The first attempt that passes its check; or the last, since two may not fit in memory."""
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
        accuracy, before = _tightened(accuracy, excess, attempts), excess
        if checkpoint:
            checkpoint.discard()
            checkpoint.save_value("accuracy", asdict(accuracy))


def _tightened(accuracy: Accuracy, excess: float, misses: int) -> Accuracy:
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
    if not fits(run, cost.certain_fraction * cost.memory):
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
