"""The threads of one rank."""

import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")


class Team:
    """Threads that take items from a queue. The caller is member 0, and the only one to use MPI."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pools: dict[int, ThreadPoolExecutor] = {}

    @property
    def _pool(self) -> ThreadPoolExecutor:
        """One for each process: a forked child inherits its parent's pool, but not the threads."""
        if (process := os.getpid()) not in self._pools:
            workers = max(self.size - 1, 1)
            self._pools[process] = ThreadPoolExecutor(workers, thread_name_prefix="chess")
        return self._pools[process]

    def map(
        self,
        work: Callable[[int, Item], Any],
        items: Sequence[Item],
        between: Callable[[list[Any], int], Any] | None = None,
    ) -> list[Any]:
        """`work(member, item)` for every item, in order.

        After each of its own items the caller runs `between(results so far, items begun)`.
        """
        if between is None and min(self.size, len(items)) <= 1:
            return [work(0, item) for item in items]
        results: list[Any] = [None] * len(items)
        tickets = itertools.count()
        failed = False

        def serve(member: int) -> None:
            nonlocal failed
            try:
                while not failed and (number := next(tickets)) < len(items):
                    results[number] = work(member, items[number])
                    if between and member == 0:
                        between(results, number + 1)
            except BaseException:
                failed = True
                raise

        others = [self._pool.submit(serve, m) for m in range(1, min(self.size, len(items)))]
        try:
            serve(0)
        finally:
            wait(others)
        for other in others:
            other.result()
        return results

    def split(self, start: int, stop: int) -> list[tuple[int, int]]:
        """`start:stop` in one run a thread."""
        ends = [start + (stop - start) * k // self.size for k in range(self.size + 1)]
        return list(itertools.pairwise(ends))

    def shrinking_shares(self) -> np.ndarray:
        """Where to cut the range from 0 to 1, so that a thread that starts late still finishes in
        time: three runs a thread, each shorter than the one before."""
        lengths = np.repeat([0.7, 0.2, 0.1], self.size) if self.size > 1 else np.ones(1)
        return np.cumsum(lengths)[:-1] / self.size
