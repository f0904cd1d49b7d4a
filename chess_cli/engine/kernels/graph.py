"""Kernels that order a basis from the graph of its matrices."""

from typing import Any

import numpy as np

from ..jit import kernel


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
def grow_groups(
    links: Any, weights: Any, size: int, within: Any, taken: Any, order: Any, scratch: Any
) -> None:
    """List in `order` groups of `size` vertices, each grown by its strongest links.

    A group stays inside one value of `within`, and those are used up in turn. `order` starts as the
    vertices sorted by `within`.
    """
    pull, border, candidates, queue, pool = scratch
    count = head = tail = cursor = 0
    for placed in range(len(pool)):
        if placed % size == 0:
            for k in range(count):
                pull[candidates[k]] = 0
            count = 0
        while taken[pool[cursor]]:
            cursor += 1
        best, best_score = -1, 0.0
        for k in range(count):
            v = candidates[k]
            # Favouring vertices next to finished groups leaves fewer holes between groups.
            score = pull[v] * (1 + border[v])
            if not taken[v] and score > best_score:
                best, best_score = v, score
        while best < 0 and head < tail:
            if not taken[queue[head]]:
                best = queue[head]
            head += 1
        if best < 0:
            best = pool[cursor]
        taken[best] = True
        order[placed] = best
        for k in range(links.shape[1]):
            v = links[best, k]
            if weights[best, k] > 0 and not taken[v] and within[v] == within[best]:
                if pull[v] == 0:
                    candidates[count] = v
                    count += 1
                if border[v] == 0:
                    queue[tail] = v
                    tail += 1
                pull[v] += weights[best, k]
                border[v] += weights[best, k]


@kernel
def improve_groups(
    links: Any, weights: Any, members: Any, group: Any, within: Any, bond: Any
) -> int:
    """Swap vertices between groups wherever that puts more weight inside them. Returns how often.

    `members` has a row a group, with -1 for none. `bond` is zeroed scratch, one number a group.
    """
    swaps = 0
    for u in range(len(group)):
        home = target = group[u]
        for k in range(links.shape[1]):
            if within[links[u, k]] == within[u]:
                bond[group[links[u, k]]] += weights[u, k]
        for k in range(links.shape[1]):
            other = group[links[u, k]]
            if other != home and bond[other] > (0 if target == home else bond[target]):
                target = other
        leaving = bond[target] - bond[home]
        for k in range(links.shape[1]):
            bond[group[links[u, k]]] = 0
        if target == home or leaving <= 0:
            continue
        best, best_gain = -1, 1e-6
        for slot in range(members.shape[1]):
            v = members[target, slot]
            if v < 0:
                continue
            gain = leaving
            for k in range(links.shape[1]):
                other = group[links[v, k]]
                side = np.int64(other == home) - np.int64(other == target)
                gain += weights[v, k] * (side - 2 * np.int64(links[v, k] == u))
            if gain > best_gain:
                best, best_gain = slot, gain
        if best >= 0:
            v = members[target, best]
            for slot in range(members.shape[1]):
                if members[home, slot] == u:
                    members[home, slot] = v
            members[target, best] = u
            group[u], group[v] = target, home
            swaps += 1
    return swaps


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
