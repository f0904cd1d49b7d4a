"""Kernels that order a basis from the graph of its matrices."""

from typing import Any

import numpy as np

from ...jit import kernel, subroutine
from ...shapes import BUNDLE
from .vector import squared_distance

# A search through this many vertices has left the neighbourhood, and the cost must stay linear.
_FURTHEST = 2048


@kernel
def strongest_links(rows: Any, own: Any, links: Any, weights: Any) -> None:
    """Fill row k of `links` and `weights` with the largest off-diagonal entries of row `own[k]`.

    The rows of `weights` start as zeros and are kept as heaps, with the smallest first.
    """
    indptr, indices, data = rows
    width = links.shape[1]
    for k in range(len(own)):
        for entry in range(indptr[own[k]], indptr[own[k] + 1]):
            weight = abs(data[entry])
            if weight <= weights[k, 0] or indices[entry] == own[k]:
                continue
            at = 0
            while 2 * at + 1 < width:
                child = 2 * at + 1
                child += child + 1 < width and weights[k, child + 1] < weights[k, child]
                if weights[k, child] >= weight:
                    break
                weights[k, at], links[k, at] = weights[k, child], links[k, child]
                at = child
            weights[k, at], links[k, at] = weight, indices[entry]


@kernel
def choose_partners(own: Any, links: Any, weights: Any, sizes: Any, chosen: Any) -> None:
    """chosen[k] = the vertex with the strongest link for its size, if vertex `own[k]` has links.

    A factor from 1 to 2, random but the same from both ends, breaks the ties of a lattice.
    """
    for k in range(len(own)):
        best = 0.0
        for slot in range(links.shape[1]):
            v = links[k, slot]
            if 2 * weights[k, slot] > best and v != own[k]:
                bits = np.uint64(min(v, own[k])) << np.uint64(32) | np.uint64(max(v, own[k]))
                for _ in range(2):
                    bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
                score = weights[k, slot] * (1 + bits / 2.0**64) / sizes[v]
                if score > best:
                    best, chosen[k] = score, v


@subroutine
def _nearest_free(graph: Any, start: int, taken: Any, queue: Any, visited: Any) -> int:
    """By a search breadth first, or -1. `visited` has the start of the last search to come by."""
    indptr, links, weights = graph
    queue[0], visited[start] = start, start
    head, tail = 0, 1
    while head < min(tail, _FURTHEST):
        for k in range(indptr[queue[head]], indptr[queue[head] + 1]):
            v = links[k]
            if weights[k] > 0 and visited[v] != start:
                if not taken[v]:
                    return v
                queue[tail], visited[v] = v, start
                tail += 1
        head += 1
    return -1


@kernel
def grow_groups(graph: Any, size: int, taken: Any, order: Any, scratch: Any) -> None:
    """List in `order` groups of `size` vertices, each grown along the heaviest links."""
    indptr, links, weights = graph
    pull, border, candidates, queue, visited = scratch
    count = head = tail = cursor = 0
    for placed in range(len(order)):
        if placed % size == 0:
            for k in range(count):
                pull[candidates[k]] = 0
            count = 0
        while taken[cursor]:
            cursor += 1
        best, best_score = -1, 0.0
        for k in range(count):
            v = np.uint32(candidates[k])
            # Favouring vertices next to finished groups leaves fewer holes between groups.
            score = pull[v] * (1 + border[v])
            if score > best_score:
                best, best_score = candidates[k], score
        if best < 0 and placed % size:  # Walled in: go on at the nearest vertex that is free.
            count = 0
            best = _nearest_free(graph, order[placed - 1], taken, candidates, visited)
        while best < 0 and head < tail:
            if not taken[queue[head]]:
                best = queue[head]
            head += 1
        if best < 0:
            best = cursor
        taken[best], pull[best], order[placed] = True, 0, best
        for k in range(indptr[best], indptr[best + 1]):
            v = np.uint32(links[k])
            if weights[k] > 0 and not taken[v]:
                if pull[v] == 0:
                    candidates[count] = v
                    count += 1
                if border[v] == 0:
                    queue[tail] = v
                    tail += 1
                pull[v] += weights[k]
                border[v] += weights[k]


@kernel
def renumber_links(graph: Any, order: Any, position: Any, seen: Any, out: Any) -> None:
    """Row k of `out` is row `order[k]`, with each link once and weights that add up to 1.

    `seen` has a -1 for every vertex.
    """
    indptr, links, weights = graph
    starts, out_links, out_weights = out
    at = 0
    for row in range(len(order)):
        total = 0.0
        for k in range(np.uint64(indptr[order[row]]), np.uint64(indptr[order[row] + 1])):
            if weights[k] > 0:
                v = np.uint32(position[np.uint32(links[k])])
                if seen[v] < starts[row]:
                    seen[v], out_links[at], out_weights[at] = at, v, 0
                    at += 1
                out_weights[np.uint64(seen[v])] += weights[k]
                total += weights[k]
        for k in range(starts[row], at):
            out_weights[k] *= 1 / total
        starts[row + 1] = at


@kernel
def swap_to_nearer(
    graph: Any, points: Any, centres: Any, members: Any, group: Any, span: int, scratch: Any
) -> None:
    """One round of k-means that keeps the groups' sizes: a vertex swaps with one of the nearest
    group that it is linked to, if both together come nearer their centres.

    `members` has a row a group. Swaps stay within runs of `span` groups.
    """
    indptr, links, _ = graph
    # Each member's squared distance from its centre, and the last vertex to look at each group.
    distances, seen = scratch
    row, size = points.strides[0], members.shape[1]
    first_point, first_centre = np.int64(points.ctypes.data), np.int64(centres.ctypes.data)
    for home in range(len(members)):
        centres[home], seen[home] = 0, -1
        for slot in range(size):
            for axis in range(BUNDLE):
                centres[home, axis] += points[members[home, slot], axis] * (1 / size)
        for slot in range(size):
            pair = first_point + members[home, slot] * row, first_centre + home * row
            distances[home, slot] = squared_distance(points, pair)
    for u in range(len(group)):
        home, point = group[u], first_point + u * row
        if home < 0:
            continue
        low, seen[home] = home // span * span, u
        target, least = -1, np.inf
        for k in range(indptr[u], indptr[u + 1]):
            other = group[np.uint32(links[k])]
            if low <= other < low + span and seen[np.uint32(other)] != u:
                seen[np.uint32(other)] = u
                distance = squared_distance(points, (point, first_centre + other * row))
                if distance < least:
                    target, least = other, distance
        if target < 0:
            continue
        here = first_centre + home * row
        best, best_gain = -1, least - squared_distance(points, (point, here))
        for slot in range(size):
            point = first_point + members[target, slot] * row
            gain = distances[target, slot] - squared_distance(points, (point, here))
            if gain > best_gain:
                best, best_gain = slot, gain
        if best >= 0:
            v = members[target, best]
            for slot in range(size):
                if members[home, slot] == u:
                    members[home, slot] = v
                    distances[home, slot] = distances[target, best] - best_gain
            members[target, best], distances[target, best] = u, least
            group[u], group[v] = target, home


@kernel
def sweep_outwards(indptr: Any, indices: Any, part: Any, start: int, state: Any, out: Any) -> None:
    """List the vertices of `part` breadth first from `start`. Their `state` goes from 1 to 0."""
    head = tail = 0
    for k in range(-1, len(part)):
        seed = start if k < 0 else part[k]
        if state[seed]:
            state[seed] = 0
            out[tail] = seed
            tail += 1
        while head < tail:
            for entry in range(indptr[out[head]], indptr[out[head] + 1]):
                if state[indices[entry]]:
                    state[indices[entry]] = 0
                    out[tail] = indices[entry]
                    tail += 1
            head += 1
