"""The processor that kernels are compiled for, and the shape of its vector registers.

CHESS_VECTORS names another processor's shape, so that its kernels can be tested on this one. LLVM
then carries out each vector instruction in as many pieces as this processor needs.
"""

import os
from typing import NamedTuple

import llvmlite.binding as llvm
import numba

from ..errors import InputError


class Vectors(NamedTuple):
    bits: int
    registers: int
    is_x86: bool


_SHAPES = {
    "sse2": Vectors(128, 16, True),
    "avx2": Vectors(256, 16, True),
    "avx512": Vectors(512, 32, True),
    "neon": Vectors(128, 32, False),
}


def _host_features() -> str:
    """Numba switches off some that the processor claims."""
    try:
        from numba.core.codegen import get_host_cpu_features

        return str(get_host_cpu_features())
    except Exception:
        return str(llvm.get_host_cpu_features().flatten())


def _host_vectors() -> Vectors:
    if not TRIPLE.startswith("x86_64"):
        return _SHAPES["neon"]
    return _SHAPES["avx512" if "+avx512f" in FEATURES else "avx2" if "+avx" in FEATURES else "sse2"]


def _chosen_vectors() -> Vectors:
    name = os.environ.get("CHESS_VECTORS", "")
    if name and name not in _SHAPES:
        raise InputError(
            f"CHESS_VECTORS is '{name}'. Set it to one of {', '.join(_SHAPES)}, or leave it unset."
        )
    return _SHAPES.get(name, HOST_VECTORS)


PROCESSOR: str = getattr(numba.config, "CPU_NAME", None) or llvm.get_host_cpu_name()
_chosen = getattr(numba.config, "CPU_FEATURES", None)
FEATURES = frozenset((_host_features() if _chosen is None else _chosen).split(","))
TRIPLE: str = llvm.get_process_triple()
HOST_VECTORS = _host_vectors()
#: The shape that the kernels are written for.
VECTORS = _chosen_vectors()
#: Whether kernels may use instructions that only x86 has.
ON_X86 = VECTORS.is_x86 and HOST_VECTORS.is_x86
