"""Checks of the numbers and choices that users give. `name` is the option that took each."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

from .errors import InputError

#: The values of --method. Each command's table has those that it offers.
METHODS = ("auto", "series", "nested", "direct", "subspace", "lapack")

#: The solvers square some numbers and multiply them, which beyond this would overflow.
LARGEST = 1e100
# The smallest and the largest size of such options, other than 0. The highest temperature is far
# above that of any plasma, and the lowest still gives a width that is allowed.
_SIZES = {
    "--tolerance": (1 / LARGEST, math.inf),
    "--width": (1 / LARGEST, LARGEST),
    "--temperature": (1e-90, 1e12),
    "--mu": (0, LARGEST),
}
# More threads than cores only cost time, but each also takes a stack and work arrays.
_MOST_THREADS = max(1024, os.cpu_count() or 1)


def number(value: Any, name: str) -> float:
    try:
        is_finite = math.isfinite(value)
    except (TypeError, ValueError):
        is_finite = False
    except OverflowError:
        raise InputError(f"{name} has over 300 digits. Give a smaller number.") from None
    if not is_finite:
        raise InputError(f"{name} is {value!r}. Give a finite real number.")
    low, high = _SIZES.get(name, (0, math.inf))
    if (found := float(value)) and not low <= abs(found) <= high:
        limit = f"at most {high:g}" if abs(found) > high else f"at least {low:g}"
        raise InputError(f"{name} is {found:g}. Give a number whose size is {limit}.")
    return found


def checked_threads(threads: Any) -> int | None:
    if threads is None:
        return None
    count = number(threads, "--threads")
    if not (isinstance(threads, numbers.Integral) and 1 <= count <= _MOST_THREADS):
        raise InputError(
            f"--threads is {threads}. Give a whole number from 1 to {_MOST_THREADS}, or leave it "
            "out to use the cores that there are."
        )
    return int(count)


def positive(value: Any, name: str) -> float:
    if number(value, name) <= 0:
        raise InputError(f"{name} is {value}. Give a number above 0.")
    return float(value)


def choice(value: Any, allowed: Collection[Any], name: str) -> None:
    if getattr(value, "ndim", 0) or value not in list(allowed):
        raise InputError(f"{name} is {value!r}. Give one of: {', '.join(map(str, allowed))}.")


def ordered_pair(value: Any, name: str) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give two numbers, the lower first.") from None
    if not number(low, name) < number(high, name):
        raise InputError(f"{name} is {low} {high}. Give the lower number first.")
    # An end beyond LARGEST says no more than that the range is open on that side.
    ends = max(float(low), -LARGEST), min(float(high), LARGEST)
    if ends[0] >= ends[1]:
        raise InputError(f"{name} is {low} {high}. Give numbers whose size is below {LARGEST:g}.")
    return ends
