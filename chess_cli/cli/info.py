"""`chess info`: what a matrix file holds."""

import os
from collections import Counter
from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.job import Job
from chess_cli.cli.summary import Rows, table
from chess_cli.formats.names import split_group
from chess_cli.parallel.communicator import Communicator
from chess_cli.system.facts import only_implies_units


@click.command(short_help="Describe a matrix file.")
@click.argument("path", metavar="FILE")
@options.one_kpoint
@options.atoms
@options.plot("the matrix's magnitudes")
@Job.command
def info(
    job: Job, path: str, kpoint: tuple[float, ...] | None, atoms: str | None, plot: str | None
) -> None:
    """Show the format, size and sparsity of the matrix in FILE, and what else the file says.

    \b
    Example:
      chess info H.h5 --plot H.png
    """
    job.outputs.add_plot(plot)
    job.outputs.check([path, atoms])
    job.inputs.kpoint = kpoint or (0, 0, 0)
    file = job.inputs.file("matrix", path)
    file.structure = job.inputs.described(file.structure, file.n, None, atoms)[1]
    rows = [("File", path), *_describe(file, job.comm), *_system(file, job.inputs.kpoint)]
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
    one = ", with one electron a state" if file.spin_degeneracy == 1 else ""
    yield "Spins", f"{len(channels)}{one}"
    yield "Values", "complex" if channels[0].dtype.kind == "c" else "real"
    yield "Entries", f"{nnz} ({nnz / n:.1f} a column, {100 * nnz / n**2:.3g}% of the matrix)"
    yield "Largest", f"{largest:.10g}"
    yield "Trace", ", ".join(f"{trace:.12g}" for trace in traces)
    yield "Electrons", "not in the file" if file.electrons is None else f"{file.electrons:.12g}"
    usual = f"not in the file; usually {file.units}" if only_implies_units(file) else file.units
    yield "Units", usual if file.units else "not in the file"


def _system(file: Any, kpoint: Any) -> Rows:
    """What only some formats tell."""
    structure = file.structure
    if file.cell_count > 1:
        k = ", ".join(f"{x:.6g}" for x in kpoint)
        yield "Cells", f"{file.cell_count}; the figures above are at k = ({k})"
    if structure.symbols:
        formula = " ".join(f"{name}{count}" for name, count in Counter(structure.symbols).items())
        yield "Atoms", f"{len(structure.symbols)} ({formula})"
    elif structure.atoms is not None:
        yield "Atoms", str(structure.atom_count)
    if structure.valences is not None:
        yield "Valence", f"{structure.valences.sum():.12g} electrons in the neutral atoms"
    if structure.lattice is not None:
        lengths = (f"{(vector @ vector) ** 0.5:.6g}" for vector in structure.lattice)
        yield "Lattice", f"{' x '.join(lengths)} angstrom"
    if file.holds_overlap:
        yield "Overlap", "in this file"
    elif file.overlap_path:
        is_there = os.path.exists(split_group(file.overlap_path)[0])
        yield "Overlap", file.overlap_path + ("" if is_there else " (missing)")
    elif file.comes_with_overlap:
        yield "Overlap", "needed: name it with --overlap"
