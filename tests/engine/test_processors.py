"""The kernels as each kind of processor gets them, on any host, with guards around every array."""

import platform
import re
import sys

import pytest
from launch import ROOT, finish, run, run_chess, run_python, start

PYTEST = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "engine.guards"]
# Every vector instruction, in both precisions.
INSTRUCTIONS = [
    "test_row_kernel.py",
    "test_engines.py::test_operations[block-float32-203]",
    "test_engines.py::test_operations[block-float64-203]",
    "test_engines.py::test_small_products_in_float32_cost_no_accuracy",
    "test_fixed_point.py::test_the_error_follows_the_threshold[float32-0.0001-200]",
]
KERNELS = [
    "test_row_kernel.py",
    "test_direct_operator.py",
    "test_engines.py",
    "test_fixed_point.py",
    "-k",
    "not (ranks or dense- or long_stored)",
]
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
SUITES = {
    "avx512": (KERNELS, {}),
    "avx2": (KERNELS, {}),
    "neon": (INSTRUCTIONS, {}),
    "sse2": (INSTRUCTIONS, GENERIC),
}


@pytest.fixture(scope="module")
def suites():
    """They run side by side, since most of their time is compiling."""
    folder = ROOT / "tests" / "engine"
    started = {
        name: start([*PYTEST, *tests], cwd=folder, env={"CHESS_VECTORS": name, **env})
        for name, (tests, env) in SUITES.items()
    }
    yield started
    for process in started.values():
        process.kill()
        process.wait()


@pytest.mark.parametrize("name", SUITES)
def test_kernels_are_right_and_stay_inside_their_arrays(suites, name):
    assert re.search(r"^\d+ passed", finish(suites[name], timeout=600).stdout, re.MULTILINE)


OVERRUNS = """
import ctypes
import numpy as np
import pytest
from concurrent.futures import ThreadPoolExecutor
from chess_cli.engine.block.strips import aligned

@pytest.mark.parametrize("offset", [-1, 0, 31, 32])
def test_a_byte(offset):
    array = ThreadPoolExecutor().submit(aligned, 1, 8, np.float32).result()
    ctypes.memset(array.ctypes.data + offset, 0, 1)
"""


def test_the_guards_find_one_byte_on_either_side(tmp_path):
    (tmp_path / "test_overruns.py").write_text(OVERRUNS)
    printed = run(PYTEST, cwd=tmp_path, code=1).stdout
    assert re.findall(r"^ERROR .*\[(.*)\]", printed, re.MULTILINE) == ["-1", "32"]


ASSEMBLY = """
    import numba
    from chess_cli.engine.block.kernels.fixed_point import _add_integer_product
    from chess_cli.engine.block.kernels.vector import add_block_products

    @numba.njit
    def products(single, double, at):
        _add_integer_product(single, (at, 1.0, at, at, at, at))
        add_block_products(single, (at, 1.0, at, at))
        add_block_products(double, (at, 1.0, at, at))

    products.compile("float32[:], float64[:], int64")
    print(*products.inspect_asm().values())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="numba compiles for its own family only")
@pytest.mark.parametrize(
    ("name", "features", "instructions"),
    [
        ("sandybridge", "+avx", ["vpmaddwd.*xmm", "vmulps.*ymm"]),
        ("haswell", "+avx,+avx2,+fma", ["vpmaddwd.*ymm", "vfmadd...pd.*ymm"]),
        ("skylake-avx512", "+avx,+avx512f", ["vpmaddwd.*zmm", "vfmadd...pd.*zmm"]),
        ("icelake-server", "+avx,+avx512f", ["vp(dpwssd|maddwd).*zmm", "vfmadd...ps.*zmm"]),
    ],
)
def test_products_compile_to_each_processors_own_instructions(name, features, instructions):
    """The code is not run. This covers the fences, which split vectors have to do without."""
    env = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "CHESS_VECTORS": None}
    assembly = run_python(ASSEMBLY, env=env).stdout
    assert all(re.search(each, assembly) for each in [*instructions, "#APP"])


def test_an_unknown_shape_of_vectors_is_refused():
    printed = run_chess("doctor", env={"CHESS_VECTORS": "512"}, code=2).stderr
    assert "CHESS_VECTORS is '512'" in printed and "avx512" in printed
