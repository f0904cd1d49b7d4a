"""Numbering the basis so that strongly coupled functions share blocks, panels and ranks.

Inputs have no coordinates, so some are made up: random numbers, diffused along the strongest links,
become smooth functions of position. Panels are grown along those links and then rounded by k-means
in those coordinates, which is as good as knowing the atoms' positions. The cost is linear.

On several ranks the graph is first cut into compact parts, and each rank orders one of them.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ...parallel.communicator import Communicator
from ..layout import by_owner, even_cuts
from ..memory import aligned
from ..shapes import BLOCK, BLOCKS_PER_PANEL, BUNDLE, PANEL
from ..team import Team
from .bisection import neighbours_together
from .kernels.graph import (
    grow_groups,
    renumber_links,
    strongest_links,
    swap_to_nearer,
)
from .kernels.rows import multiply_rows
from .partition import RUNS_A_PART, Links, rough_places
from .rows import as_csr

#: The starts, links and weights of the vertices, as in CSR.
Graph: TypeAlias = tuple[np.ndarray, ...]

# Enough links to reach beyond a function's own panel.
_LINKS = 24
# The weight of a link in its own direction, which leads a panel out when it is walled in.
_ONWARD = 1e-3
# This many steps, each to 90% of the neighbours' mean, smooth over a few panels.
_DIFFUSION_STEPS, _DIFFUSION_RATE = 35, 0.9
# Later rounds of swaps gain under 1%.
_PANEL_ROUNDS, _BLOCK_ROUNDS = 7, 3
# This few neighbouring panels reach almost the same columns, so their order does not matter.
_SMALLEST_RUN = 8
# A part with fewer vertices is ordered within 20 ms, and would be mostly surface.
_SMALLEST_PART = 2048


def order_basis(
    comm: Communicator, team: Team, shares: Sequence[scipy.sparse.csc_array], unit: int
) -> np.ndarray:
    """The user's row for each row of the engine. Runs of `unit` rows stay together."""
    n, panel = shares[0].shape[0] // unit, PANEL // unit
    parts, graph = min(max(n // _SMALLEST_PART, 1), comm.size), _links(comm, team, shares, unit)
    vertices = np.arange(*even_cuts(n, comm.size)[comm.rank :][:2], dtype=np.int32)
    if comm.size > 1:
        vertices, graph = _own_part(comm, graph, vertices, parts, panel)
    starts = graph.targets.shape[1] * np.arange(len(vertices) + 1)
    links = starts, graph.targets.ravel(), graph.weights.ravel()
    order = vertices[_order(team, links, panel, BLOCK // unit, RUNS_A_PART if parts > 1 else 1)]
    return comm.concatenate((unit * order[:, None] + np.arange(unit, dtype=np.int32)).ravel())


def _links(
    comm: Communicator, team: Team, shares: Sequence[scipy.sparse.csc_array], unit: int
) -> Links:
    """The strongest links of every matrix, side by side."""
    n = shares[0].shape[0] // unit
    cuts = even_cuts(n, comm.size)
    shape = (cuts[comm.rank + 1] - cuts[comm.rank], len(shares), _LINKS)
    targets, weights = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    for k, share in enumerate(shares):
        found = _strongest(comm, team, share, unit)
        for vertices, *links in _sent(comm, cuts, *found):
            targets[vertices, k], weights[vertices, k] = links
    return Links(n, *(each.reshape(-1, len(shares) * _LINKS) for each in (targets, weights)))


def _strongest(
    comm: Communicator, team: Team, share: scipy.sparse.csc_array, unit: int
) -> tuple[np.ndarray, ...]:
    """The vertices whose columns this rank holds, their strongest links, and the weights."""
    csr = as_csr(share.indptr, share.indices, share.data)
    own = unit * np.flatnonzero((share.indptr[1:] > share.indptr[:-1])[::unit])
    links, weights = np.zeros((len(own), _LINKS), np.int32), np.zeros((len(own), _LINKS))
    runs = [slice(*run) for run in team.split(0, len(own))]
    team.map(lambda _, run: strongest_links(csr, own[run], links[run], weights[run]), runs)
    weights /= comm.max(weights.max(initial=0.0)) or 1
    # A root of the elements lets many weak links count against one strong one.
    return own // unit, links // unit, np.sqrt(np.sqrt(weights.astype(np.float32)))


def _sent(
    comm: Communicator, cuts: np.ndarray, places: np.ndarray, *rows: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Send each row to the owner of its place. Returns parcels of local places and their rows."""
    if comm.size == 1:
        return [(places, *rows)]
    outgoing = {
        rank: [places[at] - cuts[rank], *(each.take(at, axis=0) for each in rows)]
        for rank, at in by_owner(cuts, places)
    }
    return [tuple(parcel) for parcel in comm.exchange(outgoing).values()]


def _own_part(
    comm: Communicator, graph: Links, vertices: np.ndarray, parts: int, panel: int
) -> tuple[np.ndarray, Links]:
    """The vertices of this rank's part in their rough order, and the links between them."""
    n, places = graph.n, vertices
    if parts > 1:
        places = rough_places(comm, graph._replace(weights=graph.weights**2), parts)
    cuts = np.full(comm.size + 1, n, np.int32)
    cuts[:parts] = panel * even_cuts(n // panel, parts)[:-1]
    rows = vertices, comm.concatenate(places).take(graph.targets), graph.weights
    low, count = cuts[comm.rank], int(cuts[comm.rank + 1] - cuts[comm.rank])
    own = vertices, targets, weights = [np.empty((count, *r.shape[1:]), r.dtype) for r in rows]
    for at, *parcel in _sent(comm, cuts, places, *rows):
        for into, arrived in zip(own, parcel, strict=True):
            into[at] = arrived
    targets -= low
    inside = targets.view(np.uint32) < count
    return vertices, Links(count, targets * inside, weights * inside)


def _order(team: Team, graph: Graph, panel: int, block: int, runs: int) -> np.ndarray:
    """With several `runs`, the vertices come in a rough order, which is kept between the runs."""
    n = len(graph[0]) - 1
    grown = np.empty(n, np.int32)
    scratch = (*np.zeros((2, n)), *np.full((3, n), -1, np.int32))
    grow_groups(_pulls(graph), panel, np.zeros(n, bool), grown, scratch)
    if n < 2 * panel:
        return grown
    graph = _renumbered(graph, grown)  # Neighbours are then near each other in memory.
    points = _coordinates(team, graph)
    whole = n // panel * panel  # A last panel that is not full stays as it was grown.
    panels = np.arange(whole, dtype=np.int32).reshape(-1, panel)
    _round_off(graph, points, panels, len(panels), _PANEL_ROUNDS)
    rough = np.argsort(grown[panels].mean(axis=1)) if runs > 1 else np.arange(len(panels))
    blocks = panels[neighbours_together(_ties(graph, panels), rough, _SMALLEST_RUN, runs)]
    while blocks.shape[1] > block:
        blocks = _halved(points, blocks)
    _round_off(graph, points, blocks, BLOCKS_PER_PANEL, _BLOCK_ROUNDS)
    return np.concatenate((grown[blocks.ravel()], grown[whole:]))


def _pulls(graph: Graph) -> Graph:
    """A vertex is drawn to a group by the part of its own links that lead there.

    A tight function is among nobody's strongest links. Along those it would be left to the end,
    and share a panel with others from all over the system.
    """
    starts, links, weights = graph
    parts = scipy.sparse.csr_array((weights**2, links, starts), (len(starts) - 1,) * 2)
    parts.data /= np.repeat(parts.sum(axis=1) + 1e-35, np.diff(starts))
    pulls = parts.T.tocsr() + _ONWARD * parts
    return pulls.indptr.astype(np.int64), pulls.indices.astype(np.int32), pulls.data


def _renumbered(graph: Graph, order: np.ndarray) -> Graph:
    n, position = len(order), np.empty_like(order)
    position[order] = np.arange(n)
    starts, links, weights = out = (np.zeros(n + 1, np.int64), *map(np.empty_like, graph[1:]))
    renumber_links(graph, order, position, np.full(n, -1, np.int64), out)
    return starts, links[: starts[-1]], weights[: starts[-1]]


def _coordinates(team: Team, graph: Graph) -> np.ndarray:
    n, factors = len(graph[0]) - 1, (_DIFFUSION_RATE, 1 - _DIFFUSION_RATE, 0.0, 0.0)
    pair = [aligned(n, BUNDLE, np.float32) for _ in range(2)]
    np.random.default_rng(0).standard_normal(dtype=np.float32, out=pair[0])

    def step(_: int, rows: np.ndarray) -> None:
        multiply_rows(graph, pair[0], pair[0], pair[0], factors, pair[1], rows)

    runs = np.array_split(np.arange(n), team.size)
    for _ in range(_DIFFUSION_STEPS):
        team.map(step, runs)
        pair.reverse()
    return pair[0]


def _groups(n: int, members: np.ndarray) -> np.ndarray:
    """The group of each vertex, or -1."""
    group = np.full(n, -1, np.int32)
    group[members] = np.arange(len(members))[:, None]
    return group


def _round_off(
    graph: Graph, points: np.ndarray, members: np.ndarray, span: int, rounds: int
) -> None:
    group, centres = _groups(len(points), members), aligned(len(members), BUNDLE, points.dtype)
    scratch = np.empty(members.shape), np.empty(len(members), np.int64)
    for _ in range(rounds):
        swap_to_nearer(graph, points, centres, members, group, span, scratch)


def _halved(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Cut each group across its longest axis, which a few power iterations find."""
    spread = points[members] - points[members].mean(axis=1, keepdims=True)
    along = np.take_along_axis(spread, np.abs(spread).sum(1).argmax(1)[:, None, None], axis=2)
    for _ in range(6):
        along = spread @ (spread.mT @ along)
        along /= np.abs(along).max(axis=1, keepdims=True) + 1e-35
    members = np.take_along_axis(members, along[:, :, 0].argsort(axis=1), axis=1)
    return members.reshape(2 * len(members), -1)


def _ties(links: Graph, members: np.ndarray) -> scipy.sparse.csr_array:
    """How many links lead from each group to each other one."""
    count, group = len(members), _groups(len(links[0]) - 1, members)
    source, target = np.repeat(group, np.diff(links[0])), group.take(links[1])
    between = (source != target) & (source >= 0) & (target >= 0)
    pairs = (source[between], target[between])
    return scipy.sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
