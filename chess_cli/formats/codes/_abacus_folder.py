"""What an ABACUS matrix needs from its folder: its S, and what the run did with spin."""

import os
import re
from contextlib import suppress

from chess_cli.errors import InputError
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import overlap_names
from chess_cli.formats.source import Source, open_source
from chess_cli.formats.text.encoding import head_text
from chess_cli.formats.text.side_files import text_beside

# The names of H; those that S has had; and what is in the names of spin up and of spin down.
_NAMES = (
    (r"(.*)data-HR-sparse_SPIN[01](\..*)", [r"\1data-SR-sparse_SPIN0\2"], ("SPIN0", "SPIN1")),
    (r"hrs[124](\w*\.csr.*)", [r"sr\1", r"srs1\1"], ("hrs1", "hrs2")),
    (r"(.*data-\d+)-H(.*)", [r"\1-S\2"], None),
    (r"hk(\d*)(?:s[124])?(\w*\.txt.*)", [r"sk\1\2", r"sk\1s1\2"], ("s1", "s2")),
)
# The names of S itself, where no header says what a file holds.
_OVERLAP = re.compile(r".*data-\d+-S|sk\d*(s1)?(g\d+)?_nao\.txt")
_SAYS_OVERLAP = re.compile(r"(?i)(dimension\W+of|real\W+space)\W+s\(r\)")
# ABACUS puts the number of spin components in the name, and repeats the name in the header.
_FOUR_COMPONENTS = re.compile(r"\bh(k\d*|r)s4\w*\.(txt|csr)")


def described(source: Source, found: MatrixFile, is_complex: bool) -> MatrixFile:
    """ABACUS's basis is never orthonormal, so that whatever is taken as H needs an S."""
    found.has_overlap, found.spinor_order = True, "orbital"
    if source.wants_overlap:
        found.spin_degeneracy = None
        return found
    name = source.file_name
    overlaps: list[str] = []
    for pattern, forms, marks in _NAMES:
        if match := re.fullmatch(pattern, name):
            overlaps += map(match.expand, forms)
            if marks and (marks[1] in name or _has_twin(source, *marks)):
                found.note_one_spin(source.name, int(marks[1] in name))
    if _SAYS_OVERLAP.search(head_text(source)) or _OVERLAP.fullmatch(name):
        overlaps = [name]
    elif not overlaps:
        overlaps = overlap_names(name)
        if found.periodic and not any(os.path.isfile(source.sibling(n)) for n in overlaps):
            overlaps = _only_overlap_beside(source) or overlaps
    found.overlap_path = source.overlap_among(*overlaps) if overlaps else None
    _settle_spin(source, found, is_complex and found.n % 2 == 0)
    return found


def _has_twin(source: Source, up: str, down: str) -> bool:
    name = source.file_name
    return up in name and os.path.exists(source.sibling(name.replace(up, down)))


def _only_overlap_beside(source: Source) -> list[str]:
    """The folder's one `.csr` file whose header says S(R)."""
    names = []
    with suppress(OSError):
        for name in os.listdir(os.path.dirname(source.file) or "."):
            if ".csr" in name and os.path.isfile(source.sibling(name)):
                with suppress(InputError), open_source(source.sibling(name)) as other:
                    names += [name] if _SAYS_OVERLAP.search(head_text(other)) else []
    return names if len(names) == 1 else []


def _settle_spin(source: Source, found: MatrixFile, could_be_spinors: bool) -> None:
    """Spinors are always complex; but so is H(k), and so is H(R) in time-dependent runs."""
    if found.spin is not None:
        return
    spins, settings = _spins_in_input(source)
    is_marked = _FOUR_COMPONENTS.search(f"{source.file_name} {head_text(source)[:1000]}")
    if found.spin_degeneracy == 1 or (could_be_spinors and is_marked):
        found.note_spinors("orbital", source.name)
    elif spins == 4 and could_be_spinors:
        found.note_spinors("orbital", settings)
    elif spins == 1:
        found.spin_source = settings
    elif spins is not None:
        what = "spinors" if spins == 4 else "one spin channel of two"
        found.spin_doubt = (
            f"{settings} has nspin {spins}, so {source.name} may hold {what}. A state was given "
            "two electrons; for one, give --spin-degeneracy 1."
        )
    elif could_be_spinors:
        found.may_be_spinors = True
        if found.periodic:
            found.note_spinors("orbital", f"the complex values of {source.name}")


def _spins_in_input(source: Source) -> tuple[int | None, str]:
    """nspin, and the file that has it: ABACUS copies its settings into the folder of its output."""
    for name in ("INPUT", "INPUT.info"):
        with suppress(InputError):  # An empty file says nothing.
            settings = (text_beside(source, name) or "").lower()
            if re.search(r"(?m)^\s*(noncolin|lspinorb)[ \t]+\.?[1t]", settings):
                return 4, source.sibling(name)
            if match := re.search(r"(?m)^\s*nspin\s+([124])\b", settings):
                return int(match[1]), source.sibling(name)
    return None, ""
