"""The paper's fixed sparsity: a pattern for the result, and a buffer pattern for the recursion."""

from typing import Any

import numpy as np

from ..engine.interface import Matrix, Rows
from ..engine.layout import by_owner
from ..hermitian import on_one_pattern
from .inputs import Inputs, Pattern, Share
from .space import Space


class Placed:
    """A pattern in an engine. It serves every step of a loop that keeps both. All is collective."""

    def __init__(self, space: Space, pattern: Pattern) -> None:
        self.pattern, self.rows = pattern, space.pattern_rows(pattern.share)
        #: The pattern in the columns of a result that this rank gets from the engine.
        self._places = pattern.share if space.run.comm.size == 1 else space.share(self.rows)
        self._routes = self._find_routes(space) if pattern.is_of_h else None

    def _find_routes(self, space: Space) -> tuple[dict[int, Any], dict[int, np.ndarray]]:
        """By rank: which of the caller's entries it has, and which of our values it wants."""
        comm, layout, places = space.run.comm, space.engine.layout, self._places
        rows, columns = self.pattern.given.coordinates()
        asked: dict[int, Any] = {0: slice(None)}
        if comm.size > 1:
            asked = dict(by_owner(layout.cuts, layout.position[:: space.copies][columns]))
        questions = comm.exchange({rank: [rows[at], columns[at]] for rank, at in asked.items()})
        numbers = np.arange(places.nnz, dtype=places.indptr.dtype)
        table = Share((numbers, places.indices, places.indptr), shape=places.shape)
        return asked, {
            rank: np.ravel(table[i, j]) if len(i) else numbers[:0]
            for rank, (i, j) in questions.items()
        }

    def share(self, space: Space, rows: Rows) -> Share:
        """Rows that were cut to the pattern, with exactly its entries, zeros among them."""
        return on_one_pattern([space.share(rows), self._places])[0]

    def as_given(self, space: Space, share: Share) -> Any:
        """From the ranks' shares, the entries that this rank passed, as it passed them."""
        assert self._routes
        (asked, wanted), given = self._routes, self.pattern.given
        answers = {rank: [share.data.take(at)] for rank, at in wanted.items()}
        values = np.empty(len(given.arrays[0]), share.dtype)
        for rank, (answer,) in space.run.comm.exchange(answers).items():
            values[asked[rank]] = answer
        return given.with_values(values)


class Patterns:
    """`fixed` says that the result has a pattern, and `masked` that the recursion has one."""

    def __init__(self, space: Space, inputs: Inputs) -> None:
        self.space, self._buffer = space, inputs.buffer_pattern
        self._patterns = inputs.pattern or []
        self.masked, self.fixed = self._buffer is not None, bool(self._patterns)
        self.are_of_h = any(each.is_of_h for each in self._patterns)
        self.placed: dict[Pattern, Placed] = {}

    def take_over(self, earlier: dict[Pattern, Placed]) -> dict[Pattern, Placed]:
        """Use what an earlier call has placed in the same engine. Returns what to hand on."""
        self.placed |= {each: earlier[each] for each in self._patterns if each in earlier}
        return self.placed

    def of(self, spin: int) -> Placed:
        if (pattern := self._patterns[spin]) not in self.placed:
            self.placed[pattern] = Placed(self.space, pattern)
        return self.placed[pattern]

    def mask(self, dtype: np.dtype) -> Matrix | None:
        """The buffer, the pattern and the diagonal together."""
        if self._buffer is None:
            return None
        engine, union = self.space.engine, self.space.pattern_rows(self._buffer)
        for spin in range(len(set(self._patterns))):
            union = union.plus(1, self.of(spin).rows)
        return engine.combine([(1, engine.load(union, 0, dtype))], 0, shift=1)

    @property
    def fill(self) -> float:
        """The fraction of entries inside the buffer."""
        assert self._buffer is not None
        return self.space.run.comm.sum(self._buffer.nnz) / self.space.n**2

    def share(self, rows: Rows, spin: int) -> Share:
        """This rank's columns of a result, which has been cut to the pattern if there is one."""
        return self.of(spin).share(self.space, rows) if self.fixed else self.space.share(rows)

    def deliver(self, shares: list[Share]) -> Any:
        """As `Space.deliver`, or else entry for entry as H was passed."""
        if not self.are_of_h:
            return self.space.deliver(shares)
        found = [self.of(spin).as_given(self.space, share) for spin, share in enumerate(shares)]
        return found[0] if len(found) == 1 else tuple(found)

    def warn_of(self, on_pattern: float, estimate: float, lost: str = "") -> None:
        """The errors are those of the written elements and of the whole matrix.

        `lost` is a sentence on what the missing elements mean for the command's other results.
        """
        run = self.space.run
        if not on_pattern <= run.tolerance:
            cause = f"With the fixed pattern the written elements are off by up to {on_pattern:.1e}"
            remedy = "Use a larger pattern, or none."
            run.warn(f"{cause}, above the tolerance {run.tolerance:g}. {remedy}")
        elif not (estimate <= run.tolerance or self.are_of_h):
            run.warn(
                f"The written elements are right to {on_pattern:.1e}, but the pattern leaves out "
                f"others of up to {estimate:.1e} of the largest. {lost}"
                "Use a larger pattern only if you need those."
            )
