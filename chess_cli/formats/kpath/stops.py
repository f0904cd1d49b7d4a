"""The points that a k-path's text lists, and the path that joins them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chess_cli.errors import InputError
from chess_cli.kpoints import FARTHEST_POINT, THREE_FRACTIONS, KPath, point_text

#: On a leg whose file does not say. Enough for smooth curves in a plot.
DEFAULT_POINTS = 31
#: Ends of legs that are typed to six digits and to ten are the same point.
SAME_POINT = 1e-5
# Far more points than any plot shows.
_MOST_POINTS = 10**6


@dataclass(frozen=True)
class Stop:
    point: tuple[float, ...]
    label: str = ""
    #: The points of the leg that ends here, with both its ends, if the text says.
    count: int | None = None
    #: Whether no leg ends here.
    starts: bool = False


def path_through(stops: list[Stop], points: int | None, name: str) -> KPath:
    """Legs that come with a count keep both their ends, as in DeepH and VASP. Others share them."""
    for stop in stops:
        if max(map(abs, stop.point)) > FARTHEST_POINT:
            point = point_text(np.array(stop.point))
            raise InputError(f"{name} has the k-point {point}. {THREE_FRACTIONS}")
    default = DEFAULT_POINTS if all(stop.label for stop in stops) else 2
    counts = [1 if stop.starts else points or stop.count or default for stop in stops]
    if sum(counts) > _MOST_POINTS:
        raise InputError(
            f"{name} asks for {sum(counts):,} k-points. The limit is {_MOST_POINTS:,}."
        )
    repeats = any(stop.count for stop in stops)
    walked: list[Any] = []
    labels: list[str] = []
    jumps: list[bool] = []
    for before, stop, count in zip([stops[0], *stops], stops, counts, strict=False):
        stays = bool(walked) and math.dist(before.point, stop.point) < SAME_POINT
        if stays and stop.label and stop.label == before.label and not repeats:
            continue
        new = [stop.point] if stop.starts else np.linspace(before.point, stop.point, count)[1:]
        if len(new):
            jumps += [stop.starts and bool(walked) and not stays] + [False] * (len(new) - 1)
            labels += [""] * (len(new) - 1) + [stop.label]
            walked += list(new)
    return KPath(np.array(walked), labels, np.array(jumps))
