"""What `chess dos --project` names: sets of basis functions, each with a label."""

import re
from collections.abc import Sequence
from typing import Any

from chess_cli.errors import InputError

FORMS = "Write it as 1-4,9 or LABEL=1-4,9; with known atoms, atom:3, element:O, atoms, elements."
# The table's own columns.
RESERVED_LABELS = ("energy", "total")


def parse_projections(requests: Sequence[str], n: int, metadata: Any) -> dict[str, Any]:
    """Each label with its basis functions, counted from 0."""
    projections: dict[str, Any] = {}
    for request in requests:
        label, _, what = request.rpartition("=")
        try:
            found = _select(what.strip(), n, metadata)
            if label and len(found) > 1:
                raise ValueError("one label cannot name several projections. Leave it out.")
            for name, functions in found.items():
                if (name := label or name) in (*projections, *RESERVED_LABELS):
                    raise ValueError(f"the label {name} is taken. Give another as LABEL={what}.")
                projections[name] = functions
        except ValueError as error:
            raise InputError(f"--project {request}: {error}") from None
    return projections


def _select(what: str, n: int, metadata: Any) -> dict[str, Any]:
    import numpy as np

    kind, _, which = what.partition(":")
    kind = kind.lower().removesuffix("s")
    if kind not in ("atom", "element"):
        return {f"basis_{what}": np.array(_ranges(what, n, "basis functions"))}
    if metadata is None:
        raise ValueError(
            "the atoms are not known. Give --atoms or --metadata, or name basis functions."
        )
    atoms, symbols = np.asarray(metadata.atoms), list(metadata.symbols)
    if kind == "atom" and which:
        return {
            f"atom_{which}": np.flatnonzero(np.isin(atoms, _ranges(which, len(symbols), "atoms")))
        }
    if kind == "atom":
        starts = np.cumsum(np.bincount(atoms, minlength=len(symbols)))[:-1]
        groups = enumerate(np.split(np.argsort(atoms, kind="stable"), starts))
        return {f"{symbols[a] or 'atom_'}{a + 1}": group for a, group in groups if group.size}
    if not all(symbols):
        raise ValueError(
            "the files do not name the elements. Add them to --atoms FILE, or use atoms."
        )
    elements = list(dict.fromkeys(symbols))
    if which and which not in elements:
        raise ValueError(f"there is no such element. Choose from {', '.join(elements)}.")
    element_of = np.array(symbols)[atoms]
    return {name: np.flatnonzero(element_of == name) for name in ([which] if which else elements)}


def _ranges(text: str, count: int, things: str) -> list[int]:
    """The numbers in a list such as 1-4,9, less one."""
    numbers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)\s*(?:[-:]\s*(\d+)\s*)?", part)
        if match is None:
            raise ValueError(f"this is not understood. {FORMS}")
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last <= count:
            raise ValueError(f"the {things} run from 1 to {count}. Give rising ranges within that.")
        numbers.update(range(first - 1, last))
    return sorted(numbers)
