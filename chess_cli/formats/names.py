"""What paths and format names mean, and what each output format can hold. Needs no NumPy."""

import os
import re
from typing import NamedTuple

from chess_cli.errors import InputError

PathLike = str | os.PathLike[str]

UNITS = ("hartree", "rydberg", "ev")
_UNIT_SPELLINGS = {
    **dict.fromkeys(("hartree", "hartrees", "ha", "eh", "au", "a.u."), "hartree"),
    **dict.fromkeys(("rydberg", "rydbergs", "ry", "ryd"), "rydberg"),
    **dict.fromkeys(("ev", "electronvolt", "electronvolts"), "ev"),
}


class Output(NamedTuple):
    """An output format: the module that writes it, and what it has room for."""

    module: str
    extensions: tuple[str, ...]
    complex_values: bool = False
    two_spins: bool = False
    labels: tuple[str, ...] = ()


class Labels(NamedTuple):
    """What is stored with a matrix where its format has room. HDF5 has an attribute for each."""

    electrons: float | None = None
    units: str | None = None
    spin_degeneracy: int | None = None
    has_overlap: int | None = None
    """1 for a Hamiltonian whose basis is known not to be orthonormal."""

    def given(self) -> dict[str, object]:
        return {key: value for key, value in self._asdict().items() if value is not None}


OUTPUTS = {
    "ssf-hdf5": Output("ssf.hdf5", (".h5", ".hdf5"), True, True, labels=Labels._fields),
    "ssf-text": Output("ssf.text", (".txt",), two_spins=True),
    "ssf-binary": Output("ssf.binary", (".mpi",), two_spins=True),
    "ccs-text": Output("codes.ccs_text", (".ccs",), complex_values=True),
    "dense-text": Output("codes.bigdft_dense", (), two_spins=True),
    "matrix-market": Output("codes.matrix_market", (".mtx",), complex_values=True),
    "scipy-npz": Output("codes.scipy_npz", (".npz",), complex_values=True),
    "elsi": Output("codes.elsi", (".csc",), complex_values=True, labels=("electrons",)),
}
OUTPUT_FORMATS = tuple(OUTPUTS)
# The formats that hold the cells of M(R). A name that asks for SSF in HDF5 gives the first.
PERIODIC_OUTPUTS = {
    "periodic-hdf5": Output("codes.periodic_hdf5", (), True, True, labels=Labels._fields),
    "deeph": Output("codes._deeph_writing", (), True, True, labels=Labels._fields),
}
VECTOR_EXTENSIONS = (".h5", ".hdf5", ".npy", ".npz", ".mtx")

_BY_EXTENSION = {end: name for name, output in OUTPUTS.items() for end in output.extensions}
_CONTAINER = re.compile(r"\.(h5|hdf5|h5ad|mat|hsx|tshs)(\.gz)?$", re.IGNORECASE)


def unit_name(spelling: object) -> str:
    """The one of `UNITS` that a usual spelling, such as Ha, Ry or eV, stands for."""
    name = _UNIT_SPELLINGS.get(str(spelling).strip().lower())
    if name is None:
        raise InputError(f"'{spelling}' is not a unit of energy. Choose {', '.join(UNITS)}.")
    return name


def split_group(path: PathLike) -> tuple[str, str | None]:
    """Split `FILE.h5:/group` into the file and the group. Any other colon is part of the name."""
    text = os.fspath(path)
    if not os.path.exists(text):
        for colon in re.finditer(":/", text):
            file = text[: colon.start()]
            if os.path.isfile(file) or (_CONTAINER.search(file) and not os.path.isdir(file + ":")):
                parts = text[colon.end() :].split("/")
                return file, "/" + "/".join(part for part in parts if part not in ("", "."))
    return text, None


def overlap_names(name: str) -> list[str]:
    """What people call the S of a Hamiltonian with this name: H_k.dat has S_k.dat."""
    swaps = {"hamiltonian": "overlap", "ham": "over", "ks": "s", "h": "s"}
    names, stem = [], os.path.splitext(name.removesuffix(".gz"))[0]
    for match in re.finditer(r"(?i)hamiltonian|(?<![a-z])(ham|ks|h(?=[rk]?(?![a-z])))", stem):
        word = swaps[match[0].lower()]
        word = word.upper() if match[0].isupper() else word.title() if match[0].istitle() else word
        names.append(name[: match.start()] + word + name[match.end() :])
    return names


def is_gzip_name(file: str) -> bool:
    return file.lower().endswith(".gz")


def extension(file: str) -> str:
    """The extension in lower case, looking past `.gz`."""
    return os.path.splitext(file.lower().removesuffix(".gz"))[1]


def output_format(path: PathLike, format: str | None = None) -> str:
    """The name of the format to write: `format` (a name or an extension), else the path's."""
    file, group = split_group(path)
    if format is not None:
        asked = format.lower()
        known = [*OUTPUTS, *PERIODIC_OUTPUTS]
        name = asked if asked in known else _BY_EXTENSION.get("." + asked.lstrip("."))
        if name is None:
            raise InputError(f"'{format}' is not an output format. Choose {', '.join(known)}.")
    else:
        name = _BY_EXTENSION.get(extension(file), "ssf-hdf5" if group else None)
        if name is None:
            raise InputError(
                f"{path}: the extension does not tell which format to write. End the name in "
                f"{', '.join(_BY_EXTENSION)}, or give --output-format."
            )
    if group and name not in ("ssf-hdf5", "periodic-hdf5"):
        raise InputError(f"{path}: only HDF5 files have groups. Drop ':{group}', or write HDF5.")
    return name


def vector_format(path: PathLike) -> str:
    """The extension that decides how vectors are written."""
    file, group = split_group(path)
    end = extension(file).replace(".hdf5", ".h5")
    if end not in VECTOR_EXTENSIONS or (group and end != ".h5"):
        raise InputError(
            f"{path}: vectors cannot be written under this name. "
            f"End it in {', '.join(VECTOR_EXTENSIONS)}."
        )
    return end


def periodic_format(path: PathLike, format: str | None = None) -> str:
    """The name of the format in which to write M(R)."""
    name = output_format(path, format)
    if name not in ("ssf-hdf5", *PERIODIC_OUTPUTS):
        raise InputError(
            f"{path}: the format {name} holds one matrix, not the cells of a crystal's. Write "
            ".h5, or choose one --kpoint."
        )
    return "periodic-hdf5" if name == "ssf-hdf5" else name


def check_holds(
    path: PathLike, format: str | None, *, spins: int, complex_values: bool, periodic: bool = False
) -> None:
    """Refuse an output format with no room for the result, before it is computed."""
    name = periodic_format(path, format) if periodic else output_format(path, format)
    outputs = PERIODIC_OUTPUTS if periodic else OUTPUTS
    if spins not in (1, 2):
        raise InputError(f"{path}: a file holds one spin channel or two, not {spins}.")
    if name not in outputs:
        raise InputError(
            f"{path}: the format {name} holds the cells of a crystal, and this is one matrix. "
            "Choose another format. For a molecule or for K(R), start from a file that has cells "
            "and give no --kpoint."
        )
    fit = [
        other
        for other, output in outputs.items()
        if (output.two_spins or spins == 1) and (output.complex_values or not complex_values)
    ]
    if name not in fit:
        what = "two spin channels" if spins > 1 + outputs[name].two_spins else "complex values"
        choices = ", ".join((outputs[other].extensions or [other])[0] for other in fit)
        raise InputError(f"{path}: the format {name} cannot hold {what}. Write {choices} instead.")
