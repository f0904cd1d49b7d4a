"""The options that a host sets, and the numbers that it asks for, by their names as text."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..arguments import checked_threads, choice, number, positive
from ..errors import InputError
from ..problem.filling import checked_smearing
from ..runtime.options import Options

_TRUTHS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def _real(text: str, flag: str) -> float:
    try:
        value = float(text.replace("d", "e"))  # Fortran writes 1d-6.
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give a number, with a decimal point.") from None
    return number(value, flag)


def _one_of(meanings: Mapping[str, Any], text: str, flag: str) -> Any:
    choice(text, meanings, flag)
    return meanings[text]


def _temperature(text: str, flag: str) -> float:
    checked_smearing(None, None, kelvin := _real(text, flag), "hartree")
    return kelvin


_truth, _one_or_two = partial(_one_of, _TRUTHS), partial(_one_of, {"1": 1, "2": 2})
# Each reader takes the text and the option's name. `Solver` judges how the options go together.
_READERS: dict[str, Callable[[str, str], Any]] = {
    "tolerance": lambda text, flag: Options(tolerance=_real(text, flag)).tolerance,
    "method": lambda text, flag: Options(method=text).method,
    "temperature": _temperature,
    "smearing": lambda text, flag: checked_smearing(text, 1.0, None, "hartree")[0],
    "width": lambda text, flag: positive(_real(text, flag), flag),
    "mu": _real,
    "moment": _real,
    "units": lambda text, flag: Options(units=text).units,
    "spin_degeneracy": _one_or_two,
    "threads": lambda text, flag: checked_threads(
        int(text) if text.isdecimal() else _real(text, flag)
    ),
    "verify": _truth,
    "verbose": _truth,
    "spins": _one_or_two,
    "complex": _truth,
}


def read_option(name: bytes | None, value: bytes | None) -> tuple[str, Any]:
    """The keyword and its value, which is None for the default."""
    keyword = _text(name, "The option's name").lstrip("-").replace("-", "_")
    choice(keyword, _READERS, "The option's name")
    text = _text(value, f"The value of {keyword}")
    return keyword, _READERS[keyword](text, f"--{keyword.replace('_', '-')}") if text else None


def number_in(report: Mapping[str, Any], name: bytes | None) -> float:
    """Dots lead into the report's tables, and into its lists, whose items count from 1."""
    path, numbers = _text(name, "The name"), _flattened(report)
    if isinstance(value := numbers.get(path), int | float):
        return float(value)
    if path in numbers and value is None:
        raise InputError(f"The report has no {path} for this run, since it does not apply.")
    known = [key for key, value in numbers.items() if isinstance(value, int | float)]
    near = [key for key in known if key.startswith(f"{path}.")]
    near = near or [key for key in known if "." not in key or key.startswith("errors.")]
    raise InputError(f"{path!r} is not a number of the report. Give one of: {', '.join(near)}.")


def _flattened(item: Any, path: str = "") -> dict[str, Any]:
    if not isinstance(item, Mapping | list):
        return {path[1:]: item}
    parts = item.items() if isinstance(item, Mapping) else enumerate(item, 1)
    return {k: v for key, part in parts for k, v in _flattened(part, f"{path}.{key}").items()}


def _text(given: bytes | None, what: str) -> str:
    if given is None:
        raise InputError(f"{what} is NULL. Pass a string.")
    return given.decode(errors="replace").strip().lower()
