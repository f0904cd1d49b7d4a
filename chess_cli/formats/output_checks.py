"""Refuse, before any work, an output that could not be written or would destroy an input."""

import errno
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from chess_cli.errors import InputError
from chess_cli.formats.atomic import file_mode, scratch_path, write_error
from chess_cli.formats.names import PathLike, split_group


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work, an output that is an input, a folder or not writable."""
    file, group = split_group(path)
    if not file:
        raise InputError("The output path is empty. Name a file.")
    if os.path.isdir(file) or file.endswith(os.sep):
        raise InputError(f"{path}: the output path is a folder. Name a file inside it.")
    for other in inputs:
        if other is not None and _overwrites(file, group, other):
            raise InputError(
                f"{path}: this output would overwrite the input {other}. Choose another name."
            )
    try:
        mode = file_mode(file)
        if mode is not None and not (os.access(file, os.W_OK) and mode & 0o222):
            raise PermissionError(errno.EACCES, "the file is not writable")
        if mode is None or stat.S_ISREG(mode):
            # Only trying tells: permission bits know nothing of root squashing or quotas.
            with scratch_path(Path(os.path.realpath(file)).parent):
                pass
    except OSError as error:
        raise write_error(path, error) from None
    if group:
        from chess_cli.formats.hdf5.output import check_group

        check_group(file, group)
    elif file.endswith((".h5", ".hdf5")) and os.path.isfile(file):
        from chess_cli.formats.hdf5.output import check_old_file

        check_old_file(file)


def _overwrites(file: str, group: str | None, other: PathLike) -> bool:
    other_file, other_group = split_group(other)
    try:
        if not (os.path.samefile(file, other_file) and os.path.isfile(file)):
            return False
    except OSError:
        return os.path.realpath(file) == os.path.realpath(other_file) and (
            group is None or group == (other_group or "/")
        )
    if group is None:
        return True
    from chess_cli.formats.hdf5.access import names_same_matrix

    return names_same_matrix(file, group, other_group)
