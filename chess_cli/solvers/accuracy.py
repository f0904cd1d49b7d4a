"""From one tolerance to thresholds and precision, and tightening them until the check passes."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ..chebyshev.series import EPSILON
from ..errors import ToleranceError
from .run import Run

# Screening at this part of the tolerance gives about a third of it as the largest error. That
# leaves room for the check's safety factor, so that most runs pass at the first attempt.
_FLOOR = 0.04
# Elements below this part of the tolerance are left out of a result.
_OUTPUT_FLOOR = 0.2
# The tightest tolerance that float32 meets, where nothing amplifies its rounding.
_SINGLE = 2e-6
# Errors made before a gap is opened turn states across it, and more so the narrower it is.
# From this part of the spectrum's width on, that is no worse than any other error.
WIDE_GAP = 0.25
# No error is stated below this, since LAPACK itself cannot confirm one.
ROUNDING = 1e-13
_MOST_ATTEMPTS, _MOST_CARE = 5, 8


@dataclass(frozen=True)
class Accuracy:
    #: The tolerance that the thresholds are set for, on results whose largest element is about 1.
    target: float
    #: The gap, or what a smearing has in its place, as a part of the spectrum's width.
    gap: float = 1.0
    #: How many times more Lanczos steps than usual.
    care: int = 1
    allow_single: bool = True

    @property
    def floor(self) -> float:
        return max(_FLOOR * self.target, EPSILON / 16)

    def output_floor(self, small: bool) -> float:
        """A `small` result gains nothing from being sparse, and its traces would suffer."""
        return _OUTPUT_FLOOR * self.target / (20 if small else 1)

    @property
    def range_growth(self) -> float:
        """About how many times more blocks a column has than with a wide gap."""
        return max(WIDE_GAP / self.gap, 1) ** 0.5

    def with_floor_below(self, floor: float) -> "Accuracy":
        return replace(self, target=min(self.target, floor / _FLOOR))

    def floor_across(self, gap: float) -> float:
        """The floor for a matrix in which the gap is this part of the spectrum's width."""
        return max(self.floor * min(1.0, gap / WIDE_GAP), EPSILON / 16)

    def floor_for_range(self, gap: float) -> float:
        """The floor for the density matrix of a system with this gap.

        It reaches further the narrower the gap is, so more screened products add up in an element.
        """
        return max(self.floor * min(1.0, gap / WIDE_GAP) ** 0.9, EPSILON / 16)

    def dtype(self, amplification: float = 1) -> np.dtype:
        single = self.allow_single and self.target >= _SINGLE * max(amplification, 1)
        return np.dtype(np.float32 if single else np.float64)


def ratio(error: float, scale: float) -> float:
    """error / scale, but never NaN, which would pass every comparison with a tolerance."""
    if not math.isfinite(error + scale):
        return math.inf
    return error / scale if scale else (math.inf if error else 0.0)


class Redo(Exception):
    """An attempt has learnt that it has to be made again, with this accuracy."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy = accuracy


class Outcome(Protocol):
    @property
    def excess(self) -> float:
        """The measured error over what is allowed."""


Result = TypeVar("Result", bound=Outcome)


def until_accurate(
    run: Run, accuracy: Accuracy, attempt: Callable[[Accuracy], Result]
) -> tuple[Result, Accuracy]:
    """The first attempt that passes its check; or the last, once tightening no longer helps."""
    saved: Any = run.checkpoint and run.checkpoint.value("accuracy")
    accuracy = Accuracy(**saved) if saved else accuracy
    failures, before = 0, math.inf
    while True:
        run.report["attempts"] += 1
        run.report["stages"] = []
        try:
            outcome = attempt(accuracy)
        except Redo as redo:
            if run.report["attempts"] > 2 * _MOST_ATTEMPTS or redo.accuracy.care > _MOST_CARE:
                raise ToleranceError(
                    "The spectrum could not be resolved. Give a --width, or use --method lapack."
                ) from None
            accuracy = redo.accuracy
        else:
            excess = outcome.excess
            failures += 1
            stalled = excess > before / 2 and failures > 2 and run.algebra.dtype == np.float64
            if excess <= 1 or stalled or failures == _MOST_ATTEMPTS or accuracy.target < EPSILON:
                return outcome, accuracy
            del outcome
            run.note(f"The measured error is {excess:.2g} times what is allowed. Tightening.")
            accuracy, before = _tightened(accuracy, excess, failures), excess
        if run.checkpoint:
            run.checkpoint.discard()
            run.checkpoint.save_value("accuracy", asdict(accuracy))


def _tightened(accuracy: Accuracy, excess: float, failures: int) -> Accuracy:
    """An error far above the target points to a state that Lanczos missed, and so to more care."""
    return replace(
        accuracy,
        target=accuracy.target / min(2.5 * excess * failures, 1e3),
        care=min(accuracy.care * (2 if excess > 30 or failures > 1 else 1), _MOST_CARE),
        allow_single=accuracy.allow_single and failures < 2,
    )


def missed_tolerance(run: Run, what: str, cause: str, result: Any) -> ToleranceError:
    estimate = run.errors["estimate"]
    looser = (
        10 ** math.ceil(math.log10(max(estimate, 2 * run.tolerance))) if estimate < 0.1 else None
    )
    remedy = f"Use --tolerance {looser:g}" if looser else "Try --method lapack"
    return ToleranceError(
        f"The tolerance {run.tolerance:g} was not reached: {what}. {cause} {remedy}.", result
    )
