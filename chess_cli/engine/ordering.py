"""Numbering the basis so that strongly coupled functions share blocks, panels and ranks.

Inputs have no coordinates, so some are made up: random numbers, diffused along the strongest links,
become smooth functions of position. Panels are grown along those links and then rounded by k-means
in those coordinates, which is as good as knowing the atoms' positions. The cost is linear, and no
rank needs another's entries.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ..parallel.communicator import Communicator
from .kernels.graph import (
    grow_groups,
    renumber_links,
    strongest_links,
    swap_to_nearer,
    sweep_outwards,
)
from .kernels.rows import multiply_rows
from .memory import aligned, zeros_like
from .shapes import BLOCK, BLOCKS_PER_PANEL, BUNDLE, PANEL
from .sparse_rows import as_csr, narrow
from .team import Team

Graph: TypeAlias = scipy.sparse.csr_array

# Enough links to reach beyond a function's own panel.
_LINKS = 24
# A root of the elements lets many weak links count against one strong one.
_WEIGHT_EXPONENT = 0.25
# This many steps, each to 90% of the neighbours' mean, smooth over a few panels.
_DIFFUSION_STEPS, _DIFFUSION_RATE = 35, 0.9
# Later rounds of swaps gain under 1%.
_PANEL_ROUNDS, _BLOCK_ROUNDS = 7, 3
# Ties between panels below this part of the strongest are ignored.
_WEAK_TIE = 0.15
# This few neighbouring panels reach almost the same columns, so their order does not matter.
_SMALLEST_PART = 8


def order_basis(
    comm: Communicator, team: Team, shares: Sequence[scipy.sparse.csc_array], unit: int
) -> np.ndarray:
    """The user's row for each row of the engine. Runs of `unit` rows stay together."""
    graphs = [_links(comm, team, share, unit) for share in shares]
    order = None
    if comm.rank == 0:
        links, weights = (np.hstack(each) for each in zip(*graphs, strict=True))
        n, width = links.shape
        graph = Graph(
            (weights.ravel(), links.ravel(), narrow(width * np.arange(n + 1))), shape=(n, n)
        )
        order = _order(team, graph, PANEL // unit, BLOCK // unit)
        order = (unit * order[:, None] + np.arange(unit)).ravel().astype(np.int32)
    return comm.broadcast(order)


def _links(
    comm: Communicator, team: Team, share: scipy.sparse.csc_array, unit: int
) -> tuple[np.ndarray, np.ndarray]:
    """On rank 0, each vertex's strongest links in one matrix, and their weights."""
    csr = as_csr(share.indptr, share.indices, share.data)
    own = unit * np.flatnonzero(np.diff(csr[0])[::unit])
    links, weights = np.zeros((len(own), _LINKS), np.int32), np.zeros((len(own), _LINKS))
    runs = [slice(*run) for run in team.split(0, len(own))]
    team.map(lambda _, run: strongest_links(csr, own[run], links[run], weights[run]), runs)
    weights /= comm.max(weights.max(initial=0.0)) or 1
    parcels = comm.exchange({0: [own // unit, links // unit, weights.astype(np.float32)]})
    n = share.shape[0] // unit if comm.rank == 0 else 0
    links, weights = np.zeros((n, _LINKS), np.int32), np.zeros((n, _LINKS))
    for vertices, their_links, their_weights in parcels.values():
        links[vertices], weights[vertices] = their_links, their_weights**_WEIGHT_EXPONENT
    return links, weights


def _order(team: Team, graph: Graph, panel: int, block: int) -> np.ndarray:
    n = graph.shape[0]
    grown = np.empty(n, np.int32)
    scratch = (*np.zeros((2, n)), *np.full((3, n), -1, np.int32))
    grow_groups(
        as_csr(graph.indptr, graph.indices, graph.data**2), panel, np.zeros(n, bool), grown, scratch
    )
    if n < 2 * panel:
        return grown
    graph = _renumbered(graph, grown)  # Neighbours are then near each other in memory.
    points = _coordinates(team, graph)
    whole = n // panel * panel  # A last panel that is not full stays as it was grown.
    panels = np.arange(whole, dtype=np.int32).reshape(-1, panel)
    _round_off(graph, points, panels, len(panels), _PANEL_ROUNDS)
    blocks = panels[_neighbours_together(graph, panels)]
    while blocks.shape[1] > block:
        blocks = _halved(points, blocks)
    _round_off(graph, points, blocks, BLOCKS_PER_PANEL, _BLOCK_ROUNDS)
    return np.concatenate((grown[blocks.ravel()], grown[whole:]))


def _renumbered(graph: Graph, order: np.ndarray) -> Graph:
    n, csr = len(order), as_csr(graph.indptr, graph.indices, graph.data)
    position = np.empty_like(order)
    position[order] = np.arange(n)
    indptr, links, weights = out = (np.zeros(n + 1, np.int64), *map(np.empty_like, csr[1:]))
    renumber_links(csr, order, position, np.full(n, -1, np.int64), out)
    return Graph((weights[: indptr[-1]], links[: indptr[-1]], narrow(indptr)), shape=(n, n))


def _coordinates(team: Team, graph: Graph) -> np.ndarray:
    n, means = graph.shape[0], as_csr(graph.indptr, graph.indices, graph.data)
    points = aligned(n, BUNDLE)
    points[:] = np.random.default_rng(0).standard_normal((n, BUNDLE))
    pair, factors = [points, zeros_like(points)], (_DIFFUSION_RATE, 1 - _DIFFUSION_RATE, 0.0, 0.0)

    def step(_: int, run: tuple[int, int]) -> None:
        multiply_rows(means, pair[0], pair[0], pair[0], factors, pair[1], *run)

    for _ in range(_DIFFUSION_STEPS):
        team.map(step, team.split(0, n))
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
    csr, group = as_csr(graph.indptr, graph.indices, graph.data), _groups(len(points), members)
    centres = aligned(len(members), BUNDLE)
    scratch = np.empty(members.shape), np.empty(len(members), np.int64)
    for _ in range(rounds):
        swap_to_nearer(csr, points, centres, members, group, span, scratch)


def _halved(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Cut each group across its longest axis, which a few power iterations find."""
    spread = points[members] - points[members].mean(axis=1, keepdims=True)
    along = np.take_along_axis(spread, np.abs(spread).sum(1).argmax(1)[:, None, None], axis=2)
    for _ in range(6):
        along = spread @ (spread.mT @ along)
        along /= np.abs(along).max(axis=1, keepdims=True) + 1e-300
    members = np.take_along_axis(members, along[:, :, 0].argsort(axis=1), axis=1)
    return members.reshape(2 * len(members), -1)


def _neighbours_together(links: Graph, members: np.ndarray) -> np.ndarray:
    """A sequence of the groups, by recursive bisection, in which any run of them is compact."""
    count, group = len(members), _groups(links.shape[0], members)
    source, target = np.repeat(group, np.diff(links.indptr)), group[links.indices]
    between = (source != target) & (source >= 0) & (target >= 0)
    pairs = (source[between], target[between])
    graph = Graph((np.ones(len(pairs[0])), pairs), shape=(count, count))
    graph = graph + graph.T
    # A group of leftovers is scattered, and its weak ties would be shortcuts across the system.
    strongest = graph.max(axis=1).toarray().ravel()
    graph.data[graph.data < _WEAK_TIE * strongest[graph.indices]] = 0
    graph.eliminate_zeros()
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
    unvisited = np.zeros(count, bool)

    def sweep(part: np.ndarray, start: int) -> np.ndarray:
        out = np.empty_like(part)
        unvisited[part] = True
        sweep_outwards(indptr, indices, part, int(start), unvisited, out)
        return out

    sequence = np.arange(count, dtype=np.int32)
    pending = [(0, count)]
    while pending:
        low, high = pending.pop()
        if high - low <= _SMALLEST_PART:
            continue
        part = sequence[low:high]
        one_end = sweep(part, part[0])[-1]
        swept = sweep(part, one_end)
        # A part runs away from the groups before it; the very first, towards those after it.
        others = sequence[:low] if low else sequence[high:][::-1]
        if len(others) and _ends_near(graph, swept, others) == bool(low):
            swept = sweep(part, swept[-1])
        sequence[low:high] = swept
        pending += [((low + high) // 2, high), (low, (low + high) // 2)]
    return sequence


def _ends_near(graph: Graph, swept: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether the last of the `earlier` groups lie nearer the end of the sweep than its start."""
    previous = earlier[-max(len(swept) // 4, 1) :]
    ends = graph.indptr
    neighbours = np.concatenate([graph.indices[ends[k] : ends[k + 1]] for k in previous])
    steps = np.flatnonzero(np.isin(swept, neighbours))
    return bool(len(steps) and steps.mean() > len(swept) / 2)
