"""A pytest plugin that puts guard values before and after every array that NumPy allocates.

    python -m pytest -p engine.guards tests/engine

The guards are NaN, so a kernel that reads one spoils its result. One that writes to a guard is
found when the array is freed, and its test fails. See "Memory management in NumPy" in its manual.
"""

import ctypes
import gc
import math
import threading
from ctypes import c_char_p, c_int, c_size_t, c_void_p, py_object

import numba
import numpy as np
import pytest
from numba import types
from numba.extending import intrinsic

from chess_cli.engine import memory

# Each guard is longer than four of the widest vectors. The array's size is kept before the first.
_GUARD, _START, _ALL_BITS = 512, 576, 0xFF
# The place of PyDataMem_SetHandler in the table of NumPy's C functions.
_SET_HANDLER = 304


def _from_c(name, returns, *takes):
    return ctypes.CFUNCTYPE(returns, *takes)((name, ctypes.CDLL(None)))


_allocate = _from_c("aligned_alloc", c_size_t, c_size_t, c_size_t)
_release = _from_c("free", None, c_size_t)
_fill = _from_c("memset", c_size_t, c_size_t, c_int, c_size_t)
_copy = _from_c("memcpy", c_size_t, c_size_t, c_size_t, c_size_t)


@intrinsic
def _pointer(typing_context, address):
    def generate(context, builder, signature, values):
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@numba.njit
def _number_at(address):
    return numba.carray(_pointer(address), 1, np.int64)


@numba.njit
def _guarded(size, filling):
    block = np.int64(_allocate(64, (_START + size + _GUARD + 63) // 64 * 64))
    if not block:
        return 0
    _fill(block, _ALL_BITS, _START + size + _GUARD)
    _fill(block + _START, filling, size)
    _number_at(block)[0] = size
    return block + _START


@numba.njit
def _check_and_free(counter, address):
    if address:
        for guard in (address - _GUARD, address + _number_at(address - _START)[0]):
            for byte in numba.carray(_pointer(guard), _GUARD, np.uint8):
                _number_at(counter)[0] += byte != _ALL_BITS
        _release(address - _START)


@numba.cfunc("intp(intp, intp)")
def _malloc(counter, size):
    return _guarded(size, _ALL_BITS)


@numba.cfunc("intp(intp, intp, intp)")
def _calloc(counter, count, size):
    return _guarded(count * size, 0)


@numba.cfunc("intp(intp, intp, intp)")
def _realloc(counter, old, size):
    new = _guarded(size, _ALL_BITS)
    if old and new:
        _copy(new, old, min(size, _number_at(old - _START)[0]))
        _check_and_free(counter, old)
    return new


@numba.cfunc("void(intp, intp, intp)")
def _free(counter, address, size):
    _check_and_free(counter, address)


class _Handler(ctypes.Structure):
    _fields_ = [
        ("name", ctypes.c_char * 127),
        ("version", ctypes.c_uint8),
        ("counter", c_void_p),
        ("functions", c_void_p * 4),
    ]


_damaged = ctypes.c_int64()
_functions = (_malloc, _calloc, _realloc, _free)
_handler = _Handler(b"guarded", 1, ctypes.addressof(_damaged), (*(f.address for f in _functions),))
_CAPSULE_NAME = c_char_p(b"mem_handler")


def _from_python(name, returns, *takes):
    return ctypes.PYFUNCTYPE(returns, *takes)((name, ctypes.pythonapi))


def guard_this_thread():
    opened = _from_python("PyCapsule_GetPointer", ctypes.POINTER(c_void_p), py_object, c_char_p)
    capsule = _from_python("PyCapsule_New", py_object, c_void_p, c_char_p, c_void_p)
    table = opened(np._core._multiarray_umath._ARRAY_API, None)
    set_handler = ctypes.PYFUNCTYPE(py_object, py_object)(table[_SET_HANDLER])
    set_handler(capsule(ctypes.addressof(_handler), _CAPSULE_NAME, None))


def damaged_bytes():
    """In the guards of the arrays that were let go since the last call."""
    gc.collect()
    count, _damaged.value = _damaged.value, 0
    return count


def _in_every_thread():
    """NumPy keeps an allocator for each thread."""
    run = threading.Thread.run
    threading.Thread.run = lambda self: (guard_this_thread(), run(self))
    guard_this_thread()


def pytest_configure():
    # Arrays are freed until the interpreter has ended, so this must outlive it.
    _from_python("Py_IncRef", None, py_object)((_damaged, _handler, _functions, _CAPSULE_NAME))
    _in_every_thread()
    # Arrays are now aligned as they come. Room to spare, or a mapping, would hide an overrun.
    memory.aligned = lambda rows, columns, dtype=float: np.empty((rows, columns), dtype)
    memory._HUGE_PAGES_FROM = math.inf


def pytest_collection_finish():
    gc.freeze()  # What has been imported need not be searched for garbage after each test.


@pytest.fixture(autouse=True)
def guards():
    yield
    assert damaged_bytes() == 0, "something wrote outside an array"
