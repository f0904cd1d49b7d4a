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
    #: How far the mesh is moved from Gamma along each axis, in steps.
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: Whether time reversal makes each k stand for -k too.
    is_paired: bool = False

    @classmethod
    def single(cls, kpoint: Any = None) -> "Mesh":
        return cls(checked_point(kpoint)[None], np.ones(1, int))

    @classmethod
    def regular(cls, shape: Any, shift: Any, time_reversal: bool) -> "Mesh":
        """The points k = (i + shift) / shape (Monkhorst and Pack, Phys. Rev. B 13, 5188 (1976)).

        The opposite of point i is point -i - 2 shift, so the mesh holds both only if 2 shift is
        whole. Then, with `time_reversal`, one of each pair is kept.
        """
        shape, shift = _checked_shape(shape), _checked_shift(shift)
        offset = shift - np.floor(shift)
        is_paired = time_reversal and bool(np.isin(offset, (0, 0.5)).all())
        own = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        mirrored = (-np.arange(count) - int(2 * s) for count, s in zip(shape, offset, strict=True))
        opposite = own[np.ix_(*mirrored)] if is_paired else own
        kept = own <= opposite
        points, weights = (np.argwhere(kept) + offset) / shape, 1 + (own < opposite)[kept]
        return cls(points, weights, shape, tuple(shift.tolist()), is_paired)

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


def _checked_shift(shift: Any) -> np.ndarray:
    steps = np.zeros(3) if shift is None else fractions(shift)
    if steps.shape != (3,):
        raise InputError(
            f"--kshift is {shift!r}. Give three parts of a step of the mesh, such as 0.5 0.5 0."
        )
    return steps


def _checked_shape(shape: Any) -> tuple[int, ...]:
    counts = list(shape) if np.iterable(shape) else []
    if len(counts) != 3 or not all(isinstance(c, numbers.Integral) and int(c) > 0 for c in counts):
        raise InputError(f"--kmesh is {shape!r}. Give three whole numbers, from 1.")
    if (total := math.prod(map(int, counts))) > MOST_POINTS:
        raise InputError(
            f"--kmesh has {total:,} points, and the limit is {MOST_POINTS:,}. Give a coarser mesh."
        )
    return tuple(map(int, counts))
