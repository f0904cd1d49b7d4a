"""Sets of k-points, in fractions of the reciprocal lattice vectors: meshes and paths."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError
from .plain_text import printable

# The levels of more k-points than this take gigabytes even for the smallest cell.
MOST_POINTS = 2 * 10**7
# Farther from Gamma than this, rounding takes more than six digits from a phase.
FARTHEST_POINT = 1e6
THREE_FRACTIONS = "Give three fractional coordinates along the reciprocal vectors, such as 0.5 0 0."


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
        own = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        opposite = own[np.ix_(*(-np.arange(count) for count in shape))] if time_reversal else own
        kept = own <= opposite
        return cls(np.argwhere(kept) / shape, 1 + (own < opposite)[kept], shape)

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
        array = np.atleast_2d(fractions(points))
        if array.shape[1:] != (3,) or not array.size:
            raise InputError(
                "--kpath is neither a file, nor text, nor rows of three numbers, each a fraction "
                "of a reciprocal vector."
            )
        return cls(array, [""] * len(array), np.zeros(len(array), bool))

    def distances(self, lattice: np.ndarray | None) -> np.ndarray:
        """Along the path, in 2 pi over the unit of the lattice's rows; without it, fractional."""
        reciprocal = np.eye(3) if lattice is None else 2 * math.pi * np.linalg.pinv(lattice).T
        steps = np.diff(self.points, axis=0, prepend=self.points[:1]) @ reciprocal
        return np.cumsum(np.linalg.norm(steps, axis=1) * ~self.jumps)


def fractions(values: Any) -> np.ndarray:
    """As an array, which is empty unless all are numbers that a k-point can have."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)
    return array if (np.abs(array) <= FARTHEST_POINT).all() else np.empty(0)


def checked_point(kpoint: Any) -> np.ndarray:
    """Gamma for None."""
    point = np.zeros(3) if kpoint is None else fractions(kpoint)
    if point.shape != (3,):
        raise InputError(f"--kpoint is {kpoint!r}. {THREE_FRACTIONS}")
    return point


def point_text(point: np.ndarray) -> str:
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    counts = list(shape) if np.iterable(shape) else []
    if len(counts) != 3 or not all(isinstance(c, numbers.Integral) and int(c) > 0 for c in counts):
        raise InputError(f"--kmesh is {shape!r}. Give three whole numbers, from 1.")
    if (total := math.prod(map(int, counts))) > MOST_POINTS:
        raise InputError(
            f"--kmesh has {total:,} points, and the limit is {MOST_POINTS:,}. Give a coarser mesh."
        )
    return tuple(map(int, counts))
