"""Repeating an attempt with tighter thresholds, for a method that has no rival."""

import math
from collections.abc import Callable

from .choose import Answer, Budget, Failure, Method
from .choose import until_accurate as repeat
from .problem.accuracy import Accuracy
from .runtime.stages import Stages


def until_accurate(
    stages: Stages, accuracy: Accuracy, attempt: Callable[[Accuracy], Answer]
) -> Answer:
    method: Method[None, Answer] = Method(lambda _: None, lambda _, each, __: attempt(each))
    outcome = repeat(stages.run, method, None, accuracy, Budget(stages.run, math.inf), stages)
    assert not isinstance(outcome, Failure)
    return outcome
