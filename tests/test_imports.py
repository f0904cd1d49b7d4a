"""Imports run one way. Those inside functions count too."""

import ast
import graphlib
from pathlib import Path

import pytest

import chess_cli

ROOT = Path(chess_cli.__file__).parent
FILES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def resolved(name):
    """The module that has this name, or that defines it. A package stands for its __init__."""
    return next(
        each
        for end in range(len(name), -1, -1)
        for each in (name[:end], (*name[:end], "__init__"))
        if each in FILES
    )


def imports_of(module):
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = ["chess_cli", *module][: -node.level] if node.level else []
            start += node.module.split(".") if node.module else []
            names = [[*start, alias.name] for alias in node.names]
        else:
            continue
        yield from (resolved(tuple(name[1:])) for name in names if name[0] == "chess_cli")


@pytest.fixture(scope="module")
def imports():
    return {(module, other) for module in FILES for other in imports_of(module) if other != module}


def test_there_is_no_circle_between_modules_or_packages(imports):
    """An import counts between the two files or folders at which the modules' paths part."""
    graph = graphlib.TopologicalSorter()
    for module, other in imports:
        depth = next(k for k, (a, b) in enumerate(zip(module, other, strict=False), 1) if a != b)
        graph.add(".".join(module[:depth]), ".".join(other[:depth]))
    graph.prepare()


def test_nothing_above_the_engine_imports_a_concrete_one(imports):
    """The direct engine has an interface of its own, in its package."""
    allowed = {("engine", "direct", "__init__"), ("engine", "direct", "library")}
    inside = {(module, other) for module, other in imports if other[0] == "engine" != module[0]}
    assert inside
    assert not [pair for pair in inside if len(pair[1]) > 2 and pair[1] not in allowed]
