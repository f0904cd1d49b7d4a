"""An engine started for some inputs, and the conversion of the user's matrices to its own.

The engines are real. A complex matrix A + iB enters them with each element as the 2 x 2 block
[[a, -b], [b, a]], which every matrix function preserves and which doubles every eigenvalue.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..engine.interface import Engine, Rows
from ..engine.table import ENGINES, Setup, forced_screening
from ..engine.team import Team
from ..runtime.checkpoint import Checkpoint, digest
from ..runtime.run import Run
from ..runtime.stages import Stages
from .inputs import Inputs, Share

# Up to this size the dense engine, in float64, is done before the block engine has been loaded.
SMALL = 1000


@dataclass(frozen=True)
class Space:
    run: Run
    stages: Stages
    n: int
    #: 2 if a complex matrix is held as a real one of twice the size, and else 1.
    copies: int
    is_complex: bool

    @property
    def engine(self) -> Engine:
        return self.stages.engine

    @property
    def size(self) -> int:
        return self.n * self.copies

    @property
    def is_small_and_dense(self) -> bool:
        """Whether the problem is so small that nothing is screened, or rounded to float32."""
        return not self.engine.screens and self.size <= SMALL

    def rows(self, share: Share) -> Rows:
        with self.run.timed("distribution"):
            return self.engine.distribute(_real(share, self.copies))

    def pattern_rows(self, pattern: Share) -> Rows:
        if self.copies == 2:
            pattern = Share(scipy.sparse.kron(pattern, np.ones((2, 2)), format="csc"), dtype=float)
        return self.engine.distribute(pattern)

    def share(self, rows: Rows) -> Share:
        """This rank's columns of a result, in the user's numbering."""
        share = rows.share()
        if self.copies == 2:
            even, odd = share[:, 0::2], share[:, 1::2]
            share = Share((even[0::2] + odd[1::2] + 1j * (even[1::2] - odd[0::2])) / 2)
            share.sort_indices()
        return share.astype(complex, copy=False) if self.is_complex else share

    def deliver(self, shares: Sequence[Share]) -> Any:
        """Spin channels as the caller wants them: one matrix or a pair, whole or in shares."""
        if self.run.comm.size > 1 and not self.run.options.distributed:
            shares = [self._gathered(share) for share in shares]
        return shares[0] if len(shares) == 1 else tuple(shares)

    def _gathered(self, share: Share) -> Share:
        """The whole matrix, on every rank. Stored zeros stay."""
        parts = self.run.comm.allgather(share.tocoo())
        data, rows, columns = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("data", "row", "col")
        )
        return Share((data, (rows, columns)), shape=share.shape)

    def by_basis_function(self, own: np.ndarray) -> np.ndarray:
        """From a real number for each of this rank's rows, one for each of the user's functions."""
        layout = self.engine.layout
        return layout.whole(own)[layout.position].reshape(self.n, self.copies).mean(axis=1)


def required_screening(inputs: Inputs) -> bool | None:
    """Whether the engine has to screen, as within a buffer pattern. None if either will do."""
    forced = forced_screening()
    return True if inputs.buffer_pattern is not None else forced


def engine_is_fixed(inputs: Inputs) -> bool:
    """Whether the job has to run on one engine, whatever that costs."""
    return required_screening(inputs) is not None


def open_space(
    run: Run,
    inputs: Inputs,
    screens: bool,
    settings: Any,
    earlier: Engine | None = None,
    reorders: bool = True,
) -> Space:
    """Start the engine that screens or the one that does not, or keep an `earlier` one that fits.

    The repr of `settings` is whatever else decides the result, for the checkpoint. Only products
    of matrices repay the time in which the engine `reorders` the basis.
    """
    required = required_screening(inputs)
    checkpoint, screens = None, screens if required is None else required
    if run.options.checkpoint is not None and not run.options.dry_run:
        checkpoint, screens = _open_checkpoint(run, inputs, screens, settings)
    if checkpoint is None and earlier is not None and _fits(run, inputs, earlier, screens):
        engine = earlier
        engine.layout.comm = run.comm
    else:

        def numbering(compute: Callable[[], np.ndarray]) -> np.ndarray:
            return compute() if reorders else np.arange(inputs.size, dtype=np.int32)

        setup = Setup(
            run.comm,
            Team(run.threads),
            inputs.size,
            inputs.copies,
            matrices=(_real(share, inputs.copies) for share in inputs.matrices),
            timed=run.timed if reorders else lambda phase, *label: run.timed(phase),
            numbering=checkpoint.numbering if checkpoint else numbering,
        )
        engine = ENGINES[screens].start(setup)
    return Space(run, Stages(run, engine, checkpoint), inputs.n, inputs.copies, inputs.is_complex)


def _open_checkpoint(
    run: Run, inputs: Inputs, screens: bool, settings: Any
) -> tuple[Checkpoint, bool]:
    """The job's checkpoint and whether its engine screens: one of version 1, if that is there."""
    options = run.options
    assert options.checkpoint is not None
    distinct = dict.fromkeys(inputs.pattern or ())
    patterns = [each.share for each in distinct if each.share is not inputs.buffer_pattern]
    shares = [*inputs.matrices, inputs.buffer_pattern, *patterns]
    digests = [digest(_real(s, inputs.copies), run.comm) for s in shares if s is not None]

    def identity(screens: bool) -> list[Any]:
        guesses = [options.earlier(key) for key in ("bounds", "gap", "width")]
        job = [run.command, inputs.size, digests, repr(settings), run.tolerance, options.method]
        return [*job, ENGINES[screens].name, repr(options.bounds), *guesses]

    for each in [screens] if engine_is_fixed(inputs) else ENGINES:
        if Checkpoint.exists(options.checkpoint, identity(each), run.comm, version=1):
            return Checkpoint(options.checkpoint, identity(each), run.comm, version=1), each
    return Checkpoint(options.checkpoint, identity(screens), run.comm), screens


def _fits(run: Run, inputs: Inputs, engine: Engine, screens: bool) -> bool:
    layout, comm = engine.layout, run.comm
    theirs = (layout.n, layout.unit, layout.comm.size, layout.comm.rank, layout.team.size)
    ours = (inputs.size, inputs.copies, comm.size, comm.rank, run.threads)
    return bool(comm.min(int(theirs == ours and engine.screens == screens)))


def _real(share: Share, copies: int) -> Share:
    real = share if share.dtype.kind != "c" else share.real.copy()
    if copies == 1:
        return real
    embedded = scipy.sparse.kron(real, scipy.sparse.eye_array(2), format="csc")
    if share.dtype.kind == "c":
        turn = scipy.sparse.csc_array([[0.0, -1.0], [1.0, 0.0]])
        embedded = embedded + scipy.sparse.kron(share.imag, turn, format="csc")
    return Share(embedded, dtype=float)
