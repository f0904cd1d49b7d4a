"""What --project names: sets of basis functions, each with a label."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from chess_cli.analysis.question import MOLECULES, Analysis
from chess_cli.errors import InputError
from chess_cli.formats.basis_order import spin_rows
from chess_cli.structure import Structure, usual_symbol
from chess_cli.system.files import Files
from chess_cli.system.fragments import fragment_labels
from chess_cli.system.joining import System

_FORMS = (
    "Write it as Mo, Mo:d, atom:3, 'z>5' or '2<z<5' (in quotes, for the shell), basis functions "
    "such as 1-4,9, or one of atoms, elements, shells, spin and fragments."
)
_BY_NUMBER = "list the basis functions, as in LABEL=1-4,9."
# The columns that the table of a density of states has anyway.
_RESERVED_LABELS = ("energy", "total")
_SHELLS = "spdfghik"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SLAB = re.compile(rf"(?:({_NUMBER})([<>]=?))?([xyz])(?:([<>]=?)({_NUMBER}))?")
_COMPARE = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}

Groups = dict[str, np.ndarray]


def named_projections(files: Files, system: System, n: int, requests: Any, fragments: Any) -> Any:
    """Collective. Each label with its basis functions, counted from 0.

    `requests` are texts, or map labels to texts or to functions. Anything else is handed on as it
    is, for the solver to judge. Fragments that no request names are all taken.
    """
    if requests is None and fragments is None:
        return None
    requests = [requests] if isinstance(requests, str) else () if requests is None else requests
    if isinstance(requests, Mapping):
        pairs = list(requests.items())
    elif isinstance(requests, list | tuple) and all(isinstance(text, str) for text in requests):
        pairs = list(map(_label_and_rest, requests))
    else:
        return requests
    labels = _fragment_of_each_atom(files, system.structure, fragments)
    if labels and not any(isinstance(what, str) and _kind(what) == "fragment" for _, what in pairs):
        pairs.append(("", "fragments"))
    projections: dict[str, Any] = {}
    for label, what in pairs:
        if not isinstance(what, str):
            projections[label] = what
            continue
        try:
            found = _select(what.strip(), system, n, labels)
            if label and len(found) > 1:
                raise ValueError("one label cannot name several projections. Leave it out.")
            for name, functions in found.items():
                if (name := label or name) in projections or name in _RESERVED_LABELS:
                    raise ValueError(f"the label {name} is taken. Give another as LABEL={what}.")
                if not functions.size:
                    raise ValueError("these atoms have no basis functions. Choose others.")
                projections[name] = functions
        except ValueError as error:
            request = f"{label}={what}" if label else what
            raise InputError(f"Cannot project on '{request}': {error}") from None
    return projections


def _label_and_rest(request: str) -> tuple[str, str]:
    """The sign in z>=5 does not end a label."""
    match = re.fullmatch(r"(?s)(.*)(?<![<>])=(.*)", request)
    return (match[1].strip(), match[2]) if match else ("", request)


def _kind(what: str) -> str:
    return what.partition(":")[0].strip().lower().removesuffix("s")


def _fragment_of_each_atom(files: Files, structure: Structure, fragments: Any) -> list[str] | None:
    if isinstance(fragments, str) and fragments == MOLECULES:
        raise InputError(
            "Molecules are found from the bond orders of a density kernel, which is not formed "
            "here. Give --fragments a PDB file, or a file with a label for each atom. The report "
            "of `chess foe` lists the atoms of each molecule."
        )
    labels = fragment_labels(files, fragments, structure)
    return Analysis(fragments=labels).checked(structure.atoms).fragments


def _select(what: str, system: System, n: int, fragments: list[str] | None) -> Groups:
    kind, (first, _, which) = _kind(what), map(str.strip, what.partition(":"))
    if "<" in what or ">" in what:
        return _slab("".join(what.split()), _with_atoms(system))
    if what[:1].isdigit():
        return {f"basis_{what}": _ranges(what, n, "basis functions")}
    if kind == "spin":
        return _one_or_all(_spins(system, n), which.lower(), "spin")
    if kind == "atom":
        structure = _with_atoms(system)
        if which:
            chosen = _ranges(which, structure.atom_count, "atoms")
            return {f"atom_{which}": np.flatnonzero(np.isin(_atoms(structure), chosen))}
        symbols = structure.symbols or ["atom_"] * structure.atom_count
        return _by_atom(structure, [f"{symbol}{a}" for a, symbol in enumerate(symbols, 1)])
    if kind == "fragment":
        if fragments is None:
            raise ValueError("the fragments are not known. Give them with --fragments.")
        return _one_or_all(_by_atom(system.structure, fragments), which, "fragment")
    if kind == "element":
        return _one_or_all(_elements(_with_atoms(system)), which, "element")
    if kind == "shell":
        return _one_or_all(_shells(_with_atoms(system)), which, "shell")
    is_element = first[:1].isupper() and usual_symbol(first.lower()) == first
    if not is_element and first not in (system.structure.symbols or ()):
        raise ValueError(f"this is not understood. {_FORMS}")
    structure = _with_atoms(system)
    element = _one_or_all(_elements(structure), first, "element")
    return _one_or_all(_shells(structure), f"{first}:{which}", "shell") if which else element


def _one_or_all(groups: Groups, which: str, thing: str) -> Groups:
    if which and which not in groups:
        names = ", ".join(list(groups)[:20]) + ", ..." * (len(groups) > 20)
        raise ValueError(f"there is no such {thing}. Choose from {names}.")
    return {which: groups[which]} if which else groups


def _with_atoms(system: System) -> Structure:
    if system.structure.atoms is None:
        raise ValueError(f"the atoms are not known. Give --atoms or --metadata, or {_BY_NUMBER}")
    return system.structure


def _atoms(structure: Structure) -> np.ndarray:
    atoms = structure.atoms
    assert atoms is not None
    return atoms


def _grouped(names: np.ndarray) -> Groups:
    """From a name for each basis function, in the order in which the names first come."""
    unique, first, counts = np.unique(names, return_index=True, return_counts=True)
    groups = np.split(np.argsort(names, kind="stable"), np.cumsum(counts)[:-1])
    return {str(unique[each]): groups[each] for each in np.argsort(first)}


def _by_atom(structure: Structure, names: list[str]) -> Groups:
    """From a name for each atom, in the order of the atoms."""
    groups = _grouped(np.array(names)[_atoms(structure)])
    return {name: groups[name] for name in names if name in groups}


def _elements(structure: Structure) -> Groups:
    if not structure.symbols:
        raise ValueError("the files do not name the elements. Add them to --atoms, or use atoms.")
    return _by_atom(structure, structure.symbols)


def _shells(structure: Structure) -> Groups:
    """All shells of an element that have the same angular momentum are one group."""
    atoms, symbols, shells = _atoms(structure), structure.symbols or [], structure.shells or {}
    of_element = {}
    for symbol, momenta in shells.items():
        own = [f"{symbol}:{_SHELLS[each]}" for each in momenta for _ in range(2 * each + 1)]
        if structure.spinors:
            own = own * 2 if structure.spinors == "atom" else np.repeat(own, 2).tolist()
        of_element[symbol] = own
    of_atom = [of_element.get(symbol, []) for symbol in symbols]
    if list(map(len, of_atom)) != np.bincount(atoms, minlength=len(symbols)).tolist():
        raise ValueError(
            "the shell of each basis function is not known from these files. Project on atoms "
            f"or elements, or {_BY_NUMBER}"
        )
    names = np.array([name for own in of_atom for name in own])
    # An atom's rows need not be consecutive.
    return _grouped(names[np.argsort(np.argsort(atoms, kind="stable"))])


def _spins(system: System, n: int) -> Groups:
    order, orbitals = system.structure.spinors, system.structure.orbitals
    if isinstance(system.hamiltonian, tuple):
        raise ValueError(
            "the two spin channels are apart already, and every result is given for each. "
            "Leave this projection out."
        )
    if order is None and system.spin_degeneracy != 1:
        raise ValueError("H is not in a basis of spinors, so both spins are alike. Leave it out.")
    if order is None or (order == "atom" and orbitals is None):
        raise ValueError(
            f"the files do not say which rows are spin up. If H has spinors, {_BY_NUMBER}"
        )
    up, down = spin_rows(order, n // 2, None if orbitals is None else orbitals // 2)
    return {"up": up, "down": down}


def _slab(text: str, structure: Structure) -> Groups:
    """The atoms in a range of one Cartesian coordinate. They are not moved into the cell."""
    if not (match := _SLAB.fullmatch(text.lower())):
        raise ValueError("write a range as 'z>5', 'z<5' or '2<z<5', with x, y or z in angstrom.")
    if structure.positions is None:
        raise ValueError("the files give no positions. Name the atoms, as in atom:1-6.")
    left, left_sign, axis, right_sign, right = match.groups()
    heights = structure.positions[:, "xyz".index(axis)]
    inside = np.ones(len(heights), bool)
    if left:
        inside &= _COMPARE[left_sign](float(left), heights)
    if right:
        inside &= _COMPARE[right_sign](heights, float(right))
    if not inside.any():
        raise ValueError(
            f"no atom lies there. Their {axis} runs from {heights.min():.6g} to "
            f"{heights.max():.6g} angstrom: give a range that holds some."
        )
    return {text: np.flatnonzero(inside[_atoms(structure)])}


def _ranges(text: str, count: int, things: str) -> np.ndarray:
    """The numbers in a list such as 1-4,9, less one."""
    numbers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)\s*(?:[-:]\s*(\d+)\s*)?", part)
        if match is None:
            raise ValueError(f"this is not understood. {_FORMS}")
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last <= count:
            raise ValueError(f"the {things} run from 1 to {count}. Give rising ranges within that.")
        numbers.update(range(first - 1, last))
    return np.array(sorted(numbers))
