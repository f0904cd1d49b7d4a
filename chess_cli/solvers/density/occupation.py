"""f(A) for orthogonalised Hamiltonians A, by the cheapest schedule of those that apply."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from ...algorithms.purification import expected_folds
from ...chebyshev.series import EPSILON, MAX_DEGREE, DegreeTooHigh, Interval, step_degree
from ...chebyshev.smearing import FERMI
from ...control.accuracy import Accuracy
from ...control.fold_ending import Projectors
from ...control.folding import Folding, NoGap
from ...control.retry import Retry
from ...control.smeared_folds import nested_products
from ...control.spectrum import DEGENERATE, SpectrumEstimate
from ...engine.interface import Matrix
from ...errors import ToleranceError
from ...problem.filling import Filling
from ...problem.pencil import Pencil
from . import series
from .by_block import by_block
from .cost import SERIES_STEP, one_series_products
from .plan import Plan
from .records import Filled, step, step_entropy, warn_if_overfilled, warn_of_no_gap

#: The Lanczos steps behind a plotted spectrum.
PLOT_STEPS = 100
# In the search for a gap, counts need only tell one state from none.
_SEARCH_TOLERANCE = 1e-3
# In parts of the spread of the states around the Fermi level: the width that a large system without
# a gap is smeared over, and the gap below which a warning is due.
_DEFAULT_WIDTH, _ALMOST_NO_GAP = 0.02, 0.012
# Each try moves the window to the mu of the last, which is then good to a few widths.
_MOST_WINDOWS = 6


@dataclass(frozen=True)
class _Task:
    pencil: Pencil
    hamiltonians: list[Matrix]
    spectrum: SpectrumEstimate
    accuracy: Accuracy
    mask: Matrix | None
    plan: Plan
    method: str
    single_from: float

    @property
    def sparsity(self) -> float:
        """The fill of A over that of the result."""
        engine, h = self.pencil.space.engine, self.hamiltonians[0]
        return min(engine.size_in_bytes(h) / engine.bytes_for(self.plan.look.fill, h.dtype), 1)

    def folding(self, filling: Filling, accuracy: Accuracy | None = None) -> Folding:
        sparse = self.pencil.space.engine.screens and self.plan.sparse
        accuracy, start = accuracy or self.accuracy, self.plan.start
        return Folding(self.spectrum, filling, accuracy, sparse, start, self.single_from)

    def one_series(self) -> series.OneSeries:
        fill = self.plan.look.fill
        return series.OneSeries(self.spectrum, self.hamiltonians, self.accuracy, self.mask, fill)


def occupy(
    pencil: Pencil,
    hamiltonians: list[Matrix],
    filling: Filling,
    accuracy: Accuracy,
    mask: Matrix | None,
    plan: Plan,
    single_from: float,
    with_spectrum: bool,
) -> Filled:
    space = pencil.space
    spectrum = SpectrumEstimate(space, hamiltonians, accuracy, pencil.guessed_bounds())
    paper = mask is not None or space.stages.resumes("Series", "Moments")
    method = "series" if paper and space.run.options.method == "auto" else space.run.options.method
    task = _Task(pencil, hamiltonians, spectrum, accuracy, mask, plan, method, single_from)
    filled = _empty_or_full(task, filling)
    filled = filled or (_smeared if filling.width else _at_zero_temperature)(task, filling)
    warn_if_overfilled(pencil, filling, filled)
    return replace(filled, spectrum=spectrum.spectrum(PLOT_STEPS)) if with_spectrum else filled


def _empty_or_full(task: _Task, filling: Filling) -> Filled | None:
    spectrum, reach = task.spectrum, filling.smearing.reach * (filling.width or 0)
    low, high = spectrum.bounds.low - reach, spectrum.bounds.high + reach
    if filling.mu is not None and not low < filling.mu < high:
        mu = filling.mu
    elif filling.whole_states in (0, spectrum.total):
        mu = high if filling.whole_states else low
    else:
        return None
    full, ends, engine = mu >= high, spectrum.ends(), task.pencil.space.engine
    gap = Interval(ends.high, math.inf) if full else Interval(-math.inf, ends.low)
    f = step(spectrum.bounds, replace(filling, mu=mu), gap, task.accuracy.threshold)
    matrices = [engine.combine([(0, h)], 0, float(full)) for h in task.hamiltonians]
    nested = task.method == "nested"  # The product of no stages is 1.
    method = "nested" if nested else "series"
    return Filled(method, f, matrices, degree=int(nested), entropy=step_entropy(filling))


def _at_zero_temperature(task: _Task, filling: Filling) -> Filled:
    try:
        if not filling.may_have_gap:
            raise NoGap
        if task.method == "nested" or (task.method == "auto" and _folds_are_cheaper(task, filling)):
            filled = _nested(task, filling)
        else:
            gap = _gap_for_series(task, filling)
            _require_thresholds_for(task, gap.cut_to(task.spectrum.bounds).width)
            filled = task.one_series().step(filling, gap)
    except NoGap as found:
        return _without_gap(task, filling, *found.args)
    assert filled.f.gap is not None
    if filled.f.gap.width < _ALMOST_NO_GAP * task.spectrum.spread(filling):
        gap_text, width = map(task.pencil.energy_text, (filled.f.gap.width, filled.f.width))
        task.pencil.space.run.warn(
            f"There is almost no gap: {gap_text}, as between the levels of a metal. This is the "
            f"zero-temperature result, or that of {filling.smearing.name} smearing of width "
            f"{width}. For a metal, give --width or --temperature."
        )
    return filled


def _folds_are_cheaper(task: _Task, filling: Filling) -> bool:
    """They are, unless H is far sparser than the result."""
    if not task.pencil.space.engine.screens:
        return True
    spectrum, error = task.spectrum, task.accuracy.threshold
    window = spectrum.fermi_window(filling)
    one_series = SERIES_STEP * step_degree(spectrum.bounds, window, error) * task.sparsity
    # The series needs the gap too, from folds that cost about a quarter of the real ones.
    gap = max(window.width / spectrum.bounds.width, DEGENERATE)
    return one_series > 0.75 * expected_folds(gap, error)


def _gap_for_series(task: _Task, filling: Filling) -> Interval:
    if task.pencil.space.exact:
        found = task.one_series().gap_or_width(filling)
        if not isinstance(found, Interval):
            raise NoGap(found)
        return found
    # Moments of a large matrix to the degree that resolves its gap take longer than the series
    # itself. A few folds at a loose threshold find and count it for a small part of that.
    loose = replace(task.accuracy, target=max(task.accuracy.target, _SEARCH_TOLERANCE))
    try:
        with task.pencil.space.run.timed("gap"):
            projectors = task.folding(filling, loose).fold(task.hamiltonians)
    except Retry as retry:
        raise Retry(replace(retry.accuracy, target=task.accuracy.target)) from None
    assert isinstance(projectors, Projectors)
    return projectors.gap


def _without_gap(task: _Task, filling: Filling, width: float | None = None) -> Filled:
    """Smear the Fermi level, and say so. `width` is what the search for a gap has arrived at."""
    space, spectrum = task.pencil.space, task.spectrum
    if task.method == "nested":
        raise ToleranceError(
            "--method nested needs a gap at the Fermi level, and there is none. "
            "Give --width or --temperature, or use --method auto."
        )
    space.stages.records.clear()
    if not space.exact:
        width = _DEFAULT_WIDTH * spectrum.spread(filling)
        _require_thresholds_for(task, 4 * width)
    elif task.method != "series":
        width = _width_of_one_level(task, filling)
    elif width is None:
        found = task.one_series().gap_or_width(filling)
        width = found.width / 20 if isinstance(found, Interval) else found
    width /= 4 if filling.smearing is FERMI else 1  # It falls over about the same range.
    warn_of_no_gap(task.pencil, filling.smearing, width)
    return _smeared(task, replace(filling, width=width))


def _width_of_one_level(task: _Task, filling: Filling) -> float:
    """The widest smearing of the level at mu that reaches no other, if rounding allows."""
    spectrum, space = task.spectrum, task.pencil.space
    least = spectrum.bounds.width * max(DEGENERATE, 300 * EPSILON / task.accuracy.target)
    if filling.mu is None:
        folding = task.folding(replace(filling, width=least))
        with space.stages.part("Level: "):
            folding.fold(task.hamiltonians)
        space.stages.records.clear()
        level = folding.search.ends(folding.window)
    else:
        level = Interval(filling.mu, filling.mu)
    below = spectrum.gap_around(level.low - 8 * least, least).low
    above = spectrum.gap_around(level.high + 8 * least, least).high
    distance = min(level.centre - below, above - level.centre, spectrum.bounds.width)
    return max(distance / 16, least)


def _smeared(task: _Task, filling: Filling) -> Filled:
    assert filling.width
    spectrum, accuracy, nested = task.spectrum, task.accuracy, task.method == "nested"
    if task.method != "series":
        window, bounds = spectrum.fermi_window(filling), spectrum.bounds
        degree = filling.smearing.degree(bounds, filling.width, accuracy.threshold)
        fill = task.plan.look.fill if task.pencil.space.engine.screens else 1
        products = nested_products(filling, bounds, window.centre, accuracy)
        one_series = math.inf if nested else one_series_products(degree, fill, task.sparsity)
        how = accuracy, task.single_from, min(products, one_series)
        if filled := by_block(spectrum, task.hamiltonians, filling, *how):
            return filled
        if filling.may_have_gap and window.width > 2 * filling.smearing.reach * filling.width:
            products = min(
                products, expected_folds(window.width / bounds.width, accuracy.threshold)
            )
        nested = degree > MAX_DEGREE / 2 or products < one_series
    if nested:
        listed = len(task.pencil.space.stages.records)
        # A fold may have put a kink into a smearing that reaches an end of the spectrum.
        with suppress(DegreeTooHigh):
            return _nested(task, filling)
        del task.pencil.space.stages.records[listed:]
    return task.one_series().smeared(filling)


def _nested(task: _Task, filling: Filling) -> Filled:
    space, bounds, about = task.pencil.space, task.spectrum.bounds, None
    listed = len(space.stages.records)
    for _ in range(_MOST_WINDOWS):
        with space.run.timed("expansion"):
            found = task.folding(filling).fold(task.hamiltonians, about)
        if isinstance(found, Projectors):
            f = step(bounds, filling, found.gap, task.accuracy.threshold)
            results = found.matrices, found.block, found.degree, found.error
            return Filled("nested", f, *results, step_entropy(filling))
        filled = series.after_folds(task.spectrum, found, filling, task.accuracy)
        if isinstance(filled, Filled):
            return filled
        about = filled
        space.run.note("mu lies beside the window of the folds, which start again.")
        del space.stages.records[listed:], found
    raise Retry(task.accuracy.with_more_lanczos_steps())


def _require_thresholds_for(task: _Task, resolution: float) -> None:
    """Start again if the matrices were screened for a far wider gap than this."""
    gap = resolution / task.spectrum.bounds.width
    if task.pencil.space.engine.screens and gap < task.accuracy.gap / 10:
        raise Retry(replace(task.accuracy, gap=gap))
