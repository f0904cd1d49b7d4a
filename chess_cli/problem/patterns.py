"""The paper's fixed sparsity: a pattern for the result, and a buffer pattern for the recursion."""

import numpy as np

from ..engine.interface import Matrix, Rows
from .inputs import Inputs, Share
from .space import Space


class Patterns:
    """`fixed` says that the result has a pattern, and `masked` that the recursion has one.

    With only a buffer pattern, that is the result's pattern too.
    """

    def __init__(self, space: Space, inputs: Inputs) -> None:
        self.space, self._buffer = space, inputs.buffer_pattern
        self._pattern = self._buffer if inputs.pattern is None else inputs.pattern
        self.masked, self.fixed = self._buffer is not None, self._pattern is not None

    def mask(self, dtype: np.dtype) -> Matrix | None:
        """The buffer, the pattern and the diagonal together."""
        if self._buffer is None or self._pattern is None:
            return None
        space, engine = self.space, self.space.engine
        union = space.pattern_rows(self._buffer).plus(1, space.pattern_rows(self._pattern))
        return engine.combine([(1, engine.load(union, 0, dtype))], 0, shift=1)

    @property
    def fill(self) -> float:
        """The fraction of entries inside the buffer."""
        assert self._buffer is not None
        return self.space.run.comm.sum(self._buffer.nnz) / self.space.n**2

    def split(self, rows: Rows) -> tuple[Rows, Rows]:
        """The parts inside and outside the pattern."""
        whole = self.space.share(rows)
        inside = self.impose(whole)
        return self.space.rows(inside), self.space.rows(whole - inside)

    def impose(self, share: Share) -> Share:
        """A result with exactly the pattern's entries, zeros among them."""
        if self._pattern is None:
            return share
        places = self.space.share(self.space.pattern_rows(self._pattern))
        columns = np.repeat(np.arange(self.space.n), np.diff(places.indptr))
        values = np.ravel(share[places.indices, columns]) if places.nnz else share.data[:0]
        return Share((values, places.indices, places.indptr), shape=places.shape)

    def warn_of(self, on_pattern: float, estimate: float, lost: str = "") -> None:
        """The errors are those of the written elements and of the whole matrix.

        `lost` is a sentence on what the missing elements mean for the command's other results.
        """
        run = self.space.run
        if not on_pattern <= run.tolerance:
            cause = f"With the fixed pattern the written elements are off by up to {on_pattern:.1e}"
            remedy = "Use a larger pattern, or none."
            run.warn(f"{cause}, above the tolerance {run.tolerance:g}. {remedy}")
        elif not estimate <= run.tolerance:
            run.warn(
                f"The written elements are right to {on_pattern:.1e}, but the pattern leaves out "
                f"others of up to {estimate:.1e} of the largest. {lost}"
                "Use a larger pattern only if you need those."
            )
