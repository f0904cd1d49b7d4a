"""The limits that Linux control groups put on this process. Slurm and containers set them."""

from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


def memory_left() -> list[int]:
    """The bytes left under each memory limit. File cache counts as free: the kernel drops it."""
    left = []
    for folder in _folders("memory"):
        limit = _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
        if not limit:
            continue
        used = _numbers(folder / "memory.current") or _numbers(folder / "memory.usage_in_bytes")
        words = _text(folder / "memory.stat").split()
        stat = dict(zip(words[::2], words[1::2], strict=False))
        cache = sum(
            int(stat.get(f"total_{kind}", stat.get(kind, 0)))
            for kind in ("active_file", "inactive_file")
        )
        left.append(max(0, limit[0] - max(0, sum(used) - cache)))
    return left


def core_quotas() -> list[float]:
    """Each quota of processor time, in cores."""
    quotas = []
    for folder in _folders("cpu"):
        pair = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(pair) == 2:
            quotas.append(pair[0] / pair[1])
    return quotas


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, in version 1 or 2: the limits of all apply."""
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = Path(group.lstrip("/"))
            for level in (path, *path.parents):
                yield MOUNT / (controller if controllers else "") / level


def _numbers(path: Path) -> list[int]:
    """The numbers in a file. "max" and -1, which mean no limit, are left out."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
