"""Open an HDF5 file without locks, find the matrix in it, and read its parts with care."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py
import numpy as np

from chess_cli.errors import InputError
from chess_cli.formats.assembly import as_values
from chess_cli.formats.hdf5.screening import screen
from chess_cli.formats.limits import check_memory
from chess_cli.formats.names import UNITS, unit_name
from chess_cli.formats.source import MAX_COMPRESSION, Source, open_source

# How h5py reports a damaged file, depending on where the library notices.
DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError)
# Chunks that hold only zeros may be left out of a file; allow that up to this size.
_FREE_BYTES = 1 << 24
_NAMES_SHOWN = 12
# Up to 3 x 3, datasets of these names are square by chance: they describe the structure.
_GEOMETRY = re.compile(
    r"(?i)cell|lattice|stress|strain|virial|rprim|position|coord|force|rotation|dielectric|kp(oin)?ts?"
    r"|^(lat|pos|uc|xa|fa|bz)$"
)
# A corner of this size, and asymmetry of this share, tell H or S from a table of coefficients.
_CORNER, _ASYMMETRY = 32, 0.05
# What writing a matrix into a group replaces there. Everything else in the file is kept.
SSF_DATASETS = ("keyg", "keyv", "values")
PERIODIC_DATASETS = ("cells", "column_starts", "rows", "cell", "values")
STRUCTURE_DATASETS = ("lattice", "orbitals", "positions", "symbols", "atom_of_row", "valences")
SSF_PREFIX = "structure_"
SSF_MEMBERS = (*SSF_DATASETS, *(SSF_PREFIX + key for key in STRUCTURE_DATASETS))
DEEPH_DATASETS = ("atom_pairs", "chunk_shapes", "chunk_boundaries", "entries")
MATRIX_DATASETS = (*SSF_MEMBERS, *PERIODIC_DATASETS, *STRUCTURE_DATASETS, *DEEPH_DATASETS)
PERIODIC_FORMAT = "chess-periodic"


@contextmanager
def open_file(path: str) -> Iterator[h5py.File]:
    """Open for reading with no lock: many cluster file systems have none."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # The environment may force locks, or this process may have the file open with them.
            # HDF5 knows nothing of either when it reads through a Python file.
            file = h5py.File(stack.enter_context(open(path, "rb")), "r")
        yield stack.enter_context(file)


@contextmanager
def explaining_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{name}: the HDF5 file cannot be read ({error}). It is cut off, damaged or still "
            "being written: copy or write it again."
        ) from None


@contextmanager
def open_screened(source: Source) -> Iterator[h5py.File]:
    """The whole file, once it is known not to hang or crash the library."""
    screen(source)
    with explaining_damage(source.name), open_file(source.plain_path) as file:
        yield file


@contextmanager
def open_matrix(source: Source) -> Iterator[Any]:
    """The group or dataset that the path names; with no name, the root or the only matrix."""
    with open_screened(source) as file:
        yield _locate(source, file)


@contextmanager
def open_named(source: Source) -> Iterator[Any]:
    """The group or dataset that the path names, or the root; None if there is no such thing."""
    with open_screened(source) as file:
        yield file.get(source.group or "/")


def names_same_matrix(file: str, group: str, other_group: str | None) -> bool:
    """Whether writing `group` could harm the input that `other_group` names in the same file."""
    try:
        with open_source(file) as source:
            source.group = other_group
            with open_matrix(source) as node:
                target = node.file.get(group)
                return target is not None and node in (target, *_replaced_members(target))
    except InputError:
        return True


def _replaced_members(target: Any) -> list[Any]:
    return [target.get(key) for key in MATRIX_DATASETS] if isinstance(target, h5py.Group) else []


def is_ssf(node: Any) -> bool:
    return isinstance(node, h5py.Group) and (
        "keyg" in node or str(attribute(node, "format")).lower() == "chess-ssf"
    )


def is_periodic(node: Any) -> bool:
    return isinstance(node, h5py.Group) and str(attribute(node, "format")) == PERIODIC_FORMAT


def matrix_members(group: h5py.Group) -> tuple[str, ...]:
    """The datasets of the matrix that a group holds, if it is in a layout that we write."""
    if is_periodic(group):
        return (*PERIODIC_DATASETS, *STRUCTURE_DATASETS)
    return SSF_MEMBERS if is_ssf(group) else DEEPH_DATASETS if "atom_pairs" in group else ()


def _is_matrix(node: Any) -> bool:
    if isinstance(node, h5py.Group):
        return is_ssf(node) or is_periodic(node) or "indptr" in node or "jc" in node
    shape = list(getattr(node, "shape", None) or ())
    if len(shape) < 2 or shape[-1] != shape[-2]:
        return False
    return shape[-1] > 3 or not _GEOMETRY.search(node.name.rpartition("/")[2])


def _is_worth_naming(name: str, node: Any) -> bool:
    """Whether it could be H or S: of one or two spins, and Hermitian or a triangle at its start."""
    if isinstance(node, h5py.Group):
        return True
    if node.shape[:-2] not in ((), (1,), (2,)) or not node.size:
        return False
    try:
        corner = as_values(name, checked(name, node)[..., :_CORNER, :_CORNER])
    except InputError:
        return False
    if not (np.triu(corner, 1).any() and np.tril(corner, -1).any()):
        return True
    with np.errstate(all="ignore"):
        asymmetry = np.abs(corner - corner.swapaxes(-1, -2).conj()).max()
        return not asymmetry > _ASYMMETRY * np.abs(corner).max()


def _locate(source: Source, file: h5py.File) -> Any:
    node = file.get(source.group or "/")
    if node is not None and (_is_matrix(node) or isinstance(node, h5py.Dataset)):
        return node
    names = _matrix_names(node if isinstance(node, h5py.Group) else file)
    if len(names) == 1 and node is not None:
        return file[names[0]]
    square, names = names, [name for name in names if _is_worth_naming(source.name, file[name])]
    if not names:
        shapes = ", ".join(f"{name} {file[name].shape}" for name in square[:_NAMES_SHOWN])
        raise source.error(
            "no matrix was found. Expected a group in SSF form (keyg, values), CSC or CSR form "
            "(data, indices, indptr) or MATLAB's (data, ir, jc), or a square dataset."
            + (shapes and f" These are not Hermitian, or are stacks as of k-points: {shapes}.")
        )
    listed = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
    cause = "there is no such group" if node is None else "there are several matrices"
    raise source.error(
        f"{cause}. The file holds {listed}. Name one, as in {source.file}:{names[0]}"
    )


def _matrix_names(top: h5py.Group) -> list[str]:
    names, seen, queue = [], set(), [top]
    for node in queue:
        if _is_matrix(node):
            names.append(node.name)
        if isinstance(node, h5py.Group) and node.id not in seen:
            seen.add(node.id)
            # MATLAB keeps its own bookkeeping under names like #refs#.
            members = [node.get(key) for key in node if not str(key).startswith("#")]
            queue += [m for m in members if isinstance(m, h5py.Group) or not _is_matrix(node)]
    return sorted(names)


def attribute(node: Any, key: str) -> Any:
    """An attribute as a Python value. Fortran writes arrays of one item and padded strings."""
    value = node.attrs.get(key)
    if isinstance(value, h5py.Empty):
        return None
    if isinstance(value, np.ndarray) and value.dtype == "S1":
        value = value.tobytes()
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.split("\0")[0].strip() if isinstance(value, str) else value


def number_attribute(name: str, node: Any, key: str) -> float | None:
    value = attribute(node, key)
    if value is None:
        return None
    try:
        if 0 <= float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name}: the attribute '{key}' is {str(value)[:40]!r}. Set it to a number, 0 or more."
    )


def _units_attribute(name: str, node: Any) -> str | None:
    value = attribute(node, "units")
    if value is None or value == "":
        return None
    try:
        return unit_name(value)
    except InputError:
        raise InputError(
            f"{name}: the attribute 'units' is {str(value)[:40]!r}. "
            f"Set it to one of {', '.join(UNITS)}, or remove it."
        ) from None


def labels(name: str, node: Any) -> dict[str, Any]:
    """What the attributes say of a matrix, as arguments of `MatrixFile`."""
    degeneracy = number_attribute(name, node, "spin_degeneracy")
    if degeneracy not in (None, 1, 2):
        raise InputError(
            f"{name}: the attribute 'spin_degeneracy' is {degeneracy:g}. Set it to 1 or 2."
        )
    found = {
        "electrons": number_attribute(name, node, "electrons"),
        "units": _units_attribute(name, node),
        "spin_degeneracy": degeneracy and int(degeneracy),
        "has_overlap": attribute(node, "has_overlap") == 1 or None,
    }
    return {key: value for key, value in found.items() if value is not None}


def dataset(name: str, group: h5py.Group, key: str) -> h5py.Dataset:
    """A member that must exist and be no larger than the file can account for."""
    member = group.get(key)
    if not isinstance(member, h5py.Dataset) or member.shape is None:
        raise InputError(f"{name}: the dataset '{key}' is missing. Write the file again.")
    return checked(name, member)


def checked(name: str, member: h5py.Dataset) -> h5py.Dataset:
    """Refuse a dataset whose shape promises far more than is stored."""
    claimed = math.prod(member.shape) * member.dtype.itemsize
    stored = member.file.id.get_filesize()
    if member.is_virtual:
        return member
    if claimed > max(_FREE_BYTES, stored * (MAX_COMPRESSION if member.chunks else 1)) or (
        claimed and not member.id.get_storage_size()
    ):
        raise InputError(
            f"{name}: the dataset {member.name} claims the shape {member.shape}, but its data is "
            "not in the file. Check that the program writing it finished."
        )
    return member


def whole(name: str, member: h5py.Dataset) -> np.ndarray:
    check_memory(name, math.prod(member.shape) * member.dtype.itemsize)
    return np.asarray(member[()])


def array(name: str, group: h5py.Group, key: str) -> np.ndarray:
    return whole(name, dataset(name, group, key))


def integers(name: str, group: h5py.Group, key: str) -> np.ndarray:
    found = array(name, group, key)
    if found.dtype.kind not in "iu" or found.ndim == 0:
        raise InputError(f"{name}: the dataset '{key}' must hold integers. Write the file again.")
    return found if found.dtype.kind == "i" else found.astype(np.int64)
