"""Eigenvectors on their way back to the user."""

import numpy as np

from .channel import Channel


def finished(channel: Channel, vectors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """This rank's rows of S-orthonormal vectors in the user's basis, and their residuals.

    Vectors of different windows are orthogonal only as far as they have converged, so all are
    projected together once more.
    """
    pencil, layout = channel.pencil, channel.layout
    if not vectors:
        return channel.numbers(np.empty((len(layout.rows), 0))), np.empty(0)
    _, block, residuals = channel.ritz(np.column_stack(vectors))
    if pencil.scale is not None:
        block *= pencil.scale[layout.own, None]
    numbers = channel.numbers(block)
    return numbers / _phases(channel, numbers), channel.user_norms(residuals)


def _phases(channel: Channel, vectors: np.ndarray) -> np.ndarray:
    """Those of each vector's largest element, which is made positive."""

    def largest(rows: np.ndarray) -> np.ndarray:
        return np.take_along_axis(rows, np.abs(rows).argmax(axis=0)[None], axis=0)

    mine = largest(vectors) if len(vectors) else vectors
    (peaks,) = largest(np.concatenate(channel.run.comm.allgather(mine)))
    return np.asarray(peaks / np.abs(peaks))


def delivered(channel: Channel, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors with their rows in the user's order, and the numbers of those rows."""
    layout = channel.layout
    rows = layout.order[layout.own][:: layout.unit] // layout.unit
    if not channel.run.options.distributed:
        rows, vectors = layout.whole(rows), layout.whole(vectors)
    order = np.argsort(rows)
    return vectors[order], rows[order]
