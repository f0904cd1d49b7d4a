"""The Fermi level from the bands next to it, with no density kernel.

A window of numbered bands is found at every k. The levels outside it are known by their count, and
lie beyond its edges. With all of them as low as they can be, and then as high, mu is bracketed; the
window widens until that bracket closes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..choose import Cost, cost_of_choice
from ..errors import InputError
from ..k_loop import PartRun, sampling
from ..kpoints import Mesh
from ..linalg.stacks import AllLevels
from ..problem.crystal import Crystal
from ..problem.filling import Filling, Request, band_edges
from ..problem.occupation import DEGENERATE, FermiLevel, Scale, fill
from ..results import FermiResult
from ..runtime.run import Run
from .diagonalise import Diagonalised
from .finder import Finder
from .job import Job
from .solve import METHODS, Answer, solve

# A window grows by at least this many bands, since a few cost as much as one; and by at most this
# factor, since the density of states ahead is only guessed from that behind.
_LEAST_GROWTH, _MOST_GROWTH = 8, 6
# At room temperature, about one level in this many is partly filled on each side of a metal's mu.
_SMEARED = 100
#: A thousandth of an electronvolt, or less, for any basis set.
DEFAULT_TOLERANCE = 1e-6
METALLIC = (
    "A band is partly filled, so there is no gap: the HOMO and the LUMO are just the levels next "
    "to mu at these k-points. For a metal, give --temperature or --width, and a dense --kmesh."
)


@dataclass(frozen=True)
class Filled:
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


def _job(run: Run, crystal: Crystal, mesh: Mesh, request: Request, **more: Any) -> Job:
    """The job of a search, whose indices are a guess at the levels that it will need."""
    homo = round((request.electrons or 0) / request.per_state / crystal.spins)
    reach = 1 if request.width is None else _LEAST_GROWTH + crystal.n // _SMEARED
    indices = range(max(homo - reach + 1, 1), min(homo + reach, crystal.n) + 1)
    return Job(run, crystal, mesh.points, indices, run.tolerance, **more)


def fermi_level(
    run: Run, crystal: Crystal, mesh: Mesh, request: Request, overlap_threshold: float | None
) -> FermiResult:
    job = _job(run, crystal, mesh, request, overlap_threshold=overlap_threshold)
    method, answer = solve(job, partial(_answer, mesh, request))
    if answer is None:
        return FermiResult(run.report({"method": method}))
    facts = describe(answer.value, request) | edge_kpoints(answer.value, crystal)
    if facts["metallic"] and request.width is None:
        run.warn(METALLIC)
    errors = {"estimate": answer.error}
    if run.options.verify and (exact := Diagonalised.to_compare_with(answer.finder)):
        theirs = describe(fill_bands(exact, mesh, request), request)
        differences = np.hstack([np.subtract(facts[k], theirs[k]) for k in ("mu", "homo", "lumo")])
        errors["lapack"] = np.nanmax(np.abs(differences))
    facts |= {"method": method, "converged": answer.excess <= 1, "errors": errors}
    result = FermiResult(run.report(answer.finder.describe(), sampling(crystal, mesh), facts))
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
        self.job = _job(self._run, crystal, mesh, request, overlap_threshold=overlap_threshold)
        self._ask = partial(_answer, mesh, request)

    def cost(self) -> Cost:
        return cost_of_choice(self._run, METHODS, self.job, not self.job.is_single)

    def solve(self, known: AllLevels | Finder | None = None) -> Answer[list[Filled]]:
        """From the levels that the other job has `known`, if it has any."""
        if known is not None:
            return self._ask(known if isinstance(known, Finder) else Diagonalised(self.job, known))
        with self._run:
            _, answer = solve(self.job, self._ask)
        assert answer is not None
        return answer


def _answer(mesh: Mesh, request: Request, finder: Finder) -> Answer[list[Filled]]:
    filled = fill_bands(finder, mesh, request)
    return Answer(finder, filled, max(each.error for each in filled))


def fill_bands(finder: Finder, mesh: Mesh, request: Request) -> list[Filled]:
    """Collective. Fill each group of spins that shares a mu."""
    groups = request.groups(finder.crystal.spins, mesh.size)
    return [_search(finder, mesh, spins, wanted) for spins, wanted in groups]


def _search(finder: Finder, mesh: Mesh, spins: list[int], wanted: Filling) -> Filled:
    n, states = finder.crystal.n, (wanted.states or 0) / mesh.size
    if wanted.mu is None:
        starts = dict(zip(spins, finder.likely_homos(spins, states), strict=True))
    else:
        starts = {spin: finder.likely_count(spin, wanted.mu) for spin in spins}
    windows = [finder.around(spin, start) for spin, start in starts.items()]
    while True:
        known = [finder.get(spin, window) for spin, window in zip(spins, windows, strict=True)]
        _check_room(known, windows, n, mesh, wanted)
        edges = ((spin, {max(i, 1), min(i + 1, n)}) for spin, i in starts.items())
        level_error = max(finder.error(spin, indices) for spin, indices in edges)
        close = max(DEGENERATE * finder.bulk, 2 * level_error)
        scale = Scale(min(finder.bulk, finder.span_of(spins)), close)
        level = low = high = _fill(known, windows, n, mesh, wanted, scale, 0)
        if any(len(window) < n for window in windows):
            low, high = (_fill(known, windows, n, mesh, wanted, scale, side) for side in (-1, 1))
        allowed = finder.job.tolerance * finder.span / 2
        depth = _depth(wanted, n, allowed) + 2 * scale.close
        bottom, top = min(level.homo, level.mu) - depth, max(level.lumo, level.mu) + depth
        wider = [_widened(*each, n, bottom, top) for each in zip(windows, known, strict=True)]
        if (error := _apart(low, high)) <= allowed or wider == windows:
            break
        windows = wider
    for spin, window, levels in zip(spins, windows, known, strict=True):
        near = ((levels >= bottom) & (levels <= top)).any(axis=0)
        level_error = max(level_error, finder.error(spin, np.array(window)[near]))
    return _filled(spins, level, error + level_error, known, windows, mesh, scale.close)


def _fill(
    known: Sequence[np.ndarray],
    windows: Sequence[range],
    n: int,
    mesh: Mesh,
    wanted: Filling,
    scale: Scale,
    side: int,
) -> FermiLevel:
    """Fill with the unknown levels as low as can be (side -1), as high (1), or all far (0)."""
    far = 2 * scale.span + 4 * wanted.smearing.reach * (wanted.width or 0)
    energies, weights = [], []
    for levels, window in zip(known, windows, strict=True):
        below, above = levels[:, :1] - far * (side < 1), levels[:, -1:] + far * (side > -1)
        counts = np.array([window.start - 1, *[1] * len(window), n + 1 - window.stop])
        energies.append(np.hstack((below, levels, above))[:, counts > 0].ravel())
        weights.append(np.outer(mesh.weights, counts[counts > 0]).ravel())
    return fill(np.concatenate(energies), np.concatenate(weights), wanted, scale)


def _apart(low: FermiLevel, high: FermiLevel) -> float:
    pairs = (low.mu, high.mu), (low.homo, high.homo), (low.lumo, high.lumo)
    return max(0.0 if a == b else abs(a - b) for a, b in pairs)


def _depth(wanted: Filling, n: int, allowed: float) -> float:
    """How far from the band edges n states move mu by no more than is allowed."""
    if wanted.width is None:
        return 0.0
    logarithm = math.log(max(n * wanted.width / allowed, math.e))
    return wanted.width * (logarithm if wanted.smearing.name == "fermi" else logarithm**0.5 + 2)


def _widened(window: range, levels: np.ndarray, n: int, low: float, high: float) -> range:
    """The window of bands, grown so that it probably reaches from `low` to `high` at every k."""
    if len(window) == n:
        return window
    means = levels.mean(axis=0)

    def growth(short: float, behind: np.ndarray) -> int:
        if short < 0:
            return 0
        guess = len(behind) * short / np.ptp(behind) if np.ptp(behind) else 0
        return math.ceil(
            max(min(guess, _MOST_GROWTH * len(window)), len(window) / 4, _LEAST_GROWTH)
        )

    half = math.ceil(len(window) / 2)
    first = window.start - growth(levels[:, 0].max() - low, means[:half])
    stop = window.stop + growth(high - levels[:, -1].min(), means[-half:])
    return range(max(first, 1), min(stop, n + 1))


def _check_room(
    known: Sequence[np.ndarray], windows: Sequence[range], n: int, mesh: Mesh, wanted: Filling
) -> None:
    dropped = sum(mesh.weights @ np.isinf(levels).sum(axis=1) for levels in known)
    if (wanted.states or 0) > n * len(windows) * mesh.size - dropped + 1e-9:
        raise InputError(
            "The directions that --overlap-threshold leaves cannot hold the electrons. "
            "Give a smaller threshold."
        )


def _filled(
    spins: list[int],
    level: FermiLevel,
    error: float,
    known: Sequence[np.ndarray],
    windows: Sequence[range],
    mesh: Mesh,
    close: float,
) -> Filled:
    below, share = np.array([window.start - 1 for window in windows]), mesh.weights / mesh.size
    top = level.homo if level.has_gap else level.homo + close
    counts = below[:, None] + [(levels <= top).sum(axis=1) for levels in known]
    states = below + [share @ level.occupation(levels).sum(axis=1) for levels in known]
    entropy_term = sum(share @ level.entropy_term(levels).sum(axis=1) for levels in known)
    places = (_place_of(edge, known, mesh.points) for edge in (level.homo, level.lumo))
    return Filled(spins, level, error, counts, states, float(entropy_term), *places)


def _place_of(energy: float, known: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray | None:
    if math.isinf(energy):
        return None
    distances = np.min([np.abs(levels - energy).min(axis=1) for levels in known], axis=0)
    return points[distances.argmin()]


def edge_kpoints(filled: Sequence[Filled], crystal: Crystal) -> dict[str, Any]:
    """Where the report's HOMO and LUMO lie. Plain matrices have no k-points."""
    if not crystal.periodic:
        return {}
    return {
        "homo_kpoint": max(filled, key=lambda each: each.level.homo).homo_kpoint,
        "lumo_kpoint": min(filled, key=lambda each: each.level.lumo).lumo_kpoint,
    }


def describe(filled: Sequence[Filled], request: Request) -> dict[str, Any]:
    """The physics in a report. Energies that do not exist are NaN or infinite."""
    levels = [each.level for each in filled]
    homos, lumos = [level.homo for level in levels], [level.lumo for level in levels]
    mus = [level.reported_mu(request.width) for level in levels]
    states = np.concatenate([each.states for each in filled])
    return {
        **band_edges(mus, homos, lumos),
        "electrons": request.per_state * states.sum()
        if request.electrons is None
        else request.electrons,
        "metallic": any(each.crosses for each in filled),
        "smearing": request.smearing,
        "width": request.width,
        "spin_degeneracy": request.per_state,
        "moment": states[0] - states[1] if len(states) == 2 else None,
    }
