"""WannierTools' sparse `_hr.dat`: a title, the number of lines, n, and the elements.

It has no degeneracies, and repeated elements add up. S, if there is one, has the same form.
"""

import os

from chess_cli.formats.cells import doubt_spin
from chess_cli.formats.limits import check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader
from chess_cli.formats.source import Source
from chess_cli.formats.text import wt_in
from chess_cli.formats.text.cursor import Text
from chess_cli.formats.text.entries import read_cell_entries
from chess_cli.formats.text.opening import opening
from chess_cli.periodic import PeriodicMatrix, cell_table


def recognise(source: Source) -> bool:
    """An element follows two sizes. Seven positive integers there are Wannier90's degeneracies."""
    start = opening(source)
    if start.widths != [1, 1, 7] or not (start.header and start.second):
        return False
    integers = start.lines[2].leading_integers(7)
    return len(integers) >= 5 and (len(integers) < 7 or min(integers) < 1)


def read(source: Source) -> MatrixFile:
    text = Text(source)
    text.skip_title()
    count, n = (text.line("the sizes").integers(1, "size")[0] for _ in range(2))
    check_size(source.name, n, min(count, n * n))
    text.require_room(7 * count)
    keys, values = read_cell_entries(text, count, n)
    text.finish(f"{count:,} elements")
    cells, cell = cell_table(keys[:, :3])
    matrix = PeriodicMatrix.from_entries(n, cells, cell, keys[:, 3] - 1, keys[:, 4] - 1, values)
    found = MatrixFile([], "wanniertools", notes=text.notes, periodic=[matrix])
    if source.wants_overlap:
        return found
    settings = wt_in.settings_for(source)
    from_openmx = settings is not None and settings.values.get("package", "").upper() == "OPENMX"
    found.units = "hartree" if from_openmx else "ev"
    if settings is not None:
        settings.apply(found, orthonormal_by_default=not from_openmx)
        return found
    doubt_spin(found, source.name, "no wt.in beside it tells")
    overlap = wt_in.usual_overlap(source)
    if os.path.isfile(overlap) and not os.path.samefile(overlap, source.file):
        found.overlap_path, found.needs_overlap = overlap, True
        found.warnings.append(
            f"No wt.in names {source.name} as its Hrfile, so it is taken to be in eV. With "
            f"{overlap} beside it, it may be from OpenMX: give --units hartree then."
        )
    return found


READERS = [Reader("WannierTools", "text", Evidence.CONSISTENCY, recognise, read)]
