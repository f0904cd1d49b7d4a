"""`chess convert`: a matrix from one file format to another."""

import logging
import math
from typing import Any

import click

from chess_cli.cli import options
from chess_cli.cli.job import Job
from chess_cli.errors import InputError
from chess_cli.formats import names
from chess_cli.system.facts import electrons_of


@click.command(short_help="Write a matrix in another format, at a k-point or as a supercell.")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@click.option(
    "--electrons",
    type=options.NUMBER,
    metavar="N",
    help="The electron count to store.  [default: from --metadata, else IN; times the cells of "
    "--supercell]",
)
@options.file_option("--metadata", help="BigDFT's metadata, for the atoms and the electron count.")
@options.atoms
@click.option(
    "--units",
    type=options.UNIT,
    help="The units to store; nothing is converted.  [default: those of IN]",
)
@click.option(
    "--spin-degeneracy",
    type=click.Choice([1, 2]),
    help="The electrons a state to store: 1 for spinors.  [default: that of IN]",
)
@click.option(
    "--kpoint",
    type=options.NUMBER,
    nargs=3,
    metavar="KX KY KZ",
    help="Write a crystal's matrix at this k-point; of the supercell, if there is one.",
)
@click.option(
    "--supercell",
    type=click.IntRange(min=1),
    nargs=3,
    metavar="NX NY NZ",
    help="Repeat a crystal's cell so many times along each lattice vector.",
)
@options.output_format
@options.quiet
@Job.command
def convert(
    job: Job,
    source: str,
    target: str,
    electrons: float | None,
    metadata: str | None,
    atoms: str | None,
    units: str | None,
    spin_degeneracy: int | None,
    kpoint: tuple[float, ...] | None,
    supercell: tuple[int, ...] | None,
    output_format: str | None,
) -> None:
    """Copy the matrix in IN to OUT, in the format that OUT's extension names.

    The format of IN is recognised by its content. The electron count and the units go along where
    both formats can hold them. The atoms go along too: in .h5, or else in a list beside OUT. A
    crystal keeps its cells in .h5, and is taken at Gamma in other formats.

    \b
    Examples:
      chess convert hamiltonian_sparse.txt H.h5 --electrons 306
      chess convert hamiltonian.h5 H.h5 --supercell 9 9 1
      chess convert overlap.h5 S.mtx --kpoint 1/3 1/3 0
    """
    if electrons is not None and electrons < 0:
        raise InputError(f"--electrons is {electrons:g}. Give 0 or more.")
    job.outputs.add_matrix("output", target, output_format)
    job.outputs.check([source, metadata, atoms])
    format = names.output_format(target, output_format)
    needs_cells = format in names.PERIODIC_OUTPUTS
    if needs_cells and kpoint:
        raise InputError(f"The format {format} holds cells, and --kpoint leaves none. Drop one.")
    is_plain_hdf5 = format == "ssf-hdf5" and str(output_format).lower() != format
    keeps_cells = not kpoint and (needs_cells or is_plain_hdf5)
    job.inputs.units, job.inputs.kpoint = units, kpoint
    file = job.inputs.main_file("matrix", source, cells=keeps_cells or bool(supercell))
    job.outputs.check([*job.inputs.paths, file.overlap_path])
    neutral, structure = job.inputs.described(file.structure, file.n, metadata, atoms)
    stored = electrons_of(job.inputs, [file], neutral, is_needed=electrons is None)
    if electrons is None and stored is not None:
        electrons = stored * math.prod(supercell or [1])
    # A molecule's single cell is no reason to leave the format that other programs read.
    keeps_cells = keeps_cells and (needs_cells or file.cell_count > 1)
    channels = _channels(job, source, file, supercell, keeps_cells)
    job.outputs.check_room_for(channels)
    structure = structure.supercell(supercell) if supercell else structure
    with job.outputs.writing():
        degeneracy = spin_degeneracy or file.spin_degeneracy
        labels = electrons, job.inputs.units, degeneracy, file.comes_with_overlap
        job.outputs.matrix("output", channels, *labels, structure)
    _tell_what_stays(source, file, degeneracy)
    formats = file.format, job.outputs.written["output"]["format"]
    n = channels[0].shape[0]
    job.show(f"Wrote {target} ({formats[1]}) from {source} ({formats[0]}), n = {n:,}")


def _channels(
    job: Job, source: str, file: Any, supercell: tuple[int, ...] | None, keeps_cells: bool
) -> list[Any]:
    """M(R), or this rank's share of M(k), for each spin."""
    from scipy.sparse import csc_array

    from chess_cli.formats import cells

    if not file.periodic:
        if supercell:
            raise cells.no_cells(source, "supercell")
        return list(file.channels)
    kpoint = job.inputs.kpoint
    with job.comm.together():
        matrices = file.periodic
        if supercell:
            matrices = [cells.supercell(source, matrix, supercell) for matrix in matrices]
    if file.cell_count == 1 and supercell and math.prod(supercell) > 1:
        job.inputs.warn(f"{source} has a single cell, so its copies do not interact.")
    if keeps_cells:
        return list(matrices)
    if kpoint is None and file.cell_count > 1:
        job.inputs.warn(cells.AT_GAMMA.format(source))
    if job.comm.rank > 0:
        return [csc_array(matrix.shape) for matrix in matrices]
    return [matrix.at(kpoint or (0, 0, 0)) for matrix in matrices]


def _tell_what_stays(source: str, file: Any, spin_degeneracy: int | None) -> None:
    log = logging.getLogger("chess_cli")
    if overlap := (f"{file.paths[0]}:/S" if file.holds_overlap else file.overlap_path):
        log.info(f"S is not copied with H: convert {overlap} in the same way.")
    if file.spin_doubt and spin_degeneracy is None:
        log.warning(
            f"{source} may hold spinors or one spin of two, and the copy does not say so. If a "
            "state holds one electron, convert it with --spin-degeneracy 1."
        )
