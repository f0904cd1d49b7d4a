"""From finders to the levels that were asked for, and from those to the user's result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import forecast
from ..check import verify
from ..engine.interface import DOUBLE
from ..errors import ToleranceError
from ..linalg.basis import Basis
from ..problem.inputs import Inputs
from ..problem.pencil import Pencil
from ..results import EigenvalueResult
from ..runtime.run import Run
from .diagonalise import Diagonalised
from .finder import Finder, Level, hull, likely_split, spectral_width, split_by_spin
from .selection import Request


@dataclass(frozen=True)
class Found:
    finders: Sequence[Finder]
    #: For each spin.
    indices: list[list[int]]
    #: The largest error and what the tolerance allows, as energies.
    estimate: float
    allowed: float

    @classmethod
    def of(cls, run: Run, request: Request, finders: Sequence[Finder]) -> "Found":
        run.attempts += 1
        errors = [0.0]
        if request.interval:
            (low, high), indices = request.interval, [f.within(request.interval) for f in finders]
            # A level that was left out counts as far as it may lie inside.
            levels = (level for finder in finders for level in finder.levels.values())
            errors += [each.error - max(low - each.value, each.value - high, 0) for each in levels]
        else:
            indices = request.indices(_occupied(request, finders), run.note)
        for finder, own in zip(finders, indices, strict=True):
            finder.find(own)
            errors += [finder.levels[index].error for index in own]
        allowed = run.tolerance * spectral_width(finder.ends for finder in finders)
        return cls(finders, indices, max(errors), allowed if request.held else math.inf)

    @property
    def converged(self) -> bool:
        return self.estimate <= self.allowed

    @property
    def levels(self) -> list[Level]:
        pairs = zip(self.finders, self.indices, strict=True)
        return [finder.levels[index] for finder, own in pairs for index in own]


def _occupied(request: Request, finders: Sequence[Finder]) -> list[int]:
    """The number of each spin's HOMO."""
    states = request.occupied
    if not request.shares_mu:
        return [states] * len(finders)
    up, down = finders
    guess = likely_split(up, down, states)
    for finder, count in ((up, guess), (down, states - guess)):  # One window then serves all.
        near = {count, count + 1, *(i for i in request.about(count) if abs(i - count) < 32)}
        finder.find(sorted(i for i in near if 1 <= i <= finder.n))
    ups = split_by_spin(up, down, states, guess)
    return [ups, states - ups]


def verified(
    run: Run, found: Found, lapack: forecast.Prediction, opened: Callable[[], tuple[Pencil, Basis]]
) -> dict[str, Any]:
    """The round trip Z^T S Z = I, and the paper's measure: the mean difference from LAPACK."""
    errors = verify.not_measured("lapack") | {"round_trip": 0.0, "round_trip_mean": 0.0}
    if not forecast.fits(run, lapack.memory):
        run.warn("The comparison with LAPACK was left out, since the dense matrices do not fit.")
        return {"errors": errors | verify.not_measured("round_trip")}
    pencil, basis = opened()
    if basis.overlap and basis.latest:
        engine = pencil.space.engine
        back = basis.latest.to_orthonormal(basis.overlap.rows, basis.threshold / 8, DOUBLE)
        pair = ([engine.unload(each, 0)] for each in (back, engine.identity(DOUBLE)))
        errors |= verify.compare("round_trip", *pair)
    exact = [
        Diagonalised(pencil, basis, spin).values[np.array(own, int) - 1]
        for spin, own in enumerate(found.indices)
    ]
    sizes = np.abs([level.value for level in found.levels] - np.concatenate(exact))
    mean = sizes.sum() / max(len(sizes), 1)
    return {"errors": errors | {"lapack": sizes.max(initial=0), "lapack_mean": mean}}


def eigenvalue_result(
    run: Run, inputs: Inputs, request: Request, found: Found | None, more: dict[str, Any]
) -> EigenvalueResult:
    """Nothing is `found` in a dry run."""
    facts: dict[str, Any] = dict.fromkeys(("spins", "residuals", "width"))
    facts |= {"indices": [], "eigenvalues": [], "overlap": {"npl": 0, "bounds": None, "stages": []}}
    if found is None:
        return EigenvalueResult(run.report(facts, more))
    finders, levels = found.finders, found.levels
    values = np.array([level.value for level in levels])
    indices = np.array([index for own in found.indices for index in own], int)
    spins = np.repeat([1, 2], list(map(len, found.indices))) if len(finders) == 2 else None
    residuals: Any = [level.residual for level in levels]
    vectors = rows = None
    if request.vectors:
        with run.timed("assembly"):
            vectors, rows, residuals = _vectors(run, found, inputs.is_complex)
    method = finders[0].describe()
    facts |= {
        "indices": indices,
        "eigenvalues": values,
        "spins": spins,
        "residuals": None if method.get("width") else residuals,
        "npl": max(finder.degree for finder in finders),
        "bounds": hull(finder.bounds for finder in finders),
        "nnz": inputs.nnz,
        "converged": found.converged,
        "errors": {
            "estimate": found.estimate,
            "tolerance": run.tolerance if request.held else None,
            "polynomial": 0.0,  # A filter stands for no function.
        },
    }
    result = EigenvalueResult(
        run.report(facts, method, more), values, indices, vectors, rows, spins
    )
    if not found.converged:
        low, high = result.report["overlap"]["bounds"]
        remedy = (
            "Rounding sets the limit, the more so the higher the overlap's condition number, "
            f"{high / low:.1e}. Use a --tolerance above that, without --refine."
        )
        if method.get("width"):
            remedy = "Half occupation does not resolve them. Use --refine, or --method auto."
        raise ToleranceError(
            f"The tolerance {run.tolerance:g} was not reached: the eigenvalues may be off by "
            f"{found.estimate:.3g} {run.options.units}, which is "
            f"{run.tolerance * found.estimate / found.allowed:.1e} of the spectral width. {remedy}",
            result,
        )
    return result


def _vectors(run: Run, found: Found, is_complex: bool) -> tuple[np.ndarray, ...]:
    """In the user's order, each with its largest element positive; their rows; their residuals."""
    comm, pairs = run.comm, zip(found.finders, found.indices, strict=True)
    blocks, (rows, *_), residuals = zip(*(f.eigenvectors(own) for f, own in pairs), strict=True)
    vectors = np.hstack(blocks, dtype=complex if is_complex else float)

    def largest(block: np.ndarray) -> np.ndarray:
        return np.take_along_axis(block, np.abs(block).argmax(axis=0)[None], axis=0)

    (peaks,) = largest(np.concatenate(comm.allgather(largest(vectors) if len(rows) else vectors)))
    vectors /= peaks / np.abs(peaks)
    if not run.options.distributed:
        rows, vectors = comm.concatenate(rows), comm.concatenate(vectors)
    order = np.argsort(rows)
    return vectors[order], rows[order], np.concatenate(residuals)
