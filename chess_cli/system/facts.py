"""The units, the spin and the electrons of a run, each from an option or else from a file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from chess_cli.errors import InputError
from chess_cli.formats.names import OUTPUTS, unit_name
from chess_cli.system.files import Files

if TYPE_CHECKING:
    from chess_cli.formats.matrix_file import MatrixFile

DEFAULT = "the default"


class Fact(NamedTuple):
    """What a run takes to be so, and in a few words where that came from."""

    value: Any
    source: str


def only_implies_units(file: "MatrixFile") -> bool:
    """Whether the format is one that we also write, in any units and with no room to say which."""
    return file.format in OUTPUTS and "units" not in OUTPUTS[file.format].labels


def units_of(files: Files, given: str | None, found: Sequence["MatrixFile"]) -> Fact:
    saying = [file for file in found if file.units]
    if len({file.units for file in saying}) > 1:
        names = " and ".join(file.name for file in found)
        raise InputError(f"{names} differ in their units. Convert one.")
    file = saying[0] if saying else None
    if given is not None:
        given = unit_name(given)
        if file and given != file.units and not (only_implies_units(file) or file.is_edited):
            files.warn(
                f"{file.name} says that it is in {file.units}, but is taken to be in {given}. "
                "Nothing is converted."
            )
        return Fact(given, "given as --units")
    if file is None:
        return Fact("hartree", DEFAULT)
    if file.is_edited and file.units != "hartree":
        files.warn(
            f"The matrix from {file.name} was changed after it was read, and is taken to be in "
            f"{file.units} still. Give --units to say what it is in."
        )
    usual = only_implies_units(file)
    return Fact(file.units, f"usual for {file.format}" if usual else f"from {file.name}")


def spin_of(files: Files, given: Any, found: Sequence["MatrixFile"], channels: int) -> Fact:
    """The electrons that a state holds, with a warning where the files only hint at one."""
    first, option = found[0], Fact(given, "given as --spin-degeneracy")
    if len(found) == 2 and (first.spin == 1 or found[1].spin == 0):
        files.warn(
            f"{first.name} and {found[1].name} were taken as spin up and spin down, but their "
            "files say otherwise. Check that both are there, and that up comes first."
        )
    if channels == 2:
        return Fact(1, "two spin channels") if given is None else option
    said = first.spin_degeneracy
    if given is not None:
        if said not in (None, given):
            files.warn(
                f"{first.name} says that a state holds {said} electron(s), but "
                f"--spin-degeneracy {given} was used."
            )
        return option
    if said is None and first.spin_doubt:
        files.warn(first.spin_doubt)
        return Fact(2, DEFAULT)
    if first.spin is not None:
        files.warn(
            f"{first.name} is one spin channel of two: a state holds one electron, and the count "
            "is that of this spin alone. For both spins, give --hamiltonian once for each."
        )
    if said is None and first.spin_source is None:
        return Fact(2, DEFAULT)
    return Fact(said or 2, f"from {first.spin_source or first.name}")


def electrons_of(
    files: Files, found: Sequence["MatrixFile"], neutral: float | None, is_needed: bool
) -> float | None:
    """The `neutral` count of the metadata, or else the one in H's files."""
    counts = {file.electrons for file in found if file.electrons is not None}
    if neutral is None:
        return counts.pop() if len(counts) == 1 else None  # Two that differ settle nothing.
    for count in counts - {neutral} if is_needed else ():
        files.warn(
            f"{files.read['metadata']['path']} gives {neutral:.12g} electrons, the count of the "
            f"neutral atoms, but {found[0].name} has {count:.12g}. The first was used; for a "
            f"charged system, give --electrons {count:.12g}."
        )
    return neutral
