"""Imports point one way, and the public names all exist."""

import ast
from pathlib import Path

import gridsleuth

LAYERS = [
    *("cli", "web", "live", "examples", "planning", "inspection", "tracking", "methods", "identify"),
    *("simulation", "parallel", "formats", "physics", "settings", "events", "sparse", "model"),
]
ROOT = Path(gridsleuth.__file__).parent


def test_imports_point_down_the_layers():
    upward = []
    for path in ROOT.glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            modules = [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            layers = [module.split(".")[1] for module in modules if module.startswith("gridsleuth.")]
            upward += [(path.name, layer) for layer in layers if LAYERS.index(layer) < own]
    assert upward == []


def test_every_public_name_loads():
    assert [name for name in gridsleuth.__all__ if not hasattr(gridsleuth, name)] == []
