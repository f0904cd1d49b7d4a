"""Numbering the basis so that strongly coupled functions share blocks, panels and ranks.

Only the graph of the matrices is used, and of that only the strongest links of each function, so
the cost is linear and no rank needs another's entries.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..parallel.communicator import Communicator
from .kernels.graph import grow_groups, improve_groups, strongest_links, sweep_outwards
from .shapes import BLOCK, PANEL
from .sparse_rows import as_csr
from .team import Team

# Enough links to reach beyond a function's own panel.
LINKS = 24
# A root of the elements weighs many weak links against one strong one.
WEIGHT_EXPONENT = 0.5
# Rounds of swaps; later ones find almost none.
IMPROVEMENTS = 3
# This few neighbouring panels reach almost the same columns, so their order does not matter.
SMALLEST_PART = 8


def order_basis(
    comm: Communicator, team: Team, shares: Sequence[scipy.sparse.csc_array], unit: int
) -> np.ndarray:
    """The user's row for each row of the engine. Runs of `unit` rows stay together."""
    graphs = [_links(comm, team, share, unit) for share in shares]
    order = None
    if comm.rank == 0:
        links, weights = (np.hstack(each) for each in zip(*graphs, strict=True))
        size = PANEL // unit
        panels = _groups(links, weights, size, np.zeros(len(links), np.int32))
        panels = _neighbours_together(links, weights, panels, size)[panels]
        blocks = _groups(links, weights, BLOCK // unit, panels)
        order = np.argsort(blocks, kind="stable")
        order = (unit * order[:, None] + np.arange(unit)).ravel().astype(np.int32)
    return comm.broadcast(order)


def _links(
    comm: Communicator, team: Team, share: scipy.sparse.csc_array, unit: int
) -> tuple[np.ndarray, np.ndarray]:
    """On rank 0, each vertex's strongest links in one matrix, and their weights."""
    n = share.shape[0]
    csr = as_csr(share.indptr, share.indices, share.data)
    own = unit * np.flatnonzero(np.diff(csr[0])[::unit])
    links, weights = np.zeros((len(own), LINKS), np.int32), np.zeros((len(own), LINKS))
    runs = [slice(*run) for run in team.split(0, len(own))]
    team.map(lambda _, run: strongest_links(csr, own[run], links[run], weights[run]), runs)
    weights /= comm.max(weights.max(initial=0.0)) or 1
    parcels = comm.exchange({0: [own // unit, links // unit, weights.astype(np.float32)]})
    size = n // unit if comm.rank == 0 else 0
    links, weights = np.zeros((size, LINKS), np.int32), np.zeros((size, LINKS), np.float32)
    for vertices, their_links, their_weights in parcels.values():
        links[vertices], weights[vertices] = their_links, their_weights**WEIGHT_EXPONENT
    weights[links == np.arange(size)[:, None]] = 0
    return links, weights


def _groups(links: np.ndarray, weights: np.ndarray, size: int, within: np.ndarray) -> np.ndarray:
    """A group number for each vertex. Groups have `size` vertices, but for the last."""
    n = len(links)
    order = np.empty(n, np.int32)
    pool = np.argsort(within, kind="stable").astype(np.int32)
    scratch = (*np.zeros((2, n), np.float32), *np.empty((2, n), np.int32), pool)
    grow_groups(links, weights, size, within, np.zeros(n, bool), order, scratch)
    group = np.empty(n, np.int32)
    group[order] = np.arange(n) // size
    members = np.pad(order, (0, -n % size), constant_values=-1).reshape(-1, size)
    for _ in range(IMPROVEMENTS):
        improve_groups(links, weights, members, group, within, np.zeros(len(members), np.float32))
    return group


def _neighbours_together(
    links: np.ndarray, weights: np.ndarray, group: np.ndarray, size: int
) -> np.ndarray:
    """New numbers for the groups, by recursive bisection, so that any run of them is compact."""
    count = int(group.max()) + 1
    source, slot = np.nonzero((weights > 0) & (group[links] != group[:, None]))
    pairs = (group[source], group[links[source, slot]])
    graph = scipy.sparse.csr_array((np.ones(len(source), bool), pairs), shape=(count, count))
    graph = graph + graph.T
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
    unvisited = np.zeros(count, bool)

    def sweep(part: np.ndarray, start: int) -> np.ndarray:
        out = np.empty_like(part)
        unvisited[part] = True
        sweep_outwards(indptr, indices, part, int(start), unvisited, out)
        return out

    full = len(group) // size  # A group that is not full has to stay last.
    sequence = np.arange(count, dtype=np.int32)
    pending = [(0, full)]
    while pending:
        low, high = pending.pop()
        if high - low <= SMALLEST_PART:
            continue
        part = sequence[low:high]
        one_end = sweep(part, part[0])[-1]
        swept = sweep(part, one_end)
        if low and _ends_near(graph, swept, sequence[:low]):
            swept = sweep(part, swept[-1])
        sequence[low:high] = swept
        pending += [((low + high) // 2, high), (low, (low + high) // 2)]
    return np.argsort(sequence).astype(np.int32)


def _ends_near(graph: scipy.sparse.csr_array, swept: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether the groups numbered last lie nearer the end of the sweep than its start."""
    previous = earlier[-max(len(swept) // 4, 1) :]
    ends = graph.indptr
    neighbours = np.concatenate([graph.indices[ends[k] : ends[k + 1]] for k in previous])
    steps = np.flatnonzero(np.isin(swept, neighbours))
    return bool(len(steps) and steps.mean() > len(swept) / 2)
