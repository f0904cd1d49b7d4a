"""Sets of k-points, in fractions of the reciprocal lattice vectors: meshes and paths."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError
from .plain_text import printable

# The levels of more k-points than this take gigabytes even for the smallest cell.
MOST_POINTS = 10**8


@dataclass(frozen=True)
class Mesh:
    """K-points that sample the Brillouin zone."""

    points: np.ndarray
    #: How many points of the whole mesh each stands for: 2 where it stands for -k too.
    weights: np.ndarray
    #: The points along each axis; None for a single k-point.
    shape: tuple[int, ...] | None = None

    @classmethod
    def single(cls, kpoint: Any = None) -> "Mesh":
        return cls(checked_point(kpoint)[None], np.ones(1, int))

    @classmethod
    def gamma_centred(cls, shape: Any, time_reversal: bool) -> "Mesh":
        """With `time_reversal`, one point of each pair k and -k."""
        shape = _checked_shape(shape)
        steps = np.indices(shape).reshape(3, -1)
        own = np.arange(steps.shape[1])
        opposite = np.ravel_multi_index(tuple(-steps), shape, mode="wrap") if time_reversal else own
        kept = own <= opposite
        return cls(steps.T[kept] / shape, 1 + (own < opposite)[kept], shape)

    @property
    def size(self) -> int:
        """The points of the whole mesh."""
        return int(self.weights.sum())


@dataclass(frozen=True)
class KPath:
    """K-points in the order in which bands are drawn."""

    points: np.ndarray
    #: Empty where a point has none.
    labels: list[str]
    #: Whether the path jumps to each point, and does not walk there.
    jumps: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", [printable(label) for label in self.labels])

    @classmethod
    def through(cls, points: Any) -> "KPath":
        """Just these points."""
        try:
            array = np.array(points, float, ndmin=2)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.shape[1:] != (3,) or not array.size or not np.isfinite(array).all():
            raise InputError("--kpath is neither a file, nor text, nor rows of three numbers.")
        return cls(array, [""] * len(array), np.zeros(len(array), bool))

    def distances(self, lattice: np.ndarray | None) -> np.ndarray:
        """Along the path, in 2 pi over the unit of the lattice's rows; without it, fractional."""
        reciprocal = np.eye(3) if lattice is None else 2 * math.pi * np.linalg.pinv(lattice).T
        steps = np.diff(self.points, axis=0, prepend=self.points[:1]) @ reciprocal
        return np.cumsum(np.linalg.norm(steps, axis=1) * ~self.jumps)


def checked_point(kpoint: Any) -> np.ndarray:
    """Gamma for None."""
    try:
        point = np.zeros(3) if kpoint is None else np.array(kpoint, float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"--kpoint is {kpoint!r}. Give three fractional coordinates.")
    return point


def point_text(point: np.ndarray) -> str:
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    counts = list(shape) if np.iterable(shape) else []
    if len(counts) != 3 or not all(isinstance(c, numbers.Integral) and int(c) > 0 for c in counts):
        raise InputError(f"--kmesh is {shape!r}. Give three whole numbers, from 1.")
    if (total := math.prod(map(int, counts))) > MOST_POINTS:
        raise InputError(f"--kmesh has {total:,} points, and the limit is {MOST_POINTS:,}.")
    return tuple(map(int, counts))
