"""The rule by which `auto` chooses a way to the levels, and what the other ways would take."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import call

from .. import choose, forecast
from ..engine.direct import library
from ..engine.memory import REMEDY
from ..engine.table import ENGINES, Setup
from ..engine.team import Team
from ..forecast import Prediction
from ..linalg.warm_start import WarmStart
from ..problem.inputs import Inputs
from ..problem.space import Space, engine_is_fixed
from ..runtime.run import Run
from ..runtime.stages import Stages
from .direct import FirstRankPencil
from .factorisation import Cost, advise
from .filter import stretches
from .selection import Request

# Bytes for each entry of the inputs that the analysis of a factor holds, and that it moves.
_ANALYSIS_BYTES, _ANALYSIS_TRAFFIC = 50, 1500
# The analysis is made only where it takes less than this part of what it could save.
_WORTH_ANALYSING = 0.25
# The factorisations that each of two spins takes to find their common Fermi level.
_COUNTS_FOR_MU = 4
# The part of a factorisation's predicted memory that is the factors', and so is certain.
_SURELY_NEEDED = 0.7
_REMEDY = "Use a node with more, or --method auto on several."


class Leave(Exception):
    """`auto` leaves the Chebyshev polynomials for this."""

    def __init__(self, prediction: Prediction) -> None:
        self.prediction = prediction


class Plan:
    def __init__(self, run: Run, inputs: Inputs, request: Request, warm: WarmStart) -> None:
        self.run, self._inputs, self._request = run, inputs, request
        self.first_rank = FirstRankPencil(run, inputs, warm)
        self._may_leave = run.options.is_auto and not engine_is_fixed(inputs)
        #: The indices that are wanted, as far as that is known.
        self.indices: Sequence[int] = request.likely_indices
        self._cost: Cost | None = None
        self._reviewed = 0.0

    @cached_property
    def lapack(self) -> Prediction:
        run, inputs, spins = self.run, self._inputs, len(self._inputs.channels)
        setup = Setup(run.comm, Team(run.threads), inputs.size, inputs.copies, (), run.timed, call)
        stages = Stages(run, ENGINES[False].start(setup), None)
        space = Space(run, stages, inputs.n, inputs.copies, inputs.is_complex)
        found = forecast.lapack_prediction(space, spins, bool(inputs.overlaps), 0)
        held = 8 * inputs.size**2 * (spins + bool(inputs.overlaps)) / run.comm.size
        return replace(found, memory=found.memory + held)

    def direct(self) -> Prediction:
        analysis, spins = _ANALYSIS_BYTES * self._entries, len(self._inputs.channels)
        if self._cost is None and not forecast.fits(self.run, analysis):
            return Prediction("direct", 0, self._analysis_seconds, analysis)
        windows = len(stretches(self.indices, self._inputs.n))
        self._cost = cost = self._cost or self.first_rank.cost(len(self.indices), windows)
        counts = _COUNTS_FOR_MU * cost.factor_seconds * self._request.shares_mu
        seconds = spins * (cost.seconds + counts) + self._analysis_seconds
        return Prediction("direct", 0, seconds, cost.bytes * (1 + (spins - 1) / 4), _SURELY_NEEDED)

    @property
    def _entries(self) -> int:
        return sum(self._inputs.entries) * self._inputs.copies

    @property
    def _analysis_seconds(self) -> float:
        bandwidth = forecast.rates(self.run).bandwidth / self.run.comm.size
        return _ANALYSIS_TRAFFIC * self._entries / bandwidth * (1 if library.is_fast() else 3)

    def review(self, seconds: float) -> None:
        """Apply the rule to Chebyshev work of so many seconds. Raises Leave."""
        if not self._may_leave or seconds <= max(choose.SHORT_SECONDS, self._reviewed):
            return
        self._reviewed, others = 1.2 * seconds, [self.lapack]
        best = min(
            seconds,
            self.lapack.seconds if forecast.fits(self.run, self.lapack.memory) else math.inf,
        )
        if self._analysis_seconds < _WORTH_ANALYSING * best:
            others.append(self.direct())
        keeping = "series" if self._request.width else "nested"
        chosen = forecast.choose(self.run, Prediction(keeping, 0, seconds, 0), *others)
        if chosen.method != keeping:
            raise Leave(chosen)
        self.first_rank.forget()

    def announce(self, prediction: Prediction) -> None:
        remedy = _REMEDY if prediction.method == "direct" else REMEDY
        forecast.announce(self.run, prediction, remedy)
        if self._cost:
            advise(self.run, prediction.seconds / len(self._inputs.channels), self._cost)
