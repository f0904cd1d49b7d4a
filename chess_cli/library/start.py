"""The first Python that a host runs. Its text is compiled into the library, so that it can find the
installation, or say that it is gone. chess_cli.c defines the two names below."""

import os
import sys
import warnings

#: Whether the library started this Python, and the folders in which `chess` found its modules.
IS_OURS: bool
SEARCH_PATH: bytes


def call(name: str, solver: int, arguments: tuple) -> tuple[int, bytes]:
    """The code and the message of one C call."""
    folders = os.fsdecode(SEARCH_PATH).split(os.pathsep)  # noqa: F821
    if "chess_cli" not in sys.modules:
        if IS_OURS:  # noqa: F821
            sys.path.clear()
            warnings.simplefilter("ignore")
        sys.path += [folder for folder in folders if folder not in sys.path]
    try:
        from chess_cli.library.bridge import answer

        return answer(name, solver, arguments)
    except ImportError as error:
        message = f"The installation of chess-cli in {sys.prefix} cannot be loaded ({error}). "
        return 1, os.fsencode(message + "Install it again, and run `chess library` again.")
