"""The file of --fragments: a label for each atom, or the residues of a PDB file."""

import re
from collections import Counter
from itertools import groupby, takewhile
from typing import NamedTuple

from chess_cli.formats.names import PathLike
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text.lists import lines_of, rows_of
from chess_cli.plain_text import printable
from chess_cli.structure import usual_symbol

# Past 99,999 atoms the serial number may reach into the record's name.
_PDB_ATOM = re.compile(r"(ATOM[ \d]{2}|HETATM).{24} *-?\d+\.\d")
_HEADING = re.compile(r"(?i)(atom\w*\W+)?(fragment|label|residue|molecule|group|name)s?")


class Fragments(NamedTuple):
    labels: list[str]
    """One for each atom. Atoms with the same label are one fragment."""
    symbols: list[str] | None
    """The element of each atom, if the file gives them all."""


def read_fragments(path: PathLike) -> Fragments:
    with open_source(path) as source:
        lines = lines_of(source)
        if any(map(_PDB_ATOM.match, lines)) or ".pdb" in source.file_name.lower():
            return _residues(source, lines)
        return Fragments(_labels(source, lines), None)


def _labels(source: Source, lines: list[str]) -> list[str]:
    rows = [" ".join(cells).split() for _, cells in rows_of(lines)]
    if rows and _HEADING.fullmatch(" ".join(rows[0])) and rows[0] not in rows[1:]:
        del rows[0]
    if not rows:
        raise source.error("it lists no atoms. Give a label for each atom, one a line, or a PDB.")
    # A first column that only counts the atoms would make each of them a fragment.
    for first in (0, 1):
        if all(len(row) > 1 and row[0] == str(count) for count, row in enumerate(rows, first)):
            rows = [row[1:] for row in rows]
            break
    return [printable(" ".join(row)) for row in rows]


def _residues(source: Source, lines: list[str]) -> Fragments:
    """Labels such as A:GLY12. A residue that comes again, as numbers wrap round, is A:GLY12(2)."""
    records: list[str] = []
    ends = 0
    chain_ends: list[int] = []
    for line in takewhile(lambda line: not line.startswith("ENDMDL"), lines):
        if line.startswith("MODEL") and records:
            break
        ends += line.startswith("TER")
        if line.startswith(("ATOM", "HETATM")):
            if not _PDB_ATOM.match(line):
                raise source.error(
                    f"'{printable(line[:60])}' is not in the fixed columns of a PDB file. Save it "
                    "as PDB again, or give a label for each atom, one a line."
                )
            records.append(line.ljust(80))
            chain_ends.append(ends)
    if not records:
        raise source.error("it has no ATOM or HETATM lines. Give a PDB file with the atoms.")
    labels: list[str] = []
    symbols: list[str] = []
    seen: Counter[tuple[str, bool]] = Counter()
    # Columns 18 to 27 are the residue's name, its chain, its number and the insertion code.
    pairs = zip(records, chain_ends, strict=True)
    for (residue, _), group in groupby(pairs, lambda pair: (pair[0][17:27], pair[1])):
        atoms = [record for record, _ in group]
        # Column 17 marks alternative places of one atom, of which the first is taken.
        place = next((atom[16] for atom in atoms if atom[16] != " "), " ")
        atoms = [atom for atom in atoms if atom[16] in (" ", place)]
        name, chain, number = residue[:4].strip(), residue[4].strip(), residue[5:].strip()
        label = printable(f"{chain}{':' * bool(chain)}{name}{'_' * name[-1:].isdigit()}{number}")
        # Added hydrogens may follow all the other atoms. They are no new residue, so count apart.
        key = label, all(map(_is_hydrogen, atoms))
        seen[key] += 1
        labels += [label if seen[key] == 1 else f"{label}({seen[key]})"] * len(atoms)
        symbols += [usual_symbol(atom[76:78].strip()) for atom in atoms]
    return Fragments(labels, symbols if all(map(str.isalpha, symbols)) else None)


def _is_hydrogen(record: str) -> bool:
    """By the element's columns or, where they hold none, by a name such as HA or 1HB."""
    element, name = record[76:78].strip(), record[12:16].lstrip(" 0123456789")
    return (element if element.isalpha() else name[:1]) in ("H", "D")
