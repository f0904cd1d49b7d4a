"""Sharing k-points out over the ranks, and calling the solver of one matrix at each."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .arguments import positive
from .errors import InputError, OverlapError, ToleranceError
from .kpoints import Mesh
from .linalg.overlap_faults import refusal
from .parallel.communicator import own_range
from .problem.crystal import Crystal
from .runtime.run import Run

Result = TypeVar("Result")

#: A sparse solver takes this long for its bounds and its check, however small the matrix.
CALL_SECONDS = 0.15


def works_together(run: Run, crystal: Crystal, points: np.ndarray) -> bool:
    """Whether all ranks take each point in turn, since there are too few to share out."""
    return crystal.in_shares or len(points) < max(run.comm.size, 2)


def turns(run: Run, crystal: Crystal, points: np.ndarray) -> int:
    """How many of the points a rank takes part in."""
    together = works_together(run, crystal, points)
    return len(points) if together else math.ceil(len(points) / run.comm.size)


def check_overlap_threshold(run: Run, threshold: float | None) -> None:
    if threshold is not None:
        positive(threshold, "--overlap-threshold")
        if not (run.options.is_auto or run.options.diagonalises):
            asked = run.options.method
            raise InputError(f"--overlap-threshold diagonalises. Leave out --method {asked}.")
        run.note("Diagonalising, since --overlap-threshold needs the eigenvectors of S.")


def at_each(
    run: Run, label: str, count: int, work: Callable[[int], Result], together: bool = False
) -> list[Result]:
    """Collective. `work(k)` for every k, on every rank. The results have to be small."""
    if count == 1 and together:
        return [work(0)]
    own, results = range(count) if together else own_range(count, run.comm), []
    with run.comm.together():
        for done, k in enumerate(own):
            run.progress(label, done / len(own))
            results.append(work(k))
    run.progress(label, 1)
    return results if together else [each for part in run.comm.allgather(results) for each in part]


class PartRun(Run):
    """Another solver's run within a job. Its time counts for the whole, and it keeps quiet."""

    def __init__(self, whole: Run, command: str, **changes: Any) -> None:
        settings: dict[str, Any] = {"comm": whole.comm, "threads": whole.threads}
        super().__init__(command, replace(whole.options, **settings | changes), whole.tolerance)
        self._whole = whole

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        """What one k-point's gap or filling looks like says nothing of the crystal's."""

    def timed(self, name: str, label: str | None = None) -> Any:
        return self._whole.timed(name, label if self.options.progress else None)


class PointRun(PartRun):
    """A solver's run at one k-point. It shows progress and notes only if the job has one k."""

    def __init__(
        self, whole: Run, crystal: Crystal, points: np.ndarray, k: int, command: str, **changes: Any
    ) -> None:
        options, alone = whole.options, len(points) == 1
        folder = options.checkpoint and os.path.join(options.checkpoint, f"k-point-{k + 1}")
        settings = {
            "comm": whole.comm if works_together(whole, crystal, points) else None,
            "distributed": crystal.in_shares,
            "checkpoint": options.checkpoint if alone else folder,
            "progress": options.progress if alone else None,
            "verify": False,
        }
        super().__init__(whole, command, **settings | changes)
        self._crystal, self._point, self._alone = crystal, points[k], alone

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if isinstance(error, OverlapError):
            raise refusal(self, self._crystal, self._point, error) from None
        if isinstance(error, ToleranceError):  # Its result is not one of the whole run.
            place = self._crystal.place(self._point)
            raise ToleranceError(f"{error}{place and f' This was{place}.'}") from None

    def note(self, text: str) -> None:
        if self._alone and self.command == self._whole.command and not self.options.dry_run:
            self._whole.note(text)


@contextmanager
def blaming(run: Run, crystal: Crystal, point: np.ndarray) -> Iterator[None]:
    """If S fails inside the block, name the k-point and count the directions at fault."""
    try:
        yield
    except OverlapError as error:
        raise refusal(run, crystal, point, error) from None


def hardest(crystal: Crystal, points: np.ndarray) -> int:
    """The point to predict from: a complex one, if there is any."""
    return int(np.argmax((2 * points % 1).any(axis=1))) if crystal.periodic else 0


def merged(reports: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What the reports of several k-points say together of the method."""
    lead = max(reports, key=lambda report: report["npl"] or 0)
    facts = {
        key: lead[key] for key in ("npl", "engine", "precision", "stages", "overlap") if key in lead
    }
    bounds = np.array([report["bounds"] for report in reports])
    polynomial = max(report["errors"]["polynomial"] or 0.0 for report in reports)
    return facts | {
        "bounds": [bounds.min(), bounds.max()],
        "errors": {"polynomial": polynomial},
    }


def sampling(crystal: Crystal, mesh: Mesh) -> dict[str, Any]:
    """What the report says of the k-points."""
    if not crystal.periodic:
        return {}
    if mesh.shape is None:
        return {"kpoint": mesh.points[0]}
    return {
        "kmesh": mesh.shape,
        "kshift": mesh.shift,
        "kpoints_solved": len(mesh.points),
        "time_reversal": mesh.is_paired,
    }
