"""`chess library` where something is missing, and a library whose installation has gone."""

import shutil

import pytest
from launch import ROOT, run, run_chess, run_python
from scripts_for_c import Script, compiled, program

# Runs the command after a line that hides a part of Python.
WITHOUT = "import sys, sysconfig; from chess_cli.cli import main; {}; main()"


@pytest.mark.parametrize(
    ("env", "code", "says"),
    [
        ({"PATH": "", "CC": None}, 2, "apt install gcc"),
        ({"CC": "no-such-cc"}, 2, "unset CC"),
        ({"CC": "false"}, 1, "working C compiler"),
        ({"CC": "true"}, 1, "working C compiler"),
    ],
)
def test_without_a_compiler_the_old_library_stays(tmp_path, env, code, says):
    (old := tmp_path / "lib" / "libchess_cli.so").parent.mkdir()
    old.write_text("old")
    assert says in run_chess("library", tmp_path, env=env, code=code).stderr
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["old"]


@pytest.mark.parametrize(
    ("hide", "says"),
    [
        ("sysconfig.get_path = lambda name: 'nowhere'", "-dev"),
        ("sysconfig.get_config_vars()['LDVERSION'] = '0'", "--enable-shared"),
    ],
)
def test_an_incomplete_python_is_told_what_to_install(tmp_path, hide, says):
    program("cc")
    assert says in run_python(WITHOUT.format(hide), "library", tmp_path, code=2).stderr


def test_a_file_is_no_folder(tmp_path):
    program("cc")
    (tmp_path / "file").touch()
    assert "Name a folder" in run_chess("library", tmp_path / "file", code=2).stderr


def test_a_library_says_that_its_installation_has_gone(tmp_path):
    program("cc")
    copy = shutil.copytree(ROOT / "chess_cli", tmp_path / "copy" / "chess_cli")
    run_chess("library", "built", cwd=tmp_path, env={"PYTHONPATH": copy.parent})
    flags = [program("pkg-config"), "--variable=fortran_source", "chess_cli"]
    found = run(flags, env={"PKG_CONFIG_PATH": tmp_path / "built/lib/pkgconfig"}).stdout.strip()
    assert found == str(tmp_path / "built/include/chess_cli.f90")
    (copy / "library" / "host_solver.py").unlink()
    script = Script(tmp_path)
    script.add("create", -1, code=-1, says="run `chess library` again")
    script.add("set", "mu", 0, code=2, says="run `chess library` again")
    script.run(compiled(tmp_path / "built", tmp_path / "host"))
