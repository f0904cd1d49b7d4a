"""The Fermi level from the bands next to it, with no density kernel.

    sum over k and i of w_k f((e_ki - mu) / width) = states

A window of numbered bands is found at every k. The levels outside it are known by their count, and
lie beyond its edges. With all of them as low as they can be, and then as high, mu is bracketed; the
window widens on the uncertain side until that bracket closes. If mu is given, it must enclose mu.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..chebyshev.series import Interval
from ..choose import Cost, cost_of_choice
from ..errors import InputError
from ..k_loop import PartRun, sampling
from ..kpoints import Mesh
from ..linalg.stacks import AllLevels
from ..problem.crystal import Crystal
from ..problem.filling import Filling, Request, band_edges
from ..problem.occupation import DEGENERATE, EnergyScale, FermiLevel, fill, span_of
from ..results import FermiResult
from ..runtime.run import Run
from .diagonalise import Diagonalised
from .finder import NEAR, Finder
from .job import Job
from .selection import occupied_states
from .solve import METHODS, Answer, solve

# A window grows by half its size, and by at least this many bands, since a few cost as much as one.
_LEAST_GROWTH = 8
# At room temperature, about one level in this many is partly filled on each side of a metal's mu.
_SMEARED = 100
# The search for the common Fermi level of two spins counts levels at no more energies than this.
_MOST_COUNTS = 40
#: A thousandth of an electronvolt, or less, for a spectrum of up to 1000 eV.
DEFAULT_TOLERANCE = 1e-6
_METALLIC = (
    "A band is partly filled, so there is no gap: the HOMO and the LUMO are just the levels next "
    "to mu at these k-points. For a metal, give --temperature or --width, and a dense --kmesh."
)


@dataclass(frozen=True)
class FilledBands:
    """Spin channels that share a mu."""

    spins: list[int]
    level: FermiLevel
    #: The error of mu and the edges: the levels' own, and what those outside the window add.
    error: float
    #: For each spin, the states that hold electrons at zero temperature: [spin, k].
    counts: np.ndarray
    #: For each spin, the filled states a cell; and -TS of all.
    states: np.ndarray
    entropy_term: float
    #: A k-point at which each edge lies, or None where there is no such edge.
    homo_kpoint: np.ndarray | None
    lumo_kpoint: np.ndarray | None

    @property
    def crosses(self) -> bool:
        """Whether a band is partly filled."""
        return not self.level.has_gap or bool(np.ptp(self.counts, axis=1).any())


def _job(
    run: Run, crystal: Crystal, mesh: Mesh, request: Request, overlap_threshold: float | None
) -> Job:
    """The job of a search, whose indices are a guess at the levels that it will need."""
    homo = round((request.electrons or 0) / request.per_state / crystal.spins)
    reach = 1 if request.width is None else _LEAST_GROWTH + crystal.n // _SMEARED
    indices = range(max(homo - reach + 1, 1), min(homo + reach, crystal.n) + 1)
    return Job(run, crystal, mesh.points, indices, run.tolerance, overlap_threshold)


def fermi_level(
    run: Run, crystal: Crystal, mesh: Mesh, request: Request, overlap_threshold: float | None
) -> FermiResult:
    job = _job(run, crystal, mesh, request, overlap_threshold)
    method, answer = solve(job, partial(_answer, mesh, request))
    if answer is None:
        return FermiResult(run.report({"method": method}))
    facts = describe(answer.value, request) | edge_kpoints(answer.value, crystal)
    if facts["metallic"] and request.width is None:
        run.warn(_METALLIC)
    if exact := Diagonalised.to_verify(answer.finder):
        theirs = describe(fill_bands(exact, mesh, request), request)
        differences = np.hstack([np.subtract(facts[k], theirs[k]) for k in ("mu", "homo", "lumo")])
        facts["errors"] = {"lapack": np.nanmax(np.abs(differences))}
    facts |= sampling(crystal, mesh) | {"method": method}
    result = FermiResult(run.report(answer.describe(), facts))
    answer.require_tolerance(result)
    return result


class Search:
    """The Fermi level as a step of another job. All methods are collective."""

    def __init__(
        self,
        run: Run,
        crystal: Crystal,
        mesh: Mesh,
        request: Request,
        overlap_threshold: float | None = None,
        **options: Any,
    ) -> None:
        """The `options` replace those of the job's `run`."""
        self._run = PartRun(run, "fermi", verify=False, dry_run=False, **options)
        self.job = _job(self._run, crystal, mesh, request, overlap_threshold)
        self._ask, self._remarks = partial(_answer, mesh, request), run.remarks

    def cost(self) -> Cost:
        return cost_of_choice(self._run, METHODS, self.job, not self.job.is_single)

    def solve(self, known: AllLevels | Finder | None = None) -> Answer[list[FilledBands]]:
        """From the levels that the other job has `known`, if it has any."""
        if known is not None:
            return self._ask(known if isinstance(known, Finder) else Diagonalised(self.job, known))
        with self._run:
            _, answer = solve(self.job, self._ask)
        assert answer is not None
        if answer.finder.inferred:
            self._remarks["mu_inferred"] = True
        return answer


def _answer(mesh: Mesh, request: Request, finder: Finder) -> Answer[list[FilledBands]]:
    filled = fill_bands(finder, mesh, request)
    return Answer(finder, filled, max(each.error for each in filled))


def fill_bands(finder: Finder, mesh: Mesh, request: Request) -> list[FilledBands]:
    """Collective. Fill each group of spins that shares a mu."""
    groups = request.groups(finder.crystal.spins, mesh.size)
    return [_fill_group(finder, mesh, spins, wanted) for spins, wanted in groups]


def likely_homos(finder: Finder, spins: Sequence[int], states: float) -> list[int]:
    """Collective. About the last level of each spin that holds any of so many states.

    For two spins, their common Fermi level is sought by false position on the counts.
    """
    whole, n = occupied_states(states), finder.crystal.n
    if len(spins) == 1:
        return [whole]
    ends = finder.enclosure()
    low, high = Interval.about(ends.centre, 0.51 * span_of(*ends))
    short, over = max(whole, 0.5), max(2 * n - whole, 0.5)
    for _ in range(_MOST_COUNTS):
        energy = low + (high - low) * min(max(short / (short + over), 0.1), 0.9)
        ups, downs = (finder.likely_count(spin, energy) for spin in spins)
        surplus = ups + downs - whole
        if abs(surplus) <= NEAR:
            break
        if surplus < 0:
            low, short, over = energy, -surplus, over / 2
        else:
            high, over, short = energy, surplus, short / 2
    ups = min(max((whole + ups - downs) // 2, whole - n, 0), whole, n)
    return [ups, whole - ups]


class _Bands:
    """Consecutive bands of one spin, which are found when the window is made."""

    def __init__(self, finder: Finder, spin: int, bands: range) -> None:
        self.spin, self.bands = spin, bands
        #: [k, band]
        self.levels = finder.get(spin, bands)
        #: How many bands lie outside it.
        self.below, self.above = bands.start - 1, finder.crystal.n + 1 - bands.stop
        #: Between these energies it has every level of every k-point.
        self.low = self.levels[:, 0].max() if self.below else -math.inf
        self.high = self.levels[:, -1].min() if self.above else math.inf

    def with_the_rest(self, mesh: Mesh, down: float, up: float) -> tuple[np.ndarray, np.ndarray]:
        """All levels and their weights, if those outside lay so far beyond the window's edges."""
        levels = np.hstack((self.levels[:, :1] - down, self.levels, self.levels[:, -1:] + up))
        counts = np.array([self.below, *[1] * len(self.bands), self.above])
        return levels[:, counts > 0].ravel(), np.outer(mesh.weights, counts[counts > 0]).ravel()

    def widened(self, finder: Finder, down: bool, up: bool) -> "_Bands":
        step = max(len(self.bands) // 2, _LEAST_GROWTH)
        first = self.bands.start - (min(step, self.below) if down else 0)
        stop = self.bands.stop + (min(step, self.above) if up else 0)
        return _Bands(finder, self.spin, range(first, stop))

    def bands_between(self, low: float, high: float) -> list[int]:
        is_between = ((self.levels >= low) & (self.levels <= high)).any(axis=0)
        return list(np.array(self.bands)[is_between])


def _fill_group(finder: Finder, mesh: Mesh, spins: list[int], wanted: Filling) -> FilledBands:
    if wanted.mu is None:
        homos = likely_homos(finder, spins, (wanted.states or 0) / mesh.size)
    else:
        homos = [finder.likely_count(spin, wanted.mu) for spin in spins]
    starts = list(zip(spins, homos, strict=True))
    windows = [_Bands(finder, spin, finder.around(spin, homo)) for spin, homo in starts]
    level_error = max(finder.error(spin, finder.beside(homo)) for spin, homo in starts)
    while True:
        # Levels that are nearer than their errors cannot be told apart.
        close = max(DEGENERATE * finder.bulk, 2 * level_error)
        scale = EnergyScale(min(finder.bulk, finder.span_of(spins)), close)
        level, from_below, from_above = _bracketed(windows, mesh, wanted, scale)
        low, high = max(w.low for w in windows), min(w.high for w in windows)
        depth = wanted.smearing.reach * wanted.smearing_width + 2 * close
        if wanted.mu is not None:  # No level moves a given mu, but the windows have to enclose it.
            from_below = math.inf if low >= wanted.mu - depth else 0.0
            from_above = math.inf if high <= wanted.mu + depth else 0.0
        allowed = finder.job.tolerance * finder.span / 2
        if from_below + from_above <= allowed:
            break
        # Of two spins, only the window that ends nearer to mu grows.
        down, up = from_below > allowed / 2, from_above > allowed / 2
        windows = [w.widened(finder, down and w.low == low, up and w.high == high) for w in windows]
    reach = min(level.homo, level.mu) - depth, max(level.lumo, level.mu) + depth
    errors = [finder.error(w.spin, w.bands_between(*reach)) for w in windows]

    share, top = mesh.weights / mesh.size, level.homo if level.has_gap else level.homo + close
    return FilledBands(
        spins,
        level,
        error=from_below + from_above + max(level_error, *errors),
        counts=np.array([w.below + (w.levels <= top).sum(axis=1) for w in windows]),
        states=np.array(
            [w.below + share @ level.occupation(w.levels).sum(axis=1) for w in windows]
        ),
        entropy_term=float(sum(share @ level.entropy_term(w.levels).sum(axis=1) for w in windows)),
        homo_kpoint=_place_of(level.homo, windows, mesh),
        lumo_kpoint=_place_of(level.lumo, windows, mesh),
    )


def _bracketed(
    windows: Sequence[_Bands], mesh: Mesh, wanted: Filling, scale: EnergyScale
) -> tuple[FermiLevel, float, float]:
    """The filling with all unknown levels far away, and how much those below the windows, and those
    above them, could move mu or an edge."""

    def fill_with(down: float, up: float) -> FermiLevel:
        parts = zip(*(window.with_the_rest(mesh, down, up) for window in windows), strict=True)
        energies, weights = map(np.concatenate, parts)
        if (wanted.states or 0) > weights[np.isfinite(energies)].sum() + 1e-9:
            raise InputError(
                "The directions that --overlap-threshold leaves cannot hold the electrons. "
                "Give a smaller threshold."
            )
        return fill(energies, weights, wanted, scale)

    far = 2 * scale.span + 4 * wanted.smearing.reach * wanted.smearing_width
    level = fill_with(far, far)
    from_below = _apart(level, fill_with(0, far)) if any(w.below for w in windows) else 0.0
    from_above = _apart(level, fill_with(far, 0)) if any(w.above for w in windows) else 0.0
    return level, from_below, from_above


def _apart(one: FermiLevel, other: FermiLevel) -> float:
    pairs = (one.mu, other.mu), (one.homo, other.homo), (one.lumo, other.lumo)
    return max(0.0 if a == b else abs(a - b) for a, b in pairs)


def _place_of(energy: float, windows: Sequence[_Bands], mesh: Mesh) -> np.ndarray | None:
    if math.isinf(energy):
        return None
    distances = np.min([np.abs(each.levels - energy).min(axis=1) for each in windows], axis=0)
    return mesh.points[distances.argmin()]


def edge_kpoints(filled: Sequence[FilledBands], crystal: Crystal) -> dict[str, Any]:
    """Where the report's HOMO and LUMO lie. Plain matrices have no k-points."""
    if not crystal.periodic:
        return {}
    return {
        "homo_kpoint": max(filled, key=lambda each: each.level.homo).homo_kpoint,
        "lumo_kpoint": min(filled, key=lambda each: each.level.lumo).lumo_kpoint,
    }


def describe(filled: Sequence[FilledBands], request: Request) -> dict[str, Any]:
    """The physics in a report. Energies that do not exist are NaN or infinite."""
    levels = [each.level for each in filled]
    homos, lumos = [level.homo for level in levels], [level.lumo for level in levels]
    mus = [level.reported_mu(request.width) for level in levels]
    states = np.concatenate([each.states for each in filled])
    counted = request.per_state * states.sum()
    return band_edges(mus, homos, lumos) | {
        "electrons": counted if request.electrons is None else request.electrons,
        "metallic": any(each.crosses for each in filled),
        "smearing": request.smearing,
        "width": request.width,
        "spin_degeneracy": request.per_state,
        "moment": states[0] - states[1] if len(states) == 2 else None,
    }
