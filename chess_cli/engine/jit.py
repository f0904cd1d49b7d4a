"""Compiling kernels for this processor, and a cache of them that survives clusters.

Numba's own cache keeps one index a function, which ranks that compile at once can corrupt, and it
fails on a cut-off file. Here each specialisation is one checksummed file, put in place by a rename.
That rests on private parts of numba. Whatever goes wrong with those, the kernel is just compiled.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from ..parallel.cache import cache_folder
from .processor import FEATURES, PROCESSOR, TRIPLE, VECTORS

_DIGEST_BYTES = hashlib.sha256().digest_size

llvm.initialize_native_asmparser()  # For the fences in the kernels.


def describe() -> dict[str, Any]:
    """What the kernels are compiled for, and where they are kept."""
    return {"processor": PROCESSOR, "vector_bits": VECTORS.bits, "cache": _folder()}


@functools.cache
def _folder() -> Path | None:
    """A folder for exactly these kernel sources, this compiler and this processor."""
    root = cache_folder()
    if root is None:
        return None
    target = TRIPLE, sorted(FEATURES), VECTORS
    key = hashlib.sha256(repr((sys.version, numba.__version__, target)).encode())
    here = Path(__file__)
    for source in (
        here,
        here.with_name("shapes.py"),
        *sorted(here.parent.glob("block/kernels/*.py")),
    ):
        key.update(source.read_bytes())
    return root / f"{PROCESSOR}-{key.hexdigest()[:16]}"


class _KernelCache:
    """Stands in for a dispatcher's cache. Anything else that numba asks goes to the original."""

    def __init__(self, function: Callable[..., Any], original: Any) -> None:
        self._function, self._original = function, original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def _path(self, signature: Any) -> Path | None:
        folder = _folder()
        # The folder's name covers only the engine's sources, and the formats have kernels too.
        source = Path(inspect.getfile(self._function)).read_bytes()
        key = hashlib.sha256(f"{self._function.__module__} {signature}".encode() + source)
        return folder and folder / f"{self._function.__name__}-{key.hexdigest()[:16]}.kernel"

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._load(*arguments, **options)
        return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(Exception):  # The kernel works; the next run compiles it again.
            self._save(*arguments, **options)

    def _load(self, signature: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult

        path = self._path(signature)
        content = path.read_bytes() if path else b""
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() != digest:
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core import serialize

        path = self._path(signature)
        if path is None:
            return
        payload = serialize.dumps(compiled._reduce())
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def kernel(function: Callable[..., Any], **settings: Any) -> Any:
    """Compile `function` on first use. It runs without the GIL and may not allocate arrays."""
    compiled = _compile(function, settings)
    with contextlib.suppress(AttributeError):
        compiled._cache = _KernelCache(function, compiled._cache)
    return compiled


def brief_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but it keeps the GIL: getting that back would take longer than the work."""
    return kernel(function, nogil=False)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but sums may be reordered, so that they are vectorised."""
    return kernel(function, fastmath={"reassoc", "contract"})


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for a function that only kernels call."""
    return _compile(function, {}, no_cpython_wrapper=True)


def _compile(function: Callable[..., Any], settings: dict[str, Any], **options: bool) -> Any:
    """The `options`, and doing without numba's runtime, are private and only save time."""
    settings = {"nogil": True, "error_model": "numpy", **settings}
    savings = {"_nrt": False, "no_cfunc_wrapper": True, **options}
    settings |= {name: value for name, value in savings.items() if _is_option(name)}
    return numba.njit(**settings)(function)


def _is_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)
