"""A first look at the spectrum, by a few Lanczos steps with a rough factor of S."""

import math
from dataclasses import astuple, dataclass

from ...algorithms.bounds import padded
from ...algorithms.inverse_root import BENIGN_CONDITION
from ...algorithms.preview import RANDOM, STEPS, Preview
from ...algorithms.vectors import Composed
from ...chebyshev.series import Interval
from ...chebyshev.smearing import FERMI
from ...control.accuracy import Accuracy, ratio
from ...control.basis import Basis
from ...engine.interface import Operator, Rows
from ...problem.filling import Filling
from ...problem.pencil import Pencil
from ...problem.space import SMALL

# A gap that the look does not resolve is taken to be this part of the spectrum's width.
UNRESOLVED_GAP = 1e-3
# For the look, elements of H below this part of the lowest eigenvalue of S do not matter.
_LOOK_THRESHOLD = 4e-3
# A real basis set has a wide spectrum, of which the look has to resolve a smaller part.
_LONG_LOOK, _SECOND_LOOK = 60, 300
# A Ritz value in a gap weighs more in a larger system, and takes more steps to fade. Up to one for
# every so many rows, they cost less than a fold.
_ROWS_A_STEP = 20
# In spacings of the Ritz values: a gap that is surely narrower than it looks, and one that is real.
_NARROWER, _RESOLVED = 0.9, 1.15
# With this many times more random vectors, the margin of a count is over four deviations.
_CONFIRMING = 5


@dataclass(frozen=True)
class Look:
    low: float
    high: float
    #: The middle of the likely gap, and its width.
    mu: float
    gap: float
    #: About the fraction of the blocks of f(H) that are stored.
    fill: float
    #: Whether the gap was seen. If not, it is a guess, and there may be none.
    resolved: bool = True

    @property
    def bounds(self) -> Interval:
        return Interval(self.low, self.high)


def fall(filling: Filling) -> float:
    """The range over which a smearing's occupation falls, which takes the place of a gap."""
    return (filling.width or 0) * (10 if filling.smearing is FERMI else 4)


def first_look(
    pencil: Pencil, basis: Basis, filling: Filling, accuracy: Accuracy
) -> tuple[float, ...]:
    wide = pencil.space.size > SMALL and basis.condition > 4 * BENIGN_CONDITION
    steps = (_LONG_LOOK if basis.starts_rough else _LONG_LOOK // 2) if wide else STEPS
    preview = _preview(pencil, basis, steps)
    look = _look(pencil, preview, filling, accuracy, steps)
    # One estimate in forty miscounts the states by enough to miss a wide gap, and that would
    # refuse the job or send it to a more expensive method. So a lack of a gap is confirmed.
    if not look.resolved:
        preview = _preview(pencil, basis, steps, random=_CONFIRMING * RANDOM)
        look = _look(pencil, preview, filling, accuracy, steps)
    # All thresholds hang on the gap. About mu, a rough factor moves the levels least.
    while basis.starts_rough and max(look.gap, fall(filling)) < look.bounds.width / steps:
        steps = max(2 * steps, _SECOND_LOOK)
        if steps > max(_SECOND_LOOK, pencil.space.size / _ROWS_A_STEP):
            break
        if steps == _SECOND_LOOK:
            preview = _preview(pencil, basis, steps, look.mu)
        else:
            preview.extend(steps)
        look = _look(pencil, preview, filling, accuracy, steps)
    return astuple(look)


def _preview(
    pencil: Pencil, basis: Basis, steps: int, about: float = 0, random: int = RANDOM
) -> Preview:
    z, z_transposed = basis.rough_actions(pencil.space)

    def rough(h: Rows) -> Operator:
        h = pencil.shifted(h, about) if about else h
        operator = h.without_small(_LOOK_THRESHOLD * basis.bounds.low)
        return Composed(pencil.layout, lambda v: z_transposed(operator @ z(v)) + about * v)

    operators = [rough(h) for h in pencil.hamiltonians]
    return Preview(operators, steps, pencil.space.engine.screens, random)


def _look(
    pencil: Pencil, preview: Preview, filling: Filling, accuracy: Accuracy, steps: int
) -> Look:
    quadrature, states = preview.quadrature, filling.states
    bounds = padded(Interval(quadrature.nodes.min(), quadrature.nodes.max()))
    gap = quadrature.likely_gap(states, filling.mu).cut_to(bounds)
    occupation = FERMI.about(gap.centre, max(gap.width, 0.36 * bounds.width / steps) / 12)
    if filling.width and fall(filling) > gap.width:
        occupation = filling.smearing.about(gap.centre, filling.width)
    # Where the count leaves room for other gaps, the right one is likely to be narrower.
    window = quadrature.around_count(states).cut_to(bounds) if states else gap
    width = gap.width * min(1.25 * ratio(gap.width, window.width), 1)
    # Between two Ritz values lies a gap only if they are further apart than any others near them.
    spacings = (bounds.angle(gap.low) - bounds.angle(gap.high)) * steps / math.pi
    spacings = math.inf if pencil.space.size <= SMALL else float(spacings)
    width = max(width / (4 if spacings < _NARROWER else 1), UNRESOLVED_GAP * bounds.width)
    fill = preview.fill(occupation, accuracy.threshold)
    return Look(*bounds, gap.centre, width, fill, spacings > _RESOLVED)
