"""`chess convert`: a matrix from one file format to another."""

import click

from chess_cli.cli import options
from chess_cli.cli.job import Job
from chess_cli.errors import InputError
from chess_cli.formats.names import UNITS


@click.command(short_help="Write a matrix in another format.")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@click.option(
    "--electrons",
    type=options.NUMBER,
    metavar="N",
    help="The electron count to store.  [default: from --metadata, else IN]",
)
@options.file_option("--metadata", help="BigDFT's metadata, for the electron count.")
@click.option(
    "--units",
    type=click.Choice(UNITS, case_sensitive=False),
    help="The units to store; nothing is converted.  [default: those of IN]",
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
    units: str | None,
    output_format: str | None,
) -> None:
    """Copy the matrix in IN to OUT, in the format that OUT's extension names.

    The format of IN is recognised by its content. The electron count and the units go along where
    both formats can hold them.

    \b
    Example:
      chess convert hamiltonian_sparse.txt H.h5 --electrons 306
    """
    if electrons is not None and electrons < 0:
        raise InputError(f"--electrons is {electrons:g}. Give 0 or more.")
    job.outputs.add_matrix("output", target, output_format)
    job.outputs.check([source, metadata])
    job.inputs.units = units
    file = job.inputs.main_file("matrix", source)
    stored = file.electrons if metadata is None else job.inputs.metadata(metadata).electrons
    electrons = stored if electrons is None else electrons
    with job.outputs.writing():
        job.outputs.matrix("output", file.channels, electrons, job.inputs.units)
    formats = file.format, job.outputs.written["output"]["format"]
    job.show(f"Wrote {target} ({formats[1]}) from {source} ({formats[0]}), n = {job.inputs.n:,}")
