"""`chess info`: what a matrix file holds."""

from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.job import Job
from chess_cli.cli.summary import Rows, table
from chess_cli.parallel.communicator import Communicator


@click.command(short_help="Describe a matrix file.")
@click.argument("path", metavar="FILE")
@options.plot("the matrix's magnitudes")
@Job.command
def info(job: Job, path: str, plot: str | None) -> None:
    """Show the format, size and sparsity of the matrix in FILE, and what else the file says.

    \b
    Example:
      chess info H.h5 --plot H.png
    """
    job.outputs.add_plot(plot)
    job.outputs.check([path])
    file = job.inputs.file("matrix", path)
    rows = [("File", path), *_describe(file, job.comm)]
    with job.outputs.writing():
        job.outputs.heat_map(tuple(file.channels), path)
    job.show(table(rows if plot is None else [*rows, ("Wrote", plot)]))


def _describe(file: Any, comm: Communicator) -> Rows:
    import numpy as np

    channels, n = file.channels, file.channels[0].shape[0]
    nnz = max(comm.sum(share.nnz) for share in channels)
    traces = [comm.sum(float(share.diagonal().real.sum())) for share in channels]
    largest = comm.max(max(float(np.abs(share.data).max(initial=0)) for share in channels))
    yield "Format", file.format
    yield "n", str(n)
    yield "Spins", str(len(channels))
    yield "Values", "complex" if channels[0].dtype.kind == "c" else "real"
    yield "Entries", f"{nnz} ({nnz / n:.1f} a column, {100 * nnz / n**2:.3g}% of the matrix)"
    yield "Largest", f"{largest:.10g}"
    yield "Trace", ", ".join(f"{trace:.12g}" for trace in traces)
    yield "Electrons", "not in the file" if file.electrons is None else f"{file.electrons:.12g}"
    yield "Units", file.units or "not in the file"
