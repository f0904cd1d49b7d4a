"""The labels in a file of fragments, checked against the atoms of H."""

import os
from typing import Any

import numpy as np

from chess_cli.analysis.question import MOLECULES
from chess_cli.errors import InputError
from chess_cli.structure import Structure, element_symbols
from chess_cli.system.files import Files, is_path


def fragment_labels(files: Files, fragments: Any, structure: Structure) -> Any:
    """Collective. A path becomes a label for each atom, and anything else stays as it is."""
    if not is_path(fragments) or fragments == MOLECULES or structure.atoms is None:
        return fragments
    from chess_cli.formats.fragments import read_fragments

    path = os.fspath(fragments)
    if not files.exists(path):
        raise InputError(
            f'--fragments takes a file or "{MOLECULES}", and there is no file "{path}".'
        )
    labels, symbols = files.from_rank_0(lambda: read_fragments(path))
    files.read["fragments"] = {"path": path, "format": "fragments"}
    remedy = "List the same atoms, in the same order."
    if len(labels) != structure.atom_count:
        counts = f"{len(labels):,} atoms, but H has {structure.atom_count:,}"
        raise InputError(f"{path} lists {counts}. {remedy}")
    # A program's own names for its types of atoms cannot be compared.
    elements = set(element_symbols(np.arange(1, 104)))
    for atom, pair in enumerate(zip(symbols or (), structure.symbols or (), strict=False), 1):
        if pair[0] != pair[1] and elements.issuperset(pair):
            raise InputError(f"Atom {atom} is {pair[0]} in {path}, but {pair[1]} in H. {remedy}")
    return labels
