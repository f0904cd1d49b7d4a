"""The engines. The code above chooses one by whether it screens, and never by its name."""

import functools
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..arguments import choice
from ..parallel.communicator import Communicator
from .dense.engine import DenseEngine
from .interface import Engine
from .team import Team


@dataclass(frozen=True)
class Setup:
    """What an engine is started with."""

    comm: Communicator
    team: Team
    n: int
    #: As in `Layout`.
    unit: int
    #: This rank's columns of the real inputs. Only an engine that orders the basis reads them.
    matrices: Iterable[scipy.sparse.csc_array]
    #: `timed(phase, label)` books a block of work in the report.
    timed: Callable[..., AbstractContextManager[object]]
    #: Given a function that orders the basis, it returns that order, or one that was saved.
    numbering: Callable[[Callable[[], np.ndarray]], np.ndarray]


def _start_dense(setup: Setup) -> Engine:
    return DenseEngine(setup.comm, setup.team, setup.n, setup.unit)


def _start_block(setup: Setup) -> Engine:
    comm, team, unit = setup.comm, setup.team, setup.unit
    with setup.timed("startup"):  # Loading numba takes longer than a small job.
        from .block.engine import BlockEngine
        from .block.ordering import order_basis

    with setup.timed("ordering", "Ordering the basis"):
        shares = list(setup.matrices)
        order = setup.numbering(functools.partial(order_basis, comm, team, shares, unit))
        entries = comm.sum(sum(np.diff(share.indptr) for share in shares))
    return BlockEngine(comm, team, order, unit, entries)


class Kind(NamedTuple):
    #: For reports, checkpoints and CHESS_ENGINE.
    name: str
    #: Collective.
    start: Callable[[Setup], Engine]


#: By whether the engine screens.
ENGINES = {True: Kind("block", _start_block), False: Kind("dense", _start_dense)}


def forced_screening() -> bool | None:
    """Whether the engine screens that CHESS_ENGINE names, for tests. None if that is not set."""
    if not (name := os.environ.get("CHESS_ENGINE")):
        return None
    screens = {kind.name: screens for screens, kind in ENGINES.items()}
    choice(name, tuple(screens), "The environment variable CHESS_ENGINE")
    return screens[name]
