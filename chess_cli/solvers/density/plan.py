"""The method, the engine and the first accuracy, from a look at the spectrum or the last step."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

from ...control import forecast
from ...control.accuracy import Accuracy
from ...control.basis import Basis
from ...control.folding import Start
from ...control.forecast import Costs, Prediction
from ...engine.interface import DOUBLE
from ...problem.filling import Groups, Request
from ...problem.inputs import Inputs
from ...problem.pencil import Pencil
from ...problem.space import required_engine
from .cost import Work
from .look import Look, fall, first_look
from .records import Solution
from .thresholds import Thresholds, after_rough_factor

# With a gap of this part of it, f(H) decays well before a look from few columns shows it.
_OPEN_GAP = 0.02
# Moving to the dense engine starts the job again, so it has to be this many times faster.
_WORTH_MOVING = 1.3


@dataclass(frozen=True)
class LastStep:
    """What the next step of a loop starts from."""

    #: None after a narrow gap, which may since have opened and would make thresholds far too fine.
    look: Look | None
    states: float | None
    #: The target that met the tolerance, over the one that is tried first.
    tightening: float
    start: Start


@dataclass(frozen=True)
class Plan:
    look: Look
    #: About the largest element of f(H), which the tolerance is relative to.
    size: float
    accuracy: Accuracy
    prediction: Prediction
    precision: str
    states: float | None = None
    #: Whether the job had better start again on the dense engine.
    prefers_dense: bool = False
    start: Start = field(default_factory=Start)

    @property
    def sparse(self) -> bool:
        """Whether an engine that screens is expected to gain by it to the end."""
        return self.look.fill < 1 or self.look.gap > _OPEN_GAP * self.look.bounds.width

    def after(self, solution: Solution, accuracy: Accuracy, tolerance: float) -> LastStep | None:
        """A step without a clear gap, or with fixed spins, tells the next one nothing."""
        (filled, *others), look, gap = solution.filled, self.look, None
        if filled.f.is_step and filled.f.gap is not None and not others:
            gap = filled.f.gap.cut_to(filled.f.bounds)
            look = Look(*filled.f.bounds, gap.centre, gap.width, look.fill)
        elif filled.f.is_step or filled.entropy is None:
            return None
        start = Start(gap, filled.block)
        if look.gap < _OPEN_GAP * look.bounds.width and filled.f.is_step:
            return LastStep(None, self.states, 1, start)
        relaxed = accuracy.target * (2 if solution.excess < 0.3 else 1)
        return LastStep(look, self.states, min(relaxed / tolerance / self.size, 1), start)


def make_plan(
    pencil: Pencil,
    basis: Basis,
    groups: Groups,
    inputs: Inputs,
    request: Request,
    last: LastStep | None,
) -> Plan:
    space, run, spins = pencil.space, pencil.space.run, len(pencil.hamiltonians)
    filling, total = groups[0][1], spins * space.size
    if filling.mu is None:
        filling = replace(filling, states=sum(each.states or 0 for _, each in groups))
    last = last if last and last.states == filling.states else None
    size = min(1.0, 2 * filling.states / total) if filling.states else 1.0
    accuracy = Accuracy(run.tolerance * size * (last.tightening if last else 1))
    results = 1 + request.energy_kernel
    lapack = forecast.lapack_prediction(
        space, spins, pencil.overlap is not None, results * min(size + bool(filling.width) / 8, 1)
    )
    if run.options.method == "lapack":
        return Plan(Look(0, 0, 0, 0, 1), size, accuracy, lapack, DOUBLE.name)

    with run.timed("forecast", "Looking at the spectrum"):
        look = last.look if last else None
        find = partial(first_look, pencil, basis, filling, accuracy)
        look = look or Look(*space.stages.remember("Forecast", find))
    accuracy = replace(accuracy, gap=min(max(look.gap, fall(filling)) / look.bounds.width, 1.0))
    if basis.starts_rough:
        accuracy = after_rough_factor(accuracy)
    single_from, costs = Thresholds.of(pencil, basis, accuracy).single_from, Costs.of(space)
    how = single_from, run.options.method, run.threads
    job = Work(look, filling, accuracy, inputs, spins, results, *how)
    dtype = job.dtype
    ours = job.prediction(costs, basis)
    plan = Plan(look, size, accuracy, ours, dtype.name, filling.states)
    plan = replace(plan, start=last.start) if last else plan
    if required_engine(inputs) or space.stages.resumes_version_1:
        return plan

    def decide() -> str:
        if not space.engine.screens:
            return forecast.choose(run, ours, lapack).method
        dense = job.prediction(replace(costs, screens=False), basis)
        best = min(dense.seconds, lapack.seconds if run.options.method == "auto" else math.inf)
        moves = ours.seconds > _WORTH_MOVING * best + 1 and forecast.fits(run, dense.memory)
        return "dense" if moves else ours.method

    choice = space.stages.remember("Method", decide)
    if choice == "lapack":
        return replace(plan, prediction=lapack, precision=DOUBLE.name)
    return replace(plan, prefers_dense=choice == "dense")
