"""Where compiled kernels are kept between runs."""

import os
import stat
import tempfile
from pathlib import Path


def cache_folder() -> Path | None:
    """The first folder that can be written, or None: compute nodes often have a read-only home."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    numba_cache = os.environ.get("NUMBA_CACHE_DIR")
    for name in (
        os.environ.get("CHESS_CACHE_DIR"),
        numba_cache and os.path.join(numba_cache, "chess-cli"),
        os.path.isabs(home_cache) and os.path.join(home_cache, "chess-cli"),
    ):
        if name and _is_writable(Path(name)):
            return Path(name).absolute()
    return _private_temporary_folder()


def _is_writable(folder: Path) -> bool:
    """Make the folder and try it: permission bits do not show a read-only file system."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _private_temporary_folder() -> Path | None:
    """A folder in the shared temporary space. It holds code, so nobody else may write to it."""
    try:
        folder = Path(tempfile.gettempdir()) / f"chess-cli-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    is_private = not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return folder if is_ours and is_private and _is_writable(folder) else None
