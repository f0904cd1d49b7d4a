"""Sizes and times, as messages give them."""


def size_text(count: float) -> str:
    """Bytes in the unit that suits them."""
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"


def duration(seconds: float, digits: int = 2) -> str:
    """A time in the unit that suits it."""
    if seconds < 100:
        return f"{seconds:.{digits}f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
