"""ABACUS's matrices, in Rydberg.

H(R) and S(R) have a CSR block for each cell. H(k) and S(k) have the upper triangle row by row, real
or as `(re,im)`: the old form starts with n, and the new one has a line `Row i` before each row.
"""

import re

import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.assembly import from_rows
from chess_cli.formats.cells import check_cells
from chess_cli.formats.codes._abacus_folder import described
from chess_cli.formats.limits import MAX_DIMENSION, MAX_ENTRIES, check_size
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.reader import Evidence, Reader, refusal
from chess_cli.formats.source import Source
from chess_cli.formats.text.cursor import Line, Text
from chess_cli.formats.text.encoding import head_text
from chess_cli.formats.text.opening import Opening, by_banner, by_shape
from chess_cli.hermitian import add_missing_mirrors
from chess_cli.parallel.communicator import Communicator
from chess_cli.periodic import PeriodicMatrix
from chess_cli.structure import Structure

# No basis function reaches across this many cells.
_FARTHEST_CELL = 100


def read_cells(source: Source) -> MatrixFile:
    text, head = Text(source), head_text(source)
    if re.search(r"(?i)(dimension\W+of|real\W+space)\W+r\(r\)", head):
        raise source.error("this is ABACUS's position matrix r(R). Pass the H(R) or S(R) file.")
    found = MatrixFile([], "abacus-csr", units="rydberg", notes=text.notes)
    is_old = re.search(r"(?i)matrix\W+dimension", head)
    n, blocks = _old_header(text) if is_old else _new_header(text, found)
    check_size(source.name, n, n)
    text.require_room(n + 4 * blocks)
    matrix, is_complex = _read_blocks(text, n, blocks)
    line = text.peek()
    if line and re.search(rb"step|matrix", line.word(0) + line.word(1) + line.word(2)):
        raise _several_steps(source)
    text.finish(f"{blocks} blocks")
    found.periodic = [matrix]
    return described(source, found, is_complex)


def _old_header(text: Text) -> tuple[int, int]:
    """`Matrix Dimension of H(R): n` and `Matrix number of H(R): blocks`."""
    sizes = []
    for key in (b"dimension", b"number"):
        while (line := text.line("the sizes")).word(1) != key:
            pass
        sizes += line.integers(1, f"Matrix {key.decode()} of H(R): N", after=line.width - 1)
    return sizes[0], sizes[1]


def _new_header(text: Text, found: MatrixFile) -> tuple[int, int]:
    """Four numbers, a line each; then the unit cell, up to the first `Rx Ry Rz nnz`."""
    while not ((line := text.peek()) is None or line.width == 1 and line.is_number(0)):
        text.line("the sizes")
    spins, spin, n, blocks = text.integers(4, "header").tolist()
    if spins == 2:
        found.spin, found.spin_degeneracy = int(spin == 2), 1
        text.notes.append(f"{text.source.name} holds spin channel {spin} of 2.")
    elif spins == 4:
        found.spin_degeneracy = 1
    lines: list[Line] = []
    while line := text.peek():
        # Four species are followed by four counts, which are not a block's header.
        counts_atoms = lines and lines[-1].width == 4 and not lines[-1].is_number(0)
        if len(line.leading_integers(4)) == line.width == 4 and not counts_atoms:
            break
        lines.append(text.line("the first block"))
    # The cell's name, its scale in angstrom, and its vectors.
    lines = lines[1:] if lines and not lines[0].is_number(0) else lines
    if [line.width for line in lines[:4]] == [1, 3, 3, 3]:
        lattice = lines[0].real(0) * np.array([list(map(v.real, range(3))) for v in lines[1:4]])
        if np.isfinite(lattice).all():
            found.structure = _with_atoms(lattice, lines[4:], n)
    return n, blocks


def _with_atoms(lattice: np.ndarray, lines: list[Line], n: int) -> Structure:
    """The species, their counts, the word Direct and the positions follow the lattice."""
    counts = lines[1].leading_integers(lines[1].width) if len(lines) > 3 else []
    atoms = lines[3:]
    if not counts or (len(counts), sum(counts)) != (lines[0].width, len(atoms)) or min(counts) < 0:
        return Structure(lattice)
    names = [lines[0].as_typed(kind).decode(errors="replace") for kind in range(len(counts))]
    symbols = np.repeat(names, counts).tolist()
    positions = None
    if lines[2].word(0) == b"direct" and all(line.width >= 3 for line in atoms):
        with np.errstate(all="ignore"):
            positions = np.array([list(map(line.real, range(3))) for line in atoms]) @ lattice
        positions = positions if np.isfinite(positions).all() else None
    # The orbitals of each species are not listed, but the atoms of a single one have equal shares.
    is_even = len(counts) == 1 and n % len(atoms) == 0
    orbitals = np.full(len(atoms), n // len(atoms)) if is_even else None
    return Structure(lattice, orbitals, symbols, positions)


def _read_blocks(text: Text, n: int, blocks: int) -> tuple[PeriodicMatrix, bool]:
    """M(R), and whether it was written as complex."""
    rows, columns = (text.collector(MAX_ENTRIES, np.int32) for _ in range(2))
    values = text.collector(MAX_ENTRIES, float)
    cells, counts = [], []
    for _ in range(blocks):
        line = text.line(f"the last of its {blocks} blocks")
        *cell, count = line.integers(4, "Rx Ry Rz nnz")
        if not 0 <= count <= n * n:
            raise line.error(f"a block cannot have {count} entries. Correct the line.")
        if count == 0:
            _skip_empty_starts(text, n)
            continue
        values.add(text.reals(2 * count if text.at_parenthesis() else count))
        columns.add(text.integers(count, "column", 0, n - 1))
        starts = text.integers(n + 1, "row start", 0, count)
        if starts[0] != 0 or starts[-1] != count or (np.diff(starts) < 0).any():
            raise text.error(f"the row starts must rise from 0 to {count}. Write the file again.")
        rows.add(np.arange(n).repeat(np.diff(starts)))
        cells.append(cell)
        counts.append(count)
    check_size(text.source.name, n, min(rows.count, n * n))
    check_cells(text.source.name, np.array(cells))
    if values.count not in (rows.count, 2 * rows.count):
        raise text.error("some blocks are real and some complex. Write the file again.")
    data = values.array().view(float if values.count == rows.count else complex)
    numbers = np.arange(len(cells), dtype=np.int32).repeat(counts)
    matrix = PeriodicMatrix.from_entries(n, cells, numbers, rows.array(), columns.array(), data)
    return matrix, data.dtype.kind == "c"


def _skip_empty_starts(text: Text, n: int) -> None:
    """Some releases print n + 1 zeros for an empty block. Four zeros would be a block's header."""
    line = text.peek()
    if line and line.width != 4 and line.leading_integers(4) == [0] * min(line.width, 4):
        text.integers(n + 1, "row start", 0, 0)


def read_kpoint(source: Source) -> MatrixFile:
    text = Text(source)
    labelled = re.search(r"(?i)#[ \t,;]*rows[ \t,;]+(\d{1,18})", head_text(source))
    if labelled:
        n, complex_values = int(labelled[1]), False
        while (line := text.peek()) and line.word(0) != b"row":
            text.line("Row 1")
    else:
        text.skip_title()
        line = text.peek()
        n = int(text.integers(1, "size", 1, MAX_DIMENSION)[0])
        complex_values = line is not None and line.width > n + 1
    check_size(source.name, n, n * n)
    text.require_room(n * (n + 1) // 2)
    columns, values, is_full = [], [], False
    for row in range(n):
        if labelled:
            label = text.line(f"Row {row + 1}")
            if (label.word(0), label.word(1)) != (b"row", b"%d" % (row + 1)):
                raise label.error(f"expected 'Row {row + 1}'. Write the file again.")
            complex_values = text.at_parenthesis()
        whole = text.values(n if is_full else n - row, complex_values)
        line = text.peek()
        if row == 1 and line and line.is_number(0) and (labelled or not text.at_line_start()):
            whole, is_full = np.append(whole, text.values(1, complex_values)), True
        if not text.at_line_start():
            raise text.error(f"row {row + 1} does not have {n - row} values. Write the file again.")
        stored = np.flatnonzero(whole)
        columns.append(stored + n - len(whole))
        values.append(whole[stored])
    if (line := text.peek()) and line.word(0) in (b"row", b"%d" % n):
        raise _several_steps(source)
    text.finish(f"{n} rows")
    starts = np.cumsum([0, *map(len, columns)])
    matrix = from_rows(source.name, n, starts, np.concatenate(columns), np.concatenate(values), 0)
    matrix = matrix if is_full else add_missing_mirrors(matrix, Communicator())
    found = MatrixFile([matrix], "abacus-hk", units="rydberg", notes=text.notes)
    return described(source, found, bool(complex_values))


def _several_steps(source: Source) -> InputError:
    return source.error(
        "this ABACUS file holds several ionic steps, and it is not clear which is meant. Keep only "
        "one, or set out_app_flag to false for a file a step."
    )


def _is_bare_kpoint(start: Opening) -> bool:
    """n, and then the first rows of a real or complex matrix or of its upper triangle."""
    n = start.header[0]
    shapes = [
        [parts * (n - row * shrinks) + (row == 0) for row in range(min(n, 3))]
        for parts in (1, 2)
        for shrinks in (1, 0)
    ]
    # A full matrix of a few rows starts as other formats do, but for its decimal points.
    is_sure = start.widths[:n] in shapes[::2] or len(start.header) == 1
    return n > 1 and start.widths[:n] in shapes and is_sure


def _is_one_element(source: Source) -> object:
    """A 1 x 1 matrix has no shape to know it by: it must be one whole line, and nothing else."""
    return len(source.head) < 200 and re.fullmatch(
        r"\s*1[ \t]+[^\s;]+[ \t]*\n\s*", head_text(source)
    )


def _is_binary_kpoint(source: Source) -> bool:
    """Known only from the manual: n, then the triangle."""
    (n,) = source.leading("<i4", 1) or [0]
    records = [4 + size * n * (n + 1) // 2 for size in (8, 16)]
    return n > 0 and not source.is_compressed and any(source.size % r == 0 for r in records)


def _is_binary_cells(source: Source) -> bool:
    """Known only from the manual: the step, n, the number of blocks and the first one's header."""
    step, n, blocks, *cell, count = source.leading("<i4", 7) or [0] * 7
    near = max(map(abs, cell)) < _FARTHEST_CELL and max(cell) <= 0
    return step >= 0 and n > 0 and blocks > 0 and near and 0 <= count <= n * n


_CELLS = by_banner("of", r"matrix\W{1,9}dimension\W{1,9}of\W|number\Wof\Wlocalized\Wbasis")
_ROWS = by_banner("rows", r"#\W{0,9}rows\W{1,9}\d+\W{1,99}columns\W{1,9}\d+\W{1,999}row\W{1,9}1\b")
_BINARY = (
    "this looks like ABACUS's binary {0} ({1} 2), which is not read. Write it as text, with "
    "'{1} 1 16'."
)
READERS = [
    Reader("ABACUS", "text", Evidence.BANNER, _ROWS, read_kpoint),
    Reader(
        "ABACUS",
        "text",
        Evidence.BANNER,
        _CELLS,
        read_cells,
        in_folder=("data-HR-sparse_SPIN?.csr*", "hrs?_nao.csr*"),
        overlap_in_folder=("data-SR-sparse_SPIN0.csr*", "sr_nao.csr*", "srs1_nao.csr*"),
    ),
    Reader("ABACUS", "text", Evidence.CONSISTENCY, by_shape(_is_bare_kpoint), read_kpoint),
    Reader("ABACUS", "text", Evidence.CONSISTENCY, _is_one_element, read_kpoint),
    refusal("binary", Evidence.GUESS, _is_binary_kpoint, _BINARY.format("H(k)", "out_hsk")),
    refusal("binary", Evidence.GUESS, _is_binary_cells, _BINARY.format("H(R)", "out_hsr")),
]
