"""Pictures of results. Only `figures` imports matplotlib, which is the optional extra `plot`."""

import importlib.util
import os

from chess_cli.errors import InputError

PICTURE_TYPES = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def picture_type(path: str) -> str:
    """The type of picture that a name asks for. Raises InputError if it could not be drawn."""
    extension = os.path.splitext(path)[1][1:].lower()
    if extension not in PICTURE_TYPES:
        raise InputError(f"--plot {path}: no known type of picture. End it in .png, .pdf or .svg.")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(
            "--plot needs matplotlib, which is not installed. Run `pip install matplotlib`, or "
            "install chess-cli with its extra `plot`."
        )
    return extension
