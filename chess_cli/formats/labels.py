"""Check the labels that are written with a matrix, and say which a format has no room for."""

import logging
import numbers
import sys
from typing import Any

from chess_cli.errors import InputError
from chess_cli.formats.names import Labels, PathLike, unit_name

_MEANINGS = {
    "electrons": "the electron count",
    "units": "the units",
    "spin_degeneracy": "the electrons a state",
    "has_overlap": "the need for S",
    "atoms": "the atoms",
}


def checked_labels(electrons: Any, units: Any, spin_degeneracy: Any, has_overlap: bool) -> Labels:
    if electrons is not None:
        is_number = isinstance(electrons, numbers.Real)
        if not (is_number and 0 <= electrons <= sys.float_info.max):
            raise InputError(f"The electron count is {electrons}. Give a number, 0 or more.")
        electrons = float(electrons)
    if spin_degeneracy not in (None, 1, 2):
        raise InputError(f"The spin degeneracy is {spin_degeneracy}. Give 1 or 2.")
    units = None if units is None else unit_name(units)
    return Labels(electrons, units, spin_degeneracy, 1 if has_overlap else None)


def tell_what_is_lost(
    path: PathLike, name: str, labels: Labels, kept: tuple[str, ...], atoms: str | None
) -> None:
    """Without its electron count a run is refused, but without the others it would be wrong.

    `atoms` names the file that has the atoms, if they are lost. Only results by atom need them.
    """
    lost = {
        key: value
        for key, value in labels.given().items()
        if key not in kept and (key, value) not in (("units", "hartree"), ("spin_degeneracy", 2))
    }
    lost |= {"atoms": f"{atoms} for results by atom"} if atoms else {}
    options = [
        "--overlap FILE"
        if key == "has_overlap"
        else f"--{key.replace('_', '-')} {value:{'.12g' if key == 'electrons' else ''}}"
        for key, value in lost.items()
    ]
    if lost:
        logging.getLogger("chess_cli").log(
            logging.WARNING if lost.keys() - {"electrons", "atoms"} else logging.INFO,
            "%s: the format %s has no room for %s. A run on this file needs %s.",
            *(path, name, " or ".join(map(_MEANINGS.__getitem__, lost)), " and ".join(options)),
        )
