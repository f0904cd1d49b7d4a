"""The method for a job over k-points, by the rule of `auto` applied to all of them together."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import positive
from ..errors import InputError, MachineError
from ..forecast import CHEBYSHEV, Prediction, announce, choose, fits
from ..k_loop import works_together
from ..linalg import stacks
from ..parallel.resources import peak_memory
from ..problem.crystal import Crystal
from ..quantities import duration, size_text
from ..runtime.run import Run

# A Chebyshev solver takes this long for its bounds and its check, however small the matrix.
CALL_SECONDS = 0.15
# Below this size a whole diagonalisation is over before a sparse factorisation is set up.
_LEAST_DIRECT = 500


def plan(
    run: Run,
    crystal: Crystal,
    points: np.ndarray,
    threshold: float | None,
    chebyshev: Callable[[], Prediction],
    direct: Callable[[], Prediction] | None = None,
    vectors: bool = False,
    kept: int = 0,
) -> Prediction:
    """Collective. Choose and announce. The callables predict one k-point, with all its spins.

    `vectors` and `kept` are as in `stacks.cost`.
    """
    method, own = run.options.method, math.ceil(len(points) / run.comm.size)
    turns = len(points) if works_together(run, crystal, points) else own
    chosen = lapack = Prediction("lapack", 0, *stacks.cost(run, crystal, points, vectors, kept))

    def directly() -> Prediction:
        if direct is None:
            raise InputError("--method direct finds levels, and no kernel. Leave out --method.")
        return _repeated(direct(), own)

    # For a small cell, the other methods keep as much of each k-point as its levels take.
    if len(points) > 1 and (method == "lapack" or crystal.n < _LEAST_DIRECT):
        _check_room_for_levels(run, crystal, points)
    least = Prediction("nested", 0, CALL_SECONDS * turns * crystal.spins, 0)
    if threshold is not None:
        check_threshold(run, threshold)
    elif method == "direct":
        chosen = directly()
    elif method != "lapack" and choose(run, least, lapack, fastest=len(points) > 1) is least:
        one = chebyshev()
        chosen = _repeated(replace(one, seconds=max(one.seconds, CALL_SECONDS)), turns)
        others = [lapack]
        if direct and method == "auto" and crystal.n >= _LEAST_DIRECT:
            others.append(directly())
        if chosen.method in CHEBYSHEV:
            chosen = choose(run, chosen, *others, fastest=len(points) > 1)
        else:  # Even one k-point is too slow by Chebyshev polynomials.
            fitting = [each for each in others if fits(run, each.memory)]
            chosen = min(fitting or others, key=lambda each: each.seconds)
            run.note(
                f"Taking --method {chosen.method}, for about {duration(chosen.seconds, 0)}, since "
                "Chebyshev polynomials would be slower. --method nested keeps to those."
            )
    announce(run, chosen)
    run.attempts = 1
    return chosen


def _check_room_for_levels(run: Run, crystal: Crystal, points: np.ndarray) -> None:
    """Collective. Every rank holds them, so more ranks would not help."""
    if not fits(run, memory := stacks.levels_bytes(crystal, points)):
        raise MachineError(
            f"The levels of {len(points):,} k-points need about {size_text(memory)} a rank, which "
            "is more than is free. Give a coarser --kmesh, or fewer k-points."
        )


def check_threshold(run: Run, threshold: float) -> None:
    positive(threshold, "--overlap-threshold")
    if (method := run.options.method) not in ("auto", "lapack"):
        raise InputError(f"--overlap-threshold diagonalises. Leave out --method {method}.")
    run.note("Diagonalising, since --overlap-threshold needs the eigenvectors of S.")


def predicted(run: Run, report: Mapping[str, Any]) -> Prediction:
    """Collective. From the report of a dry run at one k-point."""
    numbers = report["prediction"]
    memory = max(numbers["memory_bytes"] - peak_memory(), 0)
    found = Prediction(report["method"], numbers["npl"], numbers["seconds"], memory, 0.5)
    return run.comm.broadcast(found)


def _repeated(one: Prediction, times: int) -> Prediction:
    return replace(one, seconds=times * one.seconds)
